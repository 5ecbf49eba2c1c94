"""--min-cell for curves: the times at which one may be shown are at least that many events apart."""

from collections.abc import Sequence

import numpy as np

from dr_engine.conventions.times import later, reached, same_time
from dr_engine.results.findings import Events, Findings


def events_by(events: Events, times: np.ndarray) -> np.ndarray:
    return np.append(0, np.cumsum(events.counts))[reached(events.times, times)]


def spaced_times(events: Events, asked: Sequence[float], fewest: int) -> np.ndarray:
    """The `asked` times that qualify, earliest first, and between them as many event times as then fit."""
    step, so_far = fewest * events.repeats, np.cumsum(events.counts)
    anchors = [(-np.inf, 0.0)]
    for time, count in zip(asked, events_by(events, np.array(asked, float)), strict=True):
        if count - anchors[-1][1] >= step:
            anchors.append((time, count))
    kept = []
    for (_, count), (time, limit) in zip(anchors, [*anchors[1:], (np.inf, np.inf)], strict=True):
        while (i := np.searchsorted(so_far, count + step)) < len(so_far) and so_far[i] + step <= limit:
            count = so_far[i]
            if events.last == np.inf or later(events.last, events.times[i]):  # the last time is someone's maximum
                kept.append(events.times[i])
        kept.append(time)
    return np.array(kept[:-1], float)


class Spacing:
    """The times of each of a run's curves. A curve whose events are unknown has none.

    Those of the table for people come first. Of those, only the user's own, `at`, may reach the last exit.
    """

    def __init__(self, findings: Findings, at: Sequence[float], fewest: int) -> None:
        self._findings, self._fewest, self.at = findings, fewest, np.array(at, float)
        self._preferred = np.unique(findings.for_people.time.dropna())
        self._times: dict[int, np.ndarray] = {}

    def events(self, method: str, group: str, term: str) -> list[Events]:
        """A contrast rests on both its groups."""
        behind, known = [], self._findings.events
        for one_group in self._findings.comparison.pair(group):
            keys = [
                (method, one_group, term),
                ("", one_group, term),
                (method, one_group, ""),
                ("", one_group, ""),
                ("", "", term),
            ]
            if (key := next((key for key in keys if key in known), None)) is None:
                return []
            behind += known[key]
        return behind

    def times(self, events: Events) -> np.ndarray:
        if id(events) not in self._times:
            early = later(events.last, self._preferred) if events.last < np.inf else True
            wanted = self._preferred[early | is_among(self._preferred, self.at)]
            self._times[id(events)] = spaced_times(events, list(wanted), self._fewest)
        return self._times[id(events)]

    def allowed(self, events: Sequence[Events], times: np.ndarray) -> np.ndarray:
        is_allowed = np.full(len(times), bool(events))
        for each in events:
            is_allowed &= is_among(times, self.times(each))
        return is_allowed


def is_among(times: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Within rounding. `known` is sorted."""
    position = reached(known, times)
    return (position > 0) & same_time(np.append(0.0, known)[position], times)
