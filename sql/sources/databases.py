"""Tables of a database: read where they are, or copied to this machine."""

from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from ibis import Table

from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.errors import DataError, OptionError, listing
from dr_engine.sql.execution.connect import backend_of, engine_of, is_spark_frame, server_of
from dr_engine.sql.execution.duckdb import DuckDBExecutor
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.execution.servers import SqliteServer
from dr_engine.sql.execution.table_names import name_parts, quote
from dr_engine.sql.sources.copied import open_copied
from dr_engine.sql.sources.declared import Declared
from dr_engine.sql.sources.source import Source, source_of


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
