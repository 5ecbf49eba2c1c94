"""The blank rows that follow a subject's exit, when a wide table has been made long."""

import ibis
from ibis import Table

from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.errors import counted
from dr_engine.conventions.times import later
from dr_engine.sql.cohort.continuing import Continuing
from dr_engine.sql.cohort.exit_types import canonical
from dr_engine.sql.cohort.exits import NO_EXIT
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import any_of


def without_padding(
    executor: Executor, table: Table, options: DataOptions, continuing: Continuing, *, recurs: bool
) -> Table:
    """They are no missing values: to drop their subjects would leave only those who stayed to the end.

    `recurs` says whether the analysis takes recurrent events.
    """
    if "known" in table.columns:
        table = _without_carried_exits(executor, table, options, recurs=recurs)
    is_timeless = table.entry.isnull() & table.exit.isnull()
    table = table.mutate(blank=is_timeless if options.exits and options.start else table.status.isnull())
    if executor.row("Look for blank rows", table.filter(table.blank).select("blank").limit(1)):
        marked = executor.store("Rows, with the padding marked", _marked(table, options, continuing))
        _report(executor, marked.filter(marked.padding))
        table = marked.filter(~marked.padding).drop("padding", "has_left")
    return table.drop(*{"blank", "known"} & set(table.columns))


def _without_carried_exits(executor: Executor, table: Table, options: DataOptions, *, recurs: bool) -> Table:
    """As ltmle has them, an indicator stays 1 after its exit. Such rows are made blank, unless events may recur."""
    exits = table.filter(table.status != NO_EXIT).group_by("id", "status").aggregate(rows=lambda rows: rows.count())
    if not executor.row("Look for exits that repeat", exits.filter(exits.rows > 1).limit(1)):
        return table
    table = table.mutate(
        since=table.exit.min().over(group_by=[table.id, table.status]),
        last_stay=ibis.ifelse(table.status == NO_EXIT, table.exit, None).max().over(group_by=table.id),
    )
    is_carried = (table.status != NO_EXIT) & (table.exit > table.since) & (table.since > table.last_stay.fill_null(0))
    if recurs:
        censored = [name for name in options.exits if canonical(name) in map(canonical, options.censored or ())]
        is_carried &= any_of([table.known < 2, *(table.status == name for name in censored)])
    return table.mutate(status=ibis.ifelse(is_carried, None, table.status)).drop("since", "last_stay")


def _marked(table: Table, options: DataOptions, continuing: Continuing) -> Table:
    """Without an exit before it, a row that has its own times, or some outcome, has a missing value after all."""
    usual = continuing.among(table)[:1]  # the code of a row after which follow-up goes on
    is_exit = ~table.blank & ~table.status.isin(usual) if usual else ~table.blank
    table = table.mutate(
        last_known=ibis.ifelse(table.blank, None, table.exit).max().over(group_by=table.id),
        last_exit=ibis.ifelse(is_exit, table.exit, None).max().over(group_by=table.id),
    )
    has_left = (table.last_exit == table.last_known).fill_null(False)
    is_empty = table.known == 0 if "known" in table.columns else bool(options.period_column)
    follows = ~later(table.last_known, table.entry) & (has_left | is_empty)
    is_timeless = table.entry.isnull() & table.exit.isnull()
    padding = table.blank & table.id.notnull() & table.last_known.notnull() & (follows | is_timeless)
    return table.mutate(padding=padding.fill_null(False), has_left=has_left).drop("last_known", "last_exit")


def _report(executor: Executor, padding: Table) -> None:
    counts = padding.aggregate(
        rows=padding.count(), subjects=padding.id.nunique(), lost=padding.id.nunique(where=~padding.has_left)
    )
    totals = executor.row("Count the blank rows", counts)
    if totals["rows"]:
        executor.journal.note(
            f"The last {counted(totals['rows'], 'row')} of {counted(totals['subjects'], 'subject')} have no new "
            "outcome, and are not read as follow-up."
        )
    if totals["lost"]:
        executor.journal.warn(
            f"For {counted(totals['lost'], 'subject')}, the rows turn blank with no exit before them. They are "
            "censored at their last row with an outcome. If they left in a known way, mark it in that row."
        )
