"""What DATA can be, and how each kind is opened."""

import glob
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from ibis import Table

from dr_engine.conventions.credentials import is_url, redacted
from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.errors import DataError, OptionError, listing
from dr_engine.sql.execution.connect import backend_of
from dr_engine.sql.execution.duckdb import DuckDBExecutor, literal
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.execution.table_names import name_parts, quote
from dr_engine.sql.sources import statistical_files
from dr_engine.sql.sources.source import Source
from dr_engine.sql.sources.text_files import open_text
from dr_engine.sql.sources.workbooks import WORKBOOKS, open_workbook

_DATA_IN_FOLDERS = (".parquet", ".pq", ".csv", ".tsv", ".csv.gz", ".tsv.gz", ".txt", ".txt.gz")


@dataclass(frozen=True)
class Sources:
    subjects: Source
    visits: Source | None

    def has_column(self, name: str) -> bool:
        return any(source and source.matches(name) for source in (self.subjects, self.visits))


def open_sources(executor: Executor, data: Any, options: DataOptions, *, writable: bool = False) -> Sources:
    """Open DATA and its visits. `writable` lets results be written to a DuckDB file."""
    subjects = _open(executor, data, options, options.table, options.sheet, options.time, writable)
    if not options.has_visits:
        return Sources(subjects, None)
    assert options.visit_time
    if options.visits is None and options.visits_table:
        if not (is_url(data) or backend_of(data) or options.table):
            raise OptionError("--visits-table needs a database as DATA or as --visits.")
        return Sources(subjects, _from_table(options.visits_table, executor.table(options.visits_table)))
    where = data if options.visits is None else options.visits
    if is_url(where) and not (is_url(data) and where == data):
        raise OptionError("The visits must be in the same database as DATA. Name them with --visits-table.")
    visits = _open(executor, where, options, options.visits_table, options.visits_sheet, options.visit_time)
    return Sources(subjects, visits)


def files_of(data: Any) -> list[Path]:
    """The files that DATA names, if it is a file, a folder or a glob."""
    if not isinstance(data, str | os.PathLike) or is_url(data):
        return []
    name = os.path.expanduser(os.fspath(data))
    if os.path.isdir(name):
        found = (file for file in Path(name).rglob("*") if file.name.lower().endswith(_DATA_IN_FOLDERS))
        # Spark and Hive mark their bookkeeping with a leading dot or underscore.
        return sorted(
            file
            for file in found
            if file.is_file() and not any(part[0] in "._" for part in file.relative_to(name).parts)
        )
    matches = [name] if os.path.exists(name) else glob.glob(name, recursive=True)
    return sorted(Path(match) for match in matches if not os.path.isdir(match))


def _open(
    executor: Executor,
    data: Any,
    options: DataOptions,
    table: str | None,
    sheet: str | None,
    known_column: str,
    writable: bool | None = None,
) -> Source:
    """`known_column` is one that the header must have. `writable` is None for the visits."""
    files = files_of(data)
    kinds = {_kind(file) for file in files}
    if sheet and kinds != {"workbook"}:
        raise OptionError(f"The sheet {sheet!r} was asked for, but the data is not a workbook.")
    if is_url(data):
        if not table:
            raise OptionError(f"Name the table in {redacted(data)} with --table.")
        return _from_table(table, executor.table(table))
    if table and kinds != {"duckdb"} and (files or not isinstance(data, str | os.PathLike)):
        raise OptionError(f"The table {table!r} was asked for, but the data is not a database file or URL.")
    if not isinstance(data, str | os.PathLike):
        return _from_object(executor, data)
    name = os.fspath(data)
    if not files:
        raise DataError(f"There is no data at {redacted(name)!r}. Check the path; a folder needs Parquet or CSV files.")
    if not isinstance(executor, DuckDBExecutor):
        raise OptionError(f"{executor.engine} cannot read {name!r}. Load it there, and use --visits-table.")
    if len(kinds) > 1 or (len(files) > 1 and not kinds <= {"parquet", "text"}):
        raise DataError(f"{name!r} has files of these kinds: {listing(sorted(kinds))}. Narrow it with a glob.")
    if len(files) > 1:
        executor.journal.note(f"{name} is read as one table of {len(files):,} files.")
    match kinds.pop():
        case "parquet":
            return _from_parquet(executor, name, files)
        case "duckdb":
            return _from_database_file(executor, files[0], table, writable)
        case "workbook":
            return open_workbook(executor, files[0], sheet, options, known_column)
        case "statistical":
            return statistical_files.open_statistical(executor, files[0], options)
    return open_text(executor, name, files, options, known_column)


