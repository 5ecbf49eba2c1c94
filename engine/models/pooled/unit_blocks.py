"""A block of whole subjects as a panel for each group that its units are in."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dr_engine.models.design_matrix import CELLS
from dr_engine.models.pooled.model import Model, inputs_of
from dr_engine.models.pooled.panel import Panel, exit_types_of, panel_of
from dr_engine.sql.cohort.case_weights import WEIGHT_COLUMNS
from dr_engine.sql.execution.blocks import Block, Blocks, Columns, Kernel, add
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import NUMPY
from dr_engine.sql.formulas.expressions import TRIAL, Column
from dr_engine.sql.formulas.stored import lagged_key
from dr_engine.sql.formulas.strategies import BOUND, FREE, OFFSET, PREVIOUS, SKIPPED, Cloning
from dr_engine.sql.resampling import Resample
from dr_engine.sql.units import ABSENT, DEVIATED, Units

_FEWEST_UNITS = 3_000  # in a block, if it can hold them


@dataclass(frozen=True)
class UnitBlock:
    """Subjects who are each one unit, and all in one group. So their own panel is the units'."""

    people: Panel

    def panels(self) -> Iterator[Panel]:
        yield self.people


@dataclass(frozen=True)
class ClonedBlock(UnitBlock):
    """The subjects' own panel, and their rows of `Units.table`."""

    clones: Columns
    periods: int
    cloning: Cloning

    def panels(self) -> Iterator[Panel]:
        """Each has the same person-trials in the same order. There are none if no subject is eligible."""
        clones, strategies = self.clones, self.cloning.copies
        order = np.lexsort((clones["offset"], clones["subject"], clones["group"])).reshape(strategies, -1)
        if order.size:
            trials = self._person_trials(order[0])
            for group, members in enumerate(order, self.people.group * strategies):
                yield self._cloned(trials, group, members)

    def _person_trials(self, members: np.ndarray) -> Panel:
        """Their covariates on the trials' clocks, with no exit types yet."""
        people, subject, offset = self.people, self.clones["subject"][members], self.clones["offset"][members]
        row, windows = subject - people.subject[0], partial(sliding_window_view, window_shape=self.periods, axis=1)
        of_trial = {TRIAL.name: self.clones["trial"][members], OFFSET.name: offset}
        panel = replace(
            people,
            subject=subject,
            exit_type=np.empty((len(subject), self.periods), np.int8),
            baseline={name: values[row] for name, values in people.baseline.items()} | of_trial,
            measured={name: windows(values)[row, offset] for name, values in people.measured.items()},
        )
        positions = self.cloning.treatment.positions.items()
        return replace(panel, measured=panel.measured | {c.name: NUMPY.evaluate(x, panel.leaf) for c, x in positions})

    def _cloned(self, trials: Panel, group: int, members: np.ndarray) -> Panel:
        treatment, last, code = self.cloning.treatment, self.clones["last"][members], self.clones["exit_type"][members]
        exit_type = exit_types_of(last, code, self.periods)
        strategy = self.cloning.strategies[group]
        bound = np.broadcast_to(NUMPY.evaluate(strategy.bound, trials.leaf), exit_type.shape)
        # Where a clone leaves at a period's start, the hazards are those under the level that it should have had.
        given, leaving = trials.measured[treatment.key].copy(), np.flatnonzero(code <= DEVIATED)
        leaving = leaving[bound[leaving, last[leaving] - 1] != FREE]
        cells = leaving, last[leaving] - 1
        given[cells] = np.take(treatment.levels, bound[cells].astype(int))
        panel = replace(
            trials,
            group=group,
            last=last,
            exit_type=exit_type,
            baseline=trials.baseline | {"share_left": self.clones["share_left"][members]},
            measured=trials.measured | {treatment.key: given, BOUND.name: bound},
        )
        if not strategy.chances:
            return panel
        chance = strategy.chance_of(bound, trials.measured[PREVIOUS.name], panel.period)
        other = np.where(bound == 0, treatment.levels[strategy.starts or 0], treatment.levels[0])
        otherwise = replace(panel, measured=panel.measured | {treatment.key: other})
        return replace(panel, chance=np.where(exit_type == ABSENT, 1.0, chance), otherwise=otherwise)


def _prepared(block: Block, periods: int, cloning: Cloning | None) -> UnitBlock:
    if cloning is None:
        return UnitBlock(panel_of(block, periods))
    return ClonedBlock(panel_of(block, periods + cloning.trials - 1), block.tables["clones"], periods, cloning)


def _over_panels(block: UnitBlock, kernel: Kernel) -> Any:
    return reduce(add, map(kernel, block.panels()), None)


@dataclass(frozen=True)
class Panels:
    """`reduce` takes a kernel of one group's panel. `blocks` takes one that needs a subject's units together."""

    blocks: Blocks

    def reduce(self, step: str, kernel: Kernel) -> Any:
        return self.blocks.reduce(step, partial(_over_panels, kernel=kernel))


def panels_of(
    executor: Executor,
    units: Units,
    bootstrap_strata: Sequence[int],
    models: Sequence[Model],
    resample: Resample,
    also: Sequence[Column] = (),
) -> Panels:
    """The units, with the columns that these models read, and `also` any that later models may."""
    cloning, measured, tables = units.cloning, units.people.measured, {}
    periods = cells = units.grid.periods
    if cloning:  # a trial's lags reach back before it, so they are stored
        subjects, keys = units.people.subjects, list(dict.fromkeys(lagged_key(c.moving) for c in cloning.inputs))
        keys.append(SKIPPED.name)
        tables["clones"] = units.table.select(*units.key, "trial", "last", "exit_type", "share_left")
        cells *= max(2, -(-cloning.trials // 2))  # each subject is cloned, and few enter every trial
    else:
        subjects, keys = units.table, list(dict.fromkeys(column.name for column in (*inputs_of(models), *also)))
    baseline = [key for key in (*keys, "cluster", "share_left", *WEIGHT_COLUMNS) if key in subjects.columns]
    tables["subjects"] = subjects.select("subject", "group", "last", "exit_type", *baseline)
    if measured is not None and (varying := [key for key in keys if key in measured.columns]):
        tables["measured"] = measured.select("subject", "period", *varying)
    prepare = partial(_prepared, periods=periods, cloning=cloning)
    size = _block_size(cells, models)
    if also:
        each = len(baseline) * units.trials + (len(keys) - len(baseline) + 1) * cells
        size = max(1, min(size, 32 * CELLS // max(each, 1)))
    return Panels(executor.blocks(tables | resample.tables, bootstrap_strata, size, prepare))


def _block_size(periods: int, models: Sequence[Model]) -> int:
    """Arrays of (units, periods) outgrow the processor's cache in larger blocks. In smaller ones, NumPy's calls are
    so short that threads spend their time handing Python's lock to each other.
    """
    columns = max((len(model.columns) for model in models), default=0)
    varying = max((len(model.varying) for model in models), default=0) or 1
    # A block's sums are (periods, columns, columns), which takes more units to be worth laying out.
    wanted = min(max(2 * CELLS, max(_FEWEST_UNITS, 50 * columns) * periods), 6 * CELLS)
    # Each varying column is held several times over: as measured, in each design, and as noise.
    room = min(max(12 * CELLS // varying, CELLS), 32 * CELLS // varying)
    return max(1, min(min(wanted, room) // periods, 2**14))
