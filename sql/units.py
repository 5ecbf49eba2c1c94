"""Units: what a discrete-time analysis follows from period to period.

A unit is a stretch of one subject's periods, in one group. Its period 1 is the subject's period `offset` + 1, and it
arrives at every period up to its `last`. Its `exit_type` says how it leaves that period. Within a period the order is:

    arrive -> leave late -> deviate -> the event -> competing events -> censoring

so late leavers and clones that deviate leave at the start, and are not at risk. `--censoring-first` moves censoring to
before the event. In `estimate` each subject is one unit. In `emulate` it is one for each trial and strategy.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import ibis
import numpy as np
import pandas as pd
from ibis import Table

from dr_engine.sql.cohort.cohort import CONTINUES, Cohort
from dr_engine.sql.execution.executor import Executor, Extent
from dr_engine.sql.formulas.dialects import in_sql, lagged_key, total_key
from dr_engine.sql.formulas.expressions import Expression, columns_in, totals_in
from dr_engine.sql.formulas.strategies import BOUND, Cloning
from dr_engine.sql.person_periods import Grid, PersonPeriods, share_left, with_lags

# Besides CONTINUES and the cohort's own exit types, which count from 0, a period can have these.
ABSENT = -2  # the unit has already left
DEVIATED = -3  # the clone breaks its strategy
LATE = -4  # a late leaver has LATE minus the exit type that it was censored with


@dataclass(frozen=True)
class Roles:
    """Which exit types are which. Kernels get these instead of the cohort."""

    event: list[int]
    competing: list[int]
    censored: list[int]
    censoring_first: bool

    @property
    def late(self) -> list[int]:
        return [LATE - exit_type for exit_type in self.censored]

    @property
    def before_events(self) -> list[int]:
        """The exit types that take a unit out of the period's risk set."""
        return [DEVIATED, *self.late, *(self.censored if self.censoring_first else [])]


def roles_of(cohort: Cohort, grid: Grid) -> Roles:
    event, competing, censored = (cohort.exit_types_with(role) for role in ("event", "competing", "censored"))
    return Roles(event, competing, censored, grid.censoring_first)


@dataclass(frozen=True)
class Units:
    """`table` has subject, group, offset, last, exit_type, exit (on the unit's clock) and `share_left` at that exit.

    `exits` are the `exit_counts` of follow-up as it was observed. `last_rows` counts the table's own rows by group,
    last and exit_type, which differs by the late leavers. Units that are clones also have a `trial`, and `cloning`.
    """

    grid: Grid
    people: PersonPeriods
    table: Table
    roles: Roles
    groups: Sequence[str]
    exits: pd.DataFrame
    last_rows: pd.DataFrame
    cloning: Cloning | None = None

    @property
    def key(self) -> list[str]:
        """The columns that tell one unit from another."""
        return ["subject", "offset", "group"] if self.cloning else ["subject"]

    @property
    def trials(self) -> int:
        return self.cloning.trials if self.cloning else 1

    @property
    def noun(self) -> str:
        return "person-trial" if self.trials > 1 else "subject"

    @property
    def sizes(self) -> np.ndarray:
        """Of the groups, with each unit as often as its frequency."""
        return self.exits.groupby("group").subjects.sum().to_numpy()

    @property
    def count(self) -> int:
        """Of observed periods, each as often as its frequency."""
        return int((self.exits.subjects * self.exits["last"]).sum())

    @property
    def extent(self) -> Extent:
        return Extent(int((self.last_rows.rows * self.last_rows["last"]).sum()), self.people.size)

    @property
    def first_periods(self) -> "Units":
        """As if each ended there."""
        return replace(self, table=self.table.mutate(last=ibis.literal(1).cast("int64")))

    def in_group(self, group: int) -> str:
        """For a message: " in group a" or " under strategy a", or nothing if there are no groups."""
        if self.cloning:
            return f" under strategy {self.cloning.in_words(group)}"
        return f" in group {self.groups[group]}" if self.groups[group] else ""

    def strategy(self, group: int) -> str:
        """For a message: "a", or "a in group b"."""
        assert self.cloning
        return self.cloning.in_words(group)

    def rows(self, reads: Sequence[Expression] = ()) -> Table:
        """Each period at which a unit arrives, with `exit_type` set in the last alone, and what these expressions read.

        Clones also have the columns received, previous and bound.
        """
        of_strategies = [each.bound for each in self.cloning.strategies] if self.cloning else []
        rows = periods_of(self.table, self.people, [*reads, *of_strategies])
        columns = {
            "exit_type": ibis.ifelse(rows.period == rows.last, rows.exit_type, CONTINUES),
            "leaves_late": rows.exit_type <= LATE,
        }
        if self.cloning:
            treatment, strategies = self.cloning.treatment, enumerate(self.cloning.strategies)
            columns |= {column.name: in_sql(value, rows) for column, value in treatment.positions.items()}
            columns[BOUND.name] = ibis.cases(*((rows.group == g, in_sql(each.bound, rows)) for g, each in strategies))
        return rows.mutate(**columns)


