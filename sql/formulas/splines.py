"""Restricted cubic splines: their knots and their basis."""

from collections.abc import Sequence

import ibis
import numpy as np
from ibis import Table

from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.execution.quantiles import quantiles_of
from dr_engine.sql.formulas.dialects import SQL
from dr_engine.sql.formulas.expressions import Apply, Constant, Expression

# Harrell's default positions for 3 to 7 knots (Regression Modeling Strategies, table 2.3).
KNOT_QUANTILES = {
    count: np.linspace(edge, 1 - edge, count).round(4)
    for count, edge in {3: 0.1, 4: 0.05, 5: 0.05, 6: 0.05, 7: 0.025}.items()
}


def spline_basis(x: Expression, knots: Sequence[float]) -> list[Expression]:
    """Restricted cubic spline: x itself, then one column per knot but the last two."""
    *inner, before_last, last = knots

    def cube(knot: float, weight: float) -> Expression:
        beyond = Apply("positive_part", (Apply("-", (x, Constant(float(knot)))),))
        scale = Constant(float(weight / (last - knots[0]) ** 2))
        return Apply("*", (Apply("**", (beyond, Constant(3.0))), scale))

    def column(knot: float) -> Expression:
        share = (last - knot) / (last - before_last)
        return Apply("+", (Apply("+", (cube(knot, 1), cube(before_last, -share))), cube(last, share - 1)))

    return [x, *map(column, inner)]


def knots_of(
    executor: Executor, name: str, first: Table, every: Table, quantiles: np.ndarray
) -> tuple[list[float], str]:
    """Knots from the `value` of each subject's `first` row, and how they were placed if most subjects share a value.

    Where even the others leave under three, as when everyone's cumulative dose starts at 0, `every` row's is used.
    """

    def at_quantiles(rows: Table) -> list[float]:
        together = rows.mutate(group=ibis.literal(0).cast("int64"))
        return quantiles_of(executor, f"Knots of {name}", together, quantiles.tolist()).get(0, [])

    placed = at_quantiles(first)
    if len(set(placed)) >= 3 or not placed:
        return sorted(set(placed)), ""
    usual = max(placed, key=placed.count)
    if len(knots := set(at_quantiles(first.filter(first.value != SQL.constant(usual))))) >= 3:
        return sorted(knots), f", among the values other than {usual:g}, which most subjects have"
    distinct = every.drop_null().distinct()
    if executor.row(f"Values of {name}", distinct.limit(3).aggregate(count=lambda rows: rows.count()))["count"] < 3:
        return [], ""
    return sorted(set(at_quantiles(distinct))), ", among its distinct values, since most subjects share a few"
