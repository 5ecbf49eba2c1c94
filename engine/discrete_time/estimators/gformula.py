"""gformula: the mean of the event models' risk, from each subject's baseline.

risk(t) = mean over subjects, and over their simulated covariate paths, of the sum over k <= t of S(k-1) h1(k)

with h1 = p, h2 = (1 - p) q and S(k) = prod over j <= k of (1 - h1(j) - h2(j)).
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from dr_engine.discrete_time.estimators.path_risks import PathRisks
from dr_engine.discrete_time.estimators.paths import Paths
from dr_engine.discrete_time.estimators.sums import Sums
from dr_engine.inference.product_limit import just_before, survival_of


def exact(hazards: Sequence[np.ndarray]) -> np.ndarray:
    """Each subject's S(k-1) h1(k) when nothing is simulated. All arrays are (replicates, subjects, periods)."""
    return just_before(survival_of(reduce(np.add, hazards)), 1.0) * hazards[0]


def simulated(weight: np.ndarray, paths: Paths, path_risks: PathRisks) -> np.ndarray:
    """From `weight` (replicates, columns, paths) to sums (replicates, columns, periods) over the BASELINE paths."""
    baseline_paths = np.s_[..., : paths.from_baseline]
    return weight[baseline_paths] @ path_risks.increments[baseline_paths].mT


def risk(sums: Sums) -> np.ndarray:
    """(replicates, periods)."""
    assert sums.expectations
    return np.cumsum(sums.expectations.expected.from_baseline, -1) / sums.expectations.subjects
