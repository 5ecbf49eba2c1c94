"""Who enters which trial, and when people start treatment."""

import ibis
import pandas as pd
from ibis import Table

from dr_engine.sql.cohort.case_weights import head_count, with_weights_of
from dr_engine.sql.cohort.cohort import CONTINUES, Cohort, among
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.design import in_sql
from dr_engine.sql.formulas.dialects import SQL
from dr_engine.sql.formulas.expressions import Expression
from dr_engine.sql.formulas.strategies import Treatment
from dr_engine.sql.person_periods import Grid, PersonPeriods


def candidates(people: PersonPeriods, treatment: Treatment, trials: int) -> Table:
    """The first row of each trial that a subject could enter: at risk, and with only the first level before."""
    assert people.measured is not None
    rows = people.measured.filter(people.measured.period <= trials)
    if trials > 1:
        treated = rows.filter(in_sql(treatment.position(), rows) != 0)
        rows = rows.left_join(treated.group_by("subject").aggregate(started=treated.period.min()), "subject")
        rows = rows.filter(rows.period <= rows.started.fill_null(trials))
    rows = rows.select(*people.measured.columns).join(people.subjects, "subject")
    return rows.mutate(
        trial=rows.period.cast("float64"), offset=(rows.period - 1).cast("int32"), period=ibis.literal(1).cast("int32")
    )


def person_trials(rows: Table, eligible: Expression | None, grid: Grid, censored: list[int]) -> Table:
    """From `candidates` to subject, trial and offset, and the last period, ending and exit on that trial's clock."""
    if eligible is not None:
        rows = rows.filter(in_sql(eligible, rows) != 0)
    last = rows.last - rows["offset"]
    return rows.select(
        "subject",
        "trial",
        "offset",
        last=ibis.least(last, grid.periods),
        ending=ibis.ifelse(grid.completes(last, among(rows.ending, censored)), CONTINUES, rows.ending),
        exit=rows.exit - rows["offset"].cast("float64") * SQL.constant(grid.length),
    )


def earlier_users(executor: Executor, cohort: Cohort, treatment: Treatment) -> int:
    """How many subjects had another level than the first at a visit before time 0."""
    rows = cohort.earlier
    if rows is None or treatment.key not in rows.columns:
        return 0
    users = rows.filter(rows[treatment.key] != SQL.constant(treatment.levels[0])).select("id").distinct()
    users = users.semi_join(cohort.spells.select("id").view(), "id")
    return executor.row("Look for treatment before follow-up", users.aggregate(count=users.count()))["count"]


def starts_by_period(executor: Executor, people: PersonPeriods, treatment: Treatment) -> pd.DataFrame:
    """In each of the subjects' own periods after the first: who is `waiting` at the first level, and who `starts`."""
    assert people.measured is not None
    rows = people.measured.filter(people.measured.period > 1)
    rows = with_weights_of(rows.filter(in_sql(treatment.position(1), rows) == 0), people.subjects)
    query = rows.group_by("period").aggregate(
        waiting=head_count(rows), starts=head_count(rows, in_sql(treatment.position(), rows) != 0)
    )
    return executor.fetch("Starts of treatment by period", query).astype(int).sort_values("period", ignore_index=True)
