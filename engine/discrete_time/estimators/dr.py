"""dr: equation 7 of Kawahara, Shinozaki and Matsuyama (2020), for each of the two hazards.

h(k) = [ sum over those at risk of (W(k) (Y(k) - p(k)) + p(k))  +  sum over those censored earlier of p(k) ]
       / (at risk + censored earlier)

W(k) is 1/pi(k-1), and the risk is their product-limit. For a censored subject, p(k) is the plain mean over
paths simulated on from the last row. Such subjects never leave the denominator, so common events, or a wrong covariate
model, bias the risk.
"""

import numpy as np

from dr_engine.discrete_time.estimators.path_risks import PathRisks
from dr_engine.discrete_time.estimators.sums import Sums
from dr_engine.discrete_time.fitted_panel import FittedRows
from dr_engine.inference.product_limit import incidence_of, ratio
from dr_engine.models.pooled.fit import over_subjects


def unweighted_model(multiplicity: np.ndarray, rows: FittedRows) -> np.ndarray:
    """The sums of p(k) - W(k) p(k), as (replicates, causes, periods)."""
    excess = rows.outcomes.at_risk - rows.weights.weight
    return np.stack([over_subjects(multiplicity, excess * hazard) for hazard in rows.hazards], 1)


def exact(multiplicity: np.ndarray, rows: FittedRows) -> np.ndarray:
    """The sums of p(k) over those censored earlier, as (replicates, causes, periods), when nothing is simulated."""
    lost = rows.outcomes.lost
    return np.stack([over_subjects(multiplicity, hazard * lost) for hazard in rows.hazards], 1)


def simulated(weight: np.ndarray, path_risks: PathRisks) -> np.ndarray:
    """The same from `weight` (replicates, columns, paths), as (replicates, columns, causes, periods)."""
    return (weight[:, None, :, path_risks.censored] @ path_risks.hazards.transpose(0, 1, 3, 2)).transpose(0, 2, 1, 3)


def risk(sums: Sums) -> np.ndarray:
    """(replicates, periods)."""
    expected = sums.expectations
    assert expected and expected.unweighted_model is not None
    modelled, size = expected.unweighted_model + expected.expected.of_censored, expected.eventless
    event = ratio(sums.weighted.event + modelled[:, 0], size)
    competing = ratio(sums.weighted.competing + modelled[:, 1:].sum(1), size)
    return incidence_of(event, event + competing)
