"""Date columns of every kind, as seconds since 1970 on the local clock.

The distinct spellings of text dates are few, so they are parsed in Python and joined back. That works on every engine,
and shows whether a table settles the order of day and month.
"""

import re
from collections.abc import Mapping

import ibis
import pyarrow as pa
from ibis import Table, Value

from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import DataError, counted
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL
from dr_engine.sql.sources import date_spellings
from dr_engine.sql.sources.date_spellings import CLOCK, parse_clock, parse_date
from dr_engine.sql.sources.lookups import distinct_values, looked_up
from dr_engine.sql.sources.numbers import PLAIN, plain_number
from dr_engine.sql.sources.source import DAY, Calendar, Declared, Wanted
from dr_engine.sql.sources.zones import offset_key, on_the_clock

_TIMED = "T0:00"  # stands for any time of day


def with_seconds(
    executor: Executor,
    table: Table,
    wanted: Mapping[str, Wanted],
    declared: Mapping[str, Declared],
    options: DataOptions,
) -> Table:
    """Replace the date columns `wanted` by seconds. Those that may have a zone gain a column of offsets."""
    spellings: dict[str, list[str]] = {}
    timed: dict[str, bool] = {}
    # The origin comes first: if it is no date either, the advice must not be to do without it.
    for key in sorted(wanted, key=lambda key: wanted[key].purpose != "--origin"):
        name, kind = wanted[key].name, table[key].type()
        if calendar := declared[key].calendar:
            table = _from_counts(executor, table, key, name, calendar)
        elif kind.is_date() or kind.is_timestamp():
            table = table.mutate(**{key: executor.epoch_seconds(table[key])})
            if kind.is_timestamp() and kind.timezone:
                zone = options.time_zone or declared[key].zone or kind.timezone
                table = on_the_clock(executor, table, key, name, zone)
        else:
            table = table.mutate(**{key: _as_text(table[key])})
            days, timed[key] = _spellings(executor, table, key, name)
            are_dates = all(
                day.isdigit() and {parse_date(day, "dmy"), parse_date(day, "mdy")} != {None} for day in days
            )
            if options.date_epoch and not are_dates and all(re.match(PLAIN, day) for day in days):
                epoch = date_spellings.iso_date(options.date_epoch) or 0.0
                table = table.mutate(**{key: plain_number(table[key]) * DAY + SQL.constant(epoch)})
            else:
                _refuse_other_text(executor, table.select(cell=table[key]), wanted[key], days, options)
                spellings[key] = days
    order = options.date_order or date_spellings.day_month_order({wanted[k].name: v for k, v in spellings.items()})
    for key, days in spellings.items():
        starts = [parse_date(text, order) for text in days]
        if None in starts:
            raise _not_a_date(wanted[key], days[starts.index(None)])
        if timed[key]:
            table = _with_clocks(
                executor, table, key, wanted[key], dict(zip(days, starts, strict=True)), options.time_zone
            )
        else:
            table = looked_up(executor, table, key, days, {key: pa.array(starts, pa.float64())})
    return table


def _spellings(executor: Executor, table: Table, key: str, name: str) -> tuple[list[str], bool]:
    """The distinct days of a column of text, and whether any has a time of day."""
    cell = table[key]
    marked = ibis.ifelse(cell.contains(":"), cell.re_replace(CLOCK, _TIMED), cell)  # which spares most a regex
    texts = distinct_values(executor, table, marked, name, "Is it a date?")
    return sorted({day.removesuffix(_TIMED) for day in texts}), any(day.endswith(_TIMED) for day in texts)


def as_names(executor: Executor, table: Table, key: str, name: str, calendar: Calendar) -> Table:
    """A column that counts dates, as text such as 2015-01-31 or 2015Q1."""
    counts = distinct_values(executor, table, table[key], name)
    if calendar.period:
        names = [text for text, _ in _periods(name, counts, calendar)]
    else:
        names = [date_spellings.written(calendar.epoch + calendar.tick * count) for count in counts]
    return looked_up(executor, table, key, counts, {key: pa.array(names, pa.string())})


def as_labels(executor: Executor, table: Table, key: str, name: str) -> Table:
    """A date or timestamp as ISO text, an instant in UTC. An engine's own text follows the connection's settings."""
    kind, table = table[key].type(), table.mutate(**{key: executor.epoch_seconds(table[key])})

    def text(seconds: float) -> str:
        day, _, clock = date_spellings.written(seconds).partition(" ")
        clock = clock.rstrip("0") if "." in clock else clock or "00:00:00"
        return day if kind.is_date() else f"{day} {clock}{'+00' if kind.timezone else ''}"

    values = distinct_values(executor, table, table[key], name)
    return looked_up(executor, table, key, values, {key: pa.array(list(map(text, values)), pa.string())})


