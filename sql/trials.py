"""Who enters which trial, and when people start treatment."""

from collections.abc import Sequence

import ibis
import pandas as pd
from ibis import Table, Value

from dr_engine.sql.cohort.case_weights import case_weights, head_count, weight_columns_of, with_weights_of
from dr_engine.sql.cohort.cohort import CONTINUES, Cohort, among
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL, in_sql
from dr_engine.sql.formulas.strategies import PREVIOUS, Cloning, Treatment
from dr_engine.sql.person_periods import Grid, PersonPeriods
from dr_engine.sql.units import periods_of


def candidates(people: PersonPeriods, treatment: Treatment, trials: int) -> Table:
    """The first row of each trial at whose start a subject is at risk.

    It has how many periods the subject has `behind` it, and how many it has been `untreated_for`: NULL if always.
    """
    assert people.measured is not None
    rows, untreated_for = people.measured.filter(people.measured.period <= trials), ibis.null("int32")
    if trials > 1:
        after_treatment = ibis.ifelse(in_sql(treatment.position(1), rows) != 0, rows.period, None)
        so_far = ibis.cumulative_window(group_by=rows.subject, order_by=rows.period)
        untreated_for = rows.period - after_treatment.max().over(so_far)
    rows = rows.mutate(untreated_for=untreated_for).join(people.subjects, "subject")
    return rows.mutate(
        behind=rows.period - 1 - rows.skipped,
        trial=rows.period.cast("float64"),
        offset=(rows.period - 1).cast("int32"),
        period=ibis.literal(1).cast("int32"),
    )


def with_steps_passed(rows: Table, steps: Sequence[Value]) -> Table:
    """How many of these conditions each of the `candidates` has `passed` before it fails one."""
    failures = [(~step, i) for i, step in enumerate(steps)]
    return rows.mutate(passed=(ibis.cases(*failures, else_=len(steps)) if steps else ibis.literal(0)).cast("int32"))


def left_after_each_step(executor: Executor, rows: Table, steps: int) -> pd.DataFrame:
    """The `subjects` and `person_trials` before any step and after each, from `with_steps_passed`."""
    counts = {f"left{i}": rows.count(where=rows.passed >= i) for i in range(steps + 1)}
    people = rows.group_by("subject", *weight_columns_of(rows)).aggregate(**counts)
    multiplicity = people.frequency if "frequency" in people.columns else 1
    totals = {f"subjects{i}": head_count(people, people[name] > 0) for i, name in enumerate(counts)}
    totals |= {f"person_trials{i}": (people[name] * multiplicity).sum() for i, name in enumerate(counts)}
    left = executor.row("Count those who are left after each criterion", people.aggregate(**totals))
    return pd.DataFrame(
        {unit: [int(left[f"{unit}{i}"] or 0) for i in range(steps + 1)] for unit in ("subjects", "person_trials")}
    )


def person_trials(rows: Table, grid: Grid, censored: list[int]) -> Table:
    """From `candidates` to subject, trial and offset, and the last period, exit type and exit on that trial's clock."""
    last = rows.last - rows["offset"]
    return rows.select(
        "subject",
        "trial",
        "offset",
        last=ibis.least(last, grid.periods),
        exit_type=ibis.ifelse(grid.completes(last, among(rows.exit_type, censored)), CONTINUES, rows.exit_type),
        exit=rows.exit - rows["offset"].cast("float64") * SQL.constant(grid.length),
    )


def first_periods(
    executor: Executor, people: PersonPeriods, entrants: Table, cloning: Cloning, events: list[int]
) -> pd.DataFrame:
    """By trial, the cohort's group and the previous treatment: entrants, initiators, and events within the horizon.

    `following0` and so on count those who do not deviate at once from each strategy.
    """
    treatment, strategies = cloning.treatment, cloning.strategies[: cloning.copies]
    first = entrants.mutate(last=ibis.literal(1).cast("int64"))
    rows = periods_of(first, people, [each.bound for each in strategies])
    rows = rows.mutate(
        previous=in_sql(treatment.positions[PREVIOUS], rows), received=in_sql(treatment.position(), rows)
    )
    following = {
        f"following{g}": head_count(
            rows, (in_sql(each.choices, rows) != 1) | (in_sql(each.bound, rows) == rows.received)
        )
        for g, each in enumerate(strategies)
    }
    keys = ["trial", "group", "previous"]
    query = rows.group_by(keys).aggregate(
        entrants=head_count(rows),
        initiators=head_count(rows, (rows.received != 0) & (rows.received != rows.previous)),
        events=head_count(rows, among(rows.exit_type, events)),
        **following,
    )
    return executor.fetch("Entrants to each trial", query).astype(int).sort_values(keys, ignore_index=True)


def waits_for_treatment(
    executor: Executor, people: PersonPeriods, entrants: Table, treatment: Treatment, grace: int
) -> pd.DataFrame:
    """How the wait of the untreated entrants ends, within the `grace` period, by trial and the cohort's group.

    It ends in a `period` with the start of a `level`; or that is the last period seen, and the level is 0. There are
    so many `subjects`, with this case `weight`.
    """
    rows, levels = periods_of(entrants.mutate(last=ibis.least(entrants.last, grace)), people), len(treatment.levels)
    received = in_sql(treatment.position(), rows).cast("int64")
    units = rows.group_by("subject", "trial", "group", "last", *weight_columns_of(rows)).aggregate(
        start=(rows.period.cast("int64") * levels + received).min(where=received != 0),  # one minimum finds both
        before=in_sql(treatment.position(1), rows).max(where=rows.period == 1),
    )
    units = units.filter(units.before == 0)
    units = units.mutate(end=units.start.fill_null(units.last.cast("int64") * levels))
    query = units.group_by("trial", "group", "end").aggregate(subjects=head_count(units), weight=case_weights(units))
    starts = executor.fetch("Starts of treatment in the grace period", query)
    starts = starts.astype({"trial": int, "group": int, "end": int, "subjects": int, "weight": float})
    starts = starts.sort_values(["trial", "group", "end"], ignore_index=True)
    return starts.assign(period=starts.end // levels, level=starts.end % levels).drop(columns="end")


def earlier_users(executor: Executor, cohort: Cohort, treatment: Treatment) -> int:
    """How many subjects had another level than the first at a visit before their entry."""
    rows = cohort.earlier
    if rows is None or treatment.key not in rows.columns:
        return 0
    users = rows.filter(rows[treatment.key] != SQL.constant(treatment.levels[0])).select("id").distinct()
    users = users.semi_join(cohort.spells.select("id").view(), "id")
    return executor.row("Look for treatment before follow-up", users.aggregate(count=users.count()))["count"]


def starts_by_period(executor: Executor, people: PersonPeriods, treatment: Treatment) -> pd.DataFrame:
    """In each period, of those for whom it is not the first: who is `waiting` at the first level, and who `starts`."""
    assert people.measured is not None
    rows = people.measured.filter(in_sql(treatment.position(1), people.measured) == 0)
    rows = with_weights_of(rows.join(people.subjects.select("subject", "skipped"), "subject"), people.subjects)
    rows = rows.filter(rows.period > rows.skipped + 1)
    query = rows.group_by("period").aggregate(
        waiting=head_count(rows), starts=head_count(rows, in_sql(treatment.position(), rows) != 0)
    )
    return executor.fetch("Starts of treatment by period", query).astype(int).sort_values("period", ignore_index=True)
