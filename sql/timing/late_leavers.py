"""Late leavers: the censored who get one more row, read at their exit, and leave at its start."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import ibis
import numpy as np
from ibis import Table

from dr_engine.sql.cohort.case_weights import head_count, weight_columns_of, with_weights_of
from dr_engine.sql.cohort.cohort import Cohort, among
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import in_sql
from dr_engine.sql.formulas.expressions import Apply, Column, Expression, columns_in
from dr_engine.sql.person_periods import PersonPeriods, stored_with_lags
from dr_engine.sql.timing.change_sums import before
from dr_engine.sql.units import LATE, Units


@dataclass(frozen=True)
class LateLeavers:
    """The columns `keys` prompt censoring. Rows count as having new values in the periods that are `open`.

    `clocks` are the columns that run with the clock. Their values at an exit show only when it was.
    """

    keys: Sequence[str]
    clocks: Sequence[str]
    open: np.ndarray  # (groups, periods)

    @property
    def new_values(self) -> Expression:
        return new_values(self.keys)


def new_values(keys: Sequence[str]) -> Expression:
    return Apply("or", tuple(Apply("!=", (Column(key), Column(key, 1))) for key in keys))


def censored_early(cohort: Cohort, people: PersonPeriods) -> Table:
    """The subjects who are censored before the last period."""
    subjects = people.subjects
    return subjects.filter(cohort.ended(subjects, "censored"), subjects.last < people.grid.periods)


def exit_rows(cohort: Cohort, people: PersonPeriods, exit_visits: Table | None, keys: Sequence[str]) -> Table:
    """For each of those subjects, the next `period`, with these columns as of the exit.

    It is a table of changes from the start of the exit's period, with the subject's group and exit type.
    """
    rows, history = censored_early(cohort, people), cohort.history
    varying = [key for key in keys if cohort.variable(key).varying]
    steady = {before(key): key for key in keys if key not in varying}
    rows = rows.select("subject", "id", "exit", *weight_columns_of(rows), "group", "exit_type", period="last", **steady)
    if people.measured is not None:
        at_start = people.measured.select("subject", "period", **{before(key): key for key in varying})
        rows = rows.join(at_start, ["subject", "period"])
    if history is not None and "until" in history.columns:  # otherwise nothing is measured within a period
        latest = history.filter(history.until.isnull())
        rows = rows.join(latest.select("subject", **{f"{key}_latest": key for key in varying}), "subject")
    if exit_visits is not None:
        seen = {f"{key}_at_exit": key for key in keys if key in exit_visits.columns}
        rows = rows.left_join(exit_visits.select("id", **seen), "id")
    values = {}
    for key in keys:
        newest_first = (f"{key}_at_exit", f"{key}_latest", before(key))
        values[key] = ibis.coalesce(*(rows[name] for name in newest_first if name in rows.columns))
    kept = ["subject", "id", "exit", "group", "exit_type", *weight_columns_of(rows), *map(before, keys)]
    return rows.select(*kept, period=(rows.period + 1).cast("int32"), **values).view()  # so that it can be joined


def with_new_values(rows: Table, keys: Sequence[str]) -> Table:
    return rows.filter(in_sql(new_values(keys), rows) != 0)


def _could_move(units: Units, movers: Table) -> Table:
    """The units, with whether each `could_move`."""
    movers = movers.select(mover="subject")
    rows = units.table.left_join(movers, units.table.subject == movers.mover)
    is_censored = among(rows.exit_type, units.roles.censored) & (rows.last < units.grid.periods)
    return rows.mutate(could_move=rows.mover.notnull() & is_censored).drop("mover")


def leavers_and_stayers(executor: Executor, units: Units, movers: Table, keys: Sequence[str]) -> np.ndarray:
    """How many units would leave late, and how many go on with new values, as (2, groups, periods).

    `movers` are the `exit_rows` with new values.
    """
    rows = _could_move(units, movers)
    rows = rows.filter(rows.could_move).select("subject", "group", period=rows.last + 1)

    def counts(rows: Table) -> Table:
        return rows.group_by("group", "period").aggregate(count=head_count(rows))

    leaving = executor.fetch("Count the late leavers", counts(with_weights_of(rows, units.people.subjects)))
    rows = units.rows([Column(key, 1) for key in keys])
    rows = with_new_values(rows.filter(rows.period > 1), keys)
    staying = executor.fetch_by_subject("Count those who go on with new values", rows, counts, units.extent)
    by_kind = np.zeros((2, len(units.groups), units.grid.periods))
    for by_period, table in zip(by_kind, (leaving, staying), strict=True):
        np.add.at(
            by_period, (table.group.to_numpy(int), table.period.to_numpy(int) - 1), table["count"].to_numpy(float)
        )
    return by_kind


def moved(executor: Executor, units: Units, movers: Table, late: LateLeavers) -> Units:
    """With the late leavers' extra rows, in which they end."""
    group, period = np.nonzero(late.open)
    places = executor.upload("Periods open to late leavers", {"open_group": group, "open_after": period})
    rows = _could_move(units, movers)
    rows = rows.left_join(places, [rows.group == places.open_group, rows.last == places.open_after])
    moves = rows.could_move & rows.open_group.notnull()
    rows = rows.mutate(
        last=ibis.ifelse(moves, rows.last + 1, rows.last).cast(rows.last.type()),
        exit_type=ibis.ifelse(moves, LATE - rows.exit_type, rows.exit_type).cast("int32"),
    )
    table = executor.store("Units, with late leavers", rows.select(*units.table.columns).order_by("subject"))
    counts = table.group_by("group", "last", "exit_type").aggregate(rows=table.count())
    last_rows = executor.fetch("Last rows, with late leavers", counts).sort_values(["group", "last", "exit_type"])

    people, cloning = units.people, units.cloning
    assert people.measured is not None
    unlagged = people.without_lags
    measured = unlagged.union(movers.select(*unlagged.columns).cast(unlagged.schema()))
    if cloning:  # the model of leaving late looks one period further back
        inputs = [each for each in cloning.inputs if each.name in unlagged.columns]
        further = [Column(each.name, each.lag + 1) for each in inputs]
        cloning = replace(cloning, inputs=columns_in(*cloning.inputs, *further, late.new_values))
        measured = stored_with_lags(executor, people, measured, cloning.inputs, cloning.treatment.before_baseline)
    return replace(units, people=replace(people, measured=measured), table=table, last_rows=last_rows, cloning=cloning)


def late_subjects(units: Units) -> Table:
    table = units.table
    return with_weights_of(table.filter(table.exit_type <= LATE).select("subject").distinct(), units.people.subjects)
