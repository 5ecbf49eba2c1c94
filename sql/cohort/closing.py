"""--closing-date: the study's last day, at which everyone who is still followed is censored."""

import ibis
from ibis import Table, Value

from dr_engine.conventions import shell
from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.errors import DataError, OptionError, counted
from dr_engine.conventions.times import later
from dr_engine.sql.cohort.continuing import Continuing
from dr_engine.sql.cohort.elapsed import since_origin
from dr_engine.sql.cohort.faults import Fault, refuse_faults
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL
from dr_engine.sql.sources.date_spellings import parse_date
from dr_engine.sql.sources.declared import DAY

_LAST_MOMENT = DAY - 1.0


def _closing_day(options: DataOptions) -> float:
    """Its first second."""
    assert options.closing_date
    closing = parse_date(options.closing_date, "dmy")
    if closing is None or not options.closing_date[:4].isdigit():
        raise OptionError(f"--closing-date needs a date such as 2020-12-31, not {options.closing_date!r}.")
    return closing


def closed_by_date(
    executor: Executor, table: Table, options: DataOptions, continuing: Continuing, *, several_rows: bool
) -> Table:
    """`table` has `clock`, the exit in seconds on its own clock. `closed` marks the rows that had no exit.

    A later exit cannot count, since those who had none are known to survive only until then.
    """
    closing = _closing_day(options)
    beyond = (table.clock >= SQL.constant(closing + DAY)).fill_null(False)
    table = table.mutate(closed=table.exit.isnull() & table.origin.notnull(), beyond=beyond)
    timed = (table.clock > SQL.constant(closing)) & ~table.beyond
    counts = {
        key: table.count(where=rows)
        for key, rows in {"closed": table.closed, "beyond": table.beyond, "timed": timed}.items()
    }
    totals = executor.row("Apply the closing date", table.aggregate(**counts))
    # Those who are censored must outlast any who leave during the last day.
    end = since_origin(table, SQL.constant(closing + _LAST_MOMENT * bool(totals["timed"])), None, options)
    table = table.mutate(end=ibis.ifelse(table.origin < SQL.constant(closing + DAY), ibis.greatest(end, 0.0), end))
    if options.start and several_rows and totals["beyond"]:
        table = _without_later_rows(table)
    _refuse_later_starts(executor, table, options)
    executor.journal.note(f"The closing date ends follow-up for {counted(totals['closed'], 'subject')} with no exit.")
    ends = {"exit": ibis.ifelse(table.closed | table.beyond, table.end, table.exit)}
    if totals["beyond"]:
        code = _censored_code(table, continuing)
        ends["status"] = ibis.ifelse(table.beyond, code, table.status)
        executor.journal.note(
            f"An exit is after the closing date in {counted(totals['beyond'], 'row')}. Those subjects are censored at "
            "the closing date too."
        )
    return table.mutate(**ends).drop("clock", "beyond", "end")


def _without_later_rows(table: Table) -> Table:
    """Those that begin after the end, of subjects who have an earlier one."""
    table = table.mutate(first_=table.entry.min().over(group_by=table.id))
    is_later = (table.beyond | table.closed) & ~later(table.end, table.entry) & (table.entry > table.first_)
    return table.filter(~is_later.fill_null(False)).drop("first_")


def _refuse_later_starts(executor: Executor, table: Table, options: DataOptions) -> None:
    def fault(rows: Value, name: str, problem: str, sign: str) -> Fault:
        condition = shell.quoted(f'`{name}` {sign} "{options.closing_date}"')
        remedy = f"Correct one, or leave them out with --where {condition}."
        return Fault((table.closed | table.beyond) & rows, f"Column {name!r} is {problem} --closing-date", remedy)

    assert options.origin
    faults = [fault(table.end < 0, options.origin, "after", "<=")]
    if options.start:
        faults.append(fault(~later(table.end, table.entry), options.start, "on or after", "<"))
    refuse_faults(executor, "Check the closing date", table, faults)


def _censored_code(table: Table, continuing: Continuing) -> Value:
    """The one that most have who are still followed, so that no reason for leaving is made up."""
    codes = continuing.among(table.filter(table.closed)) or continuing.among(table) or continuing.named(table.status)
    if not codes:
        raise DataError(
            "Some exits are after the closing date, and there is no status code to censor them with. Leave them out "
            "with --where, or give a later --closing-date."
        )
    return SQL.constant(codes[0]).cast(table.status.type())
