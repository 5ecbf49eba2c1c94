"""The error that simulation adds to an estimate, and how it compares with the standard error."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dr_engine.discrete_time.estimators import km_and_ipcw
from dr_engine.discrete_time.estimators.sums import Expected, WholeGroup
from dr_engine.discrete_time.methods import Method
from dr_engine.inference.product_limit import area_under
from dr_engine.models.design_matrix import chunks
from dr_engine.models.pooled.panel import Panel, exit_types_of, outcomes_of
from dr_engine.sql.execution.blocks import add
from dr_engine.sql.units import Roles


def monte_carlo_errors(method: Method, group: WholeGroup, noise: Expected) -> np.ndarray:
    """The simulation's standard error in the risk and in its area, as (2, reported periods)."""
    sums, expected = group.sums, group.sums.expectations
    assert expected
    shaken = replace(sums, expectations=replace(expected, expected=add(expected.expected, noise)))
    change = km_and_ipcw.risk_by(method, shaken) - km_and_ipcw.risk_by(method, sums)
    return np.sqrt(np.mean(np.array([change, group.estimands.area(change)]) ** 2, 1))[:, group.estimands.at - 1]


def noise_share(method: Method, group: WholeGroup, errors: np.ndarray, squares: np.ndarray) -> float:
    """The largest of those `errors` as a share of the standard error, whose square (estimands,) is about `squares`."""
    risk, estimands = km_and_ipcw.risk_by(method, group.sums)[0], group.estimands
    binomial = np.abs(risk * (1 - risk)) / group.size
    variance = np.maximum(estimands.by_period(squares[None])[0], [binomial, area_under(binomial)])
    share = errors / np.sqrt(variance[:, estimands.at - 1])
    return float(share[np.isfinite(share)].max(initial=0))


def weights_by_exit(panel: Panel) -> dict[int, np.ndarray]:
    """By exit type, the variance weights of those who leave so in each period."""
    exit_type, periods = panel.exit_type[np.arange(len(panel.last)), panel.last - 1], len(panel.period)
    return {
        int(code): np.bincount(panel.last - 1, panel.variance_weight * (exit_type == code), periods)
        for code in np.unique(exit_type)
    }


def crude_squares(by_exit: Mapping[int, np.ndarray], roles: Roles, group: WholeGroup) -> np.ndarray:
    """km's variance, the yardstick of methods that have none. Those who leave alike have the same influence on it."""
    estimands, squares = group.estimands, np.zeros(group.estimands.count)
    for code, weights in by_exit.items():
        lasts = np.flatnonzero(weights) + 1
        for last in (lasts[run] for run in chunks(len(lasts), estimands.periods)):
            theirs = outcomes_of(exit_types_of(last, np.full(len(last), code), estimands.periods), roles)
            values = estimands.of_curves(km_and_ipcw.influence(group.sums.plain, theirs, theirs.observed))
            squares += weights[last - 1] @ values**2
    return squares