def _periods(name: str, counts: list[float], calendar: Calendar) -> list[tuple[str, float]]:
    assert calendar.period
    try:
        return [calendar.period(int(count // 1)) for count in counts]
    except (ValueError, OverflowError):
        raise DataError(
            f"Column {name!r} counts {calendar.counts}, but {from_data(max(counts, key=abs), 'g')} is no date. If it "
            "is a code, list it in --na-values."
        ) from None


def _from_counts(executor: Executor, table: Table, key: str, name: str, calendar: Calendar) -> Table:
    if not calendar.period:
        return table.mutate(**{key: table[key] * SQL.constant(calendar.tick) + SQL.constant(calendar.epoch)})
    executor.journal.note(f"Column {name!r} counts {calendar.counts}; each is read as its start.")
    counts = distinct_values(executor, table, table[key], name)
    starts = [start for _, start in _periods(name, counts, calendar)]
    return looked_up(executor, table, key, counts, {key: pa.array(starts, pa.float64())})


def _as_text(column: Value) -> Value:
    if not column.type().is_numeric():  # a column with blanks is exported as 20150131.0
        text = column.cast("string")
        return ibis.ifelse(text.contains(".0"), text.re_replace("^([0-9]+)[.]0+$", r"\1"), text)
    whole = ibis.ifelse(column.abs() < 1e15, column, None)
    whole = ibis.ifelse(whole == whole.floor(), whole, None)
    return ibis.coalesce(whole.cast("int64").cast("string"), column.cast("string"))


def _refuse_other_text(executor: Executor, cells: Table, wanted: Wanted, days: list[str], options: DataOptions) -> None:
    orders = [options.date_order] if options.date_order else ["dmy", "mdy"]
    odd = [text for text in days if all(parse_date(text, order) is None for order in orders)]
    if not odd:
        date_spellings.refuse_mixed_digits(wanted.name, days)
        return
    # The whole cell, with any time of day, is what --na-values would need.
    cells = cells.mutate(day=cells.cell.re_replace(CLOCK, ""))
    cells = looked_up(executor, cells, "day", odd, {"odd": pa.array([True] * len(odd))})
    example = cells.aggregate(whole=cells.cell.min(where=cells.day == odd[0]), rows=cells.odd.count())
    first_example = executor.row("Find an example", example)
    whole = first_example["whole"] or odd[0]
    if len(odd) < len(days) or not re.match(PLAIN, whole) or re.fullmatch("[0-9]{7,8}", whole):
        raise _not_a_date(wanted, whole, f" ({counted(first_example['rows'], 'such row')})")
    elapsed = " Only if it is the time since the origin already, leave out --origin."
    raise DataError(
        f"Column {wanted.name!r} has numbers such as {from_data(odd[0])}, which are not dates. If they count days, "
        "say from when with --date-epoch: 1960-01-01 for SAS and Stata, 1899-12-30 for Excel, 1970-01-01 for R."
        + (elapsed if wanted.purpose == "--time" else "")
    )


def _not_a_date(wanted: Wanted, text: str, count: str = "") -> DataError:
    return DataError(
        f"Column {wanted.name!r} has {from_data(repr(text))}, which is not a date{count}. Dates need a four-digit "
        "year, as in 2015-01-31, 31/01/2015, 31JAN2015 or 20150131; check --date-order too. If it means that there "
        "is no date, list it in --na-values."
    )


def _with_clocks(
    executor: Executor, table: Table, key: str, wanted: Wanted, starts: Mapping[str, float | None], zone: str | None
) -> Table:
    """`starts` has the seconds at which each spelling of a day begins."""
    cell, offset = table[key], offset_key(key)
    table = table.mutate(
        day_=cell.re_replace(CLOCK, ""),
        clock_=cell.re_extract(CLOCK, 0).fill_null("").re_replace("[.,][0-9]+", ""),
        part_=("0" + cell.re_extract(":[0-9]{2}([.][0-9]+)", 1).fill_null("")).cast("float64"),
    )
    clocks = distinct_values(executor, table, table.clock_, wanted.name, "Is it a date?")
    times = list(map(parse_clock, clocks))
    if None in times:
        raise _not_a_date(wanted, clocks[times.index(None)])
    columns = {"clock_": pa.array([time[0] for time in times if time], pa.float64())}
    if any(offsets := [time[1] is not None for time in times if time]):
        columns[offset] = pa.array([time[1] for time in times if time], pa.float64())
    table = looked_up(executor, table, "day_", list(starts), {"day_": pa.array(list(starts.values()), pa.float64())})
    table = looked_up(executor, table, "clock_", clocks, columns)
    table = table.mutate(**{key: table.day_ + table.clock_ + table.part_}).drop("day_", "clock_", "part_")
    if zone and any(offsets):
        table = on_the_clock(executor, table.mutate(moved=table[key] - table[offset]), "moved", wanted.name, zone)
        moved = {key: ibis.coalesce(table.moved, table[key]), offset: table[offset_key("moved")]}
        table = table.mutate(**moved).drop("moved", offset_key("moved"))
    return table


def as_iso_day(seconds: Value) -> Value:
    """Back to text, as in 2015-01-31."""
    days = (seconds / DAY).floor().cast("int32").as_interval("D")
    return (ibis.date(1970, 1, 1) + days).cast("string").substr(0, 10)
