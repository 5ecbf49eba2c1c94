"""What a pooled model is: its rows, its outcome and its design columns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from dr_engine.models.design_matrix import is_among
from dr_engine.sql.cohort.cohort import CONTINUES
from dr_engine.sql.formulas.design import DesignColumn
from dr_engine.sql.formulas.dialects import NUMPY
from dr_engine.sql.formulas.expressions import Apply, Column, Expression, columns_in, shifted, totals_in
from dr_engine.sql.formulas.terms import Formula
from dr_engine.sql.units import ABSENT

Leaf = Callable[[Expression], np.ndarray | None]


def is_level(value: np.ndarray, level: float) -> np.ndarray:
    """Levels are found in SQL, whose logs and powers can differ from NumPy's in the last digit."""
    return np.abs(value - level) <= 1e-14 * abs(level)


@dataclass(frozen=True)
class TimeEffect:
    kind: str  # step, linear or spline; or none, for an intercept alone
    knots: Sequence[float] = ()  # in periods; empty for the default


@dataclass(frozen=True)
class Model:
    """A pooled model of the periods `first` to `last`, leaving out rows that end in an `excluded` code.

    Its outcome is that the row ends in one of `exit_types`, or else the value of `response`. With `levels`,
    that is the first of them, among the rows that have any of them. `settled[group]` maps a previous level
    to the outcome that always follows it; such rows stay out of the fit.
    """

    name: str
    formula: Formula
    effect: TimeEffect
    baseline: list[DesignColumn]
    timed: list[DesignColumn]
    varying: list[DesignColumn]
    first: int
    last: int
    exit_types: Sequence[int] = ()
    excluded: Sequence[int] = ()
    response: Expression | None = None
    levels: Sequence[float] = ()
    settled: Mapping[int, Mapping[float, bool]] = field(default_factory=dict)
    unless: Column | None = None  # leaves out the rows in which the response is missing
    group: int | None = None  # the only one that has this model
    expendable: Sequence[str] = ()  # columns whose aliasing is no news

    @property
    def linear(self) -> bool:
        return self.response is not None and not self.levels

    @property
    def columns(self) -> list[DesignColumn]:
        """The columns that differ between subjects."""
        return self.baseline + self.varying

    @property
    def in_formula_order(self) -> list[DesignColumn]:
        terms = [":".join(factor.label for factor in term) for term in self.formula.terms]
        return sorted(self.columns, key=lambda column: terms.index(column.term))

    @property
    def inputs(self) -> list[Column]:
        return columns_in(*(column.expression for column in self.columns), *filter(None, [self.response, self.unless]))

    def applies(self, period: np.ndarray, leaf: Leaf) -> np.ndarray | None:
        """The rows in which the outcome can occur, if not all."""
        return None

    def rows_and_outcome(
        self, group: int, period: np.ndarray, exit_type: np.ndarray, leaf: Leaf
    ) -> tuple[np.ndarray, np.ndarray]:
        rows = (period >= self.first) & (period <= self.last)
        if self.response is None:  # those who leave at the period's start have no such outcome
            rows = rows & (exit_type >= CONTINUES) & ~is_among(exit_type, self.excluded)
            return rows, (rows & is_among(exit_type, self.exit_types)).astype(float)
        rows, value = rows & (exit_type != ABSENT), NUMPY.evaluate(self.response, leaf)
        rows = rows & (leaf(self.unless) == 0) if self.unless else rows
        if self.linear:
            return rows, np.where(rows, value, 0.0)
        if settled := self.settled.get(group):
            previous = NUMPY.evaluate(shifted(self.response, 1), leaf)
            for level in settled:
                rows = rows & ~is_level(previous, level)
        outcome = rows & is_level(value, self.levels[0])
        return outcome | (rows & (value > self.levels[0])), outcome.astype(float)


AnyModel = TypeVar("AnyModel", bound=Model)


def inputs_of(models: Sequence[Model]) -> list[Column]:
    """Every column and lag that these models read."""
    return columns_in(*(column for model in models for column in model.inputs))


def totals_of(models: Sequence[Model]) -> list[Apply]:
    return totals_in(*(column.expression for model in models for column in model.columns))


def models_of(group: int, models: Sequence[AnyModel]) -> list[AnyModel]:
    return [model for model in models if model.group in (None, group)]
