"""A Cox model's risk sets at its event times, for a batch of replicates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from dr_engine.models.cox.ties import TieTerms, tie_terms

_LARGEST_LOOKUP = 2**22
_FEW_SEGMENTS = 500


@dataclass(frozen=True)
class Staying:
    """In a Fine–Gray model, the competing events by segment and tick, with their `sums` over G just before.

    `carried` is their part of each slot's `at_risk`.
    """

    segment: np.ndarray
    tick: np.ndarray
    sums: np.ndarray
    carried: np.ndarray


@dataclass(frozen=True)
class EventTimes:
    """One slot per replicate, stratum and tick with an event, in that order.

    `at_risk` and `failing` are (1 + columns, slots): the sums of the risk score, then of score x covariate,
    over the risk set and over the events. A segment is one replicate's stratum. `cancellation` is the most
    by which the scores of rows yet to enter, which are added and subtracted again, exceed a risk set's.
    """

    strata: int
    ticks: int
    segment: np.ndarray
    tick: np.ndarray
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

    def slot(self, segment: np.ndarray, tick: np.ndarray) -> np.ndarray:
        """The segment's last slot at or before the tick, or -1."""
        keys = segment * self.ticks + tick
        return self._search(keys) if self._lookup is None else self._lookup.take(keys, mode="clip")

    def running(self, values: np.ndarray, slots: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Running sums within segments of values at these slots, padded so that slot -1 reads 0."""
        return padded(_segment_sums(values, self.segment[slots]))

    def slot_after(self, segment: np.ndarray, tick: np.ndarray) -> np.ndarray:
        """The segment's first slot after the tick, or -1."""
        last = self.slot(segment, tick)
        found = np.where(last >= 0, last + 1, self._first_slots.take(segment, mode="clip"))
        return np.where(np.append(self.segment, -1)[found] == segment, found, -1)

    def remaining(self, values: np.ndarray) -> np.ndarray:
        """Sums within segments from each slot on, padded likewise."""
        return padded(_segment_sums(values[..., ::-1], self.segment[::-1])[..., ::-1])

    @cached_property
    def _first_slots(self) -> np.ndarray:
        return np.searchsorted(self.segment, np.arange(self.segment.max(initial=0) + 1))

    @cached_property
    def _lookup(self) -> np.ndarray | None:
        size = (int(self.segment.max(initial=0)) + 1) * self.ticks + 1
        return self._search(np.arange(size)) if size <= _LARGEST_LOOKUP else None

    @cached_property
    def _keys(self) -> np.ndarray:
        return self.segment * self.ticks + self.tick

    def _search(self, keys: np.ndarray) -> np.ndarray:
        found = np.searchsorted(self._keys, keys, side="right") - 1
        return np.where(np.append(self.segment, -1)[found] == keys // self.ticks, found, -1)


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
    ticks: int,
    efron: bool,
    tilt: np.ndarray | None = None,
    extra: np.ndarray | None = None,
    uncensored: np.ndarray | None = None,
) -> EventTimes:
    """From the sums by tick to the risk sets.

    `tilt` (replicates, ticks) multiplies each score by a function of its exit: an offset. `extra`
    (replicates, 1 + columns) is added to every risk set. `uncensored` (replicates, ticks) is Fine and Gray's G(t-).
    """
    replicate, tick, event = (sums[name].to_numpy() for name in ("replicate", "tick", "event"))
    segment = replicate * strata + (sums.stratum.to_numpy() if "stratum" in sums else 0)
    # An event's row comes first among those at its tick, so the running sum from the end includes them all.
    order = np.argsort((segment * ticks + tick) * 2 + ~event)
    scores = np.array([sums[name].to_numpy()[order] for name in sums if name == "s0" or name.startswith("s1_")])
    replicate, tick, segment, slots = (replicate[order], tick[order], segment[order], np.flatnonzero(event[order]))
    if tilt is not None:
        scores *= tilt[replicate, tick]
    at_risk = _segment_sums(scores[:, ::-1], segment[::-1])[:, ::-1].take(slots, 1)
    failing = scores.take(slots, 1)
    at_risk[0] = np.maximum(at_risk[0], failing[0])  # subtracting the entries can round it lower
    cancellation = 0.0
    if scores[0].min(initial=0) < 0:
        waiting = _segment_sums(np.maximum(-scores[0, ::-1], 0), segment[::-1])[::-1]
        cancellation = float((waiting[slots] / at_risk[0]).max(initial=0))
    if extra is not None:
        at_risk += extra[replicate[slots]].T
    staying = None
    if uncensored is not None:
        stays, chance = sums.stays.to_numpy()[order], uncensored[replicate, tick]
        weighted = scores * (stays / chance)
        carried = _segment_sums(weighted, segment).take(slots, 1) * chance[slots]
        staying = Staying(segment[stays], tick[stays], weighted[:, stays], carried)
        at_risk += carried
    copies, weight = (sums[name].to_numpy()[order[slots]] for name in ("copies", "weight"))
    ties = tie_terms(at_risk[0], failing[0], copies, weight, efron)
    return EventTimes(strata, ticks, segment[slots], tick[slots], weight, at_risk, failing, ties, cancellation, staying)
