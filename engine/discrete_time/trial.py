"""What an analysis hands to the pipeline. `estimate` is a trial with one free strategy in each group."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dr_engine.conventions import limits
from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import OptionError, counted, listing
from dr_engine.conventions.times import later, same_time
from dr_engine.discrete_time.options import PeriodOptions
from dr_engine.discrete_time.timing import Timing
from dr_engine.models.propensity import Population
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.cohort.exit_types import exit_types_named
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.person_periods import Completion, Grid, last_exits
from dr_engine.sql.units import DEVIATED, Units


@dataclass(frozen=True)
class Trial:
    """`at` are the periods to report, which end at `times`. `reference` is the group that others are compared with.

    The rest is about sequential trials. `beyond_the_data` (groups, periods) marks where some units would run past its
    end. Treatment `starts_only_later` if nobody starts it in their own first period, and `drifts` if early and late
    trials clearly differ in how many start. A trial `admits_users` if some who enter it were treated a period before.

    If the estimate is about another `population`, its trials' first periods come after these `previous_levels`.
    """

    cohort: Cohort
    units: Units
    timing: Timing
    reference: int
    at: np.ndarray
    times: np.ndarray
    beyond_the_data: np.ndarray | bool = False
    pooled: bool = False
    starts_only_later: bool = False
    drifts: bool = False
    admits_users: bool = False
    population: Population | None = None
    previous_levels: Sequence[int] = ()

    @property
    def groups(self) -> range:
        return range(len(self.units.groups))

    @property
    def unreachable(self) -> np.ndarray:
        """(groups, periods): beyond the data, with nothing to stand in for it."""
        return np.broadcast_to(self.beyond_the_data & (not self.pooled), (len(self.groups), self.units.grid.periods))

    @property
    def borrowed(self) -> np.ndarray:
        """Where `pooled` trials do. The weights need not add up there: the censoring model is not told the trial."""
        return self.beyond_the_data & ~self.unreachable

    @property
    def last(self) -> int:
        """The last period that is reported."""
        return int(self.at.max())


# The periods: their grid, who completes follow-up, and who is at risk.


def grid_of(options: PeriodOptions) -> tuple[Grid, np.ndarray]:
    """The periods, and the number of the period that each --at ends."""
    length, horizon = options.period, options.horizon or options.at[-1]
    if horizon / length > limits.PERIODS + 0.5:
        raise OptionError(
            f"--period {length:g} makes {horizon / length:,.0f} periods, past the limit of {limits.PERIODS:,}. "
            "Use a longer period; a few dozen to a few hundred is usual."
        )
    for flag, time in [*(("--at", time) for time in options.at), ("--horizon", horizon)]:
        count = time / length
        if later(time, horizon):
            raise OptionError(f"--at {time:g} is beyond --horizon {horizon:g}. Move one of them.")
        if round(count) < 1 or not same_time(round(count) * length, time):
            nearest = sorted({max(1, np.floor(count)) * length, max(1, np.ceil(count)) * length})
            raise OptionError(
                f"{flag} {time:.10g} is not the end of a period of {length:.10g}. Use a multiple of --period, such "
                f"as {' or '.join(f'{each:.10g}' for each in nearest)}, or change --period."
            )
    at = np.array([round(time / length) for time in options.at or [horizon]])
    return Grid(length, round(horizon / length)), at


def with_censoring_first(executor: Executor, cohort: Cohort, grid: Grid, codes: tuple[str, ...]) -> Grid:
    """Let censoring precede the event. At the cohort's last time, `codes` complete follow-up; by default all do."""
    journal, censored = executor.journal, cohort.exit_types_with("censored")
    time, leaving = last_exits(executor, cohort)
    named = [e for e in censored if e in exit_types_named(cohort.exit_types, codes)]
    completers = int(leaving.reindex(named if codes else censored).sum())
    if later(time, grid.periods * grid.length):
        if codes:
            journal.note(
                f"--completed changes no estimate: the cohort's last time, {from_data(time, 'g')}, is beyond the "
                "horizon."
            )
    elif codes:
        journal.note(
            f"Status {listing(codes)} completes follow-up for {counted(completers, 'subject')} at "
            f"{from_data(time, 'g')}."
        )
    elif completers:
        journal.note(
            f"Censoring at the cohort's last time, {from_data(time, 'g')}, is read as completed follow-up, for "
            f"{counted(completers, 'subject')}. If some dropped out, name the others' status with --completed."
        )
    if earlier := sum(cohort.exit_types[e].count for e in named) - (completers if codes else 0):
        journal.note(
            f"Before {from_data(time, 'g')}, status {listing(codes)} is ordinary censoring, for "
            f"{counted(earlier, 'subject')}."
        )
    return replace(grid, completion=Completion(time, named if codes else censored))


def still_at_risk(exits: pd.DataFrame, ends: np.ndarray) -> np.ndarray:
    """How many of one group's subjects have an exit at or after the end of each of these periods, as in `curve`.

    Clones that deviate at once were never at risk, so they do not count at time 0.
    """
    exits = exits[(exits["last"] > 1) | (exits.exit_type != DEVIATED)]
    return np.array(
        [exits.subjects[exits["last"] > k].sum() + exits.to_the_end[exits["last"] == k].sum() for k in ends]
    )
