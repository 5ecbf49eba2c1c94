"""A panel's design, by runs: the stretches of a unit's periods in which its slow columns do not change.

Diagnoses and drugs change a few times in a follow-up. Sums over their products then take a row for each run, and only
the time effect and the restless columns need one for each period. Without slow columns, a unit is one run.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

_SLOW = 0.05  # the share of periods in which a slow column may change
_FEWEST_SLOW, _SHORTEST_RUNS = 4, 4  # short of these, runs save less than they cost


@dataclass(frozen=True)
class Design:
    """`baseline` is (columns, units), and `varying` (columns, units, periods). Both are centred."""

    baseline: np.ndarray
    varying: np.ndarray

    @property
    def by_unit(self) -> "Runs":
        return Runs(self.baseline, self.varying, np.arange(len(self.baseline) + len(self.varying)))

    @cached_property
    def by_run(self) -> "Runs":
        if len(self.varying) < _FEWEST_SLOW:
            return self.by_unit
        changes = self.varying[..., 1:] != self.varying[..., :-1]
        is_slow = np.array([np.count_nonzero(each) <= _SLOW * each.size for each in changes])
        begins = np.ones(self.varying.shape[1:], bool)
        begins[:, 1:] = changes[is_slow].any(0)
        if is_slow.sum() < _FEWEST_SLOW or _SHORTEST_RUNS * np.count_nonzero(begins) > begins.size:
            return self.by_unit
        starts, count = np.flatnonzero(begins), len(self.baseline)
        unit, at_start = starts // self.varying.shape[2], self.varying.reshape(len(is_slow), -1).take(starts, 1)
        places = np.concatenate([np.arange(count), count + np.flatnonzero(is_slow), count + np.flatnonzero(~is_slow)])
        steady = np.vstack([self.baseline.take(unit, 1), at_start[is_slow]])
        return Runs(steady, self.varying[~is_slow], places, unit, np.append(starts, begins.size))


@dataclass(frozen=True)
class Runs:
    """`steady` is (columns, runs), and `restless` (columns, units, periods). The one and then the other have these
    `places` in the design. Each run has a `unit`, and `starts` at a cell of the flattened panel.
    """

    steady: np.ndarray
    restless: np.ndarray
    places: np.ndarray
    unit: np.ndarray | None = None
    starts: np.ndarray | None = None

    def of_units(self, units: np.ndarray) -> "Runs":
        assert self.unit is None
        return replace(self, steady=self.steady.take(units, 1), restless=self.restless.take(units, 1))

    def for_each(self, by_unit: np.ndarray) -> np.ndarray:
        """From (replicates, units) to (replicates, runs)."""
        return by_unit if self.unit is None else by_unit.take(self.unit, 1)

    def spread(self, by_run: np.ndarray) -> np.ndarray:
        """From (replicates, runs) to a shape that broadcasts to (replicates, units, periods)."""
        if self.starts is None:
            return by_run[:, :, None]
        return by_run.repeat(np.diff(self.starts), 1).reshape(len(by_run), *self.restless.shape[1:])

    def summed(self, cells: np.ndarray) -> np.ndarray:
        """From (replicates, units, periods) to (replicates, runs)."""
        if self.starts is None:
            return cells @ np.ones(cells.shape[-1])  # a product is a quick sum
        return np.add.reduceat(cells.reshape(len(cells), -1), self.starts[:-1], 1)

    def against(self, cells: np.ndarray, time: np.ndarray) -> np.ndarray:
        """The same sums of the cells times each column of `time` (periods, t), as (replicates, runs, t)."""
        if self.starts is None:
            return cells @ time
        from scipy.sparse import csr_array

        period, shape = np.tile(np.arange(len(time)), cells.shape[1]), (len(self.starts) - 1, len(time))
        return np.array([csr_array((each.ravel(), period, self.starts), shape) @ time for each in cells])
