"""The subject-level export: weights and influence values."""

from collections.abc import Sequence
from functools import partial

import ibis
import numpy as np
from ibis import Table

from dr_engine.analyses.ate.estimators import METHODS
from dr_engine.analyses.ate.fitting import Fitted
from dr_engine.analyses.ate.influence import Influence
from dr_engine.analyses.ate.models import WEIGHTING, Treatment
from dr_engine.analyses.ate.risks import Risks
from dr_engine.conventions.option_fields import label
from dr_engine.models.propensity import Propensity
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
    values, own = influence.of_block(block)
    chance = (own.chance * own.received).sum(0)
    columns = {"subject": block.tables["rows"]["subject"], "propensity": chance, "treatment_weight": 1 / chance}
    columns |= {
        "censoring_weight": own.inverse_censoring,
        **{f"value{position}": row for position, row in enumerate(values)},
    }
    return {name: columns[name] for name in names}


def members(cohort: Cohort, treatment: Treatment, fitted: Fitted) -> Table:
    """`Findings.members`: by treatment received, with the inverse of its chance."""
    rows, model = fitted.sample.rows, fitted.nuisance.propensity
    group = ibis.cases(*((rows[treatment.key] == float(code), g) for g, code in enumerate(treatment.levels)))
    rows = rows.select("subject", "id", "frequency", "weight", group=group.cast("int32"))
    if WEIGHTING & set(fitted.nuisance.methods):
        schema = ibis.schema({"subject": "int64", "chance": "float64"})
        rows = rows.join(fitted.sample.blocks.map("Propensities", partial(_chances, model=model), schema), "subject")
        rows = rows.mutate(weight=rows.weight / rows.chance)
    elif cohort.weight_type != "sampling":
        rows = rows.drop("weight")
    return rows.select(
        "id", "group", *["frequency"] * (cohort.weight_type == "frequency"), *{"weight"} & set(rows.columns)
    )


def _chances(block: Block, model: Propensity) -> Columns:
    rows = block.tables["rows"]
    chance = (model.probabilities(model.design(rows), slice(1))[0] * model.received(rows)).sum(0)
    return {"subject": rows["subject"], "chance": chance}
