"""Writing permanent tables in one transaction: DuckDB and PostgreSQL."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress

from dr_engine.conventions.errors import DataError
from dr_engine.sql.execution.outputs import ONE_WRITER, Output, Outputs
from dr_engine.sql.execution.streaming import StreamingExecutor
from dr_engine.sql.execution.table_names import name_parts, quote


class _RehearsedError(Exception):
    """Raised to roll a rehearsal back."""


class TransactionalOutputs(Outputs):
    def __init__(self, executor: StreamingExecutor) -> None:
        self._executor = executor

    def rehearse(self, name: str, columns: Sequence[str] | None, *, append: bool) -> None:
        target = quote(self._executor.qualify(name))
        if columns is None:
            # DuckDB cannot roll back part of a caller's transaction.
            statements = [f"CREATE TABLE {target} (probe INTEGER)", f"DROP TABLE {target}"]
        else:
            names, nulls = ", ".join(quote([each]) for each in columns), ", ".join(["NULL"] * len(columns))
            statements = [f"INSERT INTO {target} ({names}) SELECT {nulls} WHERE false"]
            statements += [] if append else [f"DELETE FROM {target} WHERE false"]
        with suppress(_RehearsedError), self.locked([name]):
            # Another job may have created it meanwhile; that is looked at again before writing.
            if columns or self._executor.find_table(name) is None:
                self._run(f"Check that {name!r} can be written", statements)
            raise _RehearsedError

    @contextmanager
    def locked(self, names: Sequence[str]) -> Iterator[None]:
        with self._executor.running("Lock the output tables", ""), self._exclusive_transaction(names):
            yield

    @contextmanager
    def _exclusive_transaction(self, names: Sequence[str]) -> Iterator[None]:
        with ONE_WRITER, self._executor.transaction():
            yield

    def write(self, outputs: Mapping[str, Output], *, append: bool) -> None:
        for name, output in outputs.items():
            target, sql = quote(self._executor.qualify(name)), self._executor.compile(output.rows)
            if output.existing is None:
                self._run(f"Write {name!r}", [f"CREATE TABLE {target} AS {sql}"])
                continue
            if not append:
                self._run(f"Empty {name!r}", [*self._alterations(target, output), f"DELETE FROM {target}"])
                if self._keeps_rows(target):
                    raise DataError(
                        f"A row policy, rule or trigger keeps old rows in {name!r}, so nothing was written. Let this "
                        "role delete them."
                    )
            columns = ", ".join(quote([output.name_of(column)]) for column in output.rows.columns)
            self._run(f"Write {name!r}", [f"INSERT INTO {target} ({columns}) {sql}"])

    def _keeps_rows(self, target: str) -> bool:
        return False

    def _alterations(self, target: str, output: Output) -> list[str]:
        """The weights have a column for each covariate, and the type of the source's id."""
        mapper = self._executor.backend.compiler.type_mapper
        kinds = {name: mapper.to_string(kind) for name, kind in output.rows.schema().items()}
        changes = [f"ADD COLUMN {quote([name])} {kinds[name]}" for name in output.new_columns]
        changes += [
            f"ALTER {quote([output.name_of(name)])} TYPE {kinds[name]} USING NULL" for name in output.unfit_columns
        ]
        return [f"ALTER TABLE {target} {change}" for change in changes]

    def _run(self, step: str, statements: Sequence[str]) -> None:
        with self._executor.running(step, ";\n".join(statements)):
            for statement in statements:
                self._executor.execute(statement)


class DuckDBOutputs(TransactionalOutputs):
    """No other process can have the file open, so the process's own lock is enough."""

    file_name: str | None = None  # as a catalogue, of the file that we opened

    def rehearse(self, name: str, columns: Sequence[str] | None, *, append: bool) -> None:
        parts = name_parts(name)
        if self.file_name and len(parts) == 3 and parts[0].lower() != self.file_name.lower():
            raise DataError(f"{name!r} is not in the database {self.file_name!r}. Leave out its first part.")
        super().rehearse(name, columns, append=append)

    def identity(self, name: str) -> tuple[str, ...]:
        parts = [part.lower() for part in self._executor.qualify(name)]
        sql = (
            "SELECT lower(current_database()), lower(current_schema()), list(lower(database_name)) "
            "FROM duckdb_databases()"
        )
        ((catalog, schema, catalogs),) = self._executor.records("Find the current schema", sql)
        if len(parts) == 2 and parts[0] in catalogs:
            return parts[0], "main", parts[1]
        return *[catalog, schema][: 3 - len(parts)], *parts

    def required_columns(self, name: str) -> list[str]:
        sql = f"""SELECT column_name FROM (DESCRIBE {quote(self._executor.qualify(name))})
            WHERE "null" = 'NO' AND "default" IS NULL"""
        return [column for (column,) in self._executor.records("Find the required columns", sql)]


class PostgresOutputs(TransactionalOutputs):
    def __init__(self, executor: StreamingExecutor, *, sees_the_past: bool) -> None:
        """`sees_the_past`: we are in a caller's transaction, which keeps one snapshot."""
        super().__init__(executor)
        self._sees_the_past = sees_the_past

    def identity(self, name: str) -> tuple[str, ...]:
        """PostgreSQL cuts a name to 63 bytes."""
        return tuple(part.encode()[:63].decode(errors="ignore") for part in self._executor.qualify(name))

    def rehearse(self, name: str, columns: Sequence[str] | None, *, append: bool) -> None:
        if columns and not append and self._sees_the_past:
            self._executor.journal.warn(
                f"Your transaction cannot see, and so does not replace, any rows that others have written to {name!r} "
                "since it began. Use READ COMMITTED if jobs can overlap."
            )
        super().rehearse(name, columns, append=append)

    def required_columns(self, name: str) -> list[str]:
        sql = (
            "SELECT attname::text FROM pg_attribute WHERE attrelid = to_regclass(%s) AND attnum > 0 "
            "AND attnotnull AND NOT atthasdef AND attidentity = ''"
        )
        rows = self._executor.records("Find the required columns", sql, quote(self._executor.qualify(name)))
        return [column for (column,) in rows]

    def _keeps_rows(self, target: str) -> bool:
        """As far as the role can see."""
        step = "Check that the table is empty"
        ((can_read,),) = self._executor.records(step, "SELECT has_any_column_privilege(%s, 'SELECT')", target)
        return can_read and bool(self._executor.records(step, f"SELECT FROM {target} LIMIT 1"))

    @contextmanager
    def _exclusive_transaction(self, names: Sequence[str]) -> Iterator[None]:
        """An advisory lock, unlike LOCK TABLE, needs no privilege and covers a table that does not exist yet."""
        # Under a stricter isolation, DELETE would not see the rows of the job that we waited for.
        with self._executor.transaction("READ COMMITTED"):
            for name in sorted(quote(self.identity(name)) for name in names):
                lock = "SELECT pg_advisory_xact_lock(hashtext('dr-engine'), hashtext(%s))"
                self._executor.records("Wait for other jobs", lock, name)
            yield
