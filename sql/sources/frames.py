"""pandas, Polars and Arrow frames. Only the columns in use are converted."""

from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd
import pyarrow as pa
from ibis import Table

from dr_engine.conventions.errors import DataError, OptionError
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.sources.arrow_columns import declared_by, plain
from dr_engine.sql.sources.declared import Declared
from dr_engine.sql.sources.source import Source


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
