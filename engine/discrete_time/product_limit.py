"""km and ipcw: the product-limit risk, from plain counts or from weighted ones.

h1(k) = sum of w Y(k) / sum of w, over those at risk, with w = 1 for km and W(k) for ipcw; h2(k) likewise
risk(t) = sum over k <= t of S(k-1) h1(k),   S(k) = prod over j <= k of (1 - h1(j) - h2(j))

W(k) is 1/pi(k-1), and in `emulate` also over the chance of having followed the strategy through k.
"""

import numpy as np

from dr_engine.inference.influence import product_limit_influence
from dr_engine.inference.product_limit import incidence_of, ratio
from dr_engine.models.pooled.panel import Outcomes
from dr_engine.models.pooled.weights import Counts


def hazards(counts: Counts) -> tuple[np.ndarray, np.ndarray]:
    return ratio(counts.event, counts.at_risk), ratio(counts.competing, counts.at_risk)


def risk(counts: Counts) -> np.ndarray:
    """(replicates, periods)."""
    event, competing = hazards(counts)
    return incidence_of(event, event + competing)


def influence(counts: Counts, outcomes: Outcomes, weight: np.ndarray) -> np.ndarray:
    """From the group's `counts` and a panel's `weight`, which is (subjects, periods) like the result."""
    own = [hazard[0] for hazard in hazards(counts)]
    return product_limit_influence(weight, outcomes.event, outcomes.competing, counts.at_risk[0], own)


def within_follow_up(curve: np.ndarray, plain: Counts) -> np.ndarray:
    """Any method's risk (replicates, periods), left empty past the last follow-up unless survival had reached zero."""
    followed = plain.at_risk > 0
    extinct = np.logical_or.accumulate(followed & (plain.event + plain.competing >= plain.at_risk * (1 - 1e-13)), -1)
    # A model-based curve that still moves then has not reached zero itself, and would be extrapolating.
    moved = np.cumsum(np.abs(np.diff(curve, prepend=0)) * ~followed, -1) > 1e-9
    return np.where(followed | (extinct & ~moved), curve, np.nan)