def _kind(file: Path) -> str:
    if not file.is_file():
        raise DataError(f"{file} is a pipe or a device, which cannot be read twice. Save the data to a file.")
    try:
        with file.open("rb") as stream:
            head = stream.read(16)
    except OSError as fault:
        raise DataError(f"Cannot read {file}: {fault.strerror}. Check its permissions.") from None
    suffix = file.suffix.lower()
    if head[8:12] == b"DUCK" or suffix in (".duckdb", ".ddb"):
        return "duckdb"
    if head.startswith(b"PAR1") or suffix in (".parquet", ".pq"):
        return "parquet"
    if suffix in WORKBOOKS:
        return "workbook"
    return "statistical" if suffix in statistical_files.READERS else "text"


def _from_table(name: str, table: Table) -> Source:
    columns = list(table.columns)
    return Source(name, columns, lambda used: table.select(**{f"s{i}": table[columns[i]] for i in used}))


def _from_parquet(executor: DuckDBExecutor, name: str, files: list[Path]) -> Source:
    # Only folders below DATA can be partitions; otherwise a parent named status=old would replace a column.
    root = os.path.commonpath([file.resolve().parent for file in files])
    root = str(Path(name).resolve()) if os.path.isdir(name) else root
    hive = all("=" in str(file.resolve().parent)[len(root) :] for file in files)
    paths = ", ".join(literal(glob.escape(str(file))) for file in files)
    sql = f"FROM read_parquet([{paths}], union_by_name = true, hive_partitioning = {hive})"
    return _from_table(name, executor.view(f"Read {name}", sql))


def _from_database_file(executor: DuckDBExecutor, file: Path, table: str | None, writable: bool | None) -> Source:
    alias = executor.attach(file, writable=bool(writable))
    if writable is not None:
        executor.catalog = alias
    found = executor.find_table(quote([alias, *["main", *name_parts(table)][-2:]])) if table else None
    if table is None or found is None:
        tables = listing(executor.backend.list_tables(database=(alias, "main"))) or "none"
        problem = f"has no table {table!r}" if table else "is a database"
        flag = "--visits-table" if writable is None else "--table"
        raise DataError(f"{file.name} {problem}. Name one with {flag}; its tables are: {tables}.")
    return _from_table(table, found)


def _from_object(executor: Executor, data: Any) -> Source:
    if isinstance(data, Table):
        if backend_of(data) not in (None, executor.backend):
            raise OptionError("The subjects and the visits must come from the same Ibis connection.")
        return _from_table("the table", data)
    column: Callable[[int], Any]
    if isinstance(data, pd.DataFrame):
        frame = data.reset_index() if set(data.index.names) - {None, *data.columns} else data
        names, column = list(frame.columns), lambda i: _pandas_column(frame.iloc[:, i])
    elif type(data).__module__.startswith("polars") and hasattr(data, "lazy"):
        names = data.lazy().collect_schema().names()
        column = lambda i: data.lazy().select(names[i]).collect().to_arrow().column(0)  # noqa: E731
    elif hasattr(data, "__arrow_c_stream__"):
        arrow = pa.table(data)
        names, column = arrow.column_names, arrow.column
    else:
        raise OptionError(
            f"Cannot read a {type(data).__name__}. Pass a path, a database URL, an Ibis table, or a "
            "pandas, Polars or Arrow frame."
        )

    def load(used: Sequence[int]) -> Table:
        return executor.upload("Read the data frame", {f"s{i}": _plain(column(i)) for i in used})

    return Source("the data frame", [str(name) for name in names], load)


def _pandas_column(series: pd.Series) -> pa.Array:
    try:
        return pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        raise DataError(f"Column {series.name!r} mixes types of value. Convert it to numbers or text.") from None


def _plain(column: pa.Array) -> pa.Array:
    """Arrow types that every engine takes."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        values = kind.value_type
        return _plain(column.cast(pa.large_string() if pa.types.is_string_view(values) else values))
    if pa.types.is_string_view(kind):
        return column.cast(pa.large_string())
    return column.cast(pa.float64()) if pa.types.is_null(kind) or pa.types.is_float16(kind) else column
