"""The error that simulation adds to an estimate, and how it compares with the standard error."""

from dataclasses import replace

import numpy as np

from dr_engine.discrete_time.estimators import product_limit
from dr_engine.discrete_time.estimators.sums import Expected, WholeGroup
from dr_engine.discrete_time.methods import Method
from dr_engine.inference.influence import Targets
from dr_engine.inference.product_limit import area_under
from dr_engine.models.pooled.panel import Outcomes, Panel
from dr_engine.models.pooled.weights import Counts
from dr_engine.sql.execution.blocks import add


def monte_carlo_errors(method: Method, group: WholeGroup, noise: Expected) -> np.ndarray:
    """The simulation's standard error in the risk and in its area, as (2, reported periods)."""
    sums, own = group.sums, group.sums.expectations
    assert own
    shaken = replace(sums, expectations=replace(own, expected=add(own.expected, noise)))
    change = product_limit.risk_by(method, shaken) - product_limit.risk_by(method, sums)
    return np.sqrt(np.mean(np.array([change, group.targets.area(change)]) ** 2, 1))[:, group.targets.at - 1]


def noise_share(method: Method, group: WholeGroup, errors: np.ndarray, squares: np.ndarray) -> float:
    """The largest of those `errors` as a share of the standard error, whose square (targets,) is about `squares`."""
    risk, targets = product_limit.risk_by(method, group.sums)[0], group.targets
    binomial = np.abs(risk * (1 - risk)) / group.size
    variance = np.maximum(targets.by_period(squares[None])[0], [binomial, area_under(binomial)])
    share = errors / np.sqrt(variance[:, targets.at - 1])
    return float(share[np.isfinite(share)].max(initial=0))


def crude_squares(panel: Panel, outcomes: Outcomes, plain: Counts, targets: Targets) -> np.ndarray:
    """km's variance, the yardstick of methods that have none. Those who leave alike have the same influence on it."""
    ending = panel.ending[np.arange(len(panel.last)), panel.last - 1]
    exits = panel.last * 2**8 + ending  # an ending is one byte
    _, examples, kind = np.unique(exits, return_index=True, return_inverse=True)
    theirs = outcomes.of(examples)
    values = targets.of_curves(product_limit.influence(plain, theirs, theirs.observed))
    return np.bincount(kind, panel.variance_weight) @ values**2
