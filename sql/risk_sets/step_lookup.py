"""A portable as-of lookup: how many of a curve's times are at or before a given time.

Spark has no as-of join, and a range join compares every row with every step. Here each step is listed under
the buckets that it overlaps, so the lookup is an equality join with one or two candidates.
"""

from collections.abc import Mapping

import ibis
import numpy as np
from ibis import Table, Value

from dr_engine.conventions.times import JUST_AFTER, JUST_BEFORE
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL

_MOST_BUCKETS = 2**21


class StepLookup:
    """`times` holds the sorted times of the curves that have any. Others have none, and read 0."""

    def __init__(self, executor: Executor, step: str, times: Mapping[int, np.ndarray], curves: int) -> None:
        longest = max((len(each) for each in times.values()), default=0)
        self._buckets = max(1, min(4 * longest, _MOST_BUCKETS // curves))
        self._scale = self._buckets / (max((each[-1] for each in times.values() if len(each)), default=0.0) or 1.0)
        parts = [self._listed(curve, times.get(curve, np.empty(0))) for curve in range(curves)]
        names = ("curve_", "bucket_", "low_", "high_", "step_")
        self._table = executor.upload(
            step, dict(zip(names, map(np.concatenate, zip(*parts, strict=True)), strict=True))
        )

    def _listed(self, curve: int, times: np.ndarray) -> tuple[np.ndarray, ...]:
        edges = np.concatenate([[-1e300], times, [1e300]])
        bucket = np.floor(edges.clip(0, None) * self._scale).clip(0, self._buckets).astype(np.int64)
        spans = np.diff(bucket) + 1
        step = np.repeat(np.arange(len(spans)), spans)
        within = np.arange(len(step)) - np.repeat(np.cumsum(spans) - spans, spans)
        return np.full(len(step), curve), bucket[step] + within, edges[step], edges[step + 1], step

    def count(self, table: Table, name: str, curve: Value, time: Value, *, before: Value | bool = False) -> Table:
        """Add the column `name`: the number of times at or before `time`, or strictly `before` it."""
        earlier, later = (time * SQL.constant(JUST_BEFORE) - SQL.constant(1e-290), time * SQL.constant(JUST_AFTER))
        asked = (earlier if before else later) if isinstance(before, bool) else ibis.ifelse(before, earlier, later)
        rows = table.mutate(asked_=asked, key_=curve)
        bucket = ibis.least(ibis.greatest(rows.asked_, 0) * SQL.constant(float(self._scale)), self._buckets).floor()
        steps = self._table.view()
        rows = rows.join(
            steps,
            [rows.key_ == steps.curve_, bucket == steps.bucket_, rows.asked_ >= steps.low_, rows.asked_ < steps.high_],
        )
        return rows.select(*table.columns, **{name: rows.step_})
