"""Data frames and Arrow columns as sources."""

import json
import threading
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import pandas as pd
import pyarrow as pa
from ibis import Table

from dr_engine.conventions.errors import DataError, OptionError
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.sources.source import Calendar, Declared, Source

# Arrow columns, from frames and from files: what each declares, and its values in a type that every engine takes.

_TICKS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_BRACKETS = {"right": "(]", "left": "[)", "both": "[]", "neither": "()"}
_REGISTRY = threading.Lock()


@contextmanager
def reading_a_schema() -> Iterator[None]:
    """Have Arrow know pandas' periods, but not its intervals: pandas raises on the pd.cut columns that it wrote."""
    # pandas registers both types when it first converts one.
    intervals = pa.array(pd.arrays.IntervalArray.from_breaks([0, 1])).type
    with _REGISTRY:
        pa.unregister_extension_type(intervals.extension_name)
        try:
            yield
        finally:
            pa.register_extension_type(intervals)


def extension_of(kind: pa.DataType) -> str:
    return str(getattr(kind, "extension_name", ""))


def interval_brackets(field: pa.Field) -> str | None:
    """Such as "(]", if the column holds pandas' intervals."""
    kind, stored = getattr(field.type, "value_type", field.type), field.metadata or {}
    if stored.get(b"ARROW:extension:name") == b"pandas.interval":
        return _BRACKETS[json.loads(stored[b"ARROW:extension:metadata"])["closed"]]
    return _BRACKETS[kind.closed] if extension_of(kind) == "pandas.interval" else None


def has_categories(field: pa.Field) -> bool:
    """Polars' Categorical, unlike its Enum, only saves space and declares nothing."""
    return pa.types.is_dictionary(field.type) and not any(b"_PL_CATEGORICAL" in key for key in field.metadata or ())


def declared_by(field: pa.Field, column: pa.ChunkedArray | None = None) -> Declared:
    """Only categories need the `column`, or its first rows."""
    kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
    if pa.types.is_duration(kind):
        return Declared(tick=_TICKS[kind.unit])
    if pa.types.is_timestamp(kind):
        return Declared(zone=kind.tz)
    if extension_of(kind) == "pandas.period":
        return Declared(calendar=Calendar("periods", period=partial(_period, kind.freq), otherwise="category"))
    if column is None or not has_categories(field):
        return Declared()
    if pa.types.is_dictionary(column.type):
        levels = [value for each in column.chunks for value in _plain(field, each.dictionary).drop_null().to_pylist()]
    else:  # Parquet keeps the order of text categories alone
        levels = sorted(plain(field, column).drop_null().unique().to_pylist())
    tidy = [unicodedata.normalize("NFC", each).strip(" ") if isinstance(each, str) else each for each in levels]
    return Declared(categories=list(dict.fromkeys(each for each in tidy if type(each) in (str, int, float))))


def _period(frequency: str, ordinal: int) -> tuple[str, float]:
    period = pd.Period(ordinal=ordinal, freq=frequency)
    return str(period), period.start_time.timestamp()


def plain(field: pa.Field, column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Durations and periods become counts, which `declared_by` explains."""
    return pa.chunked_array([_plain(field, chunk) for chunk in column.chunks or [pa.nulls(0)]])


def _plain(field: pa.Field, column: pa.Array) -> pa.Array:
    kind = column.type
    if pa.types.is_dictionary(kind):
        return _plain(field, column.dictionary).take(column.indices)
    if extension_of(kind) in ("pandas.period", "pandas.interval"):
        return _plain(field, column.storage)
    if pa.types.is_struct(kind) and (brackets := interval_brackets(field)):
        texts = [each and f"{brackets[0]}{each['left']}, {each['right']}{brackets[1]}" for each in column.to_pylist()]
        return pa.array(texts, pa.string())
    if pa.types.is_duration(kind):
        return column.cast(pa.int64())
    if pa.types.is_string_view(kind):
        return column.cast(pa.large_string())
    if pa.types.is_float16(kind):  # through text, so that 5.7 is not 5.699
        return pa.array(column.to_numpy(zero_copy_only=False).astype(str).astype(float), from_pandas=True)
    return column.cast(pa.float64()) if pa.types.is_null(kind) else column


# pandas, Polars and Arrow frames. Only the columns in use are converted.


def open_frame(executor: Executor, data: Any) -> Source:
    names, convert = _converter(data)
    latest: dict[int, tuple[pa.Field, pa.ChunkedArray]] = {}

    def load(used: Sequence[int]) -> Table:
        rows = convert(used)
        latest.update(zip(used, zip(rows.schema, rows.columns, strict=True), strict=True))
        return executor.upload("Read the data frame", {f"s{i}": plain(*latest[i]) for i in used})

    def declared(position: int) -> Declared:
        return declared_by(*latest[position])

    return Source("the data frame", [str(name) for name in names], load, declared=declared)


def _converter(data: Any) -> tuple[list[Any], Callable[[Sequence[int]], pa.Table]]:
    """The columns' names, and a function that gives some of them as an Arrow table."""
    if isinstance(data, pd.DataFrame):
        frame = data.reset_index() if set(data.index.names) - {None, *data.columns} else data
        return list(frame.columns), lambda used: pa.table({f"s{i}": _from_pandas(frame.iloc[:, i]) for i in used})
    if type(data).__module__.startswith("polars") and hasattr(data, "lazy"):
        import polars

        # All at once: a lazy frame can give its rows in another order each time that it is collected.
        names = data.lazy().collect_schema().names()
        return names, lambda used: data.lazy().select(polars.nth(*used)).collect().to_arrow()
    if hasattr(data, "__arrow_c_stream__"):
        arrow = pa.table(data)
        return arrow.column_names, lambda used: arrow.select(list(used))
    raise OptionError(
        f"Cannot read a {type(data).__name__}. Pass a path, a database URL, an Ibis table, or a "
        "pandas, Polars, Arrow or PySpark frame."
    )


def _from_pandas(series: pd.Series) -> pa.Array:
    if series.dtype == object and pd.api.types.infer_dtype(series) in ("period", "interval"):
        series = series.infer_objects()
    try:
        return pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        raise DataError(f"Column {series.name!r} mixes types of value. Convert it to numbers or text.") from None
