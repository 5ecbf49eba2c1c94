"""Who follows each strategy over time, and why the rest leave."""

import numpy as np
import pandas as pd

from dr_engine.conventions.disclosure import count_text
from dr_engine.conventions.errors import DataError, EstimationError, counted
from dr_engine.conventions.journal import Journal
from dr_engine.sql.clones import changes_within_periods
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.strategies import Treatment
from dr_engine.sql.person_periods import PersonPeriods
from dr_engine.sql.trials import earlier_users
from dr_engine.sql.units import DEVIATED, Units

_LATE_SHARE, _LATE_EVENTS = 0.05, 5  # a warning needs both


def adherence(cohort: Cohort, clones: Units) -> pd.DataFrame:
    """By strategy and period: who arrives, who deviates at its start, who follows, and how those then leave."""
    count, tables = clones.grid.periods, []
    for group, exits in clones.exits.groupby("group"):

        def leaving(endings: list[int], exits: pd.DataFrame = exits) -> np.ndarray:
            rows = exits[exits.ending.isin(endings)]
            return np.bincount(rows["last"] - 1, rows.subjects, count).astype(int)

        arrived, deviated = np.cumsum(leaving(list(exits.ending))[::-1])[::-1], leaving([DEVIATED])
        columns = {"arrived": arrived, "deviated": deviated, "following": arrived - deviated}
        columns |= {role: leaving(cohort.endings_with(role)) for role in ("event", "competing", "censored")}
        table = pd.DataFrame({"group": clones.groups[group], "period": np.arange(count) + 1, **columns})
        tables.append(table[arrived > 0])
    return pd.concat(tables, ignore_index=True)


def require_entrants(clones: Units, eligible: str | None) -> None:
    if clones.exits.empty:
        raise DataError(f"No subject meets --eligible {eligible!r} when a trial starts. Check its values.")


def check_followers(journal: Journal, table: pd.DataFrame, length: float, last: int, unit: str) -> None:
    """`last` is the last period that is reported."""
    abandoned = table[(table.following == 0) & (table.period <= last)]
    for row in abandoned.itertuples():
        earlier = f"use --at {(row.period - 1) * length:.10g} or earlier, or " if row.period > 1 else ""
        journal.warn(
            f"Nobody follows strategy {row.group} in period {row.period}: of {counted(row.arrived, unit)} left, "
            f"all deviate. To estimate its risk, {earlier}choose a strategy that people follow, as with "
            "--grace or --itt."
        )
    if not table.following.any():
        raise EstimationError("Nobody follows any strategy, even in the first period.")


def warn_of_late_changes(executor: Executor, cohort: Cohort, people: PersonPeriods, treatment: Treatment) -> None:
    """A change of treatment counts from the next period, so an event soon after it is put down to the old level."""
    changed, events, all_events = changes_within_periods(executor, cohort, people, treatment.key)
    name = treatment.name
    if changed:
        executor.journal.note(
            f"{name} changes within a period for {counted(changed, 'subject')}, of whom {count_text(events)} had the "
            "event in it. A change counts from the next period."
        )
    if events >= max(_LATE_SHARE * all_events, _LATE_EVENTS):
        executor.journal.warn(
            f"{count_text(events)} of {counted(all_events, 'event')} follow a change of {name} in the same period, "
            "and count under the level before it. Use a shorter --period."
        )


def report_earlier_use(executor: Executor, cohort: Cohort, treatment: Treatment, *, matters: bool) -> None:
    if count := earlier_users(executor, cohort, treatment):
        say = executor.journal.warn if matters else executor.journal.note
        say(
            f"{treatment.name} is recorded as other than {treatment.names[0]} before time 0 for "
            f"{counted(count, 'subject')}, but everyone counts as having had {treatment.names[0]} until then. For a "
            "study of new users, mark them in a baseline column and leave them out with --where."
        )
