"""A Cox model's risk sets, and its tied events."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from dr_engine.models.design_matrix import chunks

# Efron's and Breslow's treatment of tied events.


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


# A Cox model's risk sets at its event times, for a batch of replicates.

_LARGEST_LOOKUP = 2**22
_FEW_SEGMENTS = 500


@dataclass(frozen=True)
class Staying:
    """In a Fine–Gray model, the competing events by segment and time rank, with their `sums` over G just before.

    `carried` is their part of each risk set's `at_risk`.
    """

    segment: np.ndarray
    time_rank: np.ndarray
    sums: np.ndarray
    carried: np.ndarray


@dataclass(frozen=True)
class EventTimes:
    """One risk set per replicate, stratum and time rank with an event, in that order.

    `at_risk` and `failing` are (1 + columns, risk sets): the sums of the risk score, then of score x covariate,
    over the risk set and over the events. A segment is one replicate's stratum. `cancellation` is the most
    by which the scores of rows yet to enter, which are added and subtracted again, exceed a risk set's.
    """

    strata: int
    time_ranks: int
    segment: np.ndarray
    time_rank: np.ndarray
    weight: np.ndarray
    at_risk: np.ndarray
    failing: np.ndarray
    ties: TieTerms
    cancellation: float
    staying: Staying | None = None

    @property
    def jump(self) -> np.ndarray:
        """Events over the risk set's summed scores."""
        return self.weight / self.at_risk[0]

    def span(self, replicate: int, stratum: int | None = None) -> slice:
        first, count = replicate * self.strata + (stratum or 0), self.strata if stratum is None else 1
        return slice(*map(int, np.searchsorted(self.segment, [first, first + count])))

    def risk_set(self, segment: np.ndarray, time_rank: np.ndarray) -> np.ndarray:
        """The segment's last risk set at or before the time rank, or -1."""
        keys = segment * self.time_ranks + time_rank
        return self._search(keys) if self._lookup is None else self._lookup.take(keys, mode="clip")

    def running(self, values: np.ndarray, risk_sets: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Running sums within segments of values at these risk sets, padded so that risk set -1 reads 0."""
        return padded(_segment_sums(values, self.segment[risk_sets]))

    def risk_set_after(self, segment: np.ndarray, time_rank: np.ndarray) -> np.ndarray:
        """The segment's first risk set after the time rank, or -1."""
        last = self.risk_set(segment, time_rank)
        following = np.where(last >= 0, last + 1, self._first_risk_sets.take(segment, mode="clip"))
        return np.where(np.append(self.segment, -1)[following] == segment, following, -1)

    def remaining(self, values: np.ndarray) -> np.ndarray:
        """Sums within segments from each risk set on, padded likewise."""
        return padded(_segment_sums(values[..., ::-1], self.segment[::-1])[..., ::-1])

    @cached_property
    def _first_risk_sets(self) -> np.ndarray:
        return np.searchsorted(self.segment, np.arange(self.segment.max(initial=0) + 1))

    @cached_property
    def _lookup(self) -> np.ndarray | None:
        size = (int(self.segment.max(initial=0)) + 1) * self.time_ranks + 1
        return self._search(np.arange(size)) if size <= _LARGEST_LOOKUP else None

    @cached_property
    def _keys(self) -> np.ndarray:
        return self.segment * self.time_ranks + self.time_rank

    def _search(self, keys: np.ndarray) -> np.ndarray:
        position = np.searchsorted(self._keys, keys, side="right") - 1
        return np.where(np.append(self.segment, -1)[position] == keys // self.time_ranks, position, -1)


def padded(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values, np.zeros((*values.shape[:-1], 1))], -1)


def _segment_sums(values: np.ndarray, segment: np.ndarray) -> np.ndarray:
    """Each segment is summed by itself: differences of one long sum would lose the small segments."""
    cuts = np.flatnonzero(np.diff(segment)) + 1
    if len(cuts) < _FEW_SEGMENTS:
        return np.concatenate([np.cumsum(part, -1) for part in np.split(values, cuts, -1)], -1)
    table = pd.DataFrame(values.reshape(-1, len(segment)).T)
    return table.groupby(segment, sort=False).cumsum().to_numpy().T.reshape(values.shape)


def event_times(
    sums: pd.DataFrame,
    strata: int,
    time_ranks: int,
    efron: bool,
    tilt: np.ndarray | None = None,
    extra: np.ndarray | None = None,
    uncensored: np.ndarray | None = None,
) -> EventTimes:
    """From the sums by time rank to the risk sets.

    `tilt` (replicates, time ranks) multiplies each score by a function of its exit: an offset. `extra`
    (replicates, 1 + columns) is added to every risk set. `uncensored` (replicates, time ranks) is Fine and Gray's
    G(t-).
    """
    replicate, time_rank, event = (sums[name].to_numpy() for name in ("replicate", "time_rank", "event"))
    segment = replicate * strata + (sums.stratum.to_numpy() if "stratum" in sums else 0)
    # An event's row comes first among those at its time rank, so the running sum from the end includes them all.
    order = np.argsort((segment * time_ranks + time_rank) * 2 + ~event)
    scores = np.array([sums[name].to_numpy()[order] for name in sums if name == "s0" or name.startswith("s1_")])
    replicate, time_rank, segment, risk_sets = (
        replicate[order],
        time_rank[order],
        segment[order],
        np.flatnonzero(event[order]),
    )
    if tilt is not None:
        scores *= tilt[replicate, time_rank]
    at_risk = _segment_sums(scores[:, ::-1], segment[::-1])[:, ::-1].take(risk_sets, 1)
    failing = scores.take(risk_sets, 1)
    at_risk[0] = np.maximum(at_risk[0], failing[0])  # subtracting the entries can round it lower
    cancellation = 0.0
    if scores[0].min(initial=0) < 0:
        waiting = _segment_sums(np.maximum(-scores[0, ::-1], 0), segment[::-1])[::-1]
        cancellation = float((waiting[risk_sets] / at_risk[0]).max(initial=0))
    if extra is not None:
        at_risk += extra[replicate[risk_sets]].T
    staying = None
    if uncensored is not None:
        stays, chance = sums.stays.to_numpy()[order], uncensored[replicate, time_rank]
        weighted = scores * (stays / chance)
        carried = _segment_sums(weighted, segment).take(risk_sets, 1) * chance[risk_sets]
        staying = Staying(segment[stays], time_rank[stays], weighted[:, stays], carried)
        at_risk += carried
    multiplicity, weight = (sums[name].to_numpy()[order[risk_sets]] for name in ("multiplicity", "weight"))
    ties = tie_terms(at_risk[0], failing[0], multiplicity, weight, efron)
    return EventTimes(
        strata,
        time_ranks,
        segment[risk_sets],
        time_rank[risk_sets],
        weight,
        at_risk,
        failing,
        ties,
        cancellation,
        staying,
    )
