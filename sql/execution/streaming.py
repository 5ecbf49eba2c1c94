"""Engines whose blocks stream to this process: DuckDB and PostgreSQL."""

from abc import abstractmethod
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import reduce
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from ibis import Schema, Table

from dr_engine.sql.execution.blocks import Block, Blocks, Columns, Kernel, add, as_columns, subject_ranges
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.execution.kept_blocks import KeptBlocks

_READ_BYTES = 16 * 2**20


class StreamingExecutor(Executor):
    folder: Path | None = None  # for scratch files, where the data may be put on this machine's disk

    def blocks(
        self, tables: Mapping[str, Table], bootstrap_strata: Sequence[int], size: int, prepare: Kernel | None = None
    ) -> Blocks:
        return _StreamedBlocks(self, tables, list(subject_ranges(bootstrap_strata, size)), prepare)

    def _create(self, name: str, sql: str, schema: Schema) -> None:
        self.execute(f"CREATE TEMPORARY TABLE {name} AS {sql}")

    def _drop(self, name: str) -> None:
        self.execute(f"DROP TABLE IF EXISTS {name}")

    def records(self, step: str, sql: str, *parameters: str) -> list[tuple[Any, ...]]:
        """The rows of a query about files or the catalogue."""
        with self.running(step, sql):
            return self._records(sql, parameters)

    @abstractmethod
    def execute(self, sql: str) -> None:
        """A statement, inside a step."""

    @abstractmethod
    def transaction(self, isolation: str | None = None) -> AbstractContextManager[Any]:
        """Inside another, it keeps that one's isolation."""

    @abstractmethod
    def _records(self, sql: str, parameters: Sequence[str]) -> list[tuple[Any, ...]]: ...

    @abstractmethod
    def _append(self, name: str, data: pa.Table) -> None: ...


class _StreamedBlocks(Blocks):
    def __init__(
        self,
        executor: StreamingExecutor,
        tables: Mapping[str, Table],
        ranges: list[tuple[int, int]],
        prepare: Kernel | None,
    ) -> None:
        self._executor, self._ranges = executor, ranges
        self._prepare = prepare or (lambda block: block)
        self._queries = {name: (executor.compile(table), table.schema()) for name, table in tables.items()}
        self._kept = KeptBlocks(len(ranges), executor.folder)
        self._bytes = 0

    def reduce(self, step: str, kernel: Kernel) -> Any:
        with self._running(step):
            return reduce(add, self._results(step, kernel), None)

    def map(self, step: str, kernel: Kernel, schema: Schema) -> Table:
        table = self._executor.upload(step, schema.to_pyarrow().empty_table())
        with self._running(step):
            for columns in self._results(step, kernel):
                self._executor._append(table.op().name, pa.table(columns, schema=schema.to_pyarrow()))
        return table

    def _running(self, step: str) -> AbstractContextManager[None]:
        sql = ";\n".join(sql for sql, _ in self._queries.values())
        return self._executor.running(f"{step} (in blocks of subjects)", sql)

    def _results(self, step: str, kernel: Kernel) -> Iterator[Any]:
        """Kernel results in block order, so that sums do not depend on the number of threads."""

        def work(first: int, block: Block | None) -> Any:
            with np.errstate(all="ignore"):  # a thread does not inherit this
                if block is None:
                    return kernel(self._kept.get(first))
                prepared = self._prepare(block)
                self._kept.put(first, prepared)
                return kernel(prepared)

        pool = ThreadPoolExecutor(self._executor.threads)
        pending: deque[Future[Any]] = deque()
        try:
            for done, (first, block) in enumerate(self._blocks()):
                pending.append(pool.submit(work, first, block))
                if len(pending) > self._executor.threads:
                    yield pending.popleft().result()
                    self._executor.journal.progress(step, done, len(self._ranges))
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _blocks(self) -> Iterator[tuple[int, Block | None]]:
        """Each block, or None if it is kept. Small blocks are read several to a query."""
        position, together = 0, 1
        while position < len(self._ranges):
            if self._ranges[position][0] in self._kept:
                yield self._ranges[position][0], None
                position += 1
                continue
            ranges, before = self._ranges[position : position + together], self._bytes
            starts = [first for first, _ in ranges]
            parts = {name: self._read(name, starts, ranges[-1][1]) for name in self._queries}
            for i, (first, end) in enumerate(ranges):
                yield first, Block(first, end - first, {name: each[i] for name, each in parts.items()})
            position += together
            together = max(1, min(4 * together, together * _READ_BYTES // max(1, self._bytes - before)))

    def _read(self, name: str, starts: list[int], end: int) -> list[Columns]:
        sql, schema = self._queries[name]
        part = f"SELECT * FROM ({sql}) AS part WHERE subject >= {starts[0]} AND subject < {end}"
        rows = self._executor._read(part, schema)
        self._bytes += rows.nbytes
        columns = as_columns(rows)
        if len(starts) == 1:
            return [columns]
        if (np.diff(columns["subject"]) < 0).any():
            order = np.argsort(columns["subject"], kind="stable")
            columns = {key: values[order] for key, values in columns.items()}
        cuts = np.searchsorted(columns["subject"], [*starts, end])
        return [{key: values[low:high] for key, values in columns.items()} for low, high in pairwise(cuts)]
