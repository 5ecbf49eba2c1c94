"""A block of subjects as one panel of clones for each strategy."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from dr_engine.models.pooled.model import Model
from dr_engine.models.pooled.panel import Panel, block_size, endings_of, panel_of, panel_tables
from dr_engine.sql.clones import ClonePeriods
from dr_engine.sql.cohort.cohort import DEVIATED
from dr_engine.sql.execution.blocks import Block, Blocks, Columns, Kernel, add
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.design import lagged_key
from dr_engine.sql.formulas.dialects import NUMPY
from dr_engine.sql.formulas.expressions import Column
from dr_engine.sql.formulas.strategies import BOUND, Strategy, Treatment
from dr_engine.sql.resampling import Resample


@dataclass(frozen=True)
class ClonedBlock:
    """The subjects' own panel, and their rows of `ClonePeriods.clones`."""

    people: Panel
    clones: Columns
    treatment: Treatment
    strategies: Sequence[Strategy]

    def panels(self) -> Iterator[Panel]:
        """Each has the same subjects in the same order. There are none if no subject is eligible."""
        for group, strategy in enumerate(self.strategies):
            own = np.flatnonzero(self.clones["group"] == group)
            if len(own):
                yield self._panel(group, strategy, own[np.argsort(self.clones["subject"][own])])

    def _panel(self, group: int, strategy: Strategy, own: np.ndarray) -> Panel:
        people, key = self.people, self.treatment.key
        subject, last, code = (self.clones[name][own] for name in ("subject", "last", "ending"))
        rows = subject - people.subject[0] if len(own) < len(people.subject) else slice(None)
        panel = replace(
            people,
            group=group,
            subject=subject,
            last=last,
            ending=endings_of(last, code, len(people.period)),
            baseline={name: values[rows] for name, values in people.baseline.items()},
            measured={name: values[rows] for name, values in people.measured.items()},
        )
        bound = np.broadcast_to(NUMPY.evaluate(strategy.bound, panel.leaf), panel.ending.shape)
        # In the row where a clone deviates, the hazards are those under the level that it should have had.
        given, deviates = panel.measured[key].copy(), panel.ending == DEVIATED
        given[deviates] = np.take(self.treatment.levels, bound[deviates].astype(int))
        return replace(panel, measured=panel.measured | {key: given, BOUND.name: bound})


def _cloned(block: Block, periods: int, treatment: Treatment, strategies: Sequence[Strategy]) -> ClonedBlock:
    people = panel_of(block, periods)
    positions = {column.name: NUMPY.evaluate(value, people.leaf) for column, value in treatment.positions.items()}
    return ClonedBlock(
        replace(people, measured=people.measured | positions), block.tables["clones"], treatment, strategies
    )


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
    tables["clones"] = periods.clones.select("subject", "group", "last", "ending")
    count = periods.grid.periods
    prepare = partial(_cloned, periods=count, treatment=periods.treatment, strategies=periods.strategies)
    return ClonePanels(executor.blocks(tables | resample.tables, pools, block_size(count, models), prepare))
