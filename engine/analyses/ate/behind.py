"""--min-cell: the subjects behind the coefficients of `ate`, and behind its balance table."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from dr_engine.analyses.ate.fitting import Fitted
from dr_engine.analyses.ate.models import Models
from dr_engine.conventions.disclosure import BEHIND
from dr_engine.models.behind import Observed, observed, subjects_behind, with_events
from dr_engine.models.cox.fitting import CoxModel
from dr_engine.models.propensity import Propensity
from dr_engine.sql.execution.blocks import Block

_TREATMENT = "treatment"


def add_those_behind(tables: dict[str, pd.DataFrame], models: Models, fitted: Fitted, reference: int) -> None:
    hazards = [model for model, fit in zip(models.hazards, fitted.fits, strict=True) if model and fit]
    designs = {model.name: model.design for model in hazards} | {_TREATMENT: models.propensity.columns}
    behind = subjects_behind(
        fitted.sample.blocks, designs, partial(_observe, hazards=hazards, propensity=models.propensity)
    )
    treatment, coefficients = behind[_TREATMENT], tables["coefficients"]
    others = [level for level in range(len(models.propensity.levels)) if level != reference]
    fewest = {model.name: behind[model.name].columns() for model in hazards}
    fewest[_TREATMENT] = np.tile([treatment.model, *treatment.columns()], len(others))
    coefficients[BEHIND] = [count for name in coefficients.model.unique() for count in fewest[name]]
    if "balance" in tables:
        pairs, terms = [[level, reference] for level in others], len(models.propensity.columns)
        tables["balance"] = tables["balance"].assign(
            **{BEHIND: np.ravel([treatment.columns(pair, but_zeros=True) for pair in pairs])},
            error=np.repeat([np.sqrt(np.sum(1 / treatment.subjects[0, pair])) for pair in pairs], terms),
        )


def _observe(block: Block, hazards: list[CoxModel], propensity: Propensity) -> Iterator[tuple[str, Observed]]:
    rows = block.tables["rows"]
    yield from ((model.name, with_events(rows, model.risk.events)) for model in hazards)
    yield _TREATMENT, observed(rows, propensity.received(rows))
