"""`--copy-locally`: the columns in use, streamed from a server into DuckDB's scratch files."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import pyarrow as pa
from ibis import Table, Value
from ibis.expr.datatypes import DataType

from dr_engine.conventions.errors import DataError, listing
from dr_engine.sql.execution.duckdb import DuckDBExecutor
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.execution.servers import MIXED, Server
from dr_engine.sql.sources.arrow_columns import declared_by, plain
from dr_engine.sql.sources.declared import DAY, Declared
from dr_engine.sql.sources.files.scratch import view_of_chunks
from dr_engine.sql.sources.source import Source

_FIRST_SECOND, _LAST_SECOND = -719_162 * DAY, 2_932_896 * DAY  # what -infinity and infinity become: years 1 and 9999


def open_copied(executor: DuckDBExecutor, server: Server, name: str, given: Table) -> Source:
    table = server.as_source(given)
    columns, arrived = list(table.columns), dict[int, pa.Field]()

    @cache
    def column(position: int) -> Value:
        return (
            server.source_column(table, columns[position]) if isinstance(server, Executor) else table[columns[position]]
        )

    def chunks(used: Sequence[int]) -> Iterator[pa.Table]:
        query = table.select(**{f"s{i}": _to_send(server, column(i), columns[i]) for i in used})
        for batch in server.batches(f"Copy {name}", query):
            arrived.update(zip(used, batch.schema, strict=True))
            cells = {i: plain(arrived[i], pa.chunked_array([batch[f"s{i}"]])) for i in used}
            yield pa.table({f"s{i}": _received(server, cells[i], column(i).type()) for i in used})

    def load(used: Sequence[int]) -> Table:
        is_new = set(used) - set(arrived)
        rows = view_of_chunks(executor, name, [f"s{i}" for i in used], chunks(used))
        if is_new:
            executor.journal.note(
                f"Data left the server: {listing((columns[i] for i in sorted(is_new)), len(used))} of {name} went from "
                f"{server.engine} to scratch files on this machine, which are deleted when the run ends."
            )
        decimals = [f"s{i}" for i in used if column(i).type().is_decimal()]
        return _with_decimals(executor, rows, decimals) if isinstance(server, Executor) else rows

    def declared(position: int) -> Declared:
        field = arrived.get(position)
        declaration = Declared() if field is None else replace(declared_by(field), mixed=field.metadata == MIXED)
        if isinstance(server, Executor):
            is_interval = column(position).type().is_interval()
            return Declared(categories=server.categories(given, columns[position]), tick=1.0 if is_interval else None)
        return declaration

    return Source(name, columns, load, declared=declared, kept="copied")


def _to_send(server: Server, column: Value, name: str) -> Value:
    """From an engine that we know, values travel in a form that neither a driver nor a time zone can alter."""
    kind = column.type()
    if not isinstance(server, Executor):
        return column
    if kind.is_nested() or kind.is_binary() or kind.is_time():
        raise DataError(f"Column {name!r} has the type {kind}. Convert it to numbers, text or dates.")
    if kind.is_date() or kind.is_timestamp():
        return server.epoch_seconds(column)
    if kind.is_interval():
        return server.interval_seconds(column)
    return column if kind.is_integer() or kind.is_floating() or kind.is_boolean() else column.cast("string")


def _received(server: Server, cells: pa.ChunkedArray, kind: DataType) -> pa.ChunkedArray | pa.Array:
    if not (isinstance(server, Executor) and (kind.is_date() or kind.is_timestamp())):
        return cells
    seconds = cells.to_numpy().clip(_FIRST_SECOND, _LAST_SECOND)
    part, whole = np.modf(np.nan_to_num(seconds))
    micros = whole.astype(np.int64) * 10**6 + np.rint(part * 1e6).astype(np.int64)
    times = pa.array(micros, pa.timestamp("us", getattr(kind, "timezone", None)), mask=np.isnan(seconds))
    return times.cast(pa.date32()) if kind.is_date() else times


def _with_decimals(executor: DuckDBExecutor, rows: Table, keys: Sequence[str]) -> Table:
    """Whole numbers may be ids, which need every digit."""
    keys = [key for key in keys if rows[key].type().is_string()]
    if not keys:
        return rows
    whole = {key: rows[key].re_search("^-?[0-9]{1,38}([.]0*)?$").all() for key in keys}
    is_whole = executor.row("Look for whole numbers", rows.aggregate(**whole))
    return rows.mutate(**{key: rows[key].cast("decimal(38, 0)" if is_whole[key] else "float64") for key in keys})
