"""Running on DuckDB."""

import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import duckdb
import ibis
import ibis.expr.operations as ops
import pandas as pd
import pyarrow as pa
from ibis import Schema, Table, Value
from ibis.common.exceptions import TableNotFound

from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import DataError, DrEngineError, ResourceError
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.private_folders import PrivateFolder
from dr_engine.sql.execution.blocks import subject_ranges
from dr_engine.sql.execution.builtins import aggregate_named, nfc_normalize, number_from, product
from dr_engine.sql.execution.executor import Extent
from dr_engine.sql.execution.servers import Server
from dr_engine.sql.execution.source_changes import WatchedFiles
from dr_engine.sql.execution.streaming import StreamingExecutor
from dr_engine.sql.execution.table_names import literal, name_parts, quote
from dr_engine.sql.execution.transactional_outputs import DuckDBOutputs

# DuckDB scratch tables that are too large for memory, each in a database file of its own.
#
# DuckDB writes a temporary table to its spill files again after every scan. A table in a file is written once.

# Measured values hardly shrink, and to try these on them takes longer than to write them whole.
_SLOW_COMPRESSION = "alp,alprd,fsst,zstd"


class TableFiles:
    """Only for our own connection: this changes a setting, and a transaction can write to just one file."""

    def __init__(self, execute: Callable[[str], None], folder: Path) -> None:
        self._execute, self._folder = execute, folder.resolve()
        self._files: dict[str, Path] = {}
        self.usable = "?" not in str(self._folder)  # DuckDB would take the rest for a URL's query, and misplace its log

    def __contains__(self, name: str) -> bool:
        return name in self._files

    def create(self, name: str, sql: str) -> str:
        """Queries read the table as `name`. Returns the name by which to add rows."""
        file, table = self._folder / f"{name}.duckdb", f"{name}_file.main.stored"
        self._execute(f"SET disabled_compression_methods = '{_SLOW_COMPRESSION}'")
        self._execute(f"ATTACH {literal(str(file))} AS {name}_file (TYPE duckdb)")
        self._files[name] = file
        self._execute(f"CREATE TABLE {table} AS {sql}")
        self._execute(f"CREATE TEMPORARY VIEW {name} AS FROM {table}")
        return table

    def drop(self, name: str) -> None:
        self._execute(f"DROP VIEW IF EXISTS {name}")
        with suppress(duckdb.IOException):  # it is detached even if a full disk refuses its last write
            self._execute(f"DETACH {name}_file")
        self._files.pop(name).unlink()


# DuckDB: our own in-memory database, or a caller's connection.

_MOST_SCANS, _FEW_THREADS = 3, 4
_ROW_GROUP = 122_880  # rows
_MOST_OVERLAP = 5  # threads take turns at the source, so the ranges of ordered rows overlap a little too


def _between(sql: str, first: int, end: int) -> str:
    return f"FROM ({sql}) WHERE subject >= {first} AND subject < {end}"


