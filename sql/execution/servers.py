"""Databases that are only read, for --copy-locally."""

import re
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, Protocol

import ibis
import pyarrow as pa
from ibis import Table

from dr_engine.conventions.credentials import redacted, scrubbed
from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import DataError, DrEngineError, ResourceError, listing
from dr_engine.sql.execution.table_names import name_parts, quote

_BATCH_ROWS = 2**17
MIXED = {b"dr-engine": b"mixed"}  # on an Arrow field of text, some of whose cells were numbers


class Server(Protocol):
    """The part of an executor that copying needs; see `Executor`."""

    engine: str

    @property
    def reads_one_state(self) -> bool: ...
    def table(self, name: str) -> Table: ...
    def as_source(self, table: Table) -> Table: ...
    def batches(self, step: str, query: Table) -> Iterator[pa.RecordBatch]: ...
    def begin_reading(self) -> None: ...
    def end_reading(self) -> None: ...
    def close(self) -> None: ...


class IbisServer:
    """Any Ibis backend, through its own Arrow batches."""

    reads_one_state = False

    def __init__(self, backend: Any, url: str = "") -> None:
        self.backend, self.engine, self._url = backend, backend.name, url

    @classmethod
    def at(cls, url: str) -> "IbisServer":
        try:
            return cls(ibis.connect(url), url)
        except Exception as fault:  # we cannot know what another driver quotes
            reason = str(fault).strip().split("\n")[0] if redacted(url) == url else type(fault).__name__
            raise ResourceError(
                f"Cannot connect to {redacted(url)} ({reason}). Check that Ibis's extra for it is installed, and that "
                "ibis.connect() opens this URL."
            ) from None

    def table(self, name: str) -> Table:
        *namespace, table = name_parts(name)
        place = {"database": tuple(namespace) if len(namespace) > 1 else namespace[0]} if namespace else {}
        with self._explained(f"open {name!r}"):
            return self.backend.table(table, **place)

    def as_source(self, table: Table) -> Table:
        return table

    def batches(self, step: str, query: Table) -> Iterator[pa.RecordBatch]:
        with self._explained("read the data"):
            yield from self.backend.to_pyarrow_batches(query, chunk_size=_BATCH_ROWS)

    def begin_reading(self) -> None:
        """Ibis has no transactions."""

    def end_reading(self) -> None:
        """Nor any to end."""

    def close(self) -> None:
        if self._url:
            self.backend.disconnect()

    @contextmanager
    def _explained(self, action: str) -> Iterator[None]:
        try:
            yield
        except (DrEngineError, MemoryError):
            raise
        except Exception as fault:
            reason = scrubbed(str(fault), self._url).strip().split("\n")[0].rstrip(".")
            raise DataError(
                f"{self.engine} could not {action} ({type(fault).__name__}: {from_data(reason)}). Check the table and "
                "the connection, or export the table as Parquet."
            ) from None


class SqliteServer(IbisServer):
    """A column's declared type binds nothing in SQLite, and Ibis trusts it. So the cells' own types are used."""

    def __init__(self, backend: Any, url: str = "") -> None:
        super().__init__(backend, url)
        self.engine, self._con = "SQLite", backend.con

    @classmethod
    def of_file(cls, file: Path) -> "SqliteServer":
        # SQLite takes no host in a URI, so a Windows share goes in the path.
        uri = re.sub("^file://(?!/)", "file:////", file.resolve().as_uri())
        try:
            connection = sqlite3.connect(f"{uri}?mode=ro", uri=True, timeout=60)
        except sqlite3.Error as fault:
            raise DataError(f"Cannot open the SQLite database {file}: {fault}. Check the path.") from None
        return cls(ibis.sqlite.from_connection(connection), file.as_posix())

    def table(self, name: str) -> Table:
        *namespace, table = name_parts(name)
        columns = [column for (column,) in self._rows("SELECT name FROM pragma_table_xinfo(?)", table)]
        if not columns or namespace not in ([], ["main"]):
            raise DataError(f"The SQLite database has no table {name!r}. Its tables are: {self.tables()}.")
        return ibis.table(dict.fromkeys(columns, "string"), table)

    def tables(self) -> str:
        rows = self._rows("SELECT name FROM sqlite_master WHERE type IN ('table', 'view') ORDER BY 1")
        return listing(name for (name,) in rows) or "none"

    def batches(self, step: str, query: Table) -> Iterator[pa.RecordBatch]:
        with self._explained("read the data"):
            self.backend._run_pre_execute_hooks(query)  # registers a caller's memtables and functions
            sql = self.backend.compile(query)
        with self._explained("read the data"), self._one_state(), closing(self._con.cursor()) as cursor:
            cursor.row_factory = None
            # An expression hides the declared type from any converters that the caller has registered.
            cells = ", ".join(f"+{quote([key])}" for key in query.columns)
            kinds = self._kinds(sql, query.columns)
            cursor.execute(f"SELECT {cells} FROM ({sql})")
            while rows := cursor.fetchmany(_BATCH_ROWS):
                arrays = list(map(_as_arrow, zip(*rows, strict=True), kinds))
                fields = [
                    pa.field(key, array.type, metadata=MIXED if cell_types > {"text"} else None)
                    for key, array, cell_types in zip(query.columns, arrays, kinds, strict=True)
                ]
                yield pa.record_batch(arrays, schema=pa.schema(fields))

    def _kinds(self, sql: str, keys: Sequence[str]) -> list[set[str]]:
        # The shell's .import stores a blank cell as ''.
        cell_types = ", ".join(f"group_concat(DISTINCT typeof(nullif({quote([key])}, '')))" for key in keys)
        (row,) = self._rows(f"SELECT {cell_types} FROM ({sql})")
        return [set((kinds or "null").split(",")) - {"null"} for kinds in row]

    @contextmanager
    def _one_state(self) -> Iterator[None]:
        self._con.execute("SAVEPOINT dr_engine")
        try:
            yield
        finally:
            self._con.execute("RELEASE dr_engine")

    def _rows(self, sql: str, *parameters: str) -> list[tuple[Any, ...]]:
        with self._explained("read the data"), closing(self._con.cursor()) as cursor:
            cursor.row_factory = None
            return list(cursor.execute(sql, parameters))


def _as_arrow(cells: Sequence[Any], kinds: set[str]) -> pa.Array:
    if "blob" in kinds:
        return pa.array([None if cell is None else b"" for cell in cells], pa.binary())  # to be refused by its type
    if "text" in kinds:
        return pa.array([None if cell is None else str(cell) for cell in cells], pa.string())
    if kinds == {"integer"}:
        return pa.array([None if cell == "" else cell for cell in cells], pa.int64())
    return pa.array([None if cell in ("", None) else float(cell) for cell in cells], pa.float64())
