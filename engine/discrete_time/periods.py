"""The periods: their grid, who completes follow-up, and who is at risk."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dr_engine.conventions import limits
from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import OptionError, counted, listing
from dr_engine.conventions.times import later, same_time
from dr_engine.discrete_time.options import PeriodOptions
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.cohort.endings import exit_types_named
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.person_periods import Completion, Grid, last_exits
from dr_engine.sql.units import DEVIATED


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
