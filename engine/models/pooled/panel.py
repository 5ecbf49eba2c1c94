"""One group's units in a block, as (units, periods) arrays, and what happens in each cell."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dr_engine.models.design_matrix import CELLS, is_among, multiplicity_of
from dr_engine.models.pooled.model import Model, inputs_of
from dr_engine.sql.cohort.case_weights import WEIGHT_COLUMNS
from dr_engine.sql.cohort.cohort import CONTINUES
from dr_engine.sql.execution.blocks import Block, Blocks, Columns, Kernel, add
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import NUMPY, lagged_key
from dr_engine.sql.formulas.expressions import TRIAL, Column, Expression, Period
from dr_engine.sql.formulas.strategies import BOUND, FREE, OFFSET, PREVIOUS, SKIPPED, Cloning
from dr_engine.sql.resampling import Resample
from dr_engine.sql.units import ABSENT, DEVIATED, LATE, Roles, Units


@dataclass(frozen=True)
class Panel:
    """`subject`, `last` and the `baseline` columns are (units,); `exit_type` and the `measured` columns are
    (units, periods). Past the `last` period, the one is ABSENT and the others mean nothing.

    Under a strategy that starts treatment at random, a cell had its level with some `chance`, and would `otherwise`
    have had the other.
    """

    group: int
    subject: np.ndarray
    last: np.ndarray
    exit_type: np.ndarray
    baseline: Columns
    measured: Columns
    resampled: Block  # the bootstrap counts alone
    chance: np.ndarray | None = None
    otherwise: "Panel | None" = None

    @property
    def period(self) -> np.ndarray:
        return np.arange(1, self.exit_type.shape[1] + 1)

    def leaf(self, part: Expression) -> np.ndarray | None:
        """The observed value of a formula's column, in a shape that broadcasts to the panel's."""
        if isinstance(part, Period):
            return np.maximum(self.period - part.lag, 1.0)
        if not isinstance(part, Column):
            return None
        if part.name in self.baseline:
            return self.baseline[part.name][:, None]
        if part.at_baseline:
            return NUMPY.evaluate(part.moving, self.leaf)[:, :1]
        if lagged_key(part) in self.measured:
            return self.measured[lagged_key(part)]
        return self.measured[part.name].take(np.maximum(self.period - 1 - part.lag, 0), 1)

    def rows_and_outcome(self, model: Model) -> tuple[np.ndarray, np.ndarray]:
        return model.rows_and_outcome(self.group, self.period, self.exit_type, self.leaf)

    def multiplicity(self, replicates: int) -> np.ndarray:
        """(replicates, units): how often each is drawn, times its case weight."""
        return (
            multiplicity_of(self.resampled, replicates).take(self.subject - self.resampled.first, 1) * self.case_weight
        )

    @property
    def frequency(self) -> np.ndarray:
        return self.baseline.get("frequency", np.ones(len(self.subject)))

    @property
    def sampling(self) -> np.ndarray:
        return self.baseline.get("sampling", np.ones(len(self.subject)))

    @property
    def case_weight(self) -> np.ndarray:
        return self.frequency * self.sampling

    @property
    def variance_weight(self) -> np.ndarray:
        """What multiplies the square of a derivative in the subject's case weight."""
        return self.frequency * self.sampling**2


def exit_types_of(last: np.ndarray, code: np.ndarray, periods: int) -> np.ndarray:
    exit_type = np.where(np.arange(periods) < last[:, None], np.int8(CONTINUES), np.int8(ABSENT))
    exit_type[np.arange(len(last)), last - 1] = code
    return exit_type


def panel_of(block: Block, periods: int) -> Panel:
    order = np.argsort(block.tables["subjects"]["subject"])
    subjects = {name: column[order] for name, column in block.tables["subjects"].items()}
    group, subject, last, code = (subjects.pop(name) for name in ("group", "subject", "last", "exit_type"))
    measured = {}
    if rows := block.tables.get("measured"):
        cell = (rows["subject"] - block.first) * periods + rows["period"] - 1
        for name in rows.keys() - {"subject", "period"}:
            measured[name] = np.full((block.size, periods), np.nan)
            measured[name].ravel()[cell] = rows[name]
    resampled = replace(block, tables={name: rows for name, rows in block.tables.items() if name == "resampled"})
    return Panel(int(group[0]), subject, last, exit_types_of(last, code, periods), subjects, measured, resampled)


@dataclass(frozen=True)
class Outcomes:
    """What happens in each of a panel's cells, as booleans (units, periods)."""

    arrived: np.ndarray
    late: np.ndarray  # leaves late
    deviated: np.ndarray
    at_risk: np.ndarray  # of the event
    observed: np.ndarray  # the same as the data has it, before any late leaver is moved
    event: np.ndarray  # Y(k)
    competing: np.ndarray
    censored: np.ndarray  # C(k)
    stays: np.ndarray  # could have been censored, and was not

    @property
    def leaves(self) -> np.ndarray:
        """Is censored, late or not."""
        return self.censored | self.late

    @property
    def lost(self) -> np.ndarray:
        """Has been censored, and so is out of the event's risk set."""
        return self.leaves.any(1, keepdims=True) & ~self.at_risk


def outcomes_of(exit_type: np.ndarray, roles: Roles) -> Outcomes:
    event, competing, censored = (
        is_among(exit_type, codes) for codes in (roles.event, roles.competing, roles.censored)
    )
    late, present = exit_type <= LATE, exit_type >= CONTINUES
    if roles.censoring_first:
        at_risk = stays = present & ~censored
        observed = at_risk & ~np.roll(late, -1, 1)  # nobody leaves late in period 1
    else:
        at_risk = observed = present
        stays = (exit_type == CONTINUES) & (np.arange(1, exit_type.shape[1] + 1) < exit_type.shape[1])
    return Outcomes(
        exit_type != ABSENT, late, exit_type == DEVIATED, at_risk, observed, event, competing, censored, stays
    )


# A block of whole subjects as a panel for each group that its units are in.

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
