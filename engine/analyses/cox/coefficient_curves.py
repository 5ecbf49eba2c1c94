"""Hazard ratios as curves: over time, and along a spline."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dr_engine.analyses.cox.estimation import Regression, Solved
from dr_engine.analyses.cox.layout import Layout
from dr_engine.conventions.disclosure import min_cell
from dr_engine.inference.intervals import Estimate, critical_value
from dr_engine.models.design_matrix import design_matrix
from dr_engine.results.figures import Curves, Figure, Line, thinned
from dr_engine.results.findings import Findings, Rows
from dr_engine.results.reporter import Reporter
from dr_engine.sql.formulas.expressions import Column
from dr_engine.sql.formulas.splines import spline_basis
from dr_engine.sql.formulas.terms import Factor

# Coefficients over time, as smoothed scaled Schoenfeld residuals (Grambsch and Therneau 1994).
#
# With D events and V the inverse information, an event's b + D V (x - xbar) has the mean b(t), and a variance near D V.
# Least squares on a spline in the share of events so far needs only these residuals' sums by time.

_KNOTS, _FEWEST_TIMES, _MOST_PLOTS = (0.0, 1 / 3, 2 / 3, 1.0), 10, 6


def residuals_by_rank(regression: Regression) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ranks with events, the events' weight, and their sums of x - xbar as (columns, ranks), all strata."""
    times, observed = regression.fit.point.times, regression.fit.observed
    assert observed is not None
    sums = observed - (times.ties.first[0] * times.at_risk[1:] - times.ties.first[1] * times.failing[1:])
    time_ranks, place = np.unique(times.time_rank, return_inverse=True)
    return time_ranks, np.bincount(place, times.weight), np.array([np.bincount(place, each) for each in sums])


def schoenfeld_figures(
    regression: Regression, times: np.ndarray, tests: Mapping[str, Estimate], level: float, time_label: str
) -> dict[str, Figure]:
    """Of the few columns whose terms are furthest from proportional hazards."""
    time_ranks, events, sums = residuals_by_rank(regression)
    if len(time_ranks) < _FEWEST_TIMES:
        return {}
    total, design, fitted = events.sum(), regression.fitter.model.design, regression.fit.point.coefficients[0]
    share = (np.cumsum(events) - events / 2) / total
    basis = design_matrix(spline_basis(Column("x"), _KNOTS), {"x": share, "subject": share}, np.zeros(len(_KNOTS) - 1))
    basis = np.vstack([np.ones(len(share)), basis])
    inverted, shown = np.linalg.pinv((basis * events) @ basis.T), thinned(len(time_ranks), 200)
    smooth = total * regression.inverse_information @ (sums @ basis.T) @ inverted @ basis[:, shown]
    leverage = (basis[:, shown] * (inverted @ basis[:, shown])).sum(0)

    ranked = sorted(
        np.flatnonzero(regression.finite), key=lambda j: np.nan_to_num(tests[design[j].term].p_value, nan=1)
    )
    plots: dict[str, Figure] = {}
    for j in sorted(ranked[:_MOST_PLOTS]):
        value = fitted[j] + smooth[j]
        margin = critical_value(level) * np.sqrt(total * regression.inverse_information[j, j] * leverage)
        plots[f"schoenfeld {design[j].name}"] = Curves(
            f"{design[j].name}: smoothed Schoenfeld residuals, with {100 * level:g}% intervals",
            time_label,
            "Coefficient; the level line is the fit",
            [Line("", times[time_ranks[shown] - 1], value, value - margin, value + margin)],
            "points",
            baseline=float(fitted[j]),
        )
    return plots


# A spline as hazard ratios against its middle knot: exp((B(x) - B(middle))'b). Its own coefficients mean little.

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
