"""Efron's and Breslow's treatment of tied events."""

from dataclasses import dataclass

import numpy as np

from dr_engine.models.design_matrix import chunks


@dataclass(frozen=True)
class TieTerms:
    """Sums over the d tied events at each time, each with their mean weight.

    The j-th of them sees the denominator D = S - (j/d) E, where S sums the scores of the risk set and E
    those of the tied events; under Breslow's rule D = S. `first[k]` sums (j/d)^k / D, `second[k]` sums
    (j/d)^k / D^2, and `log` sums log D.
    """

    first: np.ndarray
    second: np.ndarray
    log: np.ndarray

    def mean_products(self, at_risk: np.ndarray, failing: np.ndarray, scale: np.ndarray | float = 1.0) -> np.ndarray:
        """The sum over times of mean covariate x its transpose, from the (columns, times) sums of score x covariate."""
        second = self.second * scale
        mixed = (at_risk * second[1]) @ failing.T
        return (at_risk * second[0]) @ at_risk.T - mixed - mixed.T + (failing * second[2]) @ failing.T

    def __getitem__(self, times: slice) -> "TieTerms":
        return TieTerms(self.first[:, times], self.second[:, times], self.log[times])


def tie_terms(
    at_risk: np.ndarray, failing: np.ndarray, events: np.ndarray, weight: np.ndarray, efron: bool
) -> TieTerms:
    """`events` counts the tied events at each time, and `weight` adds up their weights."""
    sums = np.zeros((6, len(at_risk)))
    sums[0], sums[2], sums[5] = weight / at_risk, weight / at_risk**2, weight * np.log(at_risk)
    tied = np.flatnonzero(events > 1) if efron else np.empty(0, int)
    sums[:, tied] = 0
    ends = np.cumsum(np.rint(events[tied]).astype(np.int64))
    for chunk in chunks(int(ends[-1]) if len(tied) else 0, 1):
        event = np.arange(chunk.start, chunk.stop)
        run = np.searchsorted(ends, event, side="right")
        time = tied[run]
        share = (ends[run] - 1 - event) / events[time]
        inverse = 1 / (at_risk[time] - share * failing[time])
        terms = np.array(
            [inverse, share * inverse, inverse**2, share * inverse**2, (share * inverse) ** 2, -np.log(inverse)]
        )
        starts = np.flatnonzero(np.diff(run, prepend=-1))
        sums[:, time[starts]] += np.add.reduceat(terms, starts, 1) * (weight / events)[time[starts]]
    return TieTerms(sums[:2], sums[2:5], sums[5])
