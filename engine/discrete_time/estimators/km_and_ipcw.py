"""km and ipcw: the product-limit risk, from plain counts or from weighted ones.

h1(k) = sum of w Y(k) / sum of w, over those at risk, with w = 1 for km and W(k) for ipcw; h2(k) likewise
risk(t) = sum over k <= t of S(k-1) h1(k),   S(k) = prod over j <= k of (1 - h1(j) - h2(j))

W(k) is one over the chance of being uncensored, and of having followed any strategy, when period k's events come.
"""

import numpy as np

from dr_engine.discrete_time.estimators.sums import Sums, WholeGroup
from dr_engine.discrete_time.fitted_panel import FittedRows
from dr_engine.discrete_time.methods import Method, estimator
from dr_engine.inference.influence import product_limit_influence
from dr_engine.inference.product_limit import incidence_of, ratio
from dr_engine.models.pooled.panel import Outcomes
from dr_engine.models.pooled.risk_sets import Counts


def hazards(counts: Counts) -> tuple[np.ndarray, np.ndarray]:
    return ratio(counts.event, counts.at_risk), ratio(counts.competing, counts.at_risk)


def risk(counts: Counts) -> np.ndarray:
    """(replicates, periods)."""
    event, competing = hazards(counts)
    return incidence_of(event, event + competing)


def crude_risk(sums: Sums) -> np.ndarray:
    return risk(sums.plain)


def weighted_risk(sums: Sums) -> np.ndarray:
    return risk(sums.weighted)


def influence(counts: Counts, outcomes: Outcomes, weight: np.ndarray) -> np.ndarray:
    """From the group's `counts` and a panel's `weight`, which is (subjects, periods) like the result."""
    point_hazards = [hazard[0] for hazard in hazards(counts)]
    return product_limit_influence(weight, outcomes.event, outcomes.competing, counts.at_risk[0], point_hazards)


def crude_influence(rows: FittedRows, _: object, group: WholeGroup) -> np.ndarray:
    return group.estimands.of_curves(influence(group.sums.plain, rows.outcomes, rows.outcomes.observed))


def weighted_influence(rows: FittedRows, _: object, group: WholeGroup) -> np.ndarray:
    return group.estimands.of_curves(influence(group.sums.weighted, rows.outcomes, rows.weights.weight[0]))


def risk_by(method: Method, sums: Sums) -> np.ndarray:
    """Any method's, as (replicates, periods), for as long as the product-limit has follow-up."""
    return within_follow_up(estimator(method.risk)(sums), sums.plain)


def within_follow_up(curve: np.ndarray, plain: Counts) -> np.ndarray:
    """Any method's risk (replicates, periods), left empty past the last follow-up unless survival had reached zero."""
    followed = plain.at_risk > 0
    extinct = np.logical_or.accumulate(followed & (plain.event + plain.competing >= plain.at_risk * (1 - 1e-13)), -1)
    # A model-based curve that still moves then has not reached zero itself, and would be extrapolating.
    moved = np.cumsum(np.abs(np.diff(curve, prepend=0)) * ~followed, -1) > 1e-9
    return np.where(followed | (extinct & ~moved), curve, np.nan)
