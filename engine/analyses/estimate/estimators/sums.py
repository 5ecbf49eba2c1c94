"""The sums over a group's subjects that the estimators combine. Arrays are (replicates, periods) unless noted."""

from dataclasses import dataclass

import numpy as np

from dr_engine.discrete_time.sequential import SequentialSums
from dr_engine.discrete_time.weight_checks import Shortfall
from dr_engine.models.pooled.weights import Counts


@dataclass(frozen=True)
class Expected:
    """What the event models expect: exact without time-varying terms, and otherwise the mean over simulated paths."""

    from_baseline: np.ndarray  # gformula: S(k-1) h1(k)
    of_censored: np.ndarray  # dr: the hazards of those censored earlier, as (replicates, causes, periods)
    augmentation: np.ndarray  # aipcw: what period t adds to the sum over k of (C - lam)/pi x Q(k, t)


@dataclass(frozen=True)
class Sums:
    subjects: np.ndarray  # (replicates, 1)
    plain: Counts
    weighted: Counts
    lost: np.ndarray  # dr: the number censored earlier
    unweighted_model: np.ndarray  # dr: (1 - 1/pi) x the hazards of those at risk, as (replicates, causes, periods)
    expected: Expected
    sequential: SequentialSums | None  # ice and tmle


@dataclass(frozen=True)
class Spread:
    """For the estimate alone: sums of squared influence values, as (2, periods), of the risk and of its area."""

    km: np.ndarray
    ipcw: np.ndarray
    aipcw: np.ndarray  # its `power_sums` instead
    shortfall: Shortfall


@dataclass(frozen=True)
class SimulationSums:
    """For the estimate alone. In `noise`, the first axis is over random signs on the draws; see `perturbations`."""

    noise: Expected
    observed_means: np.ndarray  # both as `Futures.means`
    simulated_means: np.ndarray


@dataclass(frozen=True)
class GroupSums:
    sums: Sums
    spread: Spread
    simulation: SimulationSums | None
