"""G, the Kaplan–Meier curve of censoring, by which Fine and Gray's model weights those with a competing event.

After a competing event at T, a subject counts G(t-)/G(T-) at time t. Events leave G's risk set before censorings.
"""

from dataclasses import dataclass

import numpy as np

from dr_engine.inference.product_limit import just_before, ratio
from dr_engine.models.sample import Sample
from dr_engine.sql.risk_sets.cox_sums import RiskModel, censoring_counts


@dataclass(frozen=True)
class Censoring:
    """By replicate and rank: G just `before` it, the `hazard` of censoring, and the weight followed `beyond` it."""

    before: np.ndarray
    hazard: np.ndarray
    beyond: np.ndarray

    @classmethod
    def of(cls, sample: Sample, model: RiskModel) -> "Censoring":
        counts = censoring_counts(sample.executor, sample.rows, model, sample.resample)
        leaving, censored = np.zeros((2, sample.replicates, sample.time_ranks))
        cells = counts.replicate.to_numpy(), counts.time_rank.to_numpy()
        leaving[cells], censored[cells] = counts.leaving, counts.censored
        beyond = just_before(np.cumsum(leaving[:, ::-1], 1), 0.0)[:, ::-1]
        hazard = ratio(censored, beyond + censored)
        return cls(just_before(np.cumprod(1 - hazard, 1), 1.0), hazard, beyond)

    def influence(self, slopes: np.ndarray) -> "CensoringInfluence":
        """`slopes` (estimands, time ranks) are the estimate's derivatives in log(1 - hazard)."""
        slopes_at_exit = -ratio(slopes, self.beyond[0])
        exposed = np.cumsum(slopes_at_exit * self.hazard[0], 1)
        return CensoringInfluence(slopes_at_exit - exposed, -just_before(exposed, 0.0))


@dataclass(frozen=True)
class CensoringInfluence:
    """The derivative through G in the weight of a subject who is `censored`, or `ended`, as (estimands, time ranks)."""

    censored: np.ndarray
    ended: np.ndarray

    def of(self, time_rank: np.ndarray, has_ended: np.ndarray) -> np.ndarray:
        return np.where(has_ended, self.ended.take(time_rank, 1), self.censored.take(time_rank, 1))
