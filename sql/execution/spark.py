"""Spark, in this process or through Spark Connect. No step passes the cohort through one task."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import accumulate
from typing import Any

import ibis
import ibis.expr.operations as ops
import numpy as np
import pyarrow as pa
from ibis import Schema, Table, Value
from ibis.backends.pyspark import Backend
from ibis.backends.pyspark.datatypes import PySparkType

from dr_engine.conventions.credentials import scrubbed
from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import DataError, DrEngineError, OptionError, ResourceError
from dr_engine.conventions.journal import Journal
from dr_engine.sql.execution.blocks import Blocks, Kernel, subject_ranges
from dr_engine.sql.execution.builtins import number_from
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.execution.source_changes import data_changed
from dr_engine.sql.execution.spark_blocks import SparkBlocks
from dr_engine.sql.execution.spark_clusters import cluster_of
from dr_engine.sql.execution.spark_outputs import SparkOutputs
from dr_engine.sql.execution.table_names import quote

# Spark's row id is the partition's number, and then 33 bits that count the rows within it.
_ROW_ID, _ROW_BITS = "monotonically_increasing_id()", 33
_BATCH_BITS = 19


class SparkExecutor(Executor):
    engine = "Spark"

    def __init__(self, source: Any, options: DataOptions, journal: Journal) -> None:
        """`source` is a URL, an Ibis connection or a session."""
        self._url = source if isinstance(source, str) else ""
        self._cluster = cluster_of(source._session if isinstance(source, Backend) else source)
        self.session = self._cluster.session
        super().__init__(source if isinstance(source, Backend) else _backend(self.session), journal, options.threads)
        self.outputs = SparkOutputs(self, self._cluster)

    @contextmanager
    def running(self, name: str, sql: str) -> Iterator[None]:
        with super().running(name, sql), self._cluster.cancelling():
            yield

    def blocks(
        self, tables: Mapping[str, Table], bootstrap_strata: Sequence[int], size: int, prepare: Kernel | None = None
    ) -> Blocks:
        return SparkBlocks(self, self._cluster, tables, list(subject_ranges(bootstrap_strata, size)), prepare)

    def store(self, step: str, query: Table) -> Table:
        """A stored order helps the other engines to find a block. Here it would only cost a shuffle."""
        return super().store(step, query.op().parent.to_expr() if isinstance(query.op(), ops.Sort) else query)

    def batches(self, step: str, query: Table) -> Iterator[pa.RecordBatch]:
        name, sql = self.scratch_name(), self.compile(query)
        with self.running(step, sql):
            rows = self.session.sql(sql).selectExpr("*", f"shiftright({_ROW_ID}, {_BATCH_BITS}) AS batch_")
            rows = self._cluster.checkpoint(name, rows)
            for batch in sorted(self._cluster.collect(rows.select("batch_").distinct())["batch_"].to_pylist()):
                collected = self._cluster.collect(rows.where(f"batch_ = {batch}").drop("batch_"))
                yield from collected.cast(query.schema().to_pyarrow(), safe=False).to_batches()

    def as_table(self, frame: Any) -> Table:
        """A caller's frame."""
        if frame.sparkSession is not self.session:
            raise OptionError("The subjects and the visits must come from the same Spark session.")
        return self._view("Read the frame", "", lambda: frame)

    def as_source(self, table: Table) -> Table:
        if self.is_stored(table):
            return table
        sql = self.compile(table)
        return self._view("Read the source", sql, lambda: self.session.sql(sql))

    def _view(self, step: str, sql: str, frame_of: Callable[[], Any]) -> Table:
        name = self.scratch_name()
        with self.running(f"{step} (as {name})", sql):
            frame = _with_whole_intervals(frame_of())
            # To drop a view of the very frame would remove that from the caller's cache.
            frame.where("true").createOrReplaceTempView(name)
            return self.handle(name, _schema(frame))

    def numbered(self, table: Table, name: str, order: Sequence[str] = (), *, dense: bool = False) -> Table:
        """A window over all rows is one task. So they are sorted into ranges, and each range's count is added on."""
        if dense:
            return table.join(self.numbered(table.select(*order).distinct(), name, order), list(order))
        placed, view, sql = self.scratch_name(), self.scratch_name(), self.compile(table)
        with self.running(f"Number the rows{' by ' * bool(order)}{', '.join(order)} (as {view})", sql):
            rows = self.session.sql(sql)
            if order:  # the row id spreads ties over several ranges
                rows = rows.selectExpr("*", f"{_ROW_ID} AS tie_").orderBy(*order, "tie_").drop("tie_")
            rows = self._cluster.checkpoint(placed, rows.selectExpr("*", f"{_ROW_ID} AS place_"))
            part = f"CAST(shiftright(place_, {_ROW_BITS}) AS INT)"
            sizes = self._cluster.collect(rows.selectExpr(f"{part} AS part").groupBy("part").count()).to_pydict()
            counts = dict(zip(sizes["part"], sizes["count"], strict=True))
            firsts = accumulate((counts.get(each, 0) for each in range(max(counts, default=0))), initial=0)
            number = f"(place_ & {2**_ROW_BITS - 1}) + array({', '.join(f'{first}L' for first in firsts)})[{part}]"
            kept = [key for key in table.columns if key != name]
            rows.selectExpr(*(quote([key], "`") for key in kept), f"{number} AS {name}").createOrReplaceTempView(view)
        return self.handle(view, ibis.schema({key: table[key].type() for key in kept} | {name: "int64"}))

    def quantiles(self, step: str, rows: Table, shares: Sequence[float]) -> dict[int, list[float]]:
        """Spark's own exact quantile gathers a group's values in one task."""
        rows = self.numbered(rows.filter(rows.value.notnull()), "place", ["group", "value"])
        ends = self.fetch(step, rows.group_by("group").aggregate(first=rows.place.min(), last=rows.place.max()))
        within = {int(group): (first, np.multiply(shares, last - first)) for group, first, last in ends.to_numpy()}
        places = {int(first + to(each)) for first, at in within.values() for each in at for to in (np.floor, np.ceil)}
        if not places:
            return {}
        values = self.fetch(step, rows.filter(rows.place.isin(sorted(places)))).set_index("place").value

        def between(first: int, at: float) -> float:
            low, high = values[first + int(np.floor(at))], values[first + int(np.ceil(at))]
            return float(low if low == high else low + (high - low) * (at % 1))

        return {group: [between(first, each) for each in at] for group, (first, at) in within.items()}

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

    def _read(self, sql: str, schema: Schema) -> pa.Table:
        return self._cluster.collect(self.session.sql(sql)).cast(schema.to_pyarrow(), safe=False)

    def _create(self, name: str, sql: str, schema: Schema) -> None:
        self._cluster.checkpoint(name, self.session.sql(sql))

    def _load(self, name: str, data: pa.Table, *, replace: bool) -> None:
        self.session.createDataFrame(data).createOrReplaceTempView(name)

    def _drop(self, name: str) -> None:
        self._cluster.drop(name)

    def _find(self, table: str, namespace: tuple[str, ...]) -> Table | None:
        name, (catalog, database) = quote([*namespace, table], "`"), (None, None, *namespace)[-2:]
        if not self.session.catalog.tableExists(name):
            return None
        place = ops.Namespace(catalog=catalog, database=database)
        return ops.DatabaseTable(table, _schema(self.session.table(name)), self.backend, place).to_expr()

    def _explain(self, fault: Exception) -> DrEngineError | None:
        if self._cluster.is_lost(fault):
            return ResourceError("The connection to Spark was lost. Start a new session and run again.")
        if type(fault).__module__.partition(".")[0] not in ("pyspark", "py4j", "grpc"):
            return None
        text = scrubbed(str(fault), self._url)
        if "No module named 'dr_engine" in text:
            return ResourceError(
                "Spark's executors cannot import dr_engine. Install it on every worker, or give --copy-locally."
            )
        if "FILE_NOT_EXIST" in text:
            return data_changed("a table's file is gone; if it went earlier, your session needs REFRESH TABLE")
        lines = [line for line in text.strip().split("\n") if not line.startswith((" ", "\t"))]
        return DataError(f"Spark could not run a query: {from_data(' '.join(lines[:3])[:500])}")

    def _release(self) -> None:
        self._cluster.close()


def _backend(session: Any) -> Any:
    """Ibis's own `connect` would change the session's time zone."""
    if ibis.options.pyspark is None:
        Backend.register_options()
    backend = Backend()
    backend._session, backend._mode = session, "batch"
    return backend


def _with_whole_intervals(frame: Any) -> Any:
    """Spark will not say how many seconds an INTERVAL DAY TO MINUTE has."""
    whole = {"DayTimeIntervalType": "interval day to second", "YearMonthIntervalType": "interval year to month"}
    kinds = {each.name: whole.get(type(each.dataType).__name__) for each in frame.schema}
    casts = {name: frame[quote([name], "`")].cast(kind) for name, kind in kinds.items() if kind}
    return frame.withColumns(casts) if casts else frame


def _schema(frame: Any) -> Schema:
    """Ibis takes Spark's instants for plain timestamps, and cannot open a table that has most kinds of interval."""
    special_types = {
        "TimestampType": "timestamp('UTC')",
        "DayTimeIntervalType": "interval('s')",
        "YearMonthIntervalType": "interval('M')",
    }
    return ibis.schema(
        {
            each.name: special_types.get(type(each.dataType).__name__) or PySparkType.to_ibis(each.dataType)
            for each in frame.schema
        }
    )
