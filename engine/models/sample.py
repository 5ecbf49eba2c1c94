"""The rows that a model in continuous time is fitted to."""

from dataclasses import dataclass

from ibis import Table

from dr_engine.sql.execution.blocks import Blocks
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.resampling import Resample


@dataclass(frozen=True)
class Sample:
    """Stored rows, under the estimate's case weights or those of a batch of replicates. `time_ranks` counts from 0."""

    executor: Executor
    rows: Table
    time_ranks: int
    blocks: Blocks
    resample: Resample

    @property
    def replicates(self) -> int:
        return self.resample.replicates


def sample_of(
    executor: Executor, rows: Table, time_ranks: int, subjects: int, block_size: int, resample: Resample
) -> Sample:
    blocks = executor.blocks({"rows": rows.drop("id"), **resample.tables}, [subjects], block_size)
    return Sample(executor, rows, time_ranks, blocks, resample)
