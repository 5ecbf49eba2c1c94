"""The one bootstrap loop. A replicate is the estimate with other case weights, and a batch is one more array axis."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from ibis import Table

from dr_engine.conventions import schedule
from dr_engine.options import AnalysisOptions
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.resampling import Resample, resample_counts

Computed = TypeVar("Computed")
# A batch holds no more rows in the engine, and no more numbers in one of Python's arrays, than these.
_BATCH_ROWS, _BATCH_NUMBERS = 4_000_000, 2**22


@dataclass(frozen=True)
class Footprint:
    """What one replicate takes: rows in the engine, and numbers in its largest array."""

    rows: int
    numbers: int

    @property
    def batch_size(self) -> int:
        return max(1, min(_BATCH_ROWS // self.rows, _BATCH_NUMBERS // max(1, self.numbers)))


def bootstrap(
    executor: Executor,
    units: Table,
    bootstrap_strata: Sequence[int],
    options: AnalysisOptions,
    footprint: Footprint,
    refit: Callable[[Resample], Computed],
    cluster_strata: Sequence[int] = (),
) -> Computed:
    """Every replicate's values along the first axis of whatever arrays `refit` returns for a batch.

    What is drawn, within each of `bootstrap_strata`, is the `subject` key of `units`; or within `cluster_strata`, their
    `cluster`.
    """
    executor.journal.begin(schedule.BOOTSTRAP)
    batches, total = [], options.bootstrap
    unit = "cluster" if cluster_strata else "subject"
    for first in range(0, total, footprint.batch_size):
        executor.journal.progress(schedule.BOOTSTRAP, first, total)
        numbers = range(first, min(first + footprint.batch_size, total))
        counts = resample_counts(executor, units, cluster_strata or bootstrap_strata, options.seed, numbers, unit)
        batches.append(refit(Resample(counts, len(numbers))))
        executor.drop(counts)
    executor.journal.progress(schedule.BOOTSTRAP, total, total)
    return joined(batches)


def joined(batches: Sequence[Any]) -> Any:
    """Join arrays along their first axis, also inside dataclasses, dicts, lists and tuples."""
    first = batches[0]
    if first is None or len(batches) == 1:
        return first
    if isinstance(first, np.ndarray):
        return np.concatenate(batches)
    if isinstance(first, dict):
        return {key: joined([batch[key] for batch in batches]) for key in first}
    if isinstance(first, list | tuple):
        return type(first)(joined(parts) for parts in zip(*batches, strict=True))
    return replace(first, **joined([vars(batch) for batch in batches]))
