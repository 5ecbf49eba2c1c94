"""The periods: their grid, who completes follow-up, who is at risk, and whether they are too long."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dr_engine.conventions import limits
from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import OptionError, counted, listing
from dr_engine.conventions.times import later, same_time
from dr_engine.discrete_time.options import PeriodOptions
from dr_engine.inference.product_limit import incidence_of, ratio
from dr_engine.sql.cohort.cohort import CONTINUES, Cohort
from dr_engine.sql.cohort.endings import endings_named
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.person_periods import Completion, Grid, PersonPeriods, exit_counts, last_exits, with_exit_period

_FINE_STEPS = 256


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
    journal, censored = executor.journal, cohort.endings_with("censored")
    time, leaving = last_exits(executor, cohort)
    named = [e for e in censored if e in endings_named(cohort.endings, codes)]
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
    if earlier := sum(cohort.endings[e].count for e in named) - (completers if codes else 0):
        journal.note(
            f"Before {from_data(time, 'g')}, status {listing(codes)} is ordinary censoring, for "
            f"{counted(earlier, 'subject')}."
        )
    return replace(grid, completion=Completion(time, named if codes else censored))


def still_at_risk(exits: pd.DataFrame, ends: np.ndarray) -> np.ndarray:
    """How many of one group's subjects have an exit at or after the end of each of these periods, as in `curve`."""
    return np.array(
        [exits.subjects[exits["last"] > k].sum() + exits.to_the_end[exits["last"] == k].sum() for k in ends]
    )


def crude_risks(cohort: Cohort, periods: PersonPeriods) -> tuple[np.ndarray, np.ndarray]:
    """km's risk in a cohort without groups, and roughly its variance, as (1, periods)."""
    risk = _km(periods.exits, cohort, periods.grid, 1)[None, 1:]
    risk[:, periods.exits["last"].max() :] = np.nan
    return risk, risk * (1 - risk) / sum(cohort.people)


def warn_of_coarse_periods(
    executor: Executor,
    cohort: Cohort,
    grid: Grid,
    at: np.ndarray,
    km: np.ndarray,
    variance: np.ndarray,
    risk: str = "a risk",
) -> None:
    """Compare `km` (groups, periods) with itself on a far finer grid, which stands for the exact times.

    `risk` is what the message calls it.
    """
    km, std_error = km[:, at - 1], np.sqrt(variance[:, at - 1])
    fine = replace(grid, length=grid.length / _FINE_STEPS, periods=grid.periods * _FINE_STEPS)
    for group, exits in exit_counts(executor, with_exit_period(cohort, fine), fine).groupby("group"):
        where, last = cohort.in_group(group), exits["last"].max()
        outlived = exits.ending[exits["last"] == last].isin([CONTINUES, *cohort.endings_with("censored")]).any()
        if outlived and np.isfinite(km[group, at * _FINE_STEPS > last]).any():
            executor.journal.warn(
                f"Follow-up{where} ends at about {from_data(last * fine.length, '.4g')}, part of the way through a "
                "period that is reported as if whole. Use an earlier --at."
            )
        exact = _km(exits, cohort, fine, 1)[at * _FINE_STEPS]
        material = np.clip(std_error[group] / 4, 0.001, 0.01)
        excess = np.nan_to_num(np.abs(km[group] - exact) / material)
        if excess.max() <= 1:
            continue
        parts = 2
        while (np.abs(_km(exits, cohort, fine, _FINE_STEPS // parts)[at * parts] - exact) > material).any():
            parts *= 2
        example = f", such as {grid.length / parts:.10g}" if grid.periods * parts <= limits.PERIODS else ""
        worst = excess.argmax()
        executor.journal.warn(
            f"Periods of {grid.length:g} are coarse for these times: at {at[worst] * grid.length:g}{where}, km gives "
            f"{risk} of {from_data(km[group, worst], '.3f')} where exact times give {from_data(exact[worst], '.3f')}. "
            f"Use a shorter --period{example}."
        )


def _km(exits: pd.DataFrame, cohort: Cohort, fine: Grid, merged: int) -> np.ndarray:
    """km's risk at the end of each period from 0, with periods that are `merged` of the fine ones."""

    def leaving(endings: list[int]) -> np.ndarray:
        rows = exits[exits.ending.isin(endings)]
        return np.bincount(-(-rows["last"] // merged), rows.weight, fine.periods // merged + 1)

    event, competing, censored = (leaving(cohort.endings_with(role)) for role in ("event", "competing", "censored"))
    at_risk = np.cumsum((event + competing + censored + leaving([CONTINUES]))[::-1])[::-1]
    if fine.censoring_first:
        at_risk = at_risk - censored
    return incidence_of(ratio(event, at_risk), ratio(event + competing, at_risk))
