"""Person-periods: one row for each period in which a subject is at risk."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import ibis
import numpy as np
import pandas as pd
from ibis import Table, Value

from dr_engine.conventions.times import JUST_BEFORE, later
from dr_engine.sql.cohort.case_weights import case_weights, head_count, weighted
from dr_engine.sql.cohort.cohort import CONTINUES, Cohort, among
from dr_engine.sql.cohort.history import with_until
from dr_engine.sql.cohort.summaries import last_time
from dr_engine.sql.execution.executor import Executor, Extent
from dr_engine.sql.formulas.design import lagged_key
from dr_engine.sql.formulas.dialects import SQL
from dr_engine.sql.formulas.expressions import Column
from dr_engine.sql.resampling import scrambled

_SAMPLED_ROWS = 2_500  # per group and ending
_SPARE = 100  # rows to choose from, for each that is sampled


@dataclass(frozen=True)
class Completion:
    """Follow-up ends by design at `time`, the cohort's last, so these `endings` are no censoring there."""

    time: float
    endings: list[int]


@dataclass(frozen=True)
class Grid:
    """`periods` periods of `length`. With a `completion`, censoring precedes the event in a period."""

    length: float
    periods: int
    completion: Completion | None = None

    @property
    def censoring_first(self) -> bool:
        return self.completion is not None

    def period_of(self, time: Value) -> Value:
        """ceil(time / length), held between 0 and one past the horizon."""
        position = time / SQL.constant(self.length) * SQL.constant(JUST_BEFORE)
        return ibis.least(ibis.greatest(position, 0), self.periods + 1).ceil()


@dataclass(frozen=True)
class PersonPeriods:
    """`subjects` has last (period) and ending; `measured` has subject, period and the time-varying values.

    The two are kept apart, because baseline covariates would repeat in every period. `exits` is `exit_counts`, and
    `size` the number of subjects.
    """

    grid: Grid
    subjects: Table
    measured: Table | None
    exits: pd.DataFrame
    size: int
    unit: ClassVar[tuple[str, ...]] = ("subject",)  # the columns that tell one run of rows from another

    @property
    def cloned(self) -> bool:
        """Whether a subject has several runs of rows, with endings and fits of their own."""
        return len(self.unit) > 1

    @property
    def count(self) -> int:
        """Of periods at risk, each as often as its frequency."""
        return int((self.exits.subjects * self.exits["last"]).sum())

    @property
    def extent(self) -> Extent:
        return Extent(int((self.exits.rows * self.exits["last"]).sum()), self.size)

    def rows(self, lagged: Sequence[Column] = ()) -> Table:
        """The full expansion, with `ending` set in the exit period alone, and the lags asked for."""
        if self.measured is None:
            rows = self.subjects.mutate(period=ibis.range(1, self.subjects.last + 1).unnest())
        else:
            rows = _with_lags(self.measured, lagged, {}).join(self.subjects, "subject")
        return rows.mutate(ending=ibis.ifelse(rows.period == rows.last, rows.ending, CONTINUES))


def _with_lags(measured: Table, lagged: Sequence[Column], before_baseline: Mapping[str, float]) -> Table:
    """Before baseline a column has its value in `before_baseline`, or else its baseline value: the oldest there is."""
    order, lags = ibis.window(group_by=measured.subject, order_by=measured.period), {}
    for column in (column for column in lagged if column.lag):
        values = measured[column.name]
        if column.name in before_baseline:
            earlier = [SQL.constant(before_baseline[column.name])]
        else:
            earlier = [*(values.lag(n).over(order) for n in range(column.lag - 1, 0, -1)), values]
        lags[lagged_key(column)] = ibis.coalesce(values.lag(column.lag).over(order), *earlier)
    return measured.mutate(**lags) if lags else measured


def last_exits(executor: Executor, cohort: Cohort) -> tuple[float, pd.Series]:
    """The cohort's last time, and the number of subjects by ending who leave then."""
    spells, time = cohort.spells, last_time(executor, cohort)
    last = spells.filter(~later(SQL.constant(time), spells.exit))
    counts = executor.fetch("Exits at the last time", last.group_by("ending").aggregate(subjects=last.count()))
    return time, counts.set_index("ending").subjects


