"""One group's units in a block, as (units, periods) arrays, and what happens in each cell."""

from dataclasses import dataclass, replace

import numpy as np

from dr_engine.models.design_matrix import is_among, multiplicity_of
from dr_engine.models.pooled.model import Model
from dr_engine.sql.cohort.cohort import CONTINUES
from dr_engine.sql.execution.blocks import Block, Columns
from dr_engine.sql.formulas.dialects import NUMPY
from dr_engine.sql.formulas.expressions import Column, Expression, Period
from dr_engine.sql.formulas.stored import lagged_key
from dr_engine.sql.units import ABSENT, DEVIATED, LATE, Roles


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
