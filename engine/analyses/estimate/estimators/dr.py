"""dr: equation 7 of Kawahara, Shinozaki and Matsuyama (2020), for each of the two hazards.

h(k) = [ sum over those at risk of ((Y(k) - p(k)) / pi(k-1) + p(k))  +  sum over those censored earlier of p(k) ]
       / (at risk + censored earlier)

The risk is their product-limit. For a censored subject, p(k) is the plain mean over paths simulated on from the last
row. Such subjects never leave the denominator, so common events, or a wrong covariate model, bias the risk.
"""

from collections.abc import Sequence

import numpy as np

from dr_engine.analyses.estimate.covariates.futures import Futures
from dr_engine.analyses.estimate.estimators.sums import Sums
from dr_engine.inference.product_limit import incidence_of, ratio
from dr_engine.models.pooled.fit import over_subjects
from dr_engine.models.pooled.panel import Outcomes


def unweighted_model(
    copies: np.ndarray, outcomes: Outcomes, weight: np.ndarray, hazards: Sequence[np.ndarray]
) -> np.ndarray:
    """The sums of p(k) - p(k)/pi(k-1), as (replicates, causes, periods), from (replicates, subjects, periods)."""
    excess = outcomes.at_risk - weight
    return np.stack([over_subjects(copies, excess * hazard) for hazard in hazards], 1)


def exact(copies: np.ndarray, outcomes: Outcomes, hazards: Sequence[np.ndarray]) -> np.ndarray:
    """The sums of p(k) over those censored earlier, as (replicates, causes, periods), when nothing is simulated."""
    return np.stack([over_subjects(copies, hazard * outcomes.lost) for hazard in hazards], 1)


def simulated(weight: np.ndarray, futures: Futures) -> np.ndarray:
    """The same from `weight` (replicates, columns, paths), as (replicates, columns, causes, periods)."""
    return (weight[:, None, :, futures.censored] @ futures.hazards.transpose(0, 1, 3, 2)).transpose(0, 2, 1, 3)


def risk(sums: Sums) -> np.ndarray:
    """(replicates, periods)."""
    modelled = sums.unweighted_model + sums.expected.of_censored
    size = sums.plain.at_risk + sums.lost
    event = ratio(sums.weighted.event + modelled[:, 0], size)
    competing = ratio(sums.weighted.competing + modelled[:, 1:].sum(1), size)
    return incidence_of(event, event + competing)
