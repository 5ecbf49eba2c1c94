"""A block of subjects as one panel of clones for each strategy."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dr_engine.models.pooled.model import Model
from dr_engine.models.pooled.panel import Panel, block_size, endings_of, panel_of, panel_tables
from dr_engine.sql.clones import ClonePeriods
from dr_engine.sql.cohort.cohort import DEVIATED
from dr_engine.sql.execution.blocks import Block, Blocks, Columns, Kernel, add
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.design import lagged_key
from dr_engine.sql.formulas.dialects import NUMPY
from dr_engine.sql.formulas.expressions import TRIAL, Column
from dr_engine.sql.formulas.strategies import BOUND, Strategy, Treatment
from dr_engine.sql.resampling import Resample


@dataclass(frozen=True)
class ClonedBlock:
    """The subjects' own panel, and their rows of `ClonePeriods.clones`."""

    people: Panel
    clones: Columns
    periods: int
    treatment: Treatment
    strategies: Sequence[Strategy]

    def panels(self) -> Iterator[Panel]:
        """Each has the same person-trials in the same order. There are none if no subject is eligible."""
        clones = self.clones
        order = np.lexsort((clones["trial"], clones["subject"], clones["group"])).reshape(len(self.strategies), -1)
        if order.size:
            units = self._person_trials(clones["subject"][order[0]], clones["trial"][order[0]])
            for group, own in enumerate(order):
                yield self._cloned(units, group, clones["last"][own], clones["ending"][own])

    def _person_trials(self, subject: np.ndarray, trial: np.ndarray) -> Panel:
        """Their covariates on the trials' clocks, with no endings yet."""
        people = self.people
        row, skipped = subject - people.subject[0], trial.astype(int) - 1
        windows = partial(sliding_window_view, window_shape=self.periods, axis=1)
        panel = replace(
            people,
            subject=subject,
            ending=np.empty((len(subject), self.periods), np.int8),
            baseline={name: values[row] for name, values in people.baseline.items()} | {TRIAL.name: trial},
            measured={name: windows(values)[row, skipped] for name, values in people.measured.items()},
        )
        positions = {
            column.name: NUMPY.evaluate(value, panel.leaf) for column, value in self.treatment.positions.items()
        }
        return replace(panel, measured=panel.measured | positions)

    def _cloned(self, units: Panel, group: int, last: np.ndarray, code: np.ndarray) -> Panel:
        ending, key = endings_of(last, code, self.periods), self.treatment.key
        bound = np.broadcast_to(NUMPY.evaluate(self.strategies[group].bound, units.leaf), ending.shape)
        # In the row where a clone deviates, the hazards are those under the level that it should have had.
        given, deviates = units.measured[key].copy(), np.flatnonzero(code == DEVIATED)
        cells = deviates, last[deviates] - 1
        given[cells] = np.take(self.treatment.levels, bound[cells].astype(int))
        return replace(
            units, group=group, last=last, ending=ending, measured=units.measured | {key: given, BOUND.name: bound}
        )


def _cloned_block(
    block: Block, periods: int, trials: int, treatment: Treatment, strategies: Sequence[Strategy]
) -> ClonedBlock:
    return ClonedBlock(panel_of(block, periods + trials - 1), block.tables["clones"], periods, treatment, strategies)


def _over_panels(block: ClonedBlock, kernel: Kernel) -> Any:
    return reduce(add, map(kernel, block.panels()), None)


@dataclass(frozen=True)
class ClonePanels:
    """`reduce` takes a kernel of one strategy's panel. `blocks` takes one that needs a subject's clones together."""

    blocks: Blocks

    def reduce(self, step: str, kernel: Kernel) -> Any:
        return self.blocks.reduce(step, partial(_over_panels, kernel=kernel))


def clone_panels(
    executor: Executor,
    periods: ClonePeriods,
    pools: Sequence[int],
    inputs: Sequence[Column],
    models: Sequence[Model],
    resample: Resample,
) -> ClonePanels:
    tables = panel_tables(periods, [lagged_key(column) for column in inputs])
    tables["clones"] = periods.clones.select(*periods.unit, "last", "ending")
    count, trials = periods.grid.periods, periods.trials
    prepare = partial(
        _cloned_block, periods=count, trials=trials, treatment=periods.treatment, strategies=periods.strategies
    )
    # Each subject is cloned, and few enter every trial.
    size = block_size(count * max(2, -(-trials // 2)), models)
    return ClonePanels(executor.blocks(tables | resample.tables, pools, size, prepare))
