"""Who enters which trial, and a trial's periods, which are cut from its subject's and never stored."""

import ibis
from ibis import Table

from dr_engine.sql.cohort.cohort import CONTINUES, among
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
    return rows.mutate(trial=rows.period.cast("float64"), period=ibis.literal(1).cast("int32"))


def person_trials(rows: Table, eligible: Expression | None, grid: Grid, censored: list[int]) -> Table:
    """From `candidates` to subject, trial, and the last period, ending and exit on that trial's clock."""
    if eligible is not None:
        rows = rows.filter(in_sql(eligible, rows) != 0)
    skipped = rows.trial.cast("int64") - 1
    last = rows.last - skipped
    outlasts = last > grid.periods
    if not grid.censoring_first:  # censoring at the end of the last period hides nothing
        outlasts |= (last == grid.periods) & among(rows.ending, censored)
    return rows.select(
        "subject",
        "trial",
        last=ibis.least(last, grid.periods),
        ending=ibis.ifelse(outlasts, CONTINUES, rows.ending),
        exit=rows.exit - skipped.cast("float64") * SQL.constant(grid.length),
    )


def periods_of(units: Table, people: PersonPeriods) -> Table:
    """The periods 1 to `last` of units with a subject and a trial, and their subjects' covariates."""
    assert people.measured is not None
    rows = people.measured.join(units, "subject")
    rows = rows.mutate(period=(rows.period - rows.trial.cast("int32") + 1).cast("int32"))
    rows = rows.filter(rows.period >= 1, rows.period <= rows.last)
    return rows.join(people.subjects.drop("group", "last", "ending", "exit"), "subject")
