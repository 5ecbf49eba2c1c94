"""Each state's clock, which starts on first arrival, and the weighted risk sets on it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from fractions import Fraction

import numpy as np
import pandas as pd

from dr_engine.analyses.landmark.options import LandmarkOptions
from dr_engine.conventions import limits
from dr_engine.conventions.errors import DataError
from dr_engine.conventions.times import JUST_BEFORE, later, merge_ties, reached
from dr_engine.models.design_matrix import chunks
from dr_engine.results.figures import round_times
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.execution.blocks import add
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.resampling import Resample
from dr_engine.sql.risk_sets.landmark_counts import LandmarkCounts, arrivals
from dr_engine.sql.weights.sojourns import CensoringSteps

_ROWS_IN_HAND, _MANY_TIMES = 1_000_000, 10_000


@dataclass(frozen=True)
class Clocks:
    """`sizes` and `events` are SQL's `arrivals`. `times` has, for each state, those at which its risk set is counted.

    `marks` are round times up to the `horizon`, for plots and short tables.
    """

    sizes: pd.DataFrame
    events: pd.DataFrame
    horizon: float
    marks: np.ndarray
    times: list[np.ndarray]

    def position(self, state: int, at: np.ndarray) -> np.ndarray:
        return reached(self.times[state], at) - 1


def set_clocks(
    executor: Executor, cohort: Cohort, steps: CensoringSteps, states: int, options: LandmarkOptions
) -> Clocks:
    """A state's times are its events up to the horizon, and the times to report.

    For cox, they also have everyone's events on the clock of the state in which they start.
    """
    sizes, events = arrivals(executor, cohort, steps.sojourns, options.time_grid)
    horizon = options.at[-1] if options.at else float(sizes.longest.max())
    # Without --at, the marks are rows of the result, which a unit for people must not change.
    marks, times = round_times(horizon, unit=options.time_scale[1] if options.at else 1), []
    if grid := options.time_grid:
        marks = np.unique(np.ceil(marks / grid * JUST_BEFORE)) * grid
    for state in range(states):
        wanted = (events.state == state) & ~later(events.time, horizon)
        if "cox" in options.method:
            wanted |= events.starts_in_state
        times.append(merge_ties(np.concatenate([events.time[wanted], marks, options.at, [horizon]]))[0])
    _check_size(executor, sizes, times, horizon, options)
    return Clocks(sizes, events, horizon, marks, times)


def _check_size(
    executor: Executor, sizes: pd.DataFrame, times: list[np.ndarray], horizon: float, options: LandmarkOptions
) -> None:
    """Each moment at which a sojourn begins has its own weight at every later time."""
    grid = options.time_grid
    beginnings = np.minimum(sizes.subjects, horizon / grid * len(times)) if grid else sizes.subjects
    cells = sum(len(times[state]) * count for state, count in zip(sizes.state, beginnings, strict=True))
    example = _usable_step(horizon, options.at)
    if cells > limits.LANDMARK_CELLS:
        raise DataError(
            f"Arrivals times distinct event times come to {cells:.1g}, past the limit of {limits.LANDMARK_CELLS:.0g}. "
            f"Count risk sets at fewer times, with --time-grid {example:.12g}, or give an earlier --at."
        )
    if not grid and max(map(len, times)) > _MANY_TIMES:
        remark = (
            f"With so many distinct times, the work grows with the square of the cohort. --time-grid {example:.12g} is "
            "far quicker."
        )
        executor.journal.forewarn(remark)
        executor.journal.note(remark)


def _usable_step(horizon: float, at: Sequence[float]) -> float:
    """A round step that divides every time in `at`, and makes at least a hundred to the horizon."""
    step = Fraction(10) ** math.floor(math.log10((horizon or 100) / 100))
    times = [Fraction(repr(float(time))) for time in at]
    if any(time % step for time in times):
        unit = math.lcm(*(time.denominator for time in times))
        step = Fraction(math.gcd(*(int(time * unit) for time in times)), unit)
        while step > horizon / 100:
            step /= 10
    return float(step)


@dataclass(frozen=True)
class RiskSums:
    """Over one risk set at each time, as (replicates, times), with w the weight."""

    subjects: np.ndarray
    weight: np.ndarray  # the sum of w
    square: np.ndarray  # the sum of w^2
    events: np.ndarray
    event_weight: np.ndarray
    largest: np.ndarray  # the largest w
    undefined: np.ndarray  # above 0 if someone's K is 0


@dataclass(frozen=True)
class StateSums:
    """Those who reach a state later, and those who start in it."""

    later: RiskSums
    starting_in_state: RiskSums

    def counted_by(self, method: str) -> RiskSums:
        """smart counts all who ever reach the state; the others, those who start in it. km has no weights."""
        starting_in_state = self.starting_in_state
        if method == "smart":
            return replace(
                add(self.later, starting_in_state), largest=np.maximum(self.later.largest, starting_in_state.largest)
            )
        if method == "km":
            size = starting_in_state.subjects
            return replace(
                starting_in_state, weight=size, square=size, event_weight=starting_in_state.events, undefined=0 * size
            )
        return starting_in_state


def state_batches(states: int, rows: int) -> list[np.ndarray]:
    """A few states at a time, since each puts up to `rows` sojourns on its own clock."""
    return [np.arange(states)[chunk] for chunk in chunks(states, rows, _ROWS_IN_HAND)]


def weighted_sums(counter: LandmarkCounts, clocks: Clocks, sojourns: int, resample: Resample) -> list[StateSums]:
    """For each state. The censoring curves, and so the weights, are those of the `resample`."""
    names, states = [part.name for part in fields(RiskSums)], len(clocks.times)
    sums = [np.zeros((2, len(names), resample.replicates, len(times))) for times in clocks.times]
    for table in counter.counts(state_batches(states, sojourns * resample.replicates), resample):
        for state, rows in table.groupby("target"):
            sums[state][rows.starts_in_state.astype(int), :, rows.replicate, rows.position - 1] = rows[names].to_numpy(
                float
            )
    return [StateSums(RiskSums(*later), RiskSums(*starting_in_state)) for later, starting_in_state in sums]
