"""A pooled model's rows, as score tests need them.

In a large cohort they are a case-control sample: each outcome is kept at its own rate. That moves the log-odds by the
log of the rates' ratio and changes nothing else, so the tests stay valid, and lose little if the rarer outcome is kept.
"""

from collections.abc import Hashable, Mapping
from functools import cache
from typing import Any

import numpy as np

from dr_engine.model_form.fits import RowKernel
from dr_engine.model_form.scores import ModelRows, variance_of
from dr_engine.models.pooled.fit import Fit, expit
from dr_engine.models.pooled.fitting import Key
from dr_engine.models.pooled.panel import Panel
from dr_engine.sql.formulas.dialects import NUMPY
from dr_engine.sql.formulas.expressions import Apply, Expression
from dr_engine.sql.formulas.strategies import OFFSET
from dr_engine.sql.resampling import scrambled


def over_fits(panel: Panel, fits: Mapping[Key, tuple[Fit, np.ndarray]], kernel: RowKernel) -> dict[Hashable, Any]:
    """Each fit comes with the rates at which rows without the outcome, and with it, are kept."""
    return {key: kernel(key, _rows(panel, *fitted)) for key, fitted in fits.items() if key[0] == panel.group}


def _rows(panel: Panel, fit: Fit, rates: np.ndarray) -> ModelRows:
    rows, outcome = panel.rows_and_outcome(fit.model)
    unit, k = np.nonzero(rows & (fit.certain[0] == 0))
    y, offset = outcome[unit, k].astype(np.int8), panel.baseline.get(OFFSET.name)
    subject, own_period = panel.subject[unit].astype(np.int64), k if offset is None else k + offset[unit].astype(int)
    if (rates < 1).any():
        kept = np.flatnonzero(scrambled(subject, own_period * 40_503, 3) < rates[y] * 2.0**32)
        unit, k, y, subject, own_period = unit[kept], k[kept], y[kept], subject[kept], own_period[kept]
    repeats = np.ones(len(unit))
    if offset is not None and offset.any():  # one period of a subject's is a row in each of its trials
        cell = (subject - panel.subject.min()) * (own_period.max(initial=0) + 1) + own_period
        repeats = np.bincount(cell)[cell]

    @cache
    def leaf(part: Expression) -> np.ndarray | None:
        if isinstance(part, Apply) and part.operation != "total":
            return None
        cells = NUMPY.evaluate(part, panel.leaf)
        return cells[k] if cells.ndim == 1 else cells[unit, k if cells.shape[1] > 1 else 0]

    def value(expression: Expression) -> np.ndarray:
        return NUMPY.evaluate(expression, leaf)

    design = np.empty((fit.coefficients.shape[1], len(unit)))
    design[: fit.time.shape[1]] = fit.time.T.take(k, 1)
    for row, column, centre in zip(design[fit.time.shape[1] :], fit.model.columns, fit.centres, strict=True):
        np.subtract(value(column.expression), centre, out=row)
    chance = expit(fit.coefficients[0] @ design + np.log(rates[1] / rates[0]))
    variance = variance_of(y - chance, chance * (1 - chance)) * repeats * panel.variance_weight[unit]
    outcomes = np.bincount(y, panel.frequency[unit] / repeats, 2) / rates
    return ModelRows(design, (y - chance) * panel.case_weight[unit], variance, outcomes, value)
