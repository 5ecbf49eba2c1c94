"""Candidate terms for a model, and the covariates that they are made from."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import ROUND_CEILING, Decimal
from functools import cached_property
from itertools import product

import numpy as np
import pandas as pd

from dr_engine.conventions.disclosure import min_cell
from dr_engine.model_form.fitted_models import Fits, ModelOption
from dr_engine.sql.cohort.case_weights import weight_columns_of
from dr_engine.sql.formulas.design import Designer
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
    rewritten,
    shifted,
    walk,
)
from dr_engine.sql.formulas.splines import KNOT_QUANTILES, spline_basis
from dr_engine.sql.formulas.terms import Factor, Formula, Term
from dr_engine.sql.resampling import scrambled

# The covariates that terms are made from, with their levels, knots and percentiles in a sample of the subjects.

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


# The terms that a model may lack.

MOST_COLUMNS_OF_A_PRODUCT = 20
PERIOD = Factor("period", Period())


@dataclass(frozen=True, eq=False)
class Candidate:
    """A `term`, and bound `columns` that span what it adds to its `parents`, which enter a model with it.

    A threshold is the best `cut` of many. A period's indicator stays in its `own_option`.
    """

    term: Term
    columns: tuple[Expression, ...]
    parents: tuple["Candidate", ...] = ()
    cut: float | None = None
    own_option: ModelOption | None = None

    @cached_property
    def text(self) -> str:
        return Formula((self.term,)).typed

    @cached_property
    def keys(self) -> set[str]:
        """Of the cohort's columns that it uses."""
        return {column.name for column in columns_in(*self.columns)}

    def suits(self, fits: Fits, model_option: ModelOption) -> bool:
        return self.own_option in (None, model_option) and self.keys.isdisjoint(fits.barred.get(model_option, ()))


class Lacking:
    """What one formula lacks of a candidate."""

    def __init__(self, formula: Formula) -> None:
        self._present = {_identity(term) for term in (*formula.terms, *((each,) for each in formula.strata))}

    def parts(self, candidate: Candidate) -> list[Candidate]:
        if _identity(candidate.term) in self._present:
            return []
        return [*(each for each in candidate.parents if _identity(each.term) not in self._present), candidate]

    def columns(self, candidate: Candidate) -> list[Expression]:
        return [column for part in self.parts(candidate) for column in part.columns]


def _identity(term: Term) -> frozenset[tuple[Expression, bool]]:
    """A spline of x is the same term whatever its knots."""
    return frozenset((factor.expression, factor.knots is not None) for factor in term)


def with_term(formula: Formula, candidate: Candidate) -> Formula:
    return formula + Formula(tuple(part.term for part in Lacking(formula).parts(candidate)))


def itself(x: Covariate) -> Candidate:
    return Candidate((x.factor,), x.columns)


def offered(designer: Designer, formula: Formula) -> list[Candidate]:
    """The terms of --candidates."""
    columns = [designer.columns(designer.with_indicators(Formula((term,)))) for term in formula.terms]
    return [
        Candidate(term, tuple(c.expression for c in term_columns))
        for term, term_columns in zip(formula.terms, columns, strict=True)
    ]


def splines(covariates: Sequence[Covariate]) -> Iterator[Candidate]:
    for x in (x for x in covariates if len(x.knots) > 2):
        label, text = (f"rcs({as_term(x.factor.expression, quoted=q)}, {KNOTS})" for q in (False, True))
        factor = Factor(label, x.factor.expression, knots=KNOTS, text=text)
        yield Candidate((factor,), tuple(spline_basis(x.value, x.knots)[1:]), (itself(x),))


def product_of(x: Covariate, y: Covariate) -> Candidate:
    columns = tuple(Apply("*", pair) for pair in product(x.columns, y.columns))
    return Candidate((x.factor, y.factor), columns, (itself(x), itself(y)))


def threshold(x: Covariate, cut: float) -> Candidate:
    factor = plain_factor(Apply(">", (x.factor.expression, Constant(cut))))
    return Candidate((factor,), (Apply(">", (x.value, Constant(cut))),), cut=cut)


def with_short_cut(designer: Designer, candidate: Candidate) -> Candidate:
    """A threshold at the number with the fewest digits that parts the cohort in the same way."""
    if candidate.cut is None:
        return candidate
    above, bound = candidate.term[0].expression, candidate.columns[0]
    assert isinstance(above, Apply) and isinstance(bound, Apply)
    value, low = bound.arguments[0], candidate.cut
    if not isinstance(value, Column):  # SQL and NumPy can differ in the last digit of a log
        low += 1e-12 * abs(low)
    high = designer.next_value(value, as_term(above.arguments[0], quoted=False), low)
    if high is None:
        return candidate
    steps = (Decimal(1).scaleb(-digits) for digits in range(-math.floor(math.log10(high - low)) - 3, 330))
    numbers = (float((Decimal(repr(low)) / step).to_integral(ROUND_CEILING) * step) + 0.0 for step in steps)
    cut = next(number for number in numbers if low <= number < high - 1e-12 * abs(high) or number == low)
    return replace(candidate, term=(plain_factor(Apply(">", (above.arguments[0], Constant(cut)))),))


def over_time(fits: Fits, covariates: Sequence[Covariate]) -> Iterator[Candidate]:
    """Products with the period, and the earlier values of what changes, other than the treatment."""
    barred = set().union(*fits.barred.values())

    def at_baseline(expression: Expression) -> Expression:
        return rewritten(expression, lambda x: replace(x, at_baseline=True) if isinstance(x, Column) else x)

    for x in (x for x in covariates if fits.periods > 1 and len(x.columns) <= MOST_COLUMNS_OF_A_PRODUCT):
        yield Candidate((x.factor, PERIOD), tuple(Apply("*", (each, Period())) for each in x.columns), (itself(x),))
        inputs = columns_in(x.value)
        if x.changes and not any(each.lag or each.at_baseline or each.name in barred for each in inputs):
            earlier = plain_factor(shifted(x.factor.expression, 1), categorical=x.factor.categorical)
            yield Candidate((earlier,), tuple(map(fits.designer.earlier, x.columns)))
            first = plain_factor(at_baseline(x.factor.expression), categorical=x.factor.categorical)
            yield Candidate((first,), tuple(map(at_baseline, x.columns)))


def one_period(k: int, model_option: ModelOption) -> Candidate:
    indicator = Apply("==", (Period(), Constant(float(k))))
    return Candidate((plain_factor(indicator),), (indicator,), own_option=model_option)
