"""Opening the data, in one state that no later change affects."""

import os
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ibis import Table

from dr_engine.conventions.credentials import is_url, redacted
from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.errors import DataError, OptionError, listing
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.option_fields import flag_name
from dr_engine.sql.execution.connect import backend_of, is_spark_frame
from dr_engine.sql.execution.duckdb import DuckDBExecutor
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.execution.source_changes import data_changed, differing_rows
from dr_engine.sql.sources.databases import open_duckdb_file, open_sqlite_file, open_table
from dr_engine.sql.sources.files import folders, lakes
from dr_engine.sql.sources.files.archives import names_a_frame, unpacked
from dr_engine.sql.sources.files.delimited_text import open_text
from dr_engine.sql.sources.files.feather import open_feather
from dr_engine.sql.sources.files.formats import STATISTICAL, format_of, unreadable
from dr_engine.sql.sources.files.parquet import open_parquet
from dr_engine.sql.sources.files.r_data import open_r_data
from dr_engine.sql.sources.files.statistical import open_statistical
from dr_engine.sql.sources.files.workbooks import open_workbook
from dr_engine.sql.sources.frames import open_frame
from dr_engine.sql.sources.long_visits import with_a_column_per_name
from dr_engine.sql.sources.missing_codes import with_missing_codes
from dr_engine.sql.sources.row_counts import RowCounts, with_rows_counted
from dr_engine.sql.sources.source import Source

# One state of a live table. Every later query reads a copy of the columns in use, made by a single statement.


def with_snapshots(executor: Executor, subjects: Source, visits: Source | None = None) -> tuple[Source, Source | None]:
    """Two copies belong together if one transaction made them, or if the first is still true after the second."""
    copies: list[tuple[Sequence[int], Table]] = []

    def load_subjects(used: Sequence[int]) -> Table:
        copies.append((used, _copy(executor, subjects, used)))
        return copies[-1][1]

    def load_visits(used: Sequence[int]) -> Table:
        assert visits
        copy = _copy(executor, visits, used)
        if "steady" not in (subjects.kept, visits.kept) and not executor.reads_one_state:
            columns, earlier = copies[0]
            now = subjects.load(columns)
            if (
                now.schema() != earlier.schema()
                or executor.row("Check that the subjects are unchanged", differing_rows(earlier, now))["rows"]
            ):
                raise data_changed(f"{subjects.name} had other rows once the visits were read")
        return copy

    return replace(subjects, load=load_subjects), visits and replace(visits, load=load_visits)


def _copy(executor: Executor, source: Source, used: Sequence[int]) -> Table:
    rows = source.load(used)
    return executor.store(f"Snapshot of {source.name}", rows) if source.kept == "live" else rows


# What DATA can be, and how each kind is opened.


@dataclass(frozen=True)
class Sources:
    subjects: Source
    visits: Source | None = None

    def has_column(self, name: str) -> bool:
        return any(source and source.matches(name) for source in (self.subjects, self.visits))


@dataclass(frozen=True)
class _Place:
    """Where in DATA a table is. `flag` is the option behind `table`, and `known_column` one that a header must have."""

    table: str | None
    flag: str
    sheet: str | None
    known_column: str
    writable: bool = False


def open_sources(
    executor: Executor, data: Any, options: DataOptions, *, writable: bool = False, rows: RowCounts | None = None
) -> Sources:
    """Open DATA and its visits. `writable` lets results be written to a DuckDB file. Given `rows`, they are counted."""
    place = _Place(options.table, "--table", options.sheet, options.exit_columns[0], writable)
    if options.has_visits:
        executor.begin_reading()
    with executor.files.unchanged() if isinstance(executor, DuckDBExecutor) else nullcontext():
        sources = [with_rows_counted(executor, _open(executor, data, options, place), "data", rows)]
        if options.has_visits:
            sources.append(_open_visits(executor, data, options, rows))
    if options.copy_locally and all(source.kept != "copied" for source in sources):
        executor.journal.warn("--copy-locally is not used: the data is on this machine, and is read in place.")
    if all(source.delimiter is None for source in sources):
        shared = () if options.reads_another_file else ("decimal",)
        for name in filter(options.is_set, ("delimiter", *shared, "header_row")):
            executor.journal.warn(f"{flag_name(name)} is not used: it applies to text files and workbooks alone.")
    return Sources(*with_snapshots(executor, *with_missing_codes(sources, options.na_values)))


def open_source(executor: Executor, data: Any, options: DataOptions, known_column: str, *, writable: bool) -> Source:
    """One table by itself, read in place. Its header has the `known_column`."""
    place = _Place(options.table, "--table", options.sheet, known_column, writable)
    with executor.files.unchanged() if isinstance(executor, DuckDBExecutor) else nullcontext():
        return with_missing_codes([_open(executor, data, options, place)], options.na_values)[0]


