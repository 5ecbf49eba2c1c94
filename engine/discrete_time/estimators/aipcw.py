"""aipcw: augmented inverse probability of censoring weighting.

risk(t) = mean over subjects of  W(e) 1{event in period e <= t}
                                 + sum over k <= t of a(k) [h1(k) + (1 - h1(k) - h2(k)) Q(k, t)]
                                 + sum over k < t  of b(k) Q(k, t)

Q(k, t) is the event and covariate models' risk over periods k+1..t, given the history at k. a(k) and b(k) are the
`Martingales` of leaving before period k's events, and after them. Leaving late, and censoring that comes first, give
a(k). Ordinary censoring gives b(k) = (C(k) - lam(k))/pi(k). Under --truncate-weights, the weights in these are capped.

The first part is the weighted count of events. The rest, the augmentation, is kept as what each period t adds to it,
so that one pass serves every t. It is `exact` if the hazards use no time-varying covariate, and otherwise `simulated`
on a sample of starting rows. The variance is that of the mean of the subjects' terms, with the models held fixed.
"""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from dr_engine.discrete_time.estimators.path_risks import PathRisks
from dr_engine.discrete_time.estimators.paths import BASELINE, Paths
from dr_engine.discrete_time.estimators.sums import Sums, WholeGroup
from dr_engine.discrete_time.fitted_panel import FittedRows
from dr_engine.inference.influence import Estimands, Moments
from dr_engine.models.pooled.panel import Outcomes, Panel


def exact(a: np.ndarray, b: np.ndarray, hazards: Sequence[np.ndarray]) -> np.ndarray:
    """Each subject's augmentation when nothing is simulated. All arrays are (replicates, subjects, periods).

    Period t adds h1(t) x the earlier martingales, each times the survival since, and that sum is `carried` forward.
    """
    cause, surviving = hazards[0], 1 - reduce(np.add, hazards)
    augmentation, carried = np.empty_like(cause), np.zeros(cause.shape[:2])
    for t in range(cause.shape[2]):
        carried = carried + a[:, :, t]
        augmentation[:, :, t] = carried * cause[:, :, t]
        carried = carried * surviving[:, :, t] + b[:, :, t]
    return augmentation


def start_shares(a: np.ndarray, b: np.ndarray, outcomes: Outcomes) -> np.ndarray:
    """In proportion to the chance (subjects, periods) of starting a SAMPLED path in each period.

    A path from every row would cost periods squared. So one path starts at a row where the subject stayed, drawn in
    proportion to its -(a + b), and stands for them all. The row where the subject was censored has a path of its own.
    """
    return np.maximum(-(a[0] + b[0]), 0) * ~outcomes.leaves


def path_factors(a: np.ndarray, b: np.ndarray, paths: Paths) -> tuple[np.ndarray, np.ndarray]:
    """a and b at each path's start, over the chance of starting there, as (replicates, paths).

    A path from baseline is gformula's, and simply gives the risk from the start of its first period.
    """
    start, from_baseline = np.s_[:, paths.row, paths.start - 1], paths.kind == BASELINE
    return np.where(from_baseline, 1, a[start] / paths.chance), np.where(from_baseline, 0, b[start] / paths.chance)


def simulated(weight: np.ndarray, paths: Paths, path_risks: PathRisks) -> np.ndarray:
    """From `weight` (replicates, columns, paths) to the augmentation's sums (replicates, columns, periods)."""
    later_paths = np.s_[..., paths.from_baseline :]
    return weight[later_paths] @ path_risks.increments[later_paths].mT


def simulated_by_subject(paths: Paths, path_risks: PathRisks, subjects: int) -> np.ndarray:
    """The estimate's augmentation (subjects, periods), summed over these draws."""
    later_paths = np.s_[..., paths.from_baseline :]
    return np.array(
        [
            np.bincount(paths.row[later_paths], in_period, subjects)
            for in_period in path_risks.increments[0][later_paths]
        ]
    ).T


def risk(sums: Sums) -> np.ndarray:
    """(replicates, periods)."""
    assert sums.expectations
    return np.cumsum(sums.weighted.event + sums.expectations.expected.augmentation, -1) / sums.expectations.subjects


def terms(rows: FittedRows, augmentation: np.ndarray, estimands: Estimands) -> np.ndarray:
    """Each subject's term in the mean, as (subjects, estimands)."""
    return estimands.of_curves(np.cumsum(rows.weights.weight[0] * rows.outcomes.event + augmentation, 1))


def influence(rows: FittedRows, augmentation: np.ndarray, group: WholeGroup) -> np.ndarray:
    mean = group.estimands.of_curves(risk(group.sums))
    return (terms(rows, augmentation, group.estimands) - mean) / group.size


def power_sums(terms: np.ndarray, panel: Panel) -> tuple[np.ndarray, np.ndarray]:
    """What `moments` needs: the terms to the powers 0 to 2, and 0 to 4, weighted as squares and fourth powers are.

    The mean is not known until the pass ends, and a second pass would have to simulate again.
    """
    weights, power, sums = panel.frequency * panel.sampling ** np.array([[2], [4]]), np.ones(terms.shape), []
    for _ in range(5):
        sums.append(weights @ power)
        power *= terms
    return np.array(sums)[:3, 0], np.array(sums)[:, 1]


def moments(powers: tuple[np.ndarray, np.ndarray], group: WholeGroup) -> Moments:
    """Of one group's influence values, by the binomial theorem."""
    mean, size = group.estimands.of_curves(risk(group.sums)), float(group.size)

    def central(sums: np.ndarray) -> np.ndarray:
        order = len(sums) - 1
        parts = [math.comb(order, j) * power_sum * (-mean) ** (order - j) for j, power_sum in enumerate(sums)]
        return np.sum(parts, 0) / size**order

    squares, fourth_powers = map(central, powers)
    return Moments(squares, fourth_powers, np.zeros(squares.shape), np.empty((2, 1, 0, 0)))


def cluster_sums(terms: np.ndarray, panel: Panel, clusters: int) -> np.ndarray:
    """The terms and then 1, times the case weights, as (clusters, estimands + 1)."""
    columns = np.vstack([terms.T, np.ones(len(terms))]) * panel.case_weight
    return np.column_stack([np.bincount(panel.baseline["cluster"], column, clusters) for column in columns])


def influence_by_cluster(sums: np.ndarray, group: WholeGroup) -> np.ndarray:
    """From one group's `cluster_sums` to (clusters, estimands)."""
    return (sums[:, :-1] - sums[:, -1:] * group.estimands.of_curves(risk(group.sums))) / group.size
