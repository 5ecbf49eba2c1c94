"""Coefficients over time, as smoothed scaled Schoenfeld residuals (Grambsch and Therneau 1994).

With D events and V the inverse information, an event's b + D V (x - xbar) has the mean b(t), and a variance near D V.
Least squares on a spline in the share of events so far needs only these residuals' sums by time.
"""

from collections.abc import Mapping

import numpy as np

from dr_engine.analyses.cox.estimation import Regression
from dr_engine.inference.intervals import Estimate, critical_value
from dr_engine.models.design_matrix import design_matrix
from dr_engine.results.figures import Curves, Figure, Line, thinned
from dr_engine.sql.formulas.expressions import Column
from dr_engine.sql.formulas.splines import spline_basis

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