def with_exit_period(cohort: Cohort, grid: Grid) -> Table:
    """The subjects with their `last` period, and an `ending` of CONTINUES if they complete it."""
    spells = cohort.spells
    exit_period = ibis.greatest(grid.period_of(spells.exit), 1)
    if grid.completion:
        completed = among(spells.ending, grid.completion.endings)
        completed &= ~later(SQL.constant(grid.completion.time), spells.exit)
    else:  # censoring at the end of the last period hides nothing
        completed = cohort.ended(spells, "censored") & (exit_period >= grid.periods)
    return spells.mutate(
        last=ibis.least(exit_period, grid.periods),
        ending=ibis.ifelse((exit_period > grid.periods) | completed, CONTINUES, spells.ending),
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
        measured = _with_lags(measured, lagged, before_baseline or {})
        measured = executor.store_by_subject("Person-periods, with values carried forward", measured, periods.extent)
    return replace(periods, measured=measured)


def _as_measured(executor: Executor, history: Table, keys: Sequence[str], periods: PersonPeriods) -> Table | None:
    """Measurements on the grid are the person-periods already, unless one is missed."""
    measured = history.select("subject", *keys, "period")
    measured = measured.filter(measured.period <= periods.grid.periods)
    rows = measured.join(periods.subjects.select("subject", "last"), "subject")
    found = executor.row(
        "Look for missed measurements", rows.aggregate(rows=rows.count(), at_risk=(rows.period <= rows.last).sum())
    )
    return measured if found["rows"] == found["at_risk"] == periods.extent.rows else None


def _carried_forward(history: Table, keys: Sequence[str], periods: PersonPeriods) -> Table:
    """A value measured at time t is first seen by the period that starts at or after t."""
    history = with_until(history.drop("period")) if "period" in history.columns else history
    grid, rows = periods.grid, history.join(periods.subjects.select("subject", "last"), "subject")
    first = grid.period_of(rows.at) + 1
    end = ibis.ifelse(rows.until.isnull(), rows.last, ibis.least(grid.period_of(rows.until), rows.last)) + 1
    spans = rows.select("subject", *keys, first_period=first, end_period=end)
    spans = spans.filter(spans.first_period < spans.end_period)
    measured = spans.select("subject", *keys, period=ibis.range(spans.first_period, spans.end_period).unnest())
    return measured.mutate(period=measured.period.cast("int32"))


def exit_counts(executor: Executor, subjects: Table, grid: Grid) -> pd.DataFrame:
    """By group, last period and ending: the `rows`, the `subjects` that they count as, and their case `weight`.

    Of those subjects, so many were followed `to_the_end` of the period.
    """
    to_the_end = ~later(subjects.last.cast("float64") * SQL.constant(grid.length), subjects.exit)
    query = subjects.group_by("group", "last", "ending").aggregate(
        rows=subjects.count(),
        subjects=head_count(subjects),
        weight=case_weights(subjects),
        to_the_end=head_count(subjects, to_the_end),
    )
    return executor.fetch(f"Exits by period of {grid.length:g}", query)


def patterns(executor: Executor, periods: PersonPeriods, columns: Sequence[Column]) -> pd.DataFrame:
    """Distinct (group, period, ending, covariates) with the number of `rows` that each stands for.

    Past a few thousand rows of a kind, these are a sample. Each ending is sampled at its own rate, so that
    rare events are all kept.
    """
    exits = periods.exits
    ended = exits[exits.ending != CONTINUES].groupby(["group", "ending"]).rows.sum().reset_index()
    quiet = exits.rows * (exits["last"] - (exits.ending != CONTINUES))
    quiet = quiet.groupby(exits.group).sum().rename("rows").reset_index().assign(ending=CONTINUES)
    kinds = pd.concat([ended, quiet])
    rate = np.minimum(1, _SAMPLED_ROWS / np.maximum(kinds.rows.to_numpy(), 1))
    rates = executor.upload(
        "Sampling rates", {"group": kinds.group.to_numpy(), "ending": kinds.ending.to_numpy(), "rate": rate}
    )

    def drawn(subject: Value, period: Value, chance: Value) -> Value:
        return scrambled(subject, period.cast("int64") * 40_503, 0) < chance * 2.0**32

    # Of the rows that end nothing, a large cohort needs so few that most subjects can be passed over whole.
    # Clones cannot be, since one may deviate whatever its subject's ending.
    share = 1.0 if periods.cloned else min(1.0, _SPARE * rate[kinds.ending == CONTINUES].max())
    subjects, chosen = periods.subjects, scrambled(periods.subjects.subject, 0, 1) < share * 2.0**32
    likeliest = SQL.constant(rate[(kinds.ending != CONTINUES).to_numpy()].max(initial=0))
    may_end = (subjects.ending != CONTINUES) & drawn(subjects.subject, subjects.last, likeliest)
    rows = replace(periods, subjects=subjects.mutate(chosen=chosen).filter(chosen | may_end)).rows()
    rows = rows.join(rates, ["group", "ending"])
    chance = ibis.ifelse(rows.ending != CONTINUES, rows.rate, ibis.ifelse(rows.chosen, rows.rate / share, 0))
    rows = rows.filter(drawn(rows.subject, rows.period, chance))
    # Lags are looked up for the sampled rows alone, which is far cheaper than a window over them all.
    for lag in sorted({column.lag for column in columns if lagged_key(column) not in rows.columns}):
        assert periods.measured is not None
        values = {lagged_key(c): periods.measured[c.name] for c in columns if c.lag == lag}
        past = periods.measured.select(past_subject="subject", past_period="period", **values)
        same = [rows.subject == past.past_subject, ibis.greatest(rows.period - lag, 1) == past.past_period]
        rows = rows.join(past, same).drop("past_subject", "past_period")
    keys = ["group", "period", "ending", *map(lagged_key, columns)]
    query = rows.group_by(keys).aggregate(rows=weighted(rows, 1 / rows.rate).sum())
    return executor.fetch("Distinct patterns for the model fits", query).sort_values(keys, ignore_index=True)
