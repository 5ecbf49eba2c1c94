"""PostgreSQL. A role that can read the source and create temporary tables is enough."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import ibis
import ibis.expr.operations as ops
import psycopg
import pyarrow as pa
from ibis import Schema, Table, Value
from ibis.backends.sql.datatypes import PostgresType
from ibis.common.exceptions import IbisError
from ibis.expr.datatypes import DataType, Decimal, Unknown
from psycopg.pq import TransactionStatus

from dr_engine.conventions.credentials import redacted, scrubbed, why_not_connected
from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import DataError, DrEngineError, ResourceError
from dr_engine.conventions.journal import Journal
from dr_engine.sql.execution.builtins import retyped
from dr_engine.sql.execution.streaming import StreamingExecutor
from dr_engine.sql.execution.table_names import name_parts, quote
from dr_engine.sql.execution.transactional_outputs import PostgresOutputs

_PLAIN_TEXT = ("text", "character varying")
# TRUNCATE, and a table swapped in, do not respect snapshots: one taken before them would see no rows.
_REPLACED_SINCE = """SELECT FROM pg_locks LEFT JOIN pg_class c ON c.oid = relation
WHERE pid = pg_backend_pid() AND locktype = 'relation'
AND (c.oid IS NULL OR relfilenode NOT IN (0, pg_relation_filenode(c.oid)))"""


@ibis.udf.scalar.builtin
def convert_to(text: str, encoding: str) -> bytes:
    """PostgreSQL's own function; bytes sort the same under every collation."""
    raise NotImplementedError


