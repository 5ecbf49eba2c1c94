"""The terms that a model may lack."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import ROUND_CEILING, Decimal
from functools import cached_property
from itertools import product

from dr_engine.model_form.covariates import KNOTS, Covariate, plain_factor
from dr_engine.model_form.fits import Fits, ModelOption
from dr_engine.sql.formulas.design import Designer
from dr_engine.sql.formulas.expressions import (
    Apply,
    Column,
    Constant,
    Expression,
    Period,
    as_term,
    columns_in,
    rewritten,
    shifted,
)
from dr_engine.sql.formulas.splines import spline_basis
from dr_engine.sql.formulas.terms import Factor, Formula, Term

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