def _open_visits(executor: Executor, data: Any, options: DataOptions, rows: RowCounts | None) -> Source:
    assert options.visit_time
    where = data if options.visits is None else options.visits
    if options.visits is None and options.visits_table and not files_of(data):
        if not (is_url(data) or backend_of(data)):
            raise OptionError("--visits-table needs the data, or --visits, to be a database.")
        visits = open_table(executor, data, options.visits_table, options)
    elif is_url(where) and not (options.copy_locally or (is_url(data) and where == data)):
        raise OptionError(
            "The visits must be in the data's own database. Name them with --visits-table, or give --copy-locally."
        )
    else:
        place = _Place(options.visits_table, "--visits-table", options.visits_sheet, options.visit_time)
        visits = _open(executor, where, options, place)
    visits = with_rows_counted(executor, visits, "visits", rows)
    if options.visit_name and options.visit_value:
        return with_a_column_per_name(executor, visits, options.visit_name, options.visit_value)
    return visits


def is_path(data: Any) -> bool:
    return isinstance(data, str | os.PathLike) and not is_url(data)


def files_of(data: Any, journal: Journal | None = None) -> list[Path]:
    """The files that DATA names, if it is a file, a folder or a glob."""
    if not is_path(data):
        return []
    name = os.path.expanduser(os.fspath(data))
    return folders.in_folder(Path(name), journal) if os.path.isdir(name) else folders.matching(name)


def _open(executor: Executor, data: Any, options: DataOptions, place: _Place) -> Source:
    if is_url(data):
        _refuse_unless(place, workbook=False, tables=True)
        if not place.table:
            raise OptionError(f"Name the table in {redacted(data)} with --table.")
        return open_table(executor, data, place.table, options)
    if isinstance(data, str | os.PathLike):
        return _from_files(executor, os.fspath(data), options, place)
    _refuse_unless(place, workbook=False, tables=False)
    if not (isinstance(data, Table) or is_spark_frame(data)):
        return open_frame(executor, data)
    return open_table(executor, data, None, options)


def _refuse_unless(place: _Place, *, workbook: bool, tables: bool) -> None:
    if place.sheet and not workbook:
        raise OptionError(f"The sheet {place.sheet!r} was asked for, but the data is not a workbook.")
    if place.table and not tables:
        raise OptionError(
            f"The table {place.table!r} was asked for with {place.flag}, but the data is not a database file or URL, "
            "a zip archive or an R workspace."
        )


def _from_files(executor: Executor, name: str, options: DataOptions, place: _Place) -> Source:
    path = Path(os.path.expanduser(name))
    if isinstance(executor, DuckDBExecutor) and lakes.can_open_delta(path):
        _refuse_unless(place, workbook=False, tables=False)
        return lakes.open_delta(executor, name, path)
    given = files_of(name, executor.journal)
    given = given if path.is_file() else lakes.current_files(given)
    if not given:
        raise DataError(
            f"There is no data at {redacted(name)!r}. Check the path; a folder needs Parquet or CSV files. In a TOML "
            "file, a path is relative to that file's folder."
        )
    if not isinstance(executor, DuckDBExecutor):
        raise OptionError(f"{executor.engine} cannot read {name!r}. Load it there, and use --visits-table.")
    executor.files.add(file for file in given if format_of(file) not in ("DuckDB", "SQLite"))  # these have locks
    zipped = any(format_of(file) == "zip" for file in given)
    files = [each for file in given for each in unpacked(executor, file, place.table, place.flag)]
    formats = {file: format_of(file).replace("gzip", "text") for file in files}
    for file in (file for file in files if formats[file] == "binary"):
        raise unreadable(file)
    kinds, table = set(formats.values()), None if zipped else place.table
    _refuse_unless(place, workbook=kinds == {"workbook"}, tables=zipped or kinds in ({"DuckDB"}, {"SQLite"}, {"R"}))
    if len(kinds) > 1 or (len(files) > 1 and not kinds <= set(folders.IN_PARTS)):
        raise DataError(
            f"{name!r} has {len(files):,} files, of these kinds: {listing(sorted(kinds))}. Only parts that are all "
            "Parquet, all Feather or all text are read as one table. Narrow it with a glob."
        )
    if len(files) > 1:
        executor.journal.note(f"{name} is read as one table of {len(files):,} files.")
    match kinds.pop():
        case "Parquet":
            return open_parquet(executor, name, files)
        case "Feather":
            return open_feather(executor, name, files)
        case "DuckDB":
            if files != given:  # results written to the scratch copy would be lost
                raise DataError(f"{name} is a compressed DuckDB database. Unpack it first.")
            return open_duckdb_file(executor, files[0], table, place.flag, writable=place.writable)
        case "SQLite":
            if zipped:  # --table cannot name both the member and its table
                raise DataError(f"{name} holds an SQLite database. Unpack it first.")
            return open_sqlite_file(executor, files[0], table, place.flag, options)
        case "workbook":
            return open_workbook(executor, files[0], place.sheet, options, place.known_column)
        case "R":
            if zipped and place.table:  # the one option names either the workspace or its frame
                table = place.table if names_a_frame(given[0], place.table) else None
            return open_r_data(executor, files[0], table, "" if place.table and not table else place.flag, options)
        case program if program in STATISTICAL:
            return open_statistical(executor, files[0], program, options)
    return open_text(executor, name, files, options, place.known_column)
