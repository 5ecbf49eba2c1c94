"""Writing permanent tables on Spark, which has neither locks nor transactions."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from pyspark.errors import PySparkException

from dr_engine.conventions.errors import DataError, ResourceError, listing
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.execution.outputs import Output, Outputs
from dr_engine.sql.execution.spark_clusters import Cluster
from dr_engine.sql.execution.table_names import quote

LOCK_SECONDS = 600
_OVERWRITE_MODE = "spark.sql.sources.partitionOverwriteMode"


class SparkOutputs(Outputs):
    def __init__(self, executor: Executor, cluster: Cluster) -> None:
        self._executor, self._cluster, self._session = executor, cluster, cluster.session

    def identity(self, name: str) -> tuple[str, ...]:
        parts, catalog = self._executor.qualify(name), self._session.catalog
        with self._executor.running("Find the current schema", ""):
            current = [catalog.currentCatalog(), catalog.currentDatabase()]
        return tuple(part.lower() for part in (*current[: 3 - len(parts)], *parts))

    def rehearse(self, name: str, columns: Sequence[str] | None, *, append: bool) -> None:
        target, catalog = self._quoted(name), self._session.catalog
        with self._executor.running(f"Check that {name!r} can be written", ""):
            schema = quote(self._executor.qualify(name)[:-1], "`")
            if schema and not catalog.databaseExists(schema):
                raise DataError(f"There is no schema {schema} to hold {name!r}. Create it first.")
            if columns and catalog.getTable(target).tableType in ("VIEW", "TEMPORARY"):
                raise DataError(f"{name!r} is a view, which cannot be written. Name a table.")
            with self.locked([name]):
                if not catalog.tableExists(target):
                    self._session.sql(f"CREATE TABLE {target} (probe INT) USING {self._format()}")
                    self._session.sql(f"DROP TABLE {target}")

    @contextmanager
    def locked(self, names: Sequence[str]) -> Iterator[None]:
        """Of two jobs that create one table, only one succeeds. So an empty table beside the output is its lock."""
        with self._executor.running("Lock the output tables", ""), ExitStack() as held:
            for name in sorted(names, key=self.identity):
                lock = self._quoted(name, "_dr_engine_lock")
                self._acquire(lock, name)
                held.callback(self._session.sql, f"DROP TABLE {lock}")
            yield

    def _acquire(self, lock: str, name: str) -> None:
        deadline = time.monotonic() + LOCK_SECONDS
        while True:
            try:
                self._session.sql(f"CREATE TABLE {lock} (held INT) USING {self._format()}")
                return
            except PySparkException as fault:
                if "ALREADY_EXISTS" not in str(fault):
                    raise
            if time.monotonic() > deadline:
                raise ResourceError(
                    f"Another job is writing {name!r}, or was killed while doing so. If none is running, "
                    f"run DROP TABLE {lock}"
                )
            self._executor.journal.progress(f"Wait for {lock}")
            time.sleep(1)

    def write(self, outputs: Mapping[str, Output], *, append: bool) -> None:
        for name, output in outputs.items():
            if output.unfit_columns and not append:
                raise DataError(
                    f"In {name!r}, the type of {listing(output.unfit_columns)} does not fit the new rows, and Spark "
                    "cannot change it. Choose another table."
                )
        # The rows are all computed before any table is touched.
        rows = {name: self._executor.store(f"Rows for {name!r}", output.rows) for name, output in outputs.items()}
        with self._executor.running("Write the output tables", ""), ExitStack() as undo:
            # An append cannot be taken back, so it comes last.
            for name in sorted(outputs, key=lambda name: outputs[name].existing is not None):
                target, frame = self._quoted(name), self._session.table(rows[name].op().name)
                if outputs[name].existing is None:
                    undo.enter_context(self._created(target, frame))
                elif append:
                    self._insert("INTO", target, rows[name].op().name)
                else:
                    undo.enter_context(self._backed_up(name))
                    for column in outputs[name].new_columns:
                        kind = frame.schema[column].dataType.simpleString()
                        self._session.sql(f"ALTER TABLE {target} ADD COLUMNS ({quote([column], '`')} {kind})")
                    self._insert("OVERWRITE", target, rows[name].op().name)

    @contextmanager
    def _created(self, target: str, frame: Any) -> Iterator[None]:
        self._cluster.awaited(lambda: frame.write.saveAsTable(target))
        try:
            yield
        except BaseException:
            self._session.sql(f"DROP TABLE {target}")
            raise

    @contextmanager
    def _backed_up(self, name: str) -> Iterator[None]:
        """Spark deletes a table's files before it writes the new ones. If even restoring fails, the copy stays."""
        target, backup = self._quoted(name), self._quoted(name, f"_{self._executor.prefix}old")
        self._session.catalog.refreshTable(target)
        self._cluster.awaited(lambda: self._session.table(target).write.saveAsTable(backup))
        try:
            yield
        except BaseException:
            try:
                self._insert("OVERWRITE", target, backup)
            except Exception:
                raise ResourceError(
                    f"Writing {name!r} failed, and its old rows could not be put back. They are in {backup}."
                ) from None
            self._session.sql(f"DROP TABLE {backup}")
            raise
        self._session.sql(f"DROP TABLE {backup}")

    def _insert(self, mode: str, target: str, source: str) -> None:
        statement = f"INSERT {mode} {target} BY NAME SELECT * FROM {source}"
        # A dynamic overwrite would keep the partitions that have no new row.
        is_dynamic = mode == "OVERWRITE" and self._session.conf.get(_OVERWRITE_MODE).lower() == "dynamic"
        with ExitStack() as settings:
            if is_dynamic:
                self._session.conf.set(_OVERWRITE_MODE, "static")
                settings.callback(self._session.conf.set, _OVERWRITE_MODE, "dynamic")
            self._cluster.awaited(lambda: self._session.sql(statement))

    def _format(self) -> str:
        return quote([self._session.conf.get("spark.sql.sources.default")], "`")

    def _quoted(self, name: str, suffix: str = "") -> str:
        *namespace, table = self._executor.qualify(name)
        return quote([*namespace, table + suffix], "`")
