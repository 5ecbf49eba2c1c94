"""The subject-level export: weights and influence values."""

from collections.abc import Sequence
from functools import partial

import ibis
import numpy as np
from ibis import Table

from dr_engine.analyses.ate.nuisance_fitting import Fitted
from dr_engine.analyses.ate.nuisance_models import Models, Treatment
from dr_engine.analyses.ate.risk_estimators import METHODS
from dr_engine.analyses.ate.standard_errors import Influence
from dr_engine.analyses.ate.standardised_risks import Risks
from dr_engine.analyses.ate.treatment_weights import with_weights
from dr_engine.conventions.option_fields import label
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.execution.blocks import Block, Columns


def weights_table(treatment: Treatment, fitted: Fitted, risks: Risks, at: Sequence[float]) -> Table:
    """The squares of an influence column add up to that estimate's variance."""
    outputs = {
        f"influence_{METHODS[m]}_{treatment.names[g]}_{label(at[h])}": position
        for position, (m, g, h) in enumerate(np.ndindex(risks.values.shape))
        if np.isfinite(risks.values[m, g, h])
    }
    numbers = [
        "propensity",
        "treatment_weight",
        "censoring_weight",
        *(f"value{position}" for position in outputs.values()),
    ]
    schema = ibis.schema({"subject": "int64", **dict.fromkeys(numbers, "float64")})
    computed = fitted.sample.blocks.map(
        "Weights and influence values", partial(_subject_rows, influence=risks.influence, names=tuple(schema)), schema
    )
    rows = fitted.sample.rows.join(computed, "subject")
    level = rows[treatment.key]
    received = ibis.cases(
        *((level == float(code), name) for code, name in zip(treatment.levels, treatment.names, strict=True))
    )
    influence = {name: rows[f"value{position}"] for name, position in outputs.items()}
    weights = {name: rows[name] for name in (*numbers[:3], "case_weight") if name in rows.columns}
    return rows.select("id", treatment=received, **weights, **influence)


def _subject_rows(block: Block, influence: Influence, names: tuple[str, ...]) -> Columns:
    values, estimates = influence.of_block(block)
    chance, weight = (estimates.weights.chance * estimates.weights.received).sum(0), estimates.weights.w.sum(0)
    columns = {"subject": block.tables["rows"]["subject"], "propensity": chance, "treatment_weight": weight}
    columns |= {
        "censoring_weight": estimates.inverse_censoring,
        **{f"value{position}": row for position, row in enumerate(values)},
    }
    return {name: columns[name] for name in names}


def members(cohort: Cohort, treatment: Treatment, models: Models, fitted: Fitted) -> Table:
    """`Findings.members`: by treatment received, with its weight."""
    rows, nuisance = fitted.sample.rows, fitted.nuisance
    if models.weighing:
        rows = with_weights(fitted.sample, nuisance.propensity, nuisance.weighting)
        rows = rows.mutate(weight=rows.weight * rows.treatment_weight)
    kept = ["frequency"] * (cohort.weight_type == "frequency")
    kept += ["weight"] * bool(models.weighing or cohort.weight_type == "sampling")
    return rows.select("id", *kept, group=treatment.position(rows))
