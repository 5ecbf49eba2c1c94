"""Dates as the time since each subject's origin."""

from collections.abc import Mapping, Sequence

import ibis
from ibis import Table, Value

from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import DataError, OptionError, counted
from dr_engine.conventions.remarks import SERIOUS
from dr_engine.conventions.spelling import setting
from dr_engine.conventions.times import later
from dr_engine.sql.cohort.continuing import Continuing
from dr_engine.sql.cohort.faults import Fault, refuse_faults
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL, any_of
from dr_engine.sql.sources.date_spellings import iso_date, parse_date, written
from dr_engine.sql.sources.source import DAY, SECONDS_PER_UNIT
from dr_engine.sql.sources.zones import offset_key

ORIGIN_KEYS = ("origin", offset_key("origin"))
# Registries write 9999-12-31, 4712-12-31 or 2999-12-31 for "not yet". The Buddhist era's years are below these.
NOT_YET = iso_date("2900-01-01") or 0.0
_ROUND_DAYS = ("-12-31", "-01-01")
_EARLY_PLACEHOLDERS = ("1899-12-30", "1899-12-31", "1900-01-01")


def since_origin(table: Table, seconds: Value, offset: Value | None, options: DataOptions) -> Value:
    """Between two zoned times this is the time that passed. If either is plain, it is that between the two clocks."""
    elapsed = seconds - table.origin
    if offset is not None and offset_key("origin") in table.columns:
        elapsed -= (offset - table[offset_key("origin")]).fill_null(0)
    return elapsed / SECONDS_PER_UNIT[options.unit]


def with_elapsed(executor: Executor, table: Table, names: Mapping[str, str], options: DataOptions) -> Table:
    """Replace the date columns `names` by times. The origin stays, in seconds."""
    assert options.origin
    for key, name in names.items():
        warn_of_unknown_zone(executor, table, {"origin": options.origin, key: name}, options)
    offsets = {key: table[offset_key(key)] for key in names if offset_key(key) in table.columns}
    # Beside a plain date all are read by the clock, or summer time would part a zoned midnight from that date.
    applied = offsets if len(offsets) == len(names) else {}
    times = {key: since_origin(table, table[key], applied.get(key), options) for key in names}
    return table.mutate(**times).drop(*map(offset_key, offsets)) if times else table


def warn_of_unknown_zone(executor: Executor, table: Table, names: Mapping[str, str], options: DataOptions) -> None:
    """Databases keep an instant but not its zone, so a local midnight comes back as 23:00 on the day before.

    `names` has the columns that are compared: two, or one that meets a date of the user's.
    """
    zoned = [key for key in names if offset_key(key) in table.columns]
    if options.time_zone or not zoned:
        return
    doubts = {}
    for key in zoned:
        # With a closing date, a blank exit is a plain date too.
        others = [
            table[offset_key(other)].isnull() & (table[other].notnull() | bool(options.closing_date))
            if other in zoned
            else ibis.literal(True)
            for other in names
            if other != key
        ]
        off_midnight = table[key] != (table[key] / DAY).floor() * DAY
        doubts[key] = ((table[offset_key(key)] == 0) & off_midnight & any_of(others or [ibis.literal(True)])).any()
    totals = executor.row("Look for an unknown time zone", table.aggregate(**doubts))
    for key in filter(totals.get, zoned):
        executor.journal.warn(
            f"Column {names[key]!r} has times in UTC, and is compared with dates that have no zone. Those are read as "
            "UTC too; if they are local, hours are lost. Give their --time-zone, such as Europe/Oslo or UTC."
        )


def without_placeholders(executor: Executor, table: Table, names: Mapping[str, str], exits: Sequence[str]) -> Table:
    """Blank the `exits` that mean "not yet", and mark their rows as `open`. Warn of dates that may be codes as well."""
    is_open = {key: (table[key] >= SQL.constant(NOT_YET)).fill_null(False) for key in exits}
    summary: dict[str, Value] = {}
    for key in names:
        real = table[key] < SQL.constant(NOT_YET)
        summary |= {f"{key}_first": table[key].min(), f"{key}_last": table[key].max(where=real)}
    summary |= {f"{key}_open": table[key].max(where=rows) for key, rows in is_open.items()}
    totals = executor.row("Look for placeholder dates", table.aggregate(**summary))
    for key, name in names.items():
        days = [written(totals[f"{key}_{end}"])[:10] for end in ("first", "last") if totals[f"{key}_{end}"] is not None]
        for day in filter(may_be_a_code, days):
            remedy = setting(na_values=f"{name}={from_data(day)}")
            executor.journal.warn(placeholder_warning(name, day, remedy), SERIOUS)
    opened = [key for key in exits if totals[f"{key}_open"] is not None]
    for key in opened:
        executor.journal.note(
            f"In column {names[key]!r}, {from_data(written(totals[f'{key}_open'])[:10])} means no exit yet."
        )
    if not opened:
        return table
    blanked = {key: ibis.ifelse(is_open[key], None, table[key]) for key in opened}
    return table.mutate(open=any_of(is_open[key] for key in opened), **blanked)


def placeholder_warning(name: str, day: str, remedy: str) -> str:
    trouble = f"Column {name!r} has the date {from_data(day)}, which is often a code for no date."
    return f"{trouble} If it is here, give {remedy}."


def may_be_a_code(day: str) -> bool:
    is_round_and_far = day.endswith(_ROUND_DAYS) and not "1801" < day < "2049"
    return is_round_and_far or day in _EARLY_PLACEHOLDERS or "2080" < day < "2400"  # beyond are Buddhist years


# --closing-date: the study's last day, at which everyone who is still followed is censored.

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
        condition = setting(where=f'`{name}` {sign} "{options.closing_date}"')
        remedy = f"Correct one, or leave them out with {condition}."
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
