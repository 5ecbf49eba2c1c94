"""A profile's risk and survival from fitted hazards, and their derivatives in those hazards.

From one model, S = exp(-H), with H following the tie rule. From a model of each cause, with Breslow's jumps h(k):
S = prod(1 - sum of h(k)), and the risk is the sum of S(u-) h(1).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dr_engine.inference.product_limit import incidence_of, just_before, reciprocal_of_staying, survival_of
from dr_engine.models.cox.partial_likelihood import CoxPoint
from dr_engine.models.cox.ties import tie_terms


def with_predictive_ties(points: Sequence[CoxPoint]) -> list[CoxPoint]:
    if len(points) == 1:
        return list(points)
    breslow = [tie_terms(p.times.at_risk[0], p.times.failing[0], p.times.weight, p.times.weight, False) for p in points]
    return [replace(p, times=replace(p.times, ties=ties)) for p, ties in zip(points, breslow, strict=True)]


@dataclass(frozen=True)
class Predicted:
    """At the `time_ranks` of any cause's events. `hazards` is (causes, ranks); `places` has each cause's among them."""

    time_ranks: np.ndarray
    hazards: np.ndarray
    places: list[np.ndarray]
    spans: list[slice]
    scores: np.ndarray

    @classmethod
    def of(cls, points: Sequence[CoxPoint], design: np.ndarray, stratum: int, replicate: int = 0) -> "Predicted":
        """The event of interest comes first in `points`."""
        spans = [point.times.span(replicate, stratum) for point in points]
        jump_ranks = [point.times.time_rank[span] for point, span in zip(points, spans, strict=True)]
        time_ranks = jump_ranks[0] if len(jump_ranks) == 1 else np.unique(np.concatenate(jump_ranks))
        places = [np.searchsorted(time_ranks, each) for each in jump_ranks]
        scores = np.exp([point.coefficients[replicate] @ design for point in points])
        hazards = np.zeros((len(points), len(time_ranks)))
        for k, point in enumerate(points):
            hazards[k, places[k]] = scores[k] * point.times.ties.first[0, spans[k]]
        return cls(time_ranks, hazards, places, spans, scores)

    def curves(self) -> np.ndarray:
        """Risk and survival as (2, 1 + time ranks), from before the first. NaN once the causes' hazards pass 1."""
        if len(self.hazards) == 1:
            total = np.append(0.0, np.cumsum(self.hazards[0]))
            return np.array([-np.expm1(-total), np.exp(-total)])
        any_event = self.hazards.sum(0)
        curves = np.array([incidence_of(self.hazards[0], any_event), survival_of(any_event)])
        curves[:, np.logical_or.accumulate(any_event > 1 + 1e-9)] = np.nan
        return np.hstack([[[0.0], [1.0]], curves])

    def reached(self, time_rank: np.ndarray) -> np.ndarray:
        """The positions in `curves` of these time ranks."""
        return np.searchsorted(self.time_ranks, time_rank, side="right")

    def slopes(self, quantity: int, position: int) -> np.ndarray:
        """The derivatives of `curves()[quantity, position]` in `hazards`."""
        (risk, survival), slopes = self.curves(), np.zeros(self.hazards.shape)
        if len(self.hazards) == 1:
            slopes[0, :position] = -survival[position] if quantity else survival[position]
            return slopes
        # More of any event at u takes away the share 1/(1 - h(u)) of all that comes after.
        any_event = self.hazards.sum(0)[:position]
        after = survival[position] if quantity else risk[position] - risk[1 : position + 1]
        slopes[:, :position] = -after * reciprocal_of_staying(any_event)
        if not quantity:
            slopes[0, :position] += just_before(survival_of(any_event), 1.0)
        return slopes
