"""Spark. Kernels run on the executors; the driver receives one partial sum per partition."""

import pickle
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial, reduce
from itertools import groupby
from typing import Any
from urllib.parse import parse_qsl

import ibis
import ibis.expr.operations as ops
import pyarrow as pa
import pyarrow.compute as pc
from ibis import Schema, Table, Value
from ibis.backends.pyspark.datatypes import PySparkType
from py4j.protocol import Py4JError, Py4JNetworkError
from pyspark import SparkConf, SparkContext
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession, functions
from pyspark.sql.pandas.types import from_arrow_schema

from dr_engine.conventions.credentials import redacted, scrubbed
from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.errors import DataError, DrEngineError, ResourceError
from dr_engine.conventions.journal import Journal
from dr_engine.sql.execution.blocks import Block, Blocks, Kernel, add, as_columns, subject_ranges
from dr_engine.sql.execution.builtins import number_from
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.execution.table_names import quote


class SparkExecutor(Executor):
    engine = "Spark"

    def __init__(self, source: Any, options: DataOptions, journal: Journal) -> None:
        self._url = source if isinstance(source, str) else ""
        source = ibis.pyspark.connect(_session(self._url)) if self._url else source
        super().__init__(source, journal, options.threads)
        self.session = source._session
        self.persisted: list[Any] = []

    def blocks(
        self, tables: Mapping[str, Table], pools: Sequence[int], size: int, prepare: Kernel | None = None
    ) -> Blocks:
        return _SparkBlocks(self, tables, list(subject_ranges(pools, size)), prepare)

    def as_source(self, table: Table) -> Table:
        name = self.scratch_name()
        with self.running(f"Read the source (as {name})", self.compile(table)):
            frame = self.session.sql(self.compile(table))
            frame.createOrReplaceTempView(name)
        return self.handle(name, _schema(frame))

    def epoch_seconds(self, column: Value) -> Value:
        if column.type().is_timestamp() and column.type().timezone:
            return number_from("unix_micros", column) / 1e6
        seconds = number_from("unix_date", column.cast("date")) * 86_400.0
        return seconds + self._time_of_day(column) if column.type().is_timestamp() else seconds

    def interval_seconds(self, column: Value) -> Value:
        if column.type().unit.short == "M":
            years, months = (number_from("date_part", column, field) for field in ("YEAR", "MONTH"))
            return (years * 12.0 + months) * 2_629_800.0
        return number_from("date_part", column, "DAY") * 86_400.0 + self._time_of_day(column)

    def _time_of_day(self, column: Value) -> Value:
        hours, minutes, seconds = (number_from("date_part", column, field) for field in ("HOUR", "MINUTE", "SECOND"))
        return hours * 3600.0 + minutes * 60.0 + seconds

    def check_creatable(self, name: str) -> None:
        schema = quote(self.qualify(name)[:-1], "`")
        with self.running(f"Check that {name!r} can be created", ""):
            if schema and not self.session.catalog.databaseExists(schema):
                raise DataError(f"There is no schema {schema} to hold {name!r}. Create it first.")

    def publish(self, tables: Mapping[str, Table], *, append: bool) -> None:
        # Spark has no transactions: every table is first written whole under another name, then swapped in.
        staged = {name: self._beside(name, f"new{index}") for index, name in enumerate(tables)}
        with self.running("Write the output tables", ""):
            try:
                for name, rows in tables.items():
                    self.session.sql(self.compile(rows)).write.saveAsTable(staged[name])
                for name, new in staged.items():
                    self._swap_in(name, new, append=append)
            finally:
                for new in staged.values():
                    self.session.sql(f"DROP TABLE IF EXISTS {new}")

    def _beside(self, name: str, suffix: str) -> str:
        return quote([*self.qualify(name)[:-1], self._prefix + suffix], "`")

    def _swap_in(self, name: str, new: str, *, append: bool) -> None:
        target, old = quote(self.qualify(name), "`"), self._beside(name, "old")
        if not self.session.catalog.tableExists(target):
            self.session.sql(f"ALTER TABLE {new} RENAME TO {target}")
        elif append:
            self.session.sql(f"INSERT INTO {target} BY NAME SELECT * FROM {new}")
        else:
            self.session.sql(f"ALTER TABLE {target} RENAME TO {old}")
            try:
                self.session.sql(f"ALTER TABLE {new} RENAME TO {target}")
            except BaseException:
                self.session.sql(f"ALTER TABLE {old} RENAME TO {target}")
                raise
            self.session.sql(f"DROP TABLE {old}")

    def checkpoint(self, frame: Any) -> Any:
        """Compute a frame now and forget its plan, which would otherwise grow with every step."""
        stored = frame.localCheckpoint()
        self.persisted.append(stored._jdf.logicalPlan().rdd())
        return stored

    def _read(self, sql: str, schema: Schema) -> pa.Table:
        return self.session.sql(sql).toArrow().cast(schema.to_pyarrow(), safe=False)

    def _create(self, name: str, sql: str, schema: Schema) -> None:
        self.checkpoint(self.session.sql(sql)).createOrReplaceTempView(name)

    def _load(self, name: str, data: pa.Table, *, replace: bool) -> None:
        self.session.createDataFrame(data).createOrReplaceTempView(name)

    def _drop(self, name: str) -> None:
        self.session.catalog.dropTempView(name)

    def _find(self, table: str, namespace: tuple[str, ...]) -> Table | None:
        name, (catalog, database) = quote([*namespace, table], "`"), (None, None, *namespace)[-2:]
        if not self.session.catalog.tableExists(name):
            return None
        place = ops.Namespace(catalog=catalog, database=database)
        return ops.DatabaseTable(table, _schema(self.session.table(name)), self.backend, place).to_expr()

    def _explain(self, fault: Exception) -> DrEngineError | None:
        stopped = self.session.sparkContext._jsc is None
        if stopped or isinstance(fault, Py4JNetworkError | ConnectionError):
            return ResourceError("The connection to Spark was lost. Start a new session and run again.")
        if not isinstance(fault, PySparkException | Py4JError):
            return None
        text = scrubbed(str(fault), self._url)
        if "No module named 'dr_engine" in text:
            return ResourceError("Spark's executors cannot import dr_engine. Install it on every worker.")
        lines = [line for line in text.strip().split("\n") if not line.startswith((" ", "\t"))]
        return DataError(f"Spark could not run a query: {' '.join(lines[:3])[:500]}")

    def _release(self) -> None:
        with suppress(Exception):
            for stored in self.persisted:
                stored.unpersist(False)


