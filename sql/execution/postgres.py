"""PostgreSQL. A role that can read the source and create temporary tables is enough."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any

import ibis
import psycopg
import pyarrow as pa
from ibis import Schema, Table, Value
from ibis.backends.sql.datatypes import PostgresType

from dr_engine.conventions.credentials import redacted, scrubbed
from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.errors import DataError, DrEngineError, ResourceError
from dr_engine.conventions.journal import Journal
from dr_engine.sql.execution.streaming import StreamingExecutor
from dr_engine.sql.execution.table_names import quote


@ibis.udf.scalar.builtin
def convert_to(text: str, encoding: str) -> bytes:
    """PostgreSQL's own function; bytes sort the same under every collation."""
    raise NotImplementedError


class PostgresExecutor(StreamingExecutor):
    engine = "PostgreSQL"

    def __init__(self, source: Any, options: DataOptions, journal: Journal) -> None:
        self._url = source if isinstance(source, str) else ""
        if self._url:
            try:
                connection = psycopg.connect("postgresql://" + self._url.partition("://")[2], autocommit=True)
                connection.execute("SET jit = off")  # compiling our wide expressions costs more than it saves
                source = ibis.postgres.from_connection(connection)
            except (psycopg.Error, UnicodeError) as fault:
                raise ResourceError(
                    f"Cannot connect to {redacted(self._url)}: {self._message(fault)}. "
                    "Check the address and the credentials, and that the server is up."
                ) from None
        super().__init__(source, journal, options.threads)
        self._con = source.con

    def bytewise(self, column: Value) -> Value:
        return convert_to(column, "UTF8") if column.type().is_string() else column

    def batches(self, step: str, query: Table) -> Iterator[pa.RecordBatch]:
        sql = self.compile(query)
        with self.running(step, sql), self._transaction(), self._con.cursor(f"{self._prefix}rows") as cursor:
            cursor.execute(sql)
            while rows := cursor.fetchmany(2**16):
                yield from _arrow(rows, query.schema()).to_batches()

    def _transaction(self) -> AbstractContextManager[Any]:
        # Inside a caller's transaction this is a savepoint, so our failure does not abort their work.
        return self._con.transaction()

    def _execute(self, sql: str) -> None:
        with self._transaction():
            self._con.execute(sql, prepare=False)

    def _read(self, sql: str, schema: Schema) -> pa.Table:
        with self._transaction(), self._con.cursor(row_factory=psycopg.rows.tuple_row) as cursor:
            return _arrow(cursor.execute(sql, prepare=False, binary=True).fetchall(), schema)

    def _create(self, name: str, sql: str, schema: Schema) -> None:
        super()._create(name, sql, schema)
        if "subject" in schema:
            self._execute(f"CREATE INDEX ON {name} (subject)")  # blocks are read by ranges of it
        self._execute(f"ANALYZE {name}")  # autovacuum never sees temporary tables

    def _load(self, name: str, data: pa.Table, *, replace: bool) -> None:
        types = Schema.from_pyarrow(data.schema).items()
        columns = ", ".join(f"{quote([column])} {PostgresType.to_string(kind)}" for column, kind in types)
        self._execute(f"TRUNCATE {name}" if replace else f"CREATE TEMPORARY TABLE {name} ({columns})")
        self._append(name, data)
        self._execute(f"ANALYZE {name}")

    def _append(self, name: str, data: pa.Table) -> None:
        with self._transaction(), self._con.cursor() as cursor, cursor.copy(f"COPY {name} FROM STDIN") as copy:
            for batch in data.to_batches(2**16):
                for row in zip(*(column.to_pylist() for column in batch.columns), strict=True):
                    copy.write_row(row)

    def _find(self, table: str, namespace: tuple[str, ...]) -> Table | None:
        # Follows the search path, and tries the name as typed before PostgreSQL's lower-case form.
        lookup = (
            "SELECT nspname::text, relname::text FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace "
            "WHERE pg_class.oid = coalesce(to_regclass(%s), to_regclass(%s))"
        )
        name = quote([*namespace, table])
        with self._transaction(), self._con.cursor(row_factory=psycopg.rows.tuple_row) as cursor:
            found = cursor.execute(lookup, (name, name.lower())).fetchone()
        return None if found is None else self.backend.table(found[1], database=(None, found[0]))

    def _message(self, fault: Exception) -> str:
        return scrubbed(str(fault), self._url).strip().split("\n")[0].rstrip(".")

    def _explain(self, fault: Exception) -> DrEngineError | None:
        if not isinstance(fault, psycopg.Error):
            return None
        message = self._message(fault)
        if self._con.closed or self._con.broken:
            return ResourceError(f"The connection to PostgreSQL was lost ({message}). Reconnect and rerun.")
        if isinstance(fault, psycopg.errors.InsufficientPrivilege | psycopg.errors.ReadOnlySqlTransaction):
            return ResourceError(
                f"PostgreSQL refused: {message}. The role needs SELECT on the source, TEMPORARY on the "
                "database, and CREATE on the schema of any --output-table."
            )
        kind = ResourceError if isinstance(fault, psycopg.OperationalError) else DataError
        return kind(f"PostgreSQL could not run a query: {message}.")

    def _release(self) -> None:
        if self._url:
            self._con.close()


def _arrow(rows: list[tuple[Any, ...]], schema: Schema) -> pa.Table:
    target = schema.to_pyarrow()
    if not rows:
        return target.empty_table()
    # PostgreSQL sums integers as NUMERIC, which arrives as Decimal.
    plain = [int if kind.is_integer() else float if kind.is_floating() else None for kind in schema.types]
    columns = [
        [None if value is None else convert(value) for value in column] if convert else list(column)
        for column, convert in zip(zip(*rows, strict=True), plain, strict=True)
    ]
    return pa.table(columns, schema=target)
