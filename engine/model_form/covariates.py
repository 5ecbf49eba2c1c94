"""The covariates that terms are made from, with their levels, knots and percentiles in a sample of the subjects."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dr_engine.conventions.disclosure import min_cell
from dr_engine.model_form.fits import Fits
from dr_engine.sql.cohort.case_weights import weight_columns_of
from dr_engine.sql.formulas.dialects import NUMPY
from dr_engine.sql.formulas.expressions import (
    TRIAL,
    Apply,
    Column,
    Constant,
    Expression,
    Period,
    as_term,
    columns_in,
    walk,
)
from dr_engine.sql.formulas.splines import KNOT_QUANTILES
from dr_engine.sql.formulas.terms import Factor
from dr_engine.sql.resampling import scrambled

KNOTS = 5
_SUBJECTS, _SUBJECTS_WITH_VISITS, _MOST_CELLS = 20_000, 4_000, 4_000_000
_FEWEST_BEYOND_A_CUT = 10


@dataclass(frozen=True)
class Covariate:
    """`value` is its bound expression. Its `columns` are centred: that value, or the indicators of its levels.

    A number with three values or more has `knots`, and the percentiles at which it can be cut.
    """

    factor: Factor
    value: Expression
    columns: tuple[Expression, ...]
    changes: bool
    knots: tuple[float, ...] = ()
    cuts: tuple[float, ...] = ()


def plain_factor(expression: Expression, *, categorical: bool = False) -> Factor:
    label = as_term(expression, quoted=False)
    return Factor(f"C({label})" if categorical else label, expression, categorical)


def covariates_of(fits: Fits, known: Sequence[Covariate] = ()) -> list[Covariate]:
    """Every factor of the models' terms that is a function of columns alone. A spline stands for its argument."""
    factors: dict[Expression, Factor] = {}
    for factor in (factor for formula in fits.formulas.values() for term in formula.terms for factor in term):
        if not any(isinstance(part, Period) for part in walk(factor.expression)):
            value = fits.designer.bind(factor.expression)
            factors.setdefault(value, factor if factor.knots is None else plain_factor(factor.expression))
    for x in known:
        factors.pop(x.value, None)
    if not factors:
        return list(known)
    sample = _sample(fits, [column.name for column in columns_in(*factors)])
    return [*known, *(_covariate(fits, factor, value, sample) for value, factor in factors.items())]


def _sample(fits: Fits, keys: Sequence[str]) -> pd.DataFrame:
    cohort, keys = fits.cohort, [key for key in dict.fromkeys(keys) if key != TRIAL.name]
    keys += filter(None, [cohort.variable(key).indicator for key in keys])
    is_varying = any(cohort.variable(key).varying for key in keys)
    rows, most = cohort.measurements() if is_varying else cohort.spells, _MOST_CELLS // (len(keys) + 1)
    wanted = min(_SUBJECTS_WITH_VISITS if is_varying else _SUBJECTS, most)
    if wanted < cohort.size:
        rows = rows.filter(scrambled(rows.subject.cast("int64"), 0, 2) < wanted / cohort.size * 2.0**32)
    rows = rows.select("subject", *keys, *weight_columns_of(rows)).distinct()
    sample = fits.executor.fetch("A sample of the covariates", rows.order_by(rows.columns).limit(most))
    return sample.assign(**{TRIAL.name: sample.subject % fits.trials + 1.0})


def _covariate(fits: Fits, factor: Factor, value: Expression, sample: pd.DataFrame) -> Covariate:
    """A lag is taken to have the values of its column."""
    seen = NUMPY.evaluate(value, lambda part: sample[part.name].to_numpy(float) if isinstance(part, Column) else None)
    indicators = filter(None, (fits.cohort.variable(column.name).indicator for column in columns_in(value)))
    known = np.isfinite(seen) & ~sample[list(indicators)].to_numpy().any(1)
    seen, weight = seen[known], np.asarray(sample.get("frequency", np.ones(len(sample))), float)[known]
    levels, place = np.unique(seen, return_inverse=True)
    counts = np.bincount(place, weight)

    def centred(column: Expression, mean: float) -> Expression:
        return Apply("-", (column, Constant(float(mean))))

    covariate = Covariate(factor, value, (), fits.designer.changes_over_time(value))
    if fits.designer.is_categorical(factor):
        pairs = zip(levels[1:], counts[1:] / counts.sum(), strict=True)
        return replace(
            covariate, columns=tuple(centred(Apply("==", (value, Constant(x))), share) for x, share in pairs)
        )
    if len(levels) > 1:
        covariate = replace(covariate, columns=(centred(value, levels @ counts / counts.sum()),))
    if len(levels) < 3:
        return covariate

    def at(shares: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.unique(np.searchsorted(np.cumsum(weights), shares * weights.sum() * (1 - 1e-12)))

    knots = at(KNOT_QUANTILES[KNOTS], counts)
    knots = knots if len(knots) > 2 else at(KNOT_QUANTILES[KNOTS], np.ones(len(levels)))  # most share a value
    cuts, below = at(np.arange(1, 100) / 100, counts), np.cumsum(counts)
    cuts = cuts[np.minimum(below, below[-1] - below)[cuts] >= max(_FEWEST_BEYOND_A_CUT, min_cell())]
    return replace(covariate, knots=tuple(levels[knots].tolist()), cuts=tuple(levels[cuts].tolist()))
