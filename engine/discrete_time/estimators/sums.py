"""What the estimators are given. Arrays are (replicates, periods) unless noted."""

from dataclasses import dataclass

import numpy as np

from dr_engine.inference.influence import Estimands
from dr_engine.models.pooled.risk_sets import Counts


@dataclass(frozen=True)
class Expected:
    """What the hazard models expect: exact without time-varying terms, and otherwise the mean over simulated paths."""

    from_baseline: np.ndarray  # gformula: S(k-1) h1(k)
    of_censored: np.ndarray  # dr: the hazards of those censored earlier, as (replicates, causes, periods)
    augmentation: np.ndarray  # aipcw: what period t adds to it


@dataclass(frozen=True)
class Expectations:
    subjects: np.ndarray  # (replicates, 1)
    eventless: np.ndarray  # dr: the number at risk or censored earlier
    unweighted_model: np.ndarray | None  # dr: (1 - W) x the hazards of those at risk, as (replicates, causes, periods)
    expected: Expected


@dataclass(frozen=True)
class Regressions:
    """In the symbols of `tmle.py`. Each is (replicates, periods, ...), where U has u columns and N has u + 2."""

    arrivals: np.ndarray  # the number of rows that arrive, without sampling weights
    arrived: np.ndarray  # U'U over the rows that arrive, (u, u)
    going: np.ndarray  # U'U over those that go on
    onward: np.ndarray  # U'N(k+1) over those, (u, u + 2)
    v_now: np.ndarray  # V'U
    v_next: np.ndarray  # V'N(k+1)
    w_total: np.ndarray  # the sum of W
    w_residual: np.ndarray  # W'(Y - h1)
    w_carried: np.ndarray  # (W (h1 + h2 - Y - D))'U
    start: np.ndarray  # the sum of N(1), with no axis of periods


@dataclass(frozen=True)
class Sums:
    """Over one group's units. A kind that no method needs is None."""

    plain: Counts
    weighted: Counts
    expectations: Expectations | None
    regressions: Regressions | None


@dataclass(frozen=True)
class Steps:
    """Sequential regression, solved: b(k) = carry(k) b(k+1) + source(k), where b = (e(k), 1, M(k)'s coefficients)."""

    carry: np.ndarray  # (replicates, periods, u + 2, u + 2)
    source: np.ndarray  # (replicates, periods, u + 2)
    added: np.ndarray  # what each period adds to the risk
    reach: np.ndarray  # the risk's derivative in e(k): about the share who are event-free when period k starts


@dataclass(frozen=True)
class WholeGroup:
    """What a unit's influence values need to know of its group's estimate. `steps` are tmle's, or else ice's.

    It is `off_balance` if its weights are known not to add up to those whom they stand for.
    """

    size: float  # its units' sum of case weights, each times its membership of the population
    sums: Sums
    steps: Steps | None
    estimands: Estimands
    off_balance: bool = False
