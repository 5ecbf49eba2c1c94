"""A block of one group's subjects as (subjects, periods) arrays."""

from dataclasses import dataclass, replace

import numpy as np

from dr_engine.dependent_censoring.models import ABSENT, Model
from dr_engine.inference.design_matrix import copies_of
from dr_engine.sql.cohort.cohort import CONTINUES
from dr_engine.sql.execution.blocks import Block, Columns
from dr_engine.sql.formulas.expressions import Column, Expression, Period


@dataclass(frozen=True)
class Panel:
    """`measured` has the time-varying columns; past a subject's exit they are NaN."""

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
        values = self.measured[part.name]
        return values[:, np.maximum(self.period - 1 - part.lag, 0)] if part.lag else values

    def rows_and_outcome(self, model: Model) -> tuple[np.ndarray, np.ndarray]:
        return model.rows_and_outcome(self.group, self.period, self.ending, self.leaf)

    def copies(self, replicates: int) -> np.ndarray:
        return copies_of(self.resampled, replicates)


def panel_of(block: Block, periods: int) -> Panel:
    order = np.argsort(block.tables["subjects"]["subject"])
    subjects = {name: column[order] for name, column in block.tables["subjects"].items()}
    group, subject, last, code = (subjects.pop(name) for name in ("group", "subject", "last", "ending"))
    ending = np.where(np.arange(periods) < last[:, None], np.int8(CONTINUES), np.int8(ABSENT))
    ending[np.arange(block.size), last - 1] = code
    measured = {}
    if rows := block.tables.get("measured"):
        cell = (rows["subject"] - block.first) * periods + rows["period"] - 1
        for name in rows.keys() - {"subject", "period"}:
            measured[name] = np.full((block.size, periods), np.nan)
            measured[name].ravel()[cell] = rows[name]
    resampled = replace(block, tables={name: rows for name, rows in block.tables.items() if name == "resampled"})
    return Panel(int(group[0]), subject, last, ending, subjects, measured, resampled)
