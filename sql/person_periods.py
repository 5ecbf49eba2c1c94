"""Person-periods: one row for each period in which a subject is at risk."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import ibis
import pandas as pd
from ibis import Table, Value

from dr_engine.conventions.times import JUST_BEFORE, later
from dr_engine.sql.cohort.case_weights import case_weights, head_count, weighted
from dr_engine.sql.cohort.cohort import CONTINUES, Cohort, among
from dr_engine.sql.cohort.history import with_until
from dr_engine.sql.cohort.table_one_sums import last_time
from dr_engine.sql.execution.executor import Executor, Extent
from dr_engine.sql.formulas.dialects import SQL, lagged_key
from dr_engine.sql.formulas.expressions import Column


@dataclass(frozen=True)
class Completion:
    """Follow-up ends by design at `time`, the cohort's last, so these `exit_types` are no censoring there."""

    time: float
    exit_types: list[int]


@dataclass(frozen=True)
class Grid:
    """`periods` periods of `length`. With a `completion`, censoring precedes the event in a period."""

    length: float
    periods: int
    completion: Completion | None = None

    @property
    def censoring_first(self) -> bool:
        return self.completion is not None

    def completes(self, last: Value, is_censored: Value) -> Value:
        """Whether someone who leaves in period `last` outlasts the horizon. Censoring at its end hides nothing."""
        beyond = last > self.periods
        return beyond if self.censoring_first else beyond | ((last == self.periods) & is_censored)

    def period_of(self, time: Value) -> Value:
        """ceil(time / length), held between 0 and one past the horizon."""
        position = time / SQL.constant(self.length) * SQL.constant(JUST_BEFORE)
        return ibis.least(ibis.greatest(position, 0), self.periods + 1).ceil()


@dataclass(frozen=True)
class PersonPeriods:
    """`subjects` has skipped, last (period) and exit_type; `measured` has subject, period and the time-varying values.

    The two are kept apart, because baseline covariates would repeat in every period. `exits` is `exit_counts`,
    `size` the number of subjects, and `keys` the columns that are measured.
    """

    grid: Grid
    subjects: Table
    measured: Table | None
    exits: pd.DataFrame
    size: int
    keys: Sequence[str] = ()

    @property
    def without_lags(self) -> Table:
        assert self.measured is not None
        return self.measured.select("subject", "period", *self.keys)

    @property
    def extent(self) -> Extent:
        return Extent(int((self.exits.rows * self.exits["last"]).sum()), self.size)


def with_lags(measured: Table, lagged: Sequence[Column], before_baseline: Mapping[str, float]) -> Table:
    """With those of these lags that it lacks.

    Before baseline a column has its value in `before_baseline`, or else its baseline value: the oldest there is.
    """
    order, lags = ibis.window(group_by=measured.subject, order_by=measured.period), {}
    for column in (each.moving for each in lagged if each.lag and lagged_key(each.moving) not in measured.columns):
        values = measured[column.name]
        if column.name in before_baseline:
            earlier = [SQL.constant(before_baseline[column.name])]
        else:
            earlier = [*(values.lag(n).over(order) for n in range(column.lag - 1, 0, -1)), values]
        lags[lagged_key(column)] = ibis.coalesce(values.lag(column.lag).over(order), *earlier)
    return measured.mutate(**lags) if lags else measured


def last_exits(executor: Executor, cohort: Cohort) -> tuple[float, pd.Series]:
    """The cohort's last time, and the number of subjects by exit type who leave then."""
    spells, time = cohort.spells, last_time(executor, cohort)
    last = spells.filter(~later(SQL.constant(time), spells.exit))
    counts = executor.fetch("Exits at the last time", last.group_by("exit_type").aggregate(subjects=last.count()))
    return time, counts.set_index("exit_type").subjects


def with_exit_period(cohort: Cohort, grid: Grid) -> Table:
    """The subjects with their `last` period, and an `exit_type` of CONTINUES if they complete it.

    One who enters late has `skipped` the periods that start before its entry, which may be all of its periods.
    """
    spells = cohort.spells
    exit_period = ibis.greatest(grid.period_of(spells.exit), 1)
    completed = grid.completes(exit_period, cohort.ended(spells, "censored"))
    if by_design := grid.completion:
        completed |= among(spells.exit_type, by_design.exit_types) & ~later(SQL.constant(by_design.time), spells.exit)
    return spells.mutate(
        skipped=(grid.period_of(spells.entry) if cohort.delayed else ibis.literal(0)).cast("int32"),
        last=ibis.least(exit_period, grid.periods),
        exit_type=ibis.ifelse(completed, CONTINUES, spells.exit_type),
    )


