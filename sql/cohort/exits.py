"""When and how follow-up ends, from a column for each way of leaving or from numbered periods."""

from collections.abc import Mapping, Sequence

import ibis
from ibis import Table

from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import DataError, listing
from dr_engine.conventions.remarks import SERIOUS
from dr_engine.conventions.times import later
from dr_engine.sql.cohort.faults import Fault, refuse_faults
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import any_of
from dr_engine.sql.sources.source import DAY

NO_EXIT = "(no exit)"  # the status of those who leave by none of --exits
_MANY_AT_ONCE = 10


def first_exit(table: Table, names: Mapping[str, str]) -> Table:
    """From the times `names` to exit and status. On a tie, the first listed wins."""
    table = table.mutate(
        exit=ibis.least(*(table[key] for key in names)) if len(names) > 1 else table[next(iter(names))]
    )
    ways = [(~later(table[key], table.exit), name) for key, name in names.items()]
    return table.mutate(status=ibis.cases(*ways, else_=NO_EXIT)).drop(*names)


def with_same_day_ties(table: Table, keys: Sequence[str]) -> Table:
    """A plain date says nothing of the hour, so it ties with any time that day, and the first listed wins.

    `keys` are in seconds on the clock. On the first day, those of the other kind than the first listed are blanked.
    """
    days = {key: (table[key] / DAY).floor() for key in keys}
    is_plain = {key: table[key] == days[key].cast("float64") * DAY for key in keys}
    first_day = ibis.least(*days.values())
    table = table.mutate(day_=first_day, plain_=ibis.cases(*((days[key] == first_day, is_plain[key]) for key in keys)))
    days = {key: (table[key] / DAY).floor() for key in keys}
    loses = {
        key: (day == table.day_) & ((table[key] == day.cast("float64") * DAY) != table.plain_)
        for key, day in days.items()
    }
    return table.mutate(**{key: ibis.ifelse(loses[key], None, table[key]) for key in keys}).drop("day_", "plain_")


def refuse_indicators(executor: Executor, table: Table, names: Mapping[str, str]) -> None:
    """A few may really leave at time 0 or 1, but then the column is mostly blank."""
    summary = {"rows": table.count()}
    for key in names:
        summary |= {f"{key}_cells": table[key].count(), f"{key}_zeros": table.count(where=table[key] == 0)}
        summary |= {f"{key}_others": table.count(where=~table[key].isin([0, 1]))}
    totals = executor.row("Look for indicators among the times", table.aggregate(**summary))
    binary = [key for key in names if not totals[f"{key}_others"]]
    flags = [
        k
        for k in binary
        if totals[f"{k}_zeros"] and (2 * totals[f"{k}_cells"] > totals["rows"] or binary == list(names))
    ]
    remedy = "Indicators need --period-column; otherwise combine them into one --status, beside --time."
    if flags:
        raise DataError(
            f"In --exits, {listing(repr(names[key]) for key in flags)} holds only 0 and 1, but each must be the time "
            f"of leaving that way. {remedy}"
        )
    for key in binary if binary != list(names) else ():
        if totals[f"{key}_cells"] >= _MANY_AT_ONCE and not totals[f"{key}_zeros"]:
            executor.journal.warn(
                f"In --exits, {names[key]!r} is 1 wherever it has a value, and is read as leaving at time 1. {remedy}",
                SERIOUS,
            )


def first_indicator(executor: Executor, table: Table, names: Mapping[str, str]) -> Table:
    """From a period's 0/1 columns `names` to its status. Beside a 1, the others may be missing, as in gfoRmula.

    `known` is 0 where none has a value, 2 where all have, and otherwise 1.
    """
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
    known = any_of(table[key].notnull() for key in names).cast("int32") + stays.cast("int32")
    return table.mutate(status=ibis.cases(*ways, (stays, NO_EXIT)), known=known).drop(*names)


def as_intervals(executor: Executor, table: Table, name: str) -> Table:
    """From `exit`, which numbers the periods from 0 or 1, to (entry, exit] with the first period as (0, 1]."""
    number = ibis.ifelse(table.exit.abs() > 1e15, 0.5, table.exit)
    totals = executor.row(
        "Check the periods", table.aggregate(first=table.exit.min(), odd=(number != number.floor()).any())
    )
    if totals["first"] not in (0, 1, None) or totals["odd"]:
        problem = (
            "has values that are not whole numbers" if totals["odd"] else f"starts at {from_data(totals['first'], 'g')}"
        )
        raise DataError(
            f"--period-column {name!r} {problem}, but it must number each subject's periods from 0 or from 1. For "
            "times, use --start and --time."
        )
    first = totals["first"] or 0.0
    executor.journal.note(f"Column {name!r} numbers the periods from {first:g}. Time 1 is the end of period {first:g}.")
    return table.mutate(entry=table.exit - first, exit=table.exit - first + 1)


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
