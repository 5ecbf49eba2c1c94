"""Which pooled models a run fits: their rows, outcomes and design columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dr_engine.dependent_censoring.formulas import CovariateFormula, Formulas
from dr_engine.inference.design_matrix import is_among
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.cohort.endings import endings_named
from dr_engine.sql.errors import FormulaError
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.design import DesignColumn, Designer
from dr_engine.sql.formulas.dialects import NUMPY
from dr_engine.sql.formulas.expressions import Apply, Column, Expression, Period, columns_in, shifted, walk
from dr_engine.sql.formulas.terms import Factor, Formula
from dr_engine.sql.option_fields import label
from dr_engine.sql.person_periods import Grid

Leaf = Callable[[Expression], np.ndarray | None]
ABSENT = -2  # the `ending` of a period after the subject has left


@dataclass(frozen=True)
class Model:
    """A pooled model of the periods `first` to `last`, leaving out rows that end in an `excluded` code.

    Its outcome is that the row ends in one of `endings`, or else the value of `response`. With `levels`,
    that is the first of them, among the rows that have any of them.
    """

    name: str
    formula: Formula
    baseline: list[DesignColumn]
    timed: list[DesignColumn]
    varying: list[DesignColumn]
    first: int
    last: int
    endings: Sequence[int] = ()
    excluded: Sequence[int] = ()
    response: Expression | None = None
    levels: Sequence[float] = ()

    @property
    def linear(self) -> bool:
        return self.response is not None and not self.levels

    @property
    def columns(self) -> list[DesignColumn]:
        """The columns that differ between subjects."""
        return self.baseline + self.varying

    def rows_and_outcome(self, period: np.ndarray, ending: np.ndarray, leaf: Leaf) -> tuple[np.ndarray, np.ndarray]:
        rows = ~is_among(ending, [ABSENT, *self.excluded]) & ((period >= self.first) & (period <= self.last))
        if self.response is None:
            return rows, (rows & is_among(ending, self.endings)).astype(float)
        value = NUMPY.evaluate(self.response, leaf)
        if self.linear:
            return rows, np.where(rows, value, 0.0)
        return rows & (value >= self.levels[0]), (rows & (value == self.levels[0])).astype(float)


@dataclass(frozen=True)
class Simulated:
    """A time-varying column, drawn as `response`: by one linear model, or one logistic model per level but
    the last."""

    name: str
    key: str
    response: Expression
    levels: Sequence[float]
    level_names: Sequence[str]
    models: list[Model]


@dataclass(frozen=True)
class Models:
    """`hazards` is the event model, then the competing one if needed; empty if no method uses them."""

    grid: Grid
    event_codes: list[int]
    competing_codes: list[int]
    censored_codes: list[int]
    censoring: list[Model]
    hazards: list[Model]
    simulated: list[Simulated]

    @property
    def all(self) -> list[Model]:
        return [*self.censoring, *self.hazards, *(model for each in self.simulated for model in each.models)]

    @property
    def inputs(self) -> list[Column]:
        designs = [column.expression for model in self.all for column in model.columns]
        return columns_in(*designs, *(each.response for each in self.simulated))


class Specifier:
    """Turns formulas into `Models` for one cohort."""

    def __init__(self, executor: Executor, cohort: Cohort, grid: Grid, formulas: Formulas) -> None:
        self._journal, self._cohort, self._grid, self._formulas = executor.journal, cohort, grid, formulas
        self.designer = Designer(executor, cohort, grid.periods)
        self._varying = {each.key: each for each in cohort.variables.values() if each.varying}

    def models(self, methods: Sequence[str]) -> Models:
        cohort, grid, formulas = self._cohort, self._grid, self._formulas
        event, competing, censored = (cohort.endings_with(role) for role in ("event", "competing", "censored"))
        censoring = self._censoring(event + competing) if {"ipcw", "dr", "aipcw"} & set(methods) else []
        hazards = []
        if {"gformula", "dr", "aipcw"} & set(methods):
            gone = censored if grid.censoring_first else []
            hazards.append(self._model("event", formulas.event, endings=event, excluded=gone))
            if competing:
                hazards.append(self._model("competing", formulas.competing, endings=competing, excluded=gone + event))
        return Models(grid, event, competing, censored, censoring, hazards, self._simulated(hazards))

    def _model(
        self, name: str, formula: Formula, *, first: int = 1, last: int | None = None, **outcome: object
    ) -> Model:
        baseline, timed, varying = [], [], []
        for column in self.designer.columns(formula):
            inputs = columns_in(column.expression)
            if not inputs:
                timed.append(column)
            elif self._keys(column.expression) or any(isinstance(part, Period) for part in walk(column.expression)):
                varying.append(column)
            else:
                baseline.append(column)
        last = self._grid.periods if last is None else last
        return Model(name, formula, baseline, timed, varying, first, last, **outcome)  # type: ignore[arg-type]

    def _keys(self, *expressions: Expression) -> list[str]:
        return list(dict.fromkeys(each.name for each in columns_in(*expressions) if each.name in self._varying))

    def _censoring(self, events: list[int]) -> list[Model]:
        cohort, grid = self._cohort, self._grid
        remaining = cohort.endings_with("censored")
        reasons = []
        for names, formula in self._formulas.by_reason:
            chosen = endings_named(cohort.endings, names, remaining, "--censoring-model")
            remaining = [code for code in remaining if code not in chosen]
            reasons.append((chosen, formula))
        reasons += [(remaining, self._formulas.censoring)] * bool(remaining)
        models, earlier = [], [] if grid.censoring_first else events
        for codes, formula in reasons:
            named = f" {','.join(cohort.endings[code].code for code in codes)}" if self._formulas.by_reason else ""
            last = grid.periods - (not grid.censoring_first)
            models.append(self._model(f"censoring{named}", formula, last=last, endings=codes, excluded=earlier))
            earlier = earlier + codes
        return models

    def _simulated(self, hazards: list[Model]) -> list[Simulated]:
        """Every column that the hazards need, and then every column that those need, in drawing order."""
        given: dict[str, CovariateFormula] = {}
        for each in self._formulas.covariates:
            if given.setdefault(self._cohort.variables[each.column].key, each) is not each:
                raise FormulaError(f"There are two --covariate-model formulas for {each.column!r}. Keep one.")
        factors = [factor for model in hazards for factor in model.formula.factors]
        needed = self._keys(*(self.designer.bind(factor.expression) for factor in factors))
        for key in needed:  # grows as it goes
            uses = [self.designer.bind(f.expression) for f in given[key].terms.factors] if key in given else []
            needed += [other for other in self._keys(*uses) if other not in needed]
        for key in (key for key in given if key not in needed):
            why = "no event model in this run needs it" if key in self._varying else "it never changes"
            self._journal.warn(f"The --covariate-model for {given[key].column!r} is not used: {why}.")

        scales = {key: self._scale(key, given.get(key), factors) for key in needed}
        lags = Formula(tuple((self._first_lag(key, *scales[key]),) for key in needed))
        steady = [term for term in self._formulas.event.terms if self._is_baseline(term)]
        formulas = {key: lags + Formula(tuple(steady)) for key in needed if key not in given}
        formulas |= {key: each.terms for key, each in given.items() if key in needed}
        simulated: list[Simulated] = []
        for key, formula in formulas.items():
            simulated.append(self._one_simulated(key, formula, *scales[key], drawn=[each.key for each in simulated]))
        return simulated

    def _is_baseline(self, term: Sequence[Factor]) -> bool:
        bound = [self.designer.bind(factor.expression) for factor in term]
        return not self._keys(*bound) and not any(isinstance(part, Period) for each in bound for part in walk(each))

    def _scale(self, key: str, given: CovariateFormula | None, factors: list[Factor]) -> tuple[bool, list[float]]:
        """Whether the column is modelled as its log, and its levels if it is binary or categorical."""
        variable = self._varying[key]
        declared = {self._cohort.variables[name].key for name in self._formulas.categorical_columns}
        if variable.is_factor or key in declared:
            return False, self.designer.levels(Column(key), variable.name)
        if pair := self.designer.two_values(key):
            return False, pair
        if given:
            return given.log, []
        parts = [part for factor in factors for part in walk(self.designer.bind(factor.expression))]
        uses = [part for part in parts if isinstance(part, Column) and part.name == key]
        logs = [p for p in parts if isinstance(p, Apply) and p.operation == "log" and p.arguments[0] in uses]
        return bool(uses) and len(logs) == len(uses), []

    def _first_lag(self, key: str, log: bool, levels: list[float]) -> Factor:
        name = self._varying[key].name
        if log:
            return Factor(f"lag(log({name}))", shifted(Apply("log", (Column(name),)), 1))
        return Factor(f"lag({name})", Column(name, 1), categorical=len(levels) > 2)

    def _one_simulated(self, key: str, formula: Formula, log: bool, levels: list[float], drawn: list[str]) -> Simulated:
        variable = self._varying[key]
        for column in columns_in(*(self.designer.bind(factor.expression) for factor in formula.factors)):
            if column.name in self._varying and not column.lag and column.name not in drawn:
                other = self._varying[column.name].name
                raise FormulaError(
                    f"The --covariate-model for {variable.name!r} uses the current value of {other!r}, which is "
                    f"not drawn yet. Use lag({other}), or give that column's model first."
                )
        response = Apply("log", (Column(key),)) if log else Column(key)
        name = f"log({variable.name})" if log else variable.name
        names = [(variable.levels or {}).get(level, label(level)) for level in levels]
        models = [
            self._model(f"{name}={names[j]}", formula, first=2, response=response, levels=levels[j:])
            for j in range(len(levels) - 1)
        ] or [self._model(name, formula, first=2, response=response)]
        return Simulated(name, key, response, levels, names, models)
