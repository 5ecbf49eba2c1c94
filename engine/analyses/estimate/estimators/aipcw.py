"""aipcw: augmented inverse probability of censoring weighting.

risk(t) = mean over subjects of  1{event in period e <= t} / pi(e-1)  +  sum over k < t of m(k) Q(k, t)
m(k)    = (C(k) - lam(k)) / pi(k), on the rows without an event

C(k) marks censoring in period k, lam(k) is its fitted chance, and pi(k) the product of 1 - lam through k. Q(k, t) is
the event and covariate models' risk over periods k+1..t, given the history at k. When censoring comes first, the weight
is 1/pi(e), and the sum and Q include period k. Under --truncate-weights, every 1/pi is capped, in m too.

The first part is the weighted count of events. The second, the augmentation, is kept as what each period t adds to it,
so that one pass serves every t. It is `exact` if the hazards use no time-varying covariate, and otherwise `simulated`
on a sample of starting rows. The variance is that of the mean of the subjects' terms, with the models held fixed.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from dr_engine.analyses.estimate.covariates.futures import Futures
from dr_engine.analyses.estimate.covariates.paths import BASELINE, Paths
from dr_engine.analyses.estimate.estimators.sums import Sums
from dr_engine.inference.influence import squares_with_area
from dr_engine.inference.product_limit import area_under
from dr_engine.models.pooled.panel import Outcomes


def exact(m: np.ndarray, hazards: Sequence[np.ndarray], censoring_first: bool) -> np.ndarray:
    """Each subject's augmentation when nothing is simulated. All arrays are (replicates, subjects, periods).

    Period t adds h1(t) x the sum over earlier k of m(k) S(t-1)/S(k), and that sum is `carried` forward.
    """
    cause, surviving = hazards[0], 1 - reduce(np.add, hazards)
    augmentation, carried = np.empty_like(cause), np.zeros(cause.shape[:2])
    for t in range(cause.shape[2]):
        if censoring_first:
            carried = carried + m[:, :, t]
        augmentation[:, :, t] = carried * cause[:, :, t]
        carried = carried * surviving[:, :, t]
        if not censoring_first:
            carried = carried + m[:, :, t]
    return augmentation


def start_shares(m: np.ndarray, outcomes: Outcomes) -> np.ndarray:
    """In proportion to the chance (subjects, periods) of starting a SAMPLED path in each period.

    A path from every row would cost periods squared. So one path starts at a row where the subject stayed, drawn in
    proportion to its -m(k), and stands for them all. The row where the subject was censored has a path of its own.
    """
    return np.maximum(-m, 0) * outcomes.stays


def path_terms(m: np.ndarray, paths: Paths) -> np.ndarray:
    """What multiplies each path's Q, as (replicates, paths): m at its start, over the chance of starting there."""
    return np.where(paths.kind == BASELINE, 0, m[:, paths.row, paths.start - 1] / paths.chance)


def simulated(weight: np.ndarray, terms: np.ndarray, paths: Paths, futures: Futures) -> np.ndarray:
    """From `weight` (replicates, columns, paths) to the augmentation's sums (replicates, columns, periods)."""
    own = np.s_[..., paths.from_baseline :]
    return (weight[own] * terms[:, None][own]) @ futures.increments[own].mT


def simulated_by_subject(terms: np.ndarray, paths: Paths, futures: Futures, subjects: int) -> np.ndarray:
    """The estimate's augmentation (subjects, periods), summed over these draws."""
    own = np.s_[..., paths.from_baseline :]
    row, added = paths.row[own], futures.increments[0][own] * terms[0][own]
    return np.array([np.bincount(row, in_period, subjects) for in_period in added]).T


def risk(sums: Sums) -> np.ndarray:
    """(replicates, periods)."""
    return np.cumsum(sums.weighted.event + sums.expected.augmentation, -1) / sums.subjects


def terms(outcomes: Outcomes, weight: np.ndarray, augmentation: np.ndarray) -> np.ndarray:
    """Each subject's term in the mean. All arrays are (subjects, periods)."""
    return np.cumsum(weight * outcomes.event + augmentation, 1)


def power_sums(terms: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Of the subjects' terms to the powers 0, 1 and 2, as (3, 2, periods): for the risk and for its area."""
    total = weight @ terms
    count = np.full((2, len(total)), weight.sum())
    return np.array([count, [total, area_under(total)], squares_with_area(terms, weight)])


def variances(mean: np.ndarray, powers: np.ndarray, subjects: np.ndarray) -> np.ndarray:
    """Of the mean of the subjects' terms, with the models held fixed: for the risk and its area, as (2, periods)."""
    means = np.array([mean, area_under(mean)])
    return (powers[2] - 2 * means * powers[1] + means**2 * powers[0]) / subjects**2
