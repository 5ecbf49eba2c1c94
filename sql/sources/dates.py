"""Dates and timestamps, as seconds since 1970.

The distinct spellings are few, so they are parsed here and joined back. That works on every engine, and
shows whether the column settles the order of day and month.
"""

import re
from collections.abc import Callable, Mapping
from datetime import date

import ibis
import pyarrow as pa
from ibis import Table, Value

from dr_engine.conventions.errors import DataError
from dr_engine.sql.execution.executor import Executor

DAY = 86_400
SECONDS_PER_UNIT = {"days": DAY, "months": DAY * 365.25 / 12, "years": DAY * 365.25}
_MOST_SPELLINGS = 500_000
_MONTHS = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
_CLOCK = "[T :_][0-9]{1,2}:[0-9]{2}.*$"
_CLOCK_PARTS = re.compile(
    r".(\d\d?):([0-5]\d)(?::([0-5]\d))? ?([ap]m)? ?(?:z|utc|gmt|([-+])(\d\d):?(\d\d)?)?", re.IGNORECASE
)


def parse_date(text: str, order: str) -> float | None:
    """Seconds at the start of a date with a four-digit year; None if it is not one."""
    parts = re.findall(r"[0-9]+|[^\W\d_]+", text.lower())
    if len(parts) == 1 and len(parts[0]) == 8:
        parts = [parts[0][:4], parts[0][4:6], parts[0][6:]]
    if len(parts) != 3:
        return None
    if len(parts[0]) == 4 and parts[0].isdigit():
        year, month, day = parts
    elif parts[0].isalpha() or (order == "mdy" and not parts[1].isalpha()):
        month, day, year = parts
    else:
        day, month, year = parts
    named = [str(i + 1) for i, name in enumerate(_MONTHS) if len(month) > 2 and name.startswith(month)]
    try:
        found = date(int(year), int(named[0] if named else month), int(day))
    except (ValueError, OverflowError):
        return None
    return float((found - date(1970, 1, 1)).days * DAY) if len(year) == 4 else None


def _parse_clock(text: str) -> float | None:
    match = _CLOCK_PARTS.fullmatch(text)
    if match is None or int(match[1]) > (12 if match[4] else 23):
        return None if text else 0.0
    hour = int(match[1]) % 12 + 12 * (match[4].lower() == "pm") if match[4] else int(match[1])
    offset = (int(match[6] or 0) * 60 + int(match[7] or 0)) * (-1 if match[5] == "-" else 1)
    return float((hour * 60 + int(match[2]) - offset) * 60 + int(match[3] or 0))


def with_seconds(executor: Executor, table: Table, names: Mapping[str, str], order: str | None) -> Table:
    """Replace the date columns `names` (key to the user's name) by seconds."""
    days: dict[str, list[str]] = {}
    for key in names:
        column = table[key]
        if column.type().is_date() or column.type().is_timestamp():
            table = table.mutate(**{key: _native_seconds(column)})
        else:
            if column.type().is_numeric():
                whole = ibis.ifelse((column == column.floor()) & (column.abs() < 1e15), column, None)
                column = ibis.coalesce(whole.cast("int64").cast("string"), column.cast("string"))
            table = table.mutate(**{key: column.cast("string")})
            days[key] = _spellings(executor, table, table[key].re_replace(_CLOCK, ""), names[key])
    order = order or _day_month_order(days, names)
    for key, spellings in days.items():
        name, cell = names[key], table[key]
        table = table.mutate(
            day_=cell.re_replace(_CLOCK, ""),
            clock_=cell.re_extract(_CLOCK, 0).fill_null("").re_replace("[.,][0-9]+", ""),
            part_=("0" + cell.re_extract(":[0-9]{2}([.][0-9]+)", 1).fill_null("")).cast("float64"),
        )
        clocks = _spellings(executor, table, table.clock_, name)
        table = _looked_up(executor, table, "day_", spellings, lambda text: parse_date(text, order), name)
        table = _looked_up(executor, table, "clock_", clocks, _parse_clock, name)
        table = table.mutate(**{key: table.day_ + table.clock_ + table.part_}).drop("day_", "clock_", "part_")
    return table


def _native_seconds(column: Value) -> Value:
    # From the calendar fields, because Ibis's epoch_seconds is 32 bits wide.
    year, month = column.year().cast("float64"), column.month().cast("float64")
    year = year - ibis.ifelse(month <= 2, 1, 0)
    leap_days = (year / 4).floor() - (year / 100).floor() + (year / 400).floor()
    since_march = ((153 * (month + ibis.ifelse(month <= 2, 9, -3)) + 2) / 5).floor()
    seconds = (365 * year + leap_days + since_march + column.day() - 719_469) * DAY
    if column.type().is_timestamp():
        seconds += column.hour() * 3600 + column.minute() * 60 + column.second() + column.millisecond() / 1000
    return seconds.cast("float64")


def _spellings(executor: Executor, table: Table, cell: Value, name: str) -> list[str]:
    query = table.select(cell=cell).drop_null().distinct().limit(_MOST_SPELLINGS + 1)
    found = sorted(executor.fetch(f"Spellings of the dates in {name!r}", query).cell)
    if len(found) > _MOST_SPELLINGS:
        raise _not_a_date(name, found[0])
    return found


def _day_month_order(days: Mapping[str, list[str]], names: Mapping[str, str]) -> str:
    only: dict[str, tuple[str, str]] = {}
    for key, spellings in days.items():
        for text in spellings:
            day_first, month_first = parse_date(text, "dmy"), parse_date(text, "mdy")
            if day_first != month_first:
                reading = "dmy" if month_first is None else "mdy" if day_first is None else "either"
                only.setdefault(reading, (names[key], text))
    if "dmy" in only and "mdy" in only:
        raise DataError(
            "The dates mix day-first ({1!r} in column {0!r}) and month-first ({3!r} in column {2!r}). "
            "Write them all one way.".format(*only["dmy"], *only["mdy"])
        )
    if set(only) == {"either"}:
        raise DataError(
            "Column {!r} has dates such as {!r}, and none shows whether the day or the month comes first. "
            "Say which with --date-order dmy or --date-order mdy.".format(*only["either"])
        )
    return "mdy" if "mdy" in only else "dmy"


def _looked_up(
    executor: Executor, table: Table, key: str, texts: list[str], parse: Callable[[str], float | None], name: str
) -> Table:
    values = [parse(text) for text in texts]
    if None in values:
        raise _not_a_date(name, texts[values.index(None)])
    rows = {"text_": pa.array(texts, pa.string()), "seconds_": pa.array(values, pa.float64())}
    lookup = executor.upload(f"Parsed dates of {name!r}", rows)
    joined = table.left_join(lookup, table[key] == lookup.text_)
    return joined.mutate(**{key: joined.seconds_}).drop("text_", "seconds_")


def _not_a_date(name: str, text: str) -> DataError:
    return DataError(
        f"Column {name!r} has {text!r}, which is not a date. Dates need a four-digit year, as in 2015-01-31, "
        "31/01/2015, 31JAN2015 or 20150131; check --date-order too. For elapsed times, leave out --origin."
    )
