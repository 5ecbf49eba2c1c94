"""Blocks on Spark. Kernels run on the executors; the driver receives one partial sum per task."""

import pickle
from collections.abc import Iterable, Iterator, Mapping
from functools import partial, reduce
from itertools import groupby
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from ibis import Schema, Table
from pyspark.sql.pandas.types import from_arrow_schema

from dr_engine.sql.execution.blocks import Block, Blocks, Kernel, add, as_columns
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.execution.spark_clusters import Cluster


class SparkBlocks(Blocks):
    def __init__(
        self,
        executor: Executor,
        cluster: Cluster,
        tables: Mapping[str, Table],
        ranges: list[tuple[int, int]],
        prepare: Kernel | None,
    ) -> None:
        self._executor, self._cluster = executor, cluster
        names = {name: list(table.columns) for name, table in tables.items()}
        self._blocks = partial(_blocks_of, names=names, ranges=dict(ranges), prepare=prepare)
        queries = {name: executor.compile(table) for name, table in tables.items()}
        with executor.running("Lay out blocks of subjects", ";\n".join(queries.values())):
            session = cluster.session
            parts = [session.sql(sql).selectExpr("*", f"'{name}' AS part_") for name, sql in queries.items()]
            rows = reduce(lambda left, right: left.unionByName(right, allowMissingColumns=True), parts)
            firsts, ends = zip(*ranges, strict=True)
            bounds = session.createDataFrame(pa.table({"first_": firsts, "end_": ends})).hint("broadcast")
            rows = rows.join(bounds, (rows["subject"] >= bounds["first_"]) & (rows["subject"] < bounds["end_"]))
            # By range, since a hash could give one task all of a few blocks.
            rows = rows.repartitionByRange(min(len(ranges), cluster.tasks()), "first_").sortWithinPartitions("first_")
            self._rows = cluster.checkpoint(executor.scratch_name(), rows)

    def reduce(self, step: str, kernel: Kernel) -> Any:
        blocks = self._blocks

        def partition_sum(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            total = reduce(add, map(kernel, blocks(batches)), None)
            yield pa.record_batch({"total": [pickle.dumps(total)]})

        with self._executor.running(f"{step} (on the executors)", ""):
            totals = self._cluster.collect(self._rows.mapInArrow(partition_sum, "total binary"))["total"]
        return reduce(add, map(pickle.loads, totals.to_pylist()), None)

    def map(self, step: str, kernel: Kernel, schema: Schema) -> Table:
        blocks, target, name = self._blocks, schema.to_pyarrow(), self._executor.scratch_name()

        def partition_rows(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for block in blocks(batches):
                yield pa.record_batch(kernel(block), schema=target)

        with self._executor.running(f"{step} (on the executors, stored as {name})", ""):
            rows = self._rows.mapInArrow(partition_rows, from_arrow_schema(target))
            self._cluster.checkpoint(name, rows)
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
