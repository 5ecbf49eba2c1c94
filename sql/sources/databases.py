"""Databases as sources."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, cast

import numpy as np
import pyarrow as pa
from ibis import Table, Value
from ibis.expr.datatypes import DataType

from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.errors import DataError, OptionError, listing
from dr_engine.sql.execution.connect import backend_of, engine_of, is_spark_frame, server_of
from dr_engine.sql.execution.duckdb import DuckDBExecutor
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.execution.servers import MIXED, Server, SqliteServer
from dr_engine.sql.execution.table_names import name_parts, quote
from dr_engine.sql.sources.files.scratch import view_of_chunks
from dr_engine.sql.sources.frames import declared_by, plain
from dr_engine.sql.sources.source import DAY, Declared, Source, source_of

# `--copy-locally`: the columns in use, streamed from a server into DuckDB's scratch files.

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


# Tables of a database: read where they are, or copied to this machine.


def open_table(executor: Executor, data: Any, name: str | None, options: DataOptions) -> Source:
    """The table `name` in the database that holds `data`; without a name, `data` itself."""
    is_copied = options.copy_locally and (isinstance(data, Path) or engine_of(data) != "duckdb")
    local = cast(DuckDBExecutor, executor)  # as it always is when copying
    holder: Any = server_of(local, data, options) if is_copied else executor
    if name:
        table = holder.table(name)
    elif is_spark_frame(data) and holder.engine == "Spark":
        table = holder.as_table(data)
    elif is_copied or backend_of(data) in (None, executor.backend):
        table = data
    else:
        raise OptionError("The subjects and the visits must come from the same Ibis connection or Spark session.")
    if is_copied:
        return open_copied(local, holder, name or "the table", table)
    return _from_table(executor, name or "the table", table)


def _from_table(executor: Executor, name: str, table: Table) -> Source:
    def declared(column: str) -> Declared:
        return Declared(categories=executor.categories(table, column))

    source = source_of(name, executor.as_source(table), declared, executor.source_column)
    return replace(source, kept="live") if executor.is_live(table) else source


def open_sqlite_file(
    executor: DuckDBExecutor, file: Path, table: str | None, flag: str, options: DataOptions
) -> Source:
    if not options.copy_locally:
        raise DataError(
            f"{file.name} is an SQLite database, in which no analysis can run. To copy the columns in use out of it, "
            f"give --copy-locally{'' if table else f', and name the table with {flag}'}."
        )
    if not table:
        tables = cast(SqliteServer, server_of(executor, file, options)).tables()
        raise DataError(f"{file.name} is a database. Name a table with {flag}; its tables are: {tables}.")
    return open_table(executor, file, table, options)


def open_duckdb_file(executor: DuckDBExecutor, file: Path, table: str | None, flag: str, *, writable: bool) -> Source:
    alias = executor.attach(file, writable=writable)
    if flag == "--table":
        executor.catalog, executor.outputs.file_name = alias, file.stem
    table_found = executor.find_table(quote([alias, *["main", *name_parts(table)][-2:]])) if table else None
    if table is None or table_found is None:
        tables = listing(executor.backend.list_tables(database=(alias, "main"))) or "none"
        problem = f"has no table {table!r}" if table else "is a database"
        raise DataError(f"{file.name} {problem}. Name one with {flag}; its tables are: {tables}.")
    return _from_table(executor, table, table_found)
