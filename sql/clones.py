"""Cloning: each eligible subject follows every strategy, up to the start of the first period that breaks it."""

from collections.abc import Sequence
from typing import NamedTuple

import ibis
import pandas as pd
from ibis import Table, Value

from dr_engine.conventions.errors import DataError, listing
from dr_engine.conventions.times import later
from dr_engine.sql.cohort.case_weights import with_weights_of
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.cohort.faults import Fault, described
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL, in_sql
from dr_engine.sql.formulas.strategies import Cloning, Strategy, Treatment
from dr_engine.sql.person_periods import Grid, PersonPeriods, exit_counts, share_left
from dr_engine.sql.units import DEVIATED, Units, periods_of, roles_of

# Why a period breaks a strategy.
_DEVIATES, _NO_LEVEL, _SOME_LEVELS = range(3)


def clone(
    executor: Executor, cohort: Cohort, people: PersonPeriods, entrants: Table, grid: Grid, cloning: Cloning
) -> Units:
    """From the `entrants` of `person_trials`. `people` must have stored the lags that the strategies use."""
    treatment, strategies = cloning.treatment, cloning.strategies
    rows = periods_of(entrants, people, [each.bound for each in strategies])
    keys = {strategy: f"break{i}" for i, strategy in enumerate(dict.fromkeys(strategies))}
    breaks = {key: _first_break(rows, treatment, strategy) for strategy, key in keys.items()}
    copies = rows.group_by(*entrants.columns, "group").aggregate(**breaks)
    copies = copies.mutate(copy=ibis.range(0, cloning.copies).unnest())
    copies = copies.mutate(group=copies.group * cloning.copies + copies["copy"])
    copies = copies.mutate(broken=ibis.cases(*((copies.group == g, copies[keys[s]]) for g, s in enumerate(strategies))))
    deviates, period = copies.broken.notnull(), copies.broken >> 2
    clones = copies.select(
        "subject",
        "trial",
        "offset",
        group=copies.group.cast("int32"),
        last=ibis.ifelse(deviates, period, copies.last).cast("int64"),
        exit_type=ibis.ifelse(deviates, DEVIATED, copies.exit_type).cast("int32"),
        exit=ibis.ifelse(deviates, (period - 1).cast("float64") * SQL.constant(grid.length), copies.exit),
        reason=(copies.broken & 3).cast("int32"),
    )
    clones = executor.store("Clones, until they break their strategy", clones.order_by("subject"))
    _refuse_undecided(executor, people, clones, treatment, strategies)
    exits = exit_counts(executor, with_weights_of(clones, people.subjects), grid)
    table = clones.drop("reason").mutate(share_left=share_left(clones, grid))
    return Units(grid, people, table, roles_of(cohort, grid), cloning.names, exits, exits, cloning)


def _first_break(rows: Table, treatment: Treatment, strategy: Strategy) -> Value:
    """4 x the first period that breaks the strategy + the reason, so that one minimum finds both. NULL if none does."""
    choices = in_sql(strategy.choices, rows)
    breaks = (in_sql(treatment.position(), rows) != in_sql(strategy.bound, rows)) & (choices < len(treatment.levels))
    reason = ibis.cases((choices == 1, _DEVIATES), (choices == 0, _NO_LEVEL), else_=_SOME_LEVELS)
    return (4 * rows.period.cast("int64") + reason).min(where=breaks)


def _refuse_undecided(
    executor: Executor, periods: PersonPeriods, clones: Table, treatment: Treatment, strategies: Sequence[Strategy]
) -> None:
    """Only a history that some clone reaches has to be decided."""
    undecided = clones.filter(clones.reason != _DEVIATES).select("group", "last", "reason")
    first = executor.row("Look for undecided periods", undecided.order_by("group", "last", "reason").limit(1))
    if not first:
        return
    named = clones.join(periods.subjects.select("subject", "id"), "subject")
    same = (named.group == first["group"]) & (named.last == first["last"]) & (named.reason == first["reason"])
    where, levels = f"Strategy {strategies[first['group']].name!r}", f"{treatment.name} ({listing(treatment.names)})"
    if first["reason"] == _NO_LEVEL:
        problem = f"{where} is impossible in period {first['last']}, where it allows no level of {levels}"
        remedy = "Let it say what to do after every history; to choose who enters, use --eligible."
    else:
        problem = f"{where} allows several levels of {levels} in period {first['last']}, but not all"
        remedy = "Let it allow one level, or all of them; or merge those levels in the data."
    raise DataError(f"{described(executor, named, [Fault(same, problem)])} {remedy}")


def decisions(executor: Executor, clones: Units) -> pd.DataFrame:
    """The combinations of group, previous and bound that occur."""
    keys = ["group", "previous", "bound"]
    kinds = executor.fetch("Kinds of treatment decision", clones.rows().select(*keys).distinct())
    return kinds.astype(int).sort_values(keys, ignore_index=True)


class Changes(NamedTuple):
    """The `subjects` whose treatment changes after a period's start, and their `events` in that period.

    So many have a `brief` course: they leave the first level, and are back at it when the next period starts.
    """

    subjects: int
    events: int
    all_events: int
    brief: int


def changes_within_periods(executor: Executor, cohort: Cohort, periods: PersonPeriods, treatment: Treatment) -> Changes:
    assert cohort.history is not None and periods.measured is not None
    grid, history, key = periods.grid, cohort.history, treatment.key
    seen = history.select("subject", "at", later_level=history[key], period=grid.period_of(history.at))
    seen = seen.filter(seen.period > 0, later(seen.period.cast("float64") * SQL.constant(grid.length), seen.at))
    if not executor.row("Look for a measurement within a period", seen.limit(1)):  # far cheaper than the join
        return Changes(0, 0, 0, 0)
    subjects = periods.subjects.select("subject", "last", "exit_type", "exit")
    rows = seen.join(periods.measured.select("subject", "period", key), ["subject", "period"]).join(subjects, "subject")
    rows = rows.filter(rows.later_level != rows[key], later(rows.exit, rows.at))
    after = periods.measured.select("subject", period=periods.measured.period - 1, next_level=key).view()
    rows, first = rows.left_join(after, ["subject", "period"]), SQL.constant(treatment.levels[0])
    is_brief = (rows[key] == first) & (rows.next_level == first)
    has_event = cohort.ended(rows, "event") & (rows.period == rows.last)
    counts = rows.aggregate(
        changed=rows.subject.nunique(),
        events=rows.subject.nunique(where=has_event),
        brief=rows.subject.nunique(where=is_brief),
    )
    counts = counts.cross_join(subjects.aggregate(all_events=cohort.ended(subjects, "event").sum()))
    totals = executor.row("Changes of treatment within periods", counts)
    return Changes(totals["changed"], totals["events"], int(totals["all_events"]), totals["brief"])
