"""When and how follow-up ends, from a column for each way of leaving or from numbered periods."""

from collections.abc import Mapping

import ibis
from ibis import Table

from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import DataError, OptionError, counted
from dr_engine.conventions.times import later
from dr_engine.sql.cohort.elapsed import since_origin
from dr_engine.sql.cohort.faults import Fault, refuse_faults
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL, any_of
from dr_engine.sql.sources.date_spellings import parse_date

NO_EXIT = "(no exit)"  # the status of those who leave by none of --exits


def first_exit(table: Table, names: Mapping[str, str]) -> Table:
    """From the times `names` to exit and status. On a tie, the first listed wins."""
    table = table.mutate(
        exit=ibis.least(*(table[key] for key in names)) if len(names) > 1 else table[next(iter(names))]
    )
    ways = [(~later(table[key], table.exit), name) for key, name in names.items()]
    return table.mutate(status=ibis.cases(*ways, else_=NO_EXIT)).drop(*names)


def refuse_indicators(executor: Executor, table: Table, names: Mapping[str, str]) -> None:
    others = any_of(~table[key].isin([0, 1]) for key in names)
    query = table.aggregate(others=others.any(), zeros=any_of(table[key] == 0 for key in names).any())
    found = executor.row("Look for indicators among the times", query)
    if found["zeros"] and not found["others"]:
        raise DataError(
            "The columns in --exits hold only 0 and 1, but each must be the time of leaving that way. Indicators "
            "need --period-column; otherwise combine them into one --status."
        )


def first_indicator(executor: Executor, table: Table, names: Mapping[str, str]) -> Table:
    """From a period's 0/1 columns `names` to its status. Beside a 1, the others may be missing, as in gfoRmula."""
    remedy = "With --period-column, each of --exits is 1 in the period of leaving that way, and otherwise 0."
    faults = [
        Fault(
            table[key].notnull() if table[key].type().is_string() else ~table[key].isin([0, 1]),
            f"Column {name!r} has values other than 0 and 1",
            remedy,
        )
        for key, name in names.items()
    ]
    refuse_faults(executor, "Check the indicators", table, faults)
    ways = [(table[key] == 1, name) for key, name in names.items()]
    stays = ~any_of(table[key].isnull() for key in names)
    return table.mutate(status=ibis.cases(*ways, (stays, NO_EXIT))).drop(*names)


def as_intervals(executor: Executor, table: Table, name: str) -> Table:
    """From `exit`, which numbers the periods from 0 or 1, to (entry, exit] with the first period as (0, 1]."""
    number = ibis.ifelse(table.exit.abs() > 1e15, 0.5, table.exit)
    found = executor.row(
        "Check the periods", table.aggregate(first=table.exit.min(), odd=(number != number.floor()).any())
    )
    if found["first"] not in (0, 1, None) or found["odd"]:
        problem = (
            "has values that are not whole numbers" if found["odd"] else f"starts at {from_data(found['first'], 'g')}"
        )
        raise DataError(
            f"--period-column {name!r} {problem}, but it must number each subject's periods from 0 or from 1. For "
            "times, use --start and --time."
        )
    first = found["first"] or 0.0
    executor.journal.note(f"Column {name!r} numbers the periods from {first:g}. Time 1 is the end of period {first:g}.")
    return table.mutate(entry=table.exit - first, exit=table.exit - first + 1)


def closed_by_date(executor: Executor, table: Table, options: DataOptions) -> Table:
    """Give those with no exit the closing date. `closed` marks their rows."""
    assert options.closing_date
    closing = parse_date(options.closing_date, "dmy")
    if closing is None or not options.closing_date[:4].isdigit():
        raise OptionError(f"--closing-date needs a date such as 2020-12-31, not {options.closing_date!r}.")
    end = since_origin(table, SQL.constant(closing), None, options)
    closed = table.exit.isnull() & table.origin.notnull()
    day_after = since_origin(table, SQL.constant(closing + 23 * 3600), None, options)  # a clock change can take an hour
    too_late = Fault(
        closed & (end < 0),
        f"Column {options.origin!r} is after --closing-date",
        f"""Correct one, or leave them out with --where '`{options.origin}` <= "{options.closing_date}"'.""",
    )
    counts = {"closed": closed, "beyond": ~later(day_after, table.exit), "too_late": too_late.rows}
    found = executor.row("Apply the closing date", table.aggregate(**{k: rows.sum() for k, rows in counts.items()}))
    if found["too_late"]:
        refuse_faults(executor, "Check the closing date", table, [too_late])
    executor.journal.note(f"The closing date ends follow-up for {counted(found['closed'] or 0, 'subject')}.")
    if found["beyond"]:
        executor.journal.warn(
            f"An exit date is after the closing date in {counted(found['beyond'], 'row')}; it is used as it is."
        )
    return table.mutate(closed=closed, exit=table.exit.fill_null(end))


def require_exits(executor: Executor, table: Table, options: DataOptions) -> None:
    """Those still under follow-up must not pass for missing values: dropping them would leave only the leavers."""
    if options.exits:
        rows = table.exit.isnull() & (table.origin.notnull() if options.origin else True)
        problem = "None of --exits has a value"
    else:
        rows, problem = table.open, f"Column {options.time!r} has a date that means no exit yet"
    remedy = (
        "give a --closing-date"
        if options.origin
        else "add a column with the end of follow-up to --exits and --censored"
    )
    refuse_faults(
        executor,
        "Look for open follow-up",
        table,
        [Fault(rows, problem, f"For those still under follow-up, {remedy}.")],
    )
