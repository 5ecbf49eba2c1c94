"""A spline as hazard ratios against its middle knot: exp((B(x) - B(middle))'b). Its own coefficients mean little."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dr_engine.analyses.cox.estimation import Regression, Solved
from dr_engine.analyses.cox.layout import Layout
from dr_engine.conventions.disclosure import min_cell
from dr_engine.models.design_matrix import design_matrix
from dr_engine.results.figures import Curves, Line
from dr_engine.results.findings import Findings, Rows
from dr_engine.results.reporter import Reporter
from dr_engine.sql.formulas.expressions import Column
from dr_engine.sql.formulas.splines import spline_basis
from dr_engine.sql.formulas.terms import Factor

_POINTS = 101


def drawn_splines(layout: Layout, regression: Regression) -> dict[Factor, np.ndarray]:
    """With their columns. A spline that interacts with something, or changes over time, has no one curve."""
    terms, splines = layout.model.formula.terms, {}
    for factor in (term[0] for term in terms if len(term) == 1 and term[0].knots is not None):
        columns = np.flatnonzero([column.term == factor.label for column in layout.model.design])
        is_alone = sum(any(each.expression == factor.expression for each in term) for term in terms) == 1
        if (
            is_alone
            and len(columns) == len(layout.designer.knots(factor)) - 1
            and (regression.finite & ~regression.lone)[columns].all()
        ):
            splines[factor] = columns
    return splines


def report_splines(
    findings: Findings,
    reporter: Reporter,
    layout: Layout,
    splines: dict[Factor, np.ndarray],
    solved: Solved,
    replicates: np.ndarray | None,
) -> None:
    """Rows at the knots, and a plot over the cohort's range."""
    for factor, columns in splines.items():
        knots = layout.designer.knots(factor)
        middle, drawn = float(np.median(knots)), None if replicates is None else replicates[:, columns]
        fit = solved.point.coefficients[0, columns], solved.covariance[np.ix_(columns, columns)], drawn
        for knot in (knot for knot in knots if knot != middle):
            labels: dict[str, Any] = {"group": f"{knot:.6g} vs {middle:.6g}", "term": factor.label}
            value, variance, draws = _ratios(np.array([knot]), knots, *fit)
            estimate = reporter.add(
                solved.method, "spline_hazard_ratio", value, variance, draws, scale="log", test=True, **labels
            )
            if findings.shown:
                findings.shown.add(solved.method, "spline_hazard_ratio", estimate, **labels)
        low, high = layout.designer.ranges([layout.model.design[columns[0]]])[:, 0]
        low, high = (knots[0], knots[-1]) if min_cell() else (low, high)
        x = np.union1d(np.linspace(low, high, _POINTS), [middle])
        band = Reporter(Rows(), reporter.level).add("", "", *_ratios(x, knots, *fit), scale="log").interval
        name = factor.label.removeprefix("rcs(").removesuffix(")")
        name = factor.expression.name if isinstance(factor.expression, Column) else name
        findings.figures[factor.label] = Curves(
            f"Hazard ratio against {name} = {middle:.6g}, with {100 * reporter.level:g}% intervals",
            name,
            "Hazard ratio",
            [Line("", x, band.value, band.lower, band.upper)],
            "points",
            baseline=1.0,
            log=True,
            timed=False,
        )


def _ratios(
    x: np.ndarray, knots: Sequence[float], slopes: np.ndarray, covariance: np.ndarray, replicates: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """With their variances, and their replicates."""
    values = np.append(x, np.median(knots))
    basis = design_matrix(spline_basis(Column("x"), knots), {"x": values, "subject": values}, np.zeros(len(slopes)))
    contrasts = basis[:, :-1] - basis[:, -1:]
    ratios = np.exp(slopes @ contrasts)
    variances = ratios**2 * (contrasts * (covariance @ contrasts)).sum(0)
    return ratios, variances, None if replicates is None else np.exp(replicates @ contrasts)
