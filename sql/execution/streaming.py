"""Streaming blocks to this process, and keeping them between passes."""

import pickle
import tempfile
import weakref
from abc import abstractmethod
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import reduce
from itertools import pairwise
from pathlib import Path
from threading import Lock
from typing import IO, Any

import numpy as np
import pyarrow as pa
from ibis import Schema, Table

from dr_engine.sql.execution.blocks import Block, Blocks, Columns, Kernel, add, as_columns, subject_ranges
from dr_engine.sql.execution.executor import Executor

# Prepared blocks, kept between the passes of a fit so that each is queried and laid out once.

_MEMORY_BYTES = 128 * 2**20
_LEAST_SHARE = 0.1  # to keep fewer of the blocks in memory saves no time, and adds to the peak of the largest runs


class KeptBlocks:
    """As many of `count` blocks as fit stay in memory. Given a `folder`, the rest go in a nameless scratch file.

    A block is kept as a copy of its arrays' bytes. So the budget counts what is really held, which is far more than
    was read if sparse rows were laid out densely, and no array keeps alive a larger one that it was cut from.
    """

    def __init__(self, count: int, folder: Path | None) -> None:
        self._count, self._folder, self._lock = count, folder, Lock()
        self._in_memory: dict[int, list[bytes]] = {}
        self._held = 0
        self._file: IO[bytes] | None = None
        self._places: dict[int, tuple[int, list[int]]] = {}  # the offset, and the size of each part

    def __contains__(self, key: int) -> bool:
        return key in self._in_memory or key in self._places

    def put(self, key: int, block: Any) -> None:
        arrays: list[pickle.PickleBuffer] = []
        outline = pickle.dumps(block, protocol=5, buffer_callback=arrays.append)
        parts = [memoryview(outline), *(array.raw() for array in arrays)]
        size = sum(part.nbytes for part in parts)
        with self._lock:
            if max(self._held + size, _LEAST_SHARE * self._count * size) <= _MEMORY_BYTES:
                self._in_memory[key] = [bytes(part) for part in parts]
                self._held += size
            elif self._folder:
                file = self._opened()
                self._places[key] = file.seek(0, 2), [file.write(part) for part in parts]

    def get(self, key: int) -> Any:
        outline, *arrays = self._in_memory.get(key) or self._from_file(key)
        return pickle.loads(outline, buffers=arrays)

    def _from_file(self, key: int) -> list[bytes]:
        offset, sizes = self._places[key]
        with self._lock:
            file = self._opened()
            file.seek(offset)
            return [file.read(size) for size in sizes]

    def _opened(self) -> IO[bytes]:
        if self._file is None:
            self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        return self._file


# Engines whose blocks stream to this process: DuckDB and PostgreSQL.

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