def expand(
    executor: Executor,
    cohort: Cohort,
    grid: Grid,
    lagged: Sequence[Column] = (),
    before_baseline: Mapping[str, float] | None = None,
) -> PersonPeriods:
    """The lags in `lagged` are stored too."""
    subjects = with_exit_period(cohort, grid)
    periods = PersonPeriods(grid, subjects, None, exit_counts(executor, subjects, grid), cohort.size)
    if cohort.history is None:
        return periods
    keys = list(dict.fromkeys(each.key for each in cohort.variables.values() if each.varying))
    measured = _as_measured(executor, cohort.history, keys, periods) if "period" in cohort.history.columns else None
    if measured is None or any(column.lag for column in lagged):
        measured = _carried_forward(cohort.history, keys, periods) if measured is None else measured
        measured = stored_with_lags(executor, periods, measured, lagged, before_baseline or {})
    return replace(periods, measured=measured, keys=keys)


def stored_with_lags(
    executor: Executor,
    periods: PersonPeriods,
    measured: Table,
    lagged: Sequence[Column],
    before_baseline: Mapping[str, float],
) -> Table:
    measured = with_lags(measured, lagged, before_baseline)
    return executor.store_by_subject("Person-periods, with values carried forward", measured, periods.extent)


def _as_measured(executor: Executor, history: Table, keys: Sequence[str], periods: PersonPeriods) -> Table | None:
    """If every subject has a visit at the start of every period, the visits already are the person-periods."""
    measured = history.select("subject", *keys, "period")
    measured = measured.filter(measured.period <= periods.grid.periods)
    rows = measured.join(periods.subjects.select("subject", "last"), "subject")
    totals = executor.row(
        "Look for missed measurements", rows.aggregate(rows=rows.count(), at_risk=(rows.period <= rows.last).sum())
    )
    return measured if totals["rows"] == totals["at_risk"] == periods.extent.rows else None


def _carried_forward(history: Table, keys: Sequence[str], periods: PersonPeriods) -> Table:
    """A value measured at time t is first seen by the period that starts at or after t."""
    history = with_until(history.drop("period")) if "period" in history.columns else history
    grid, rows = periods.grid, history.join(periods.subjects.select("subject", "skipped", "last"), "subject")
    first = ibis.greatest(grid.period_of(rows.at), rows.skipped) + 1
    end = ibis.ifelse(rows.until.isnull(), rows.last, ibis.least(grid.period_of(rows.until), rows.last)) + 1
    spans = rows.select("subject", *keys, first_period=first, end_period=end)
    spans = spans.filter(spans.first_period < spans.end_period)
    measured = spans.select("subject", *keys, period=ibis.range(spans.first_period, spans.end_period).unnest())
    return measured.mutate(period=measured.period.cast("int32"))


def share_left(table: Table, grid: Grid) -> Value:
    """Of the `last` period, at the `exit`. It is exactly 0 for an exit at the period's end, or later."""
    end, length = table.last.cast("float64"), SQL.constant(grid.length)
    share = ibis.least(end - table.exit / length, SQL.constant(1.0))
    return ibis.ifelse(later(end * length, table.exit), share, SQL.constant(0.0))


def exit_counts(executor: Executor, subjects: Table, grid: Grid) -> pd.DataFrame:
    """By group, last period and exit type: the `rows`, the `subjects` that they count as, and their case `weight`.

    Of those subjects, so many were followed `to_the_end` of the period. `share_left` is added up with the case
    weights, and `latest` is the last exit.
    """
    left = share_left(subjects, grid)
    query = subjects.group_by("group", "last", "exit_type").aggregate(
        rows=subjects.count(),
        subjects=head_count(subjects),
        weight=case_weights(subjects),
        to_the_end=head_count(subjects, left == 0),
        share_left=weighted(subjects, left).sum(),
        latest=subjects.exit.max(),
    )
    counts = executor.fetch(f"Exits by period of {grid.length:g}", query)
    return counts.sort_values(["group", "last", "exit_type"], ignore_index=True)