def subjects_as_units(cohort: Cohort, people: PersonPeriods) -> Units:
    grid, subjects = people.grid, people.subjects
    table = subjects.mutate(offset=ibis.literal(0).cast("int32"), share_left=share_left(subjects, grid))
    return Units(grid, people, table, roles_of(cohort, grid), cohort.groups, people.exits, people.exits)


def with_baseline(units: Table, people: PersonPeriods) -> Table:
    """With whichever of their subjects' columns they lack."""
    lacking = [name for name in people.subjects.columns if name not in units.columns]
    return units.join(people.subjects.select("subject", *lacking), "subject") if lacking else units


def periods_of(units: Table, people: PersonPeriods, reads: Sequence[Expression] = ()) -> Table:
    """The periods 1 to `last` of units with a subject and an offset. They are cut from the subjects', never stored.

    They have the lags, baseline values and totals that the expressions in `reads` need.
    """
    if people.measured is None:
        rows = with_baseline(units, people)
        rows = rows.mutate(period=ibis.range(1, rows.last + 1).unnest())
    else:
        measured, joined = with_lags(people.measured, columns_in(*reads), {}), units
        if firsts := {lagged_key(each): lagged_key(each.moving) for each in columns_in(*reads) if each.at_baseline}:
            at_start = measured.select("subject", offset=(measured.period - 1).cast("int32"), **firsts)
            joined = units.join(at_start.view(), ["subject", "offset"])
        rows = measured.join(joined, "subject")
        rows = rows.mutate(period=(rows.period - rows["offset"]).cast("int32"))
        rows = with_baseline(rows.filter(rows.period >= 1, rows.period <= rows.last), people)
    for total in totals_in(*reads):
        so_far = ibis.cumulative_window(group_by=[rows.subject, rows["offset"], rows.group], order_by=rows.period)
        rows = rows.mutate(**{total_key(total): in_sql(total.arguments[0], rows).sum().over(so_far)})
    return rows


def first_followers(units: Units) -> Table:
    """The units that are followed in period 1, with their subjects' baseline columns."""
    table = with_baseline(units.table, units.people)
    return table.filter((table.last > 1) | (table.exit_type > DEVIATED))


def clusters_at_risk(executor: Executor, units: Units) -> np.ndarray:
    """How many clusters have a unit that is followed, as (groups, periods)."""
    table = with_baseline(units.table, units.people)
    followed = table.last - (table.exit_type <= DEVIATED).cast("int32")
    reach = table.group_by("group", "cluster").aggregate(reach=followed.max())
    by_reach = executor.fetch("Clusters by period", reach.group_by("group", "reach").aggregate(count=reach.count()))
    last_followed = np.zeros((len(units.groups), units.grid.periods + 1), int)
    last_followed[by_reach.group, by_reach.reach] = by_reach["count"]
    return np.cumsum(last_followed[:, :0:-1], 1)[:, ::-1]
