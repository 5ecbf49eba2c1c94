"""km and ipcw: the product-limit risk, from plain counts or from weighted ones.

h1(k) = sum of w Y(k) / sum of w, over those at risk, with w = 1 for km and 1/pi(k-1) for ipcw; h2(k) likewise
risk(t) = sum over k <= t of S(k-1) h1(k),   S(k) = prod over j <= k of (1 - h1(j) - h2(j))
"""

import numpy as np

from dr_engine.inference.influence import product_limit_influence, squares_with_area
from dr_engine.inference.product_limit import incidence_of, ratio
from dr_engine.models.pooled.panel import Outcomes
from dr_engine.models.pooled.weights import Counts


def hazards(counts: Counts) -> tuple[np.ndarray, np.ndarray]:
    return ratio(counts.event, counts.at_risk), ratio(counts.competing, counts.at_risk)


def risk(counts: Counts) -> np.ndarray:
    """(replicates, periods)."""
    event, competing = hazards(counts)
    return incidence_of(event, event + competing)


def squares(counts: Counts, outcomes: Outcomes, weight: np.ndarray) -> np.ndarray:
    """A panel's share (2, periods) of the variance, from the group's `counts` and `weight` (subjects, periods)."""
    own = [hazard[0] for hazard in hazards(counts)]
    return squares_with_area(
        product_limit_influence(weight, outcomes.event, outcomes.competing, counts.at_risk[0], own)
    )