def _schema(frame: Any) -> Schema:
    """Ibis takes Spark's instants for plain timestamps, and cannot open a table that has most kinds of interval."""
    own = {
        "TimestampType": "timestamp('UTC')",
        "DayTimeIntervalType": "interval('s')",
        "YearMonthIntervalType": "interval('M')",
    }
    return ibis.schema(
        {
            each.name: own.get(type(each.dataType).__name__) or PySparkType.to_ibis(each.dataType)
            for each in frame.schema
        }
    )


def _session(url: str) -> Any:
    """spark://host:port names a master; pyspark:// takes Spark's defaults. Settings follow a `?`.

    The session is a new one on the process's Spark context, so a caller's own keeps its settings. The context is
    left running, for other jobs in this process.
    """
    address, _, query = url.partition("?")
    settings = SparkConf().setAppName("dr-engine").setAll(parse_qsl(query))
    if address.startswith("spark://"):
        settings.setMaster(address)
    try:
        SparkContext.getOrCreate(settings)
        session = SparkSession.builder.getOrCreate().newSession()
        for name, value in parse_qsl(query):
            if session.conf.isModifiable(name):
                session.conf.set(name, value)
        return session
    except (PySparkException, Py4JError, OSError) as fault:
        reason = " ".join(scrubbed(str(fault), url).split("\n")[:2])
        raise ResourceError(
            f"Cannot start Spark at {redacted(url)}: {reason}. Check the master's address, and Java."
        ) from None


class _SparkBlocks(Blocks):
    def __init__(
        self,
        executor: SparkExecutor,
        tables: Mapping[str, Table],
        ranges: list[tuple[int, int]],
        prepare: Kernel | None,
    ) -> None:
        self._executor = executor
        names = {name: list(table.columns) for name, table in tables.items()}
        self._blocks = partial(_blocks_of, names=names, ranges=dict(ranges), prepare=prepare)
        queries = {name: executor.compile(table) for name, table in tables.items()}
        with executor.running("Lay out blocks of subjects", ";\n".join(queries.values())):
            session = executor.session
            parts = [session.sql(sql).withColumn("part_", functions.lit(name)) for name, sql in queries.items()]
            rows = reduce(lambda left, right: left.unionByName(right, allowMissingColumns=True), parts)
            bounds = functions.broadcast(session.createDataFrame(ranges, "first_ long, end_ long"))
            rows = rows.join(bounds, (rows.subject >= bounds.first_) & (rows.subject < bounds.end_))
            partitions = 2 * session.sparkContext.defaultParallelism
            self._rows = executor.checkpoint(rows.repartition(partitions, "first_").sortWithinPartitions("first_"))

    def reduce(self, step: str, kernel: Kernel) -> Any:
        blocks = self._blocks

        def partition_sum(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            total = reduce(add, map(kernel, blocks(batches)), None)
            yield pa.record_batch({"total": [pickle.dumps(total)]})

        with self._executor.running(f"{step} (on the executors)", ""):
            totals = self._rows.mapInArrow(partition_sum, "total binary").toArrow()["total"]
        return reduce(add, map(pickle.loads, totals.to_pylist()), None)

    def map(self, step: str, kernel: Kernel, schema: Schema) -> Table:
        blocks, target, name = self._blocks, schema.to_pyarrow(), self._executor.scratch_name()

        def partition_rows(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for block in blocks(batches):
                yield pa.record_batch(kernel(block), schema=target)

        with self._executor.running(f"{step} (on the executors, stored as {name})", ""):
            rows = self._rows.mapInArrow(partition_rows, from_arrow_schema(target))
            self._executor.checkpoint(rows).createOrReplaceTempView(name)
        return self._executor.handle(name, schema)


def _blocks_of(
    batches: Iterable[pa.RecordBatch], names: dict[str, list[str]], ranges: dict[int, int], prepare: Kernel | None
) -> Iterator[Any]:
    """Regroup a partition's batches, sorted by block, into prepared blocks."""
    pieces = (
        (first, batch.filter(pc.equal(batch["first_"], first)))
        for batch in batches
        for first in pc.unique(batch["first_"]).to_pylist()
    )
    for first, group in groupby(pieces, key=lambda piece: piece[0]):
        rows = pa.Table.from_batches([batch for _, batch in group])
        tables = {
            name: as_columns(rows.filter(pc.equal(rows["part_"], name)).select(columns))
            for name, columns in names.items()
        }
        block = Block(first, ranges[first] - first, tables)
        yield prepare(block) if prepare else block
