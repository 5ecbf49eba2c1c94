"""Which pooled models a run fits: their rows, outcomes and design columns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dr_engine.dependent_censoring.formulas import CovariateFormula, Formulas
from dr_engine.dependent_censoring.scales import is_through, shared_scale, undone, uses_of
from dr_engine.inference.design_matrix import is_among
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.cohort.endings import endings_named
from dr_engine.sql.errors import FormulaError
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.design import DesignColumn, Designer
from dr_engine.sql.formulas.dialects import NUMPY
from dr_engine.sql.formulas.expressions import Column, Expression, Period, as_term, columns_in, rewritten, shifted, walk
from dr_engine.sql.formulas.terms import Factor, Formula
from dr_engine.sql.option_fields import label
from dr_engine.sql.person_periods import Grid

WEIGHTING, MODELLING = {"ipcw", "dr", "aipcw"}, {"gformula", "dr", "aipcw"}
Leaf = Callable[[Expression], np.ndarray | None]
ABSENT = -2  # the `ending` of a period after the subject has left


def is_level(value: np.ndarray, level: float) -> np.ndarray:
    """Levels are found in SQL, whose logs and powers can differ from NumPy's in the last digit."""
    return np.abs(value - level) <= 1e-14 * abs(level)


@dataclass(frozen=True)
class Model:
    """A pooled model of the periods `first` to `last`, leaving out rows that end in an `excluded` code.

    Its outcome is that the row ends in one of `endings`, or else the value of `response`. With `levels`,
    that is the first of them, among the rows that have any of them. `settled[group]` maps a previous level
    to the outcome that always follows it; such rows stay out of the fit.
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
    settled: Mapping[int, Mapping[float, bool]] = field(default_factory=dict)

    @property
    def linear(self) -> bool:
        return self.response is not None and not self.levels

    @property
    def columns(self) -> list[DesignColumn]:
        """The columns that differ between subjects."""
        return self.baseline + self.varying

    def rows_and_outcome(
        self, group: int, period: np.ndarray, ending: np.ndarray, leaf: Leaf
    ) -> tuple[np.ndarray, np.ndarray]:
        rows = ~is_among(ending, [ABSENT, *self.excluded]) & ((period >= self.first) & (period <= self.last))
        if self.response is None:
            return rows, (rows & is_among(ending, self.endings)).astype(float)
        value = NUMPY.evaluate(self.response, leaf)
        if self.linear:
            return rows, np.where(rows, value, 0.0)
        if settled := self.settled.get(group):
            previous = NUMPY.evaluate(shifted(self.response, 1), leaf)
            for level in settled:
                rows = rows & ~is_level(previous, level)
        outcome = rows & is_level(value, self.levels[0])
        return outcome | (rows & (value > self.levels[0])), outcome.astype(float)


@dataclass(frozen=True)
class Simulated:
    """A time-varying column, drawn as `response`: by one linear model, or one logistic model per level but
    the last. `scale` is the response, and `uses` are the models' expressions of the column, under the user's names."""

    name: str
    key: str
    scale: Expression
    response: Expression
    levels: Sequence[float]
    level_names: Sequence[str]
    models: list[Model]
    uses: Sequence[Expression]
    hazard_uses: Sequence[Expression]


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

    def serving(self, methods: Sequence[str]) -> "Models":
        """Without the models that none of these methods needs."""
        models = self if WEIGHTING & set(methods) else replace(self, censoring=[])
        return models if MODELLING & set(methods) else replace(models, hazards=[], simulated=[])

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
        censoring = self._censoring(event + competing) if WEIGHTING & set(methods) else []
        hazards = []
        if MODELLING & set(methods):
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

        others = [factor for key in needed if key in given for factor in given[key].terms.factors]
        scales = {key: self._scale(key, given.get(key), factors, others) for key in needed}
        lags = Formula(tuple((_first_lag(*scales[key]),) for key in needed))
        steady = [term for term in self._formulas.event.terms if self._is_baseline(term)]
        formulas = {key: lags + Formula(tuple(steady)) for key in needed if key not in given}
        formulas |= {key: each.terms for key, each in given.items() if key in needed}
        simulated: list[Simulated] = []
        for key, formula in formulas.items():
            self._check_order(key, formula, [each.key for each in simulated])
            simulated.append(self._one_simulated(key, formula, *scales[key], factors, others))
        return simulated

    def _is_baseline(self, term: Sequence[Factor]) -> bool:
        bound = [self.designer.bind(factor.expression) for factor in term]
        return not self._keys(*bound) and not any(isinstance(part, Period) for each in bound for part in walk(each))

    def _spelled_once(self, expression: Expression) -> Expression:
        """With one spelling for each column."""
        variables = self._cohort.variables
        return rewritten(expression, lambda e: replace(e, name=variables[e.name].name) if isinstance(e, Column) else e)

    def _uses(self, key: str, factors: Sequence[Factor]) -> list[Expression]:
        name = self._varying[key].name
        return list(dict.fromkeys(use for f in factors for use in uses_of(name, self._spelled_once(f.expression))))

    def _scale(
        self, key: str, given: CovariateFormula | None, in_hazards: list[Factor], in_others: list[Factor]
    ) -> tuple[Expression, list[float]]:
        """What is modelled and drawn for a column, under the user's name, and its levels if it has any."""
        variable, designer, uses = self._varying[key], self.designer, self._uses(key, in_hazards + in_others)
        declared = {self._cohort.variables[name].key for name in self._formulas.categorical_columns}
        is_factor = variable.is_factor or key in declared
        own_levels = designer.levels(Column(key), variable.name) if is_factor else designer.two_values(Column(key))

        def levels_of(scale: Expression) -> list[float]:
            if isinstance(scale, Column):
                return own_levels
            factors = {self._spelled_once(f.expression) for f in in_hazards if f.categorical}
            if own_levels or scale in factors or (given and given.categorical):
                return designer.levels(designer.bind(scale), as_term(scale))
            return designer.two_values(designer.bind(scale))

        scale = (
            self._spelled_once(given.response)
            if given
            else shared_scale(variable.name, self._uses(key, in_hazards) or uses)
        )
        if len(own_levels) == 2 or (own_levels and undone(scale)):  # the same model, with plainer names
            scale = Column(variable.name)
        beyond = [use for use in uses if not is_through(use, scale)]
        if beyond and not undone(scale):
            if given:
                raise FormulaError(
                    f"The --covariate-model for {variable.name!r} draws {as_term(scale)}, which does not give "
                    f"{as_term(beyond[0])}, as another term needs. Put {as_term(shared_scale(variable.name, uses))} "
                    f"on its left side, or use {variable.name!r} only through {as_term(scale)}."
                )
            scale = shared_scale(variable.name, uses)
        return scale, levels_of(scale)

    def _check_order(self, key: str, formula: Formula, drawn: list[str]) -> None:
        for column in columns_in(*(self.designer.bind(factor.expression) for factor in formula.factors)):
            if column.name in self._varying and not column.lag and column.name not in drawn:
                name, other = self._varying[key].name, self._varying[column.name].name
                raise FormulaError(
                    f"The --covariate-model for {name!r} uses the current value of {other!r}, which is not drawn "
                    f"yet. Put it inside lag(){'' if other == name else ', or give the model of that column first'}."
                )

    def _one_simulated(
        self,
        key: str,
        formula: Formula,
        scale: Expression,
        levels: list[float],
        in_hazards: list[Factor],
        in_others: list[Factor],
    ) -> Simulated:
        name, response = as_term(scale, quoted=False), self.designer.bind(scale)
        labels = self._varying[key].levels if isinstance(scale, Column) else None
        names = [(labels or {}).get(level, label(level)) for level in levels]
        models = (
            [
                self._model(f"{name}={names[j]}", formula, first=2, response=response, levels=levels[j:])
                for j in range(len(levels) - 1)
            ]
            if levels
            else [self._model(name, formula, first=2, response=response)]
        )
        return Simulated(
            name,
            key,
            scale,
            response,
            levels,
            names,
            models,
            self._uses(key, in_hazards + in_others),
            self._uses(key, in_hazards),
        )


def _first_lag(scale: Expression, levels: list[float]) -> Factor:
    return Factor(f"lag({as_term(scale, quoted=False)})", shifted(scale, 1), categorical=len(levels) > 2)