class DuckDBExecutor(StreamingExecutor):
    engine = "DuckDB"
    outputs: DuckDBOutputs
    folder: Path
    sort_rows = 2_000_000  # the most for one query: a window that spills is slow, and overshoots the memory limit
    few_subjects = 50_000  # their rows are sorted in no time
    many_subjects = 2_000_000  # their measurements seldom fit in memory

    def __init__(self, backend: Any | None, options: DataOptions, journal: Journal) -> None:
        self._owned = backend is None
        try:
            self._scratch_folder = PrivateFolder(Path(options.temp_dir or tempfile.gettempdir()), "dr-engine-")
        except OSError as fault:
            raise ResourceError(
                f"Cannot make scratch files in {options.temp_dir or tempfile.gettempdir()!r}: "
                f"{fault.strerror}. Give --temp-dir a folder that exists and is writable."
            ) from None
        self.folder = self._scratch_folder.path
        if backend is None:
            # Registry machines have no internet, so no extension may be fetched.
            backend = ibis.duckdb.connect(autoinstall_known_extensions=False, temp_directory=str(self.folder / "spill"))
            backend.con.execute("SET enable_progress_bar = false")
        super().__init__(backend, journal, options.threads)
        self._con = backend.con
        self._views: set[str] = set()
        self._attached: dict[Path, str] = {}
        self._previous: dict[str, Any] = {}
        self._file_views: set[str] = set()
        self._table_files = TableFiles(self.execute, self.folder)
        self.catalog: str | None = None
        self.files = WatchedFiles()
        self.servers: dict[str | int, Server] = {}
        self.outputs = DuckDBOutputs(self)
        for name, value in (("memory_limit", options.memory_limit), ("threads", options.threads)):
            if value and (self._owned or name == "threads"):
                self._previous[name] = self._con.execute(f"SELECT current_setting('{name}')").fetchone()[0]
                self._con.execute(f"SET {name} = {literal(str(value))}")
            elif value:
                # DuckDB reports this setting rounded, so it could not be put back exactly.
                journal.warn("--memory-limit is not applied to your own connection; set it there.")

    def view(self, step: str, sql: str) -> Table:
        """A scratch view over files that DuckDB reads in place."""
        name = self.scratch_name()
        self._views.add(name)
        self._file_views.add(name)
        with self.running(f"{step} (as {name})", sql), self.files.unchanged():
            self._con.execute(f"CREATE TEMPORARY VIEW {name} AS {sql}")
            return self.handle(name, self.backend.get_schema(name, catalog="temp", database="main"))

    @contextmanager
    def running(self, name: str, sql: str) -> Iterator[None]:
        """Only a step that reads the files minds if they change, so a long bootstrap of a stored cohort does not."""
        reads_files = not self._file_views.isdisjoint(re.findall(f"{self.prefix}[0-9]+", sql))
        with self.files.unchanged() if reads_files else nullcontext(), super().running(name, sql):
            yield

    def store_by_subject(self, step: str, query: Table, extent: Extent) -> Table:
        if extent.rows <= self.sort_rows:
            return super().store_by_subject(step, query, extent)
        name, sql = self.scratch_name(), self.compile(query)
        with self.running(f"{step} (stored as {name}, in ranges of subjects)", sql):
            self._create(name, f"FROM ({sql}) LIMIT 0", query.schema())
            for part in self._in_ranges(step, sql, extent):
                self.execute(f"INSERT INTO {name} {part} ORDER BY subject")
        return self.handle(name, query.schema())

    def store_in_runs(self, step: str, query: Table, bootstrap_strata: Sequence[int]) -> Table:
        """Extracts mostly come in order of id. A scan for each stratum then costs less than a sort, and no room."""
        sql = self.compile(query)
        parts = [_between(sql, first, end) for first, end in subject_ranges(bootstrap_strata, sum(bootstrap_strata))]
        if sum(bootstrap_strata) < self.few_subjects or len(parts) > _MOST_SCANS or not self._starts_in_order(parts[0]):
            return super().store_in_runs(step, query, bootstrap_strata)
        name = target = self.scratch_name()
        with self.running(f"{step} (stored as {name}, a stratum of subjects at a time)", sql):
            if self._owned and self._table_files.usable and sum(bootstrap_strata) >= self.many_subjects:
                target = self._table_files.create(name, f"FROM ({sql}) LIMIT 0")
            else:
                self._create(name, f"FROM ({sql}) LIMIT 0", query.schema())
            for part in parts:
                self.execute(f"INSERT INTO {target} {part}")
        table = self.handle(name, query.schema())
        if self._overlap(target) < _MOST_OVERLAP * sum(bootstrap_strata):
            return table
        ordered = super().store_in_runs(step, table, bootstrap_strata)
        self.drop(table)
        return ordered

    def _starts_in_order(self, sql: str) -> bool:
        """The window keeps the scan on one thread. A bare LIMIT would mix rows from far apart in the source."""
        steps = f"SELECT subject - lag(subject) OVER () AS step FROM ({sql} LIMIT {self.few_subjects // 10})"
        look = f"SELECT sum(abs(step)) < count(*) / 2 FROM ({steps})"
        return bool(self.records("Look at the order of the rows", look)[0][0])

    def _overlap(self, name: str) -> float:
        """The sum of the ranges of subjects in a table's row groups. DuckDB skips a group by its range."""
        spans = f"SELECT max(subject) - min(subject) AS span FROM {name} GROUP BY rowid // {_ROW_GROUP}"
        return float(self.records("Check that order", f"SELECT coalesce(sum(span), 'inf') FROM ({spans})")[0][0])

    def fetch_by_subject(
        self, step: str, rows: Table, summary: Callable[[Table], Table], extent: Extent
    ) -> pd.DataFrame:
        if extent.rows <= self.sort_rows:
            return super().fetch_by_subject(step, rows, summary, extent)
        name = self.scratch_name()
        query = summary(self.handle(name, rows.schema()))
        inner, outer = self.compile(rows), self.compile(query)
        with self.running(f"{step} (in ranges of subjects)", f"WITH {name} AS ({inner}) FROM ({outer})"):
            parts = self._in_ranges(step, inner, extent)
            by_range = [self._read(f"WITH {name} AS ({part}) FROM ({outer})", query.schema()) for part in parts]
        return pa.concat_tables(by_range).to_pandas()

    def _in_ranges(self, step: str, sql: str, extent: Extent) -> Iterator[str]:
        """DuckDB moves the condition down to the stored tables, where it skips all but that range."""
        ranges = list(subject_ranges([extent.subjects], max(1, extent.subjects * self.sort_rows // extent.rows)))
        for done, (first, end) in enumerate(ranges):
            self.journal.progress(step, done, len(ranges))
            yield _between(sql, first, end)

    def product_over(self, factor: Value, window: Any) -> Value:
        return product(factor).over(window)

    def last_known(self, rows: Table, keys: Sequence[str]) -> Table:
        """One sort serves every column. Ibis cannot say IGNORE NULLS, so `compile` puts it in the place of a mark."""
        so_far = ibis.cumulative_window(group_by=rows.subject, order_by=rows.at)
        return rows.mutate(**{key: aggregate_named(f"{self.prefix}last", rows[key]).over(so_far) for key in keys})

    def compile(self, query: Table) -> str:
        mark = rf'(?i){self.prefix}last\(("\w+"\."\w+")\)'
        return re.sub(mark, r"LAST_VALUE(\1 IGNORE NULLS)", super().compile(query))

    def ascends(self, step: str, column: Value) -> bool:
        """The scan holds nothing, and stops at the first value that is out of order. But it has only one thread."""
        if self.threads > _FEW_THREADS and column.type().is_integer():  # which many threads can group sooner
            return False
        values = self.compile(column.name("value").as_table())
        pairs = f"SELECT value, lag(value) OVER () AS before FROM ({values})"
        others = f"SELECT value IS NULL FROM ({pairs}) WHERE (value > before) IS NOT TRUE LIMIT 2"
        return self.records(step, others) == [(False,)]  # the first row has none before it

    def is_live(self, table: Table) -> bool:
        """A file that we opened is locked against writers, but its views may read anything."""
        source = table.op()
        if not isinstance(source, ops.DatabaseTable) or source.namespace.catalog not in self._attached.values():
            return True
        sql = "FROM duckdb_views() WHERE database_name = ? AND lower(view_name) = lower(?)"
        return bool(self.records("Look for a view", sql, source.namespace.catalog, source.name))

    def end_reading(self) -> None:
        for server in self.servers.values():
            server.end_reading()

    @property
    def reads_one_state(self) -> bool:
        return [server.reads_one_state for server in self.servers.values()] == [True]

    def epoch_seconds(self, column: Value) -> Value:
        endless = ibis.ifelse(column.cast("string") == "infinity", ibis.literal(1e12).cast("float64"), None)
        return number_from("epoch", column).coalesce(endless)

    def categories(self, table: Table, column: str) -> Sequence[str]:
        if not table[column].type().is_string():
            return ()
        with self.running("Look for an ENUM", ""):
            kind = self._con.sql(self.compile(table.select(column))).types[0]
        return kind.children[0][1] if kind.id == "enum" else ()

    def composed(self, table: Table) -> Table:
        texts = {key: nfc_normalize(table[key]) for key, kind in table.schema().items() if kind.is_string()}
        return table.mutate(**texts) if texts else table

    def attach(self, file: Path, *, writable: bool) -> str:
        """Open a database file, read-only unless results are to be written to it."""
        file = file.resolve()
        if file not in self._attached:
            alias = f"{self.prefix}db{len(self._attached)}"
            with self.running(f"Open {file.name}", ""):
                mode = "" if writable else ", READ_ONLY"
                self._con.execute(f"ATTACH {literal(str(file))} AS {alias} (TYPE duckdb{mode})")
            self._attached[file] = alias
        return self._attached[file]

    def qualify(self, name: str) -> list[str]:
        parts = name_parts(name)
        if self.catalog is None or parts[0] in self._attached.values():
            return parts
        return [self.catalog, *["main", *parts][-2:]]

    def batches(self, step: str, query: Table) -> Iterator[pa.RecordBatch]:
        sql = self.compile(query)
        with self.running(step, sql):
            yield from self._con.sql(sql).to_arrow_reader(2**17)

    def execute(self, sql: str) -> None:
        self._con.execute(sql)

    def _records(self, sql: str, parameters: Sequence[str]) -> list[tuple[Any, ...]]:
        return list(self._con.execute(sql, parameters).fetchall())

    def _read(self, sql: str, schema: Schema) -> pa.Table:
        return self._con.sql(sql).to_arrow_table().cast(schema.to_pyarrow(), safe=False)

    def _load(self, name: str, data: pa.Table, *, replace: bool) -> None:
        self._con.register(name, data)
        self._views.add(name)

    def _append(self, name: str, data: pa.Table) -> None:
        rows = f"{name}_rows"
        self._con.register(rows, data)
        try:
            if name in self._views:
                self._drop(name)
                self._con.execute(f"CREATE TEMPORARY TABLE {name} AS FROM {rows} LIMIT 0")
            self._con.execute(f"INSERT INTO {name} FROM {rows}")
        finally:
            self._con.unregister(rows)

    def _drop(self, name: str) -> None:
        if name in self._views:
            self._views.remove(name)
            self._con.unregister(name)
            self._con.execute(f"DROP VIEW IF EXISTS {name}")
        elif name in self._table_files:
            self._table_files.drop(name)
        else:
            super()._drop(name)

    @contextmanager
    def transaction(self, isolation: str | None = None) -> Iterator[None]:
        # Two statements share a transaction id only inside a transaction that the caller opened.
        if len({self._con.execute("SELECT txid_current()").fetchone() for _ in range(2)}) == 1:
            try:
                yield
            except DrEngineError as fault:
                advice = "DuckDB has no savepoints, so roll back your transaction; to commit it could lose its work."
                raise type(fault)(f"{fault} {advice}") from None
            return
        self._con.begin()
        try:
            yield
        except BaseException:
            self._con.rollback()
            raise
        self._con.commit()

    def _find(self, table: str, namespace: tuple[str, ...]) -> Table | None:
        try:
            self._con.execute(f"DESCRIBE {quote([*namespace, table])}")
            return self.backend.table(table, database=namespace or None)
        except (duckdb.CatalogException, TableNotFound):
            return None

    def _explain(self, fault: Exception) -> DrEngineError | None:
        message = str(fault).strip().split("\n")[0]
        if isinstance(fault, duckdb.InterruptException) or message == "Query interrupted":
            raise KeyboardInterrupt from None
        if not isinstance(fault, duckdb.Error):
            return None
        if any(sign in message for sign in ("No space left", "File too large", "offload", "quota")):
            return ResourceError(f"The disk is full ({message}). Free space, or give another --temp-dir.")
        if isinstance(fault, duckdb.OutOfMemoryException):
            return ResourceError("DuckDB ran out of memory. Raise --memory-limit, or lower --threads.")
        if "lock" in message.split() or "file handle conflict" in message or "already open" in message:
            return ResourceError(
                "The DuckDB file is locked by another connection. Close that one, or pass its Ibis table."
            )
        if isinstance(fault, duckdb.ConnectionException):
            return ResourceError(f"The DuckDB connection is closed ({message}). Reconnect and run again.")
        if isinstance(fault, duckdb.ConstraintException | duckdb.DependencyException | duckdb.CatalogException):
            return DataError(f"DuckDB refused: {from_data(message.rstrip('.'))}. Change that table, or name another.")
        return DataError(
            f"DuckDB could not read or write the data: {from_data(message)}. If a file is truncated or damaged, "
            "export or copy it again."
        )

    def _release(self) -> None:
        for server in self.servers.values():
            with suppress(Exception):
                server.close()
        with suppress(duckdb.Error):
            if self._owned:
                self.backend.disconnect()
            else:
                for alias in self._attached.values():
                    self._con.execute(f"DETACH {alias}")
                for name, value in self._previous.items():
                    self._con.execute(f"SET {name} = {literal(str(value))}")
        self._scratch_folder.remove()