class PostgresExecutor(StreamingExecutor):
    engine = "PostgreSQL"

    def __init__(self, source: Any, options: DataOptions, journal: Journal) -> None:
        self._url = source if isinstance(source, str) else ""
        super().__init__(_connect(self._url) if self._url else source, journal, options.threads)
        self._con = self.backend.con
        self._reading: ExitStack | None = None
        in_transaction = self._con.info.transaction_status == TransactionStatus.INTRANS
        self.outputs = PostgresOutputs(self, sees_the_past=in_transaction and self._keeps_its_snapshot())

    def _keeps_its_snapshot(self) -> bool:
        ((isolation,),) = self.records("Find the isolation level", "SHOW transaction_isolation")
        return isolation in ("repeatable read", "serializable")

    def begin_reading(self) -> None:
        """Not for the whole run: a long transaction holds up vacuum, and keeps every scratch table's lock."""
        with self.running("Begin one snapshot", ""):
            self._reading = ExitStack()
            self._reading.enter_context(self.transaction("REPEATABLE READ"))
            # A caller's own transaction may be weaker.
            if not self._keeps_its_snapshot():
                self.end_reading()

    def end_reading(self) -> None:
        reading, self._reading = self._reading, None
        if reading:
            with self.running("End the snapshot", ""):
                reading.close()

    @property
    def reads_one_state(self) -> bool:
        return self._reading is not None

    def as_source(self, table: Table) -> Table:
        if self._reading:
            self._type_of(table.select(locked=ibis.literal(1)))
            if self.records("Look for a replaced table", _REPLACED_SINCE):
                self.end_reading()
        return table

    def source_column(self, table: Table, name: str) -> Value:
        """Ibis takes an ENUM for text, which no function on text does, and does not know a DOMAIN's own type."""
        column = table[name]
        if not (column.type().is_string() or column.type().is_unknown()):
            return column
        number, type_name = self._type_of(table.select(name))
        base = _ibis_type(type_name)
        if type_name in _PLAIN_TEXT or not (base.is_unknown() or base.is_string() or self._labels(number)):
            return column.cast(base)
        return retyped("text", column, "string")

    def categories(self, table: Table, column: str) -> Sequence[str]:
        kind = table[column].type()
        return self._labels(self._type_of(table.select(column))[0]) if kind.is_string() or kind.is_unknown() else ()

    def _type_of(self, query: Table) -> tuple[int, str]:
        """The first column's type, by number and by name. The server describes a DOMAIN by the type beneath it."""
        sql, name = self.compile(query), f"{self.prefix}described"
        with self.running("Find the column types", sql), self.transaction():
            # To prepare a query locks its tables, but needs no privilege on the columns that will not be used.
            self.execute(f"PREPARE {name} AS {sql}")
            number = self._con.pgconn.describe_prepared(name.encode()).ftype(0)
            self.execute(f"DEALLOCATE {name}")
            return number, self._records("SELECT format_type(%s::oid, NULL)", [str(number)])[0][0]

    def _labels(self, number: int) -> list[str]:
        sql = "SELECT enumlabel::text FROM pg_enum WHERE enumtypid = %s::oid ORDER BY enumsortorder"
        return [label for (label,) in self.records("Look for an ENUM", sql, str(number))]

    def qualify(self, name: str) -> list[str]:
        """Schema and table, for reading and writing alike. A part is tried as typed, and then in lower case."""
        *namespace, table = name_parts(name)
        step = f"Look up {name!r}"
        ((database, current),) = self.records(step, "SELECT current_database()::text, current_schema()::text")
        if len(namespace) == 2 and database not in (namespace[0], namespace[0].lower()):
            raise DataError(f"{name!r} is not in the database {database!r}, and PostgreSQL cannot reach another.")
        schemas = [[namespace[-1]], [namespace[-1].lower()]] if namespace else [[]]
        lookup = (
            "SELECT nspname::text, relname::text FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace "
            "WHERE pg_class.oid = to_regclass(%s)"
        )
        for spelling in dict.fromkeys(quote([*schema, each]) for schema in schemas for each in (table, table.lower())):
            for row in self.records(step, lookup, spelling):
                return list(row)
        if not namespace:
            return [current, table] if current else [table]
        # A new table keeps its capitals, unless the schema's show that the name is meant as unquoted SQL.
        is_exact = self.records(step, "SELECT FROM pg_namespace WHERE nspname = %s", namespace[-1])
        return [namespace[-1], table] if is_exact else [namespace[-1].lower(), table.lower()]

    def bytewise(self, column: Value) -> Value:
        return convert_to(column, "UTF8") if column.type().is_string() else column

    def batches(self, step: str, query: Table) -> Iterator[pa.RecordBatch]:
        sql = self.compile(query)
        with self.running(step, sql), self.transaction(), self._con.cursor(f"{self.prefix}rows") as cursor:
            cursor.row_factory = psycopg.rows.tuple_row
            cursor.execute(sql, binary=True)
            while rows := cursor.fetchmany(2**16):
                yield from _arrow(rows, query.schema()).to_batches()

    @contextmanager
    def transaction(self, isolation: str | None = None) -> Iterator[None]:
        # Inside a caller's transaction this is a savepoint, so our failure does not abort their work.
        is_outermost = self._con.info.transaction_status == TransactionStatus.IDLE
        with self._con.transaction():
            try:
                if isolation and is_outermost:
                    self._con.execute(f"SET TRANSACTION ISOLATION LEVEL {isolation}")
                yield
            except BaseException:
                self._cancel()
                raise

    def _cancel(self) -> None:
        """psycopg cancels on KeyboardInterrupt alone. After any other signal the query would run on, with its locks."""
        if self._con.info.transaction_status == TransactionStatus.ACTIVE:
            with suppress(psycopg.Error):
                self._con.cancel_safe(timeout=10)
                while (result := self._con.pgconn.get_result()) is not None:
                    if result.status == psycopg.pq.ExecStatus.COPY_IN:
                        self._con.pgconn.put_copy_end(b"interrupted")

    def execute(self, sql: str) -> None:
        with self.transaction():
            self._con.execute(sql, prepare=False)

    def _records(self, sql: str, parameters: Sequence[str]) -> list[tuple[Any, ...]]:
        with self.transaction(), self._con.cursor(row_factory=psycopg.rows.tuple_row) as cursor:
            return list(cursor.execute(sql, parameters or None, prepare=False).fetchall())

    def _read(self, sql: str, schema: Schema) -> pa.Table:
        with self.transaction(), self._con.cursor(row_factory=psycopg.rows.tuple_row) as cursor:
            return _arrow(cursor.execute(sql, prepare=False, binary=True).fetchall(), schema)

    def _create(self, name: str, sql: str, schema: Schema) -> None:
        super()._create(name, sql, schema)
        if "subject" in schema:
            self.execute(f"CREATE INDEX ON {name} (subject)")  # blocks are read by ranges of it
        self.execute(f"ANALYZE {name}")  # autovacuum never sees temporary tables

    def _load(self, name: str, data: pa.Table, *, replace: bool) -> None:
        types = Schema.from_pyarrow(data.schema).items()
        columns = ", ".join(f"{quote([column])} {PostgresType.to_string(kind)}" for column, kind in types)
        self.execute(f"TRUNCATE {name}" if replace else f"CREATE TEMPORARY TABLE {name} ({columns})")
        self._append(name, data)
        self.execute(f"ANALYZE {name}")

    def _append(self, name: str, data: pa.Table) -> None:
        with self.transaction(), self._con.cursor() as cursor, cursor.copy(f"COPY {name} FROM STDIN") as copy:
            for batch in data.to_batches(2**16):
                for row in zip(*(column.to_pylist() for column in batch.columns), strict=True):
                    copy.write_row(row)

    def _find(self, table: str, namespace: tuple[str, ...]) -> Table | None:
        """Not Ibis's own, which fails on a column of a type such as interval(3), whether or not it is used."""
        sql = (
            "SELECT attname::text, format_type(atttypid, atttypmod), typtype = 'b' "
            "FROM pg_attribute JOIN pg_type t ON t.oid = atttypid "
            "WHERE attrelid = to_regclass(%s) AND attnum > 0 AND NOT attisdropped ORDER BY attnum"
        )
        columns = self._records(sql, [quote([*namespace, table])]) if namespace else []
        if not columns:
            return None
        schema = ibis.schema({name: _ibis_type(kind) if is_base else Unknown() for name, kind, is_base in columns})
        return ops.DatabaseTable(table, schema, self.backend, ops.Namespace(database=namespace[0])).to_expr()

    def _explain(self, fault: Exception) -> DrEngineError | None:
        if not isinstance(fault, psycopg.Error):
            return None
        message = scrubbed(str(fault), self._url).strip().split("\n")[0].rstrip(".")
        if self._con.closed or self._con.broken:
            return ResourceError(f"The connection to PostgreSQL was lost ({message}). Reconnect and rerun.")
        if isinstance(fault, psycopg.errors.ReadOnlySqlTransaction):
            return ResourceError(
                f"PostgreSQL is read-only here, as a replica is ({message}), so it can hold neither scratch nor output "
                "tables. To copy the columns in use to this machine, give --copy-locally."
            )
        if isinstance(fault, psycopg.errors.InsufficientPrivilege):
            return ResourceError(
                f"PostgreSQL refused: {message}. The role needs SELECT on the source, and TEMPORARY on the database "
                "unless you give --copy-locally. An output table needs CREATE on the schema or, if it exists, INSERT "
                "and DELETE; only its owner can add a column."
            )
        kind = ResourceError if isinstance(fault, psycopg.OperationalError) else DataError
        return kind(f"PostgreSQL could not run a query: {from_data(message)}.")

    def _release(self) -> None:
        if self._url:
            self._con.close()


def _ibis_type(name: str) -> DataType:
    if name.startswith("interval") and not name.endswith("[]"):
        return ibis.dtype("interval('s')")
    try:
        kind = PostgresType.from_string(name)
    except (ValueError, TypeError, IbisError):
        return Decimal() if name.startswith("numeric") else Unknown()
    return Unknown() if kind.is_geospatial() else kind


def _connect(url: str) -> Any:
    try:
        connection = psycopg.connect("postgresql://" + url.partition("://")[2], autocommit=True)
        connection.execute("SET jit = off")  # compiling our wide expressions costs more than it saves
        with suppress(psycopg.Error):  # from version 14, and not on Windows: a killed client's query ends too
            connection.execute("SET client_connection_check_interval = '1s'")
        return ibis.postgres.from_connection(connection)
    except (psycopg.Error, UnicodeError) as fault:
        raise ResourceError(
            f"Cannot connect to {redacted(url)}: {why_not_connected(str(fault), url)}. "
            "Check the address and the credentials, and that the server is up."
        ) from None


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
