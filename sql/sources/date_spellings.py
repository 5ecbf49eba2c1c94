"""Dates and times of day written as text."""

import re
from collections.abc import Mapping, Sequence
from datetime import date, datetime, timedelta

from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import DataError
from dr_engine.sql.sources.source import DAY

_MONTHS = "january february march april may june july august september october november december"
CLOCK = "[T :_][0-9]{1,2}:[0-9]{2}.*$"
_CLOCK_PARTS = re.compile(
    r".(\d\d?):([0-5]\d)(?::([0-5]\d))? ?([ap]m)? ?(z|utc|gmt|([-+])(\d\d):?(\d\d)?)?", re.IGNORECASE | re.ASCII
)
# Without separators, only the century shows which end the year is at. A number loses a day's leading zero.
_YEAR_FIRST = re.compile(r"((?:1[3-9]|[2-9][0-9])[0-9]{2})(0[1-9]|1[0-2])([0-9]{2})")
_YEAR_LAST = re.compile(r"([0-9]{1,2})([0-9]{2})((?:1[89]|2[0-9])[0-9]{2}|9999)")


def parse_date(text: str, order: str) -> float | None:
    """Seconds since 1970 at the start of a date with a four-digit year; None if it is not one."""
    parts = re.findall(r"[0-9]+|[^\W\d_]+", text.lower())
    if len(parts) == 1 and not text.startswith("-"):
        compact = _YEAR_FIRST.fullmatch(parts[0]) or _YEAR_LAST.fullmatch(parts[0])
        parts = list(compact.groups()) if compact else ["0001", "1", "1"] if parts[0] == "00010101" else []
    if len(parts) != 3:
        return None
    if len(parts[0]) == 4 and parts[0].isdigit():
        year, month, day = parts
    elif parts[0].isalpha() or (order == "mdy" and not parts[1].isalpha()):
        month, day, year = parts
    else:
        day, month, year = parts
    named = [str(i + 1) for i, name in enumerate(_MONTHS.split()) if len(month) > 2 and name.startswith(month)]
    try:
        parsed = date(int(year), int(named[0] if named else month), int(day))
    except (ValueError, OverflowError):
        return None
    return float((parsed - date(1970, 1, 1)).days * DAY) if len(year) == 4 else None


def iso_date(text: str) -> float | None:
    return parse_date(text, "dmy") if re.fullmatch(r"[0-9]{4}-[0-9]{2}-[0-9]{2}", text) else None


def written(seconds: float) -> str:
    """As 2015-01-31, with the time of day unless that is midnight."""
    within = min(max(seconds, -719_162 * DAY), 2_932_896 * DAY)  # the years 1 to 9999
    return str(datetime(1970, 1, 1) + timedelta(seconds=within)).removesuffix(" 00:00:00")


def parse_clock(text: str) -> tuple[float, float | None] | None:
    """The seconds since midnight on the clock, and its offset from UTC if it has one. None if it is no time of day."""
    match = _CLOCK_PARTS.fullmatch(text)
    if match is None or int(match[1]) > (12 if match[4] else 23):
        return None if text else (0.0, None)
    hour = int(match[1]) % 12 + 12 * (match[4].lower() == "pm") if match[4] else int(match[1])
    offset = (int(match[7] or 0) * 3600 + int(match[8] or 0) * 60) * (-1.0 if match[6] == "-" else 1.0)
    return float(hour * 3600 + int(match[2]) * 60 + int(match[3] or 0)), offset if match[5] else None


class UnsettledDates(DataError):
    """No date shows whether the day or the month comes first."""


def day_month_order(spellings: Mapping[str, Sequence[str]]) -> str:
    """Whether the day or the month comes first, from each column's dates."""
    only: dict[str, tuple[str, str]] = {}
    for name, texts in spellings.items():
        for text in texts:
            day_first, month_first = parse_date(text, "dmy"), parse_date(text, "mdy")
            if day_first != month_first:
                reading = "dmy" if month_first is None else "mdy" if day_first is None else "either"
                only.setdefault(reading, (name, text))
    if "dmy" in only and "mdy" in only:
        raise DataError(
            "The dates mix day-first ({1!r} in column {0!r}) and month-first ({3!r} in column {2!r}). "
            "Write them all one way.".format(*only["dmy"], *only["mdy"])
        )
    if set(only) == {"either"}:
        raise UnsettledDates(
            "Column {!r} has dates such as {!r}, and none shows whether the day or the month comes first. "
            "Say which with --date-order dmy or --date-order mdy.".format(*only["either"])
        )
    return "mdy" if "mdy" in only else "dmy"


def refuse_mixed_digits(name: str, texts: Sequence[str]) -> None:
    """Among dates like 20110119, the slip 20111901 must not pass for 20 November 1901."""
    known = [text for text in texts if "9999" not in text]
    first, last = ([text for text in known if style.fullmatch(text)] for style in (_YEAR_FIRST, _YEAR_LAST))
    if last := [text for text in last if first and not _YEAR_FIRST.fullmatch(text)]:
        raise DataError(
            f"Column {name!r} has the year first in {from_data(repr(first[0]))}, but not in "
            f"{from_data(repr(last[0]))}. Correct one."
        )
