"""Time zones. Offsets are worked out here and joined by day, so that no engine's own rules or setting matter."""

import re
from bisect import bisect
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import ibis
import pyarrow as pa
from ibis import Table

from dr_engine.conventions.errors import DataError
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL
from dr_engine.sql.sources.lookups import distinct_values, looked_up
from dr_engine.sql.sources.source import DAY

_FIRST_DAY, _LAST_DAY = -700_000, 2_900_000  # just inside the years that Python has


def offset_key(key: str) -> str:
    """The column of a date's offset from UTC in seconds. It is absent, or NULL, for a date with no zone."""
    return f"{key}_offset"


def on_the_clock(executor: Executor, table: Table, key: str, name: str, zone: str | None) -> Table:
    """Turn the column `key` from instants into what a clock in `zone` showed, and add its offset."""
    if zone in (None, "UTC", "Etc/UTC"):
        return table.mutate(**{offset_key(key): ibis.ifelse(table[key].notnull(), SQL.constant(0.0), None)})
    rules = _rules(zone, name)
    day = ibis.ifelse(table[key].notnull(), (table[key] / DAY).clip(_FIRST_DAY, _LAST_DAY), None)
    table = table.mutate(day_=day.floor().cast("int64"))
    days = distinct_values(executor, table, table.day_, name)
    changes = [_change(rules, day * DAY) for day in days]
    columns = {
        part: pa.array([each[i] for each in changes], pa.float64())
        for i, part in enumerate(("before_", "from_", "after_"))
    }
    table = looked_up(executor, table, "day_", days, columns)
    offset = ibis.ifelse(table[key] < table.from_, table.before_, table.after_)
    return table.mutate(**{key: table[key] + offset, offset_key(key): offset}).drop("day_", *columns)


def _rules(zone: str, name: str) -> tzinfo:
    if fixed := re.fullmatch(r"(?:UTC)?([-+])([01][0-9]):?([0-5][0-9])", zone):
        return timezone(timedelta(hours=int(fixed[1] + fixed[2]), minutes=int(fixed[1] + fixed[3])))
    try:
        return ZoneInfo(zone.removeprefix("dateutil/"))
    except (LookupError, ValueError, OSError):
        raise DataError(
            f"The time zone {zone!r}, for column {name!r}, is unknown. Give --time-zone a name such as Europe/Oslo."
        ) from None


def _change(rules: tzinfo, start: int) -> tuple[float, float, float]:
    """In the day that begins at `start`: the first offset, the second from which the last holds, and the last."""

    def offset(second: int) -> float:
        local = (datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=second)).astimezone(rules)
        return (local.utcoffset() or timedelta()).total_seconds()

    before, after = offset(start), offset(start + DAY)
    if before == after:
        return before, start, after
    return before, start + bisect(range(DAY), False, key=lambda second: offset(start + second) != before), after
