"""A block of one group's subjects as (subjects, periods) arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from ibis import Table

from dr_engine.models.design_matrix import CELLS, copies_of, is_among
from dr_engine.models.pooled.model import ABSENT, Model, inputs_of
from dr_engine.sql.cohort.case_weights import WEIGHT_COLUMNS
from dr_engine.sql.cohort.cohort import CONTINUES, DEVIATED, Cohort
from dr_engine.sql.execution.blocks import Block, Blocks, Columns
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.design import lagged_key
from dr_engine.sql.formulas.expressions import Column, Expression, Period
from dr_engine.sql.person_periods import Grid, PersonPeriods
from dr_engine.sql.resampling import Resample


@dataclass(frozen=True)
class Panel:
    """`subject`, `last` and the `baseline` columns are (subjects,); `ending` and the `measured` columns are
    (subjects, periods). Past the `last` period, the one is ABSENT and the others mean nothing.
    """

    group: int
    subject: np.ndarray
    last: np.ndarray
    ending: np.ndarray
    baseline: Columns
    measured: Columns
    resampled: Block  # the bootstrap counts alone

    @property
    def period(self) -> np.ndarray:
        return np.arange(1, self.ending.shape[1] + 1)

    def leaf(self, part: Expression) -> np.ndarray | None:
        """The observed value of a formula's column, in a shape that broadcasts to the panel's."""
        if isinstance(part, Period):
            return np.maximum(self.period - part.lag, 1.0)
        if not isinstance(part, Column):
            return None
        if part.name in self.baseline:
            return self.baseline[part.name][:, None]
        if lagged_key(part) in self.measured:
            return self.measured[lagged_key(part)]
        return self.measured[part.name].take(np.maximum(self.period - 1 - part.lag, 0), 1)

    def rows_and_outcome(self, model: Model) -> tuple[np.ndarray, np.ndarray]:
        return model.rows_and_outcome(self.group, self.period, self.ending, self.leaf)

    def copies(self, replicates: int) -> np.ndarray:
        """(replicates, subjects): how often each is drawn, times its case weight."""
        return copies_of(self.resampled, replicates).take(self.subject - self.resampled.first, 1) * self.case_weight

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


def endings_of(last: np.ndarray, code: np.ndarray, periods: int) -> np.ndarray:
    ending = np.where(np.arange(periods) < last[:, None], np.int8(CONTINUES), np.int8(ABSENT))
    ending[np.arange(len(last)), last - 1] = code
    return ending


def panel_of(block: Block, periods: int) -> Panel:
    order = np.argsort(block.tables["subjects"]["subject"])
    subjects = {name: column[order] for name, column in block.tables["subjects"].items()}
    group, subject, last, code = (subjects.pop(name) for name in ("group", "subject", "last", "ending"))
    measured = {}
    if rows := block.tables.get("measured"):
        cell = (rows["subject"] - block.first) * periods + rows["period"] - 1
        for name in rows.keys() - {"subject", "period"}:
            measured[name] = np.full((block.size, periods), np.nan)
            measured[name].ravel()[cell] = rows[name]
    resampled = replace(block, tables={name: rows for name, rows in block.tables.items() if name == "resampled"})
    return Panel(int(group[0]), subject, last, endings_of(last, code, periods), subjects, measured, resampled)


def panel_blocks(
    executor: Executor, periods: PersonPeriods, pools: Sequence[int], models: Sequence[Model], resample: Resample
) -> Blocks:
    """The cohort as panels, with the columns that these models read."""
    tables, count = panel_tables(periods, [column.name for column in inputs_of(models)]), periods.grid.periods
    return executor.blocks(tables | resample.tables, pools, block_size(count, models), partial(panel_of, periods=count))


def panel_tables(periods: PersonPeriods, keys: Sequence[str]) -> dict[str, Table]:
    """What `panel_of` reads, with these covariates."""
    subjects, measured, keys = periods.subjects, periods.measured, list(dict.fromkeys(keys))
    baseline = [key for key in (*keys, "cluster", *WEIGHT_COLUMNS) if key in subjects.columns]
    tables = {"subjects": subjects.select("subject", "group", "last", "ending", *baseline)}
    if measured is not None and (varying := [key for key in keys if key in measured.columns]):
        tables["measured"] = measured.select("subject", "period", *varying)
    return tables


def block_size(periods: int, models: Sequence[Model]) -> int:
    """Arrays of (subjects, periods) outgrow the processor's cache in larger blocks. In smaller ones, NumPy's calls are
    so short that threads spend their time handing Python's lock to each other.
    """
    widest = max((len(model.varying) for model in models), default=0)
    return max(1, min(2 * CELLS // periods, 32 * CELLS // (periods * max(widest, 1)), 2**14))


@dataclass(frozen=True)
class Outcomes:
    """What happens in each of a panel's cells, as booleans (subjects, periods)."""

    event: np.ndarray  # Y(k)
    competing: np.ndarray
    censored: np.ndarray  # C(k)
    stays: np.ndarray  # could have been censored, and was not
    at_risk: np.ndarray  # of the event
    lost: np.ndarray  # censored, and so out of the event's risk set

    def of(self, subjects: np.ndarray) -> "Outcomes":
        return Outcomes(**{name: cells[subjects] for name, cells in vars(self).items()})


@dataclass(frozen=True)
class Roles:
    """The endings that are the event, a competing event and censoring. Kernels get these instead of the cohort."""

    event: list[int]
    competing: list[int]
    censored: list[int]


def roles_of(cohort: Cohort) -> Roles:
    return Roles(cohort.endings_with("event"), cohort.endings_with("competing"), cohort.endings_with("censored"))


def outcomes_of(panel: Panel, roles: Roles, grid: Grid) -> Outcomes:
    event, competing, censored = (
        is_among(panel.ending, codes) for codes in (roles.event, roles.competing, roles.censored)
    )
    present = ~is_among(panel.ending, [ABSENT, DEVIATED])
    if grid.censoring_first:
        at_risk = stays = present & ~censored
    else:
        at_risk, stays = present, present & ~(event | competing | censored) & (panel.period < grid.periods)
    return Outcomes(event, competing, censored, stays, at_risk, censored.any(1, keepdims=True) & ~at_risk)
