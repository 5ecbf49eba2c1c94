"""What a pooled model is: its rows, its outcome and its design columns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from dr_engine.models.design_matrix import is_among
from dr_engine.sql.cohort.cohort import CONTINUES, Cohort
from dr_engine.sql.formulas.design import DesignColumn, Designer
from dr_engine.sql.formulas.dialects import NUMPY
from dr_engine.sql.formulas.expressions import Apply, Column, Expression, Period, columns_in, shifted, totals_in
from dr_engine.sql.formulas.terms import ByStatus, Factor, Formula
from dr_engine.sql.units import ABSENT, Units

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


# The pooled models of censoring and of the hazards, for one cohort.
#
# Each is logistic: log-odds in period k = a time effect + the formula's terms at the start of k.
#
# event, p(k)        fitted on those at risk
# competing, q(k)    on those without the event
# censoring, lam(k)  on those without any event, or on all when censoring comes first


def pooled_model(designer: Designer, name: str, formula: Formula, effect: TimeEffect, last: int) -> Model:
    """A model of the periods up to `last`, with no outcome yet."""
    formula = designer.with_indicators(formula)
    columns = designer.distinct_columns(formula, implicit=[(Factor("period", Period()),)])
    return with_columns(designer, Model(name, formula, effect, [], [], [], 1, last), columns)


def with_columns(designer: Designer, model: AnyModel, columns: Sequence[DesignColumn]) -> AnyModel:
    """They are sorted by what they vary with."""
    baseline, timed, varying = [], [], []
    for column in columns:
        if not columns_in(column.expression):
            timed.append(column)
        elif designer.changes_over_time(column.expression):
            varying.append(column)
        else:
            baseline.append(column)
    return replace(model, baseline=baseline, timed=timed, varying=varying)


def censoring_models(
    designer: Designer, cohort: Cohort, units: Units, formulas: ByStatus, effect: TimeEffect
) -> list[Model]:
    """One model for each reason, fitted on the rows that the earlier ones leave."""
    if units.roles.censoring_first:
        last, gone = units.grid.periods, []
    else:
        last, gone = units.grid.periods - 1, units.roles.event + units.roles.competing
    models = []
    for exit_types, formula in formulas.assigned(cohort, "censored"):
        codes = ",".join(cohort.exit_types[exit_type].code for exit_type in exit_types)
        model = pooled_model(designer, f"censoring {codes}" if formulas.own else "censoring", formula, effect, last)
        models.append(replace(model, exit_types=exit_types, excluded=gone))
        gone = gone + exit_types
    return models


def hazard_models(
    designer: Designer, units: Units, event: Formula, competing: Formula, effect: TimeEffect
) -> list[Model]:
    """The event's model, then the competing events' if there are any."""
    roles, last = units.roles, units.grid.periods
    gone = [exit_type for exit_type in roles.before_events if exit_type in roles.censored]
    models = [replace(pooled_model(designer, "event", event, effect, last), exit_types=roles.event, excluded=gone)]
    if roles.competing:
        model = pooled_model(designer, "competing", competing, effect, last)
        models.append(replace(model, exit_types=roles.competing, excluded=gone + roles.event))
    return models
