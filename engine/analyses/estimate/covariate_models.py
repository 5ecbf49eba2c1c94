"""The formulas of `estimate`, and the models of its time-varying covariates."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dr_engine.analyses.estimate.options import EstimateOptions
from dr_engine.conventions.errors import FormulaError
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.option_fields import label
from dr_engine.discrete_time.pooled_formulas import PooledFormulas, pooled_formulas
from dr_engine.models.pooled.model import Model, pooled_model
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.formulas.design import Designer
from dr_engine.sql.formulas.dialects import NUMPY
from dr_engine.sql.formulas.expressions import (
    Apply,
    Column,
    Constant,
    Expression,
    Period,
    as_term,
    columns_in,
    is_constant,
    rewritten,
    shifted,
    walk,
)
from dr_engine.sql.formulas.terms import Factor, Formula, formula_of, parse_formula, split_sides

# The scale on which a time-varying column is simulated: the column itself, or the one expression of it in use.

DRAWN = Column("the drawn value")
_UNDONE_BY = {"+": "-", "-": "+", "*": "/", "/": "*"}


def uses_of(name: str, expression: Expression) -> Iterator[Expression]:
    """The largest parts of an expression that depend on this column alone, at one time, moved to the present."""
    columns = columns_in(expression)
    is_alone = [(column.name, column.at_baseline) for column in columns] == [(name, False)]
    if is_alone and not any(isinstance(part, Period) for part in walk(expression)):
        yield shifted(expression, -columns[0].lag)
    elif isinstance(expression, Apply):
        for argument in expression.arguments:
            yield from uses_of(name, argument)


def is_through(use: Expression, scale: Expression) -> bool:
    """Whether `use` can be computed from the value of `scale`, without the column itself."""
    if use == scale or is_constant(use):
        return True
    return isinstance(use, Apply) and all(is_through(argument, scale) for argument in use.arguments)


def shared_scale(name: str, uses: Sequence[Expression]) -> Expression:
    """The largest expression through which every use goes: log(x) for log(x) + I(log(x)^2); at worst the column."""
    for part in reversed(list(walk(uses[0]))) if uses else ():
        if not is_constant(part) and all(is_through(use, part) for use in uses):
            return part
    return Column(name)


def undone(scale: Expression, value: Expression = DRAWN) -> Expression | None:
    """The column as an expression of DRAWN, the value of `scale`; None if not every draw gives one value of it."""
    match scale:
        case Column():
            return value
        case Apply("log", (inner,)):
            return undone(inner, Apply("exp", (value,)))
        case Apply("sqrt", (inner,)):
            return undone(inner, Apply("*", (value, value)))
        case Apply(operation, (inner, Constant(float() as number))) if operation in _UNDONE_BY and number:
            return undone(inner, Apply(_UNDONE_BY[operation], (value, Constant(number))))
        case Apply("+" | "*" as operation, (Constant() as constant, inner)) if not is_constant(inner):
            return undone(Apply(operation, (inner, constant)), value)
        case Apply("-", (Constant() as constant, inner)):
            return undone(inner, Apply("-", (constant, value)))
    return None


def column_from(inverse: Expression, drawn: np.ndarray) -> np.ndarray:
    return NUMPY.evaluate(inverse, lambda part: drawn if part == DRAWN else None)


def safe_scale(uses: Sequence[Expression]) -> Expression | None:
    """A part of one of these uses such that they all exist whatever is drawn for it."""
    draws = np.linspace(-30, 30, 121)
    for scale in (part for use in uses for part in reversed(list(walk(use))) if not is_constant(part)):
        inverse = undone(scale)
        column = column_from(inverse, draws) if inverse else draws * np.nan
        known = {columns_in(scale)[0]: column, scale: draws}
        usable = inverse or all(is_through(use, scale) for use in uses)
        if usable and all(np.isfinite(NUMPY.evaluate(use, known.get)).all() for use in uses):
            return scale
    return None


# The model formulas of `estimate`, parsed before any data is read.


@dataclass(frozen=True)
class CovariateFormula:
    """`response`, the left side, is `column` or an expression of it alone."""

    column: str
    response: Expression
    terms: Formula
    categorical: bool = False


@dataclass(frozen=True)
class Formulas:
    pooled: PooledFormulas
    covariates: list[CovariateFormula]

    @property
    def all(self) -> list[Formula]:
        return [*self.pooled.all, *(each.terms for each in self.covariates)]

    @property
    def declared_factors(self) -> list[str]:
        """Columns that are categories on the left side of a covariate model."""
        return [each.column for each in self.covariates if each.categorical and isinstance(each.response, Column)]

    @property
    def categorical_columns(self) -> list[str]:
        return [*self.declared_factors, *(name for each in self.all for name in each.categorical_columns)]


def read_formulas(options: EstimateOptions, is_column: Callable[[str], bool]) -> Formulas:
    pooled = pooled_formulas(options, is_column, formula_of(options.covariates, is_column, periods=True))
    return Formulas(pooled, [_covariate_formula(text) for text in options.covariate_model])


def _covariate_formula(text: str) -> CovariateFormula:
    left, right = split_sides(text)
    factors = parse_formula(left, periods=True).factors if left else []
    if len(factors) == 1 and factors[0].knots is None:
        response = factors[0].expression
        column, *others = columns_in(response) or [Column("", 1)]
        if not (others or column.lag or column.at_baseline or any(isinstance(part, Period) for part in walk(response))):
            return CovariateFormula(column.name, response, parse_formula(right, periods=True), factors[0].categorical)
    raise FormulaError(
        f"--covariate-model {text!r} must have the form 'x ~ terms', where x is one column's current value or an "
        "expression of it alone, such as log(x + 1)."
    )


# The models of the time-varying columns that the hazards need.


@dataclass(frozen=True)
class Simulated:
    """A time-varying column, drawn by one linear model, or by a logistic model for each of its `levels` but the last.

    `scale` is what is drawn, under the user's names, and `response` the same under ours. `uses` are all the models'
    expressions of the column, and `hazard_uses` those of the hazards alone. While it is `missing`, the response is
    `filled` with a constant.
    """

    name: str
    key: str
    scale: Expression
    response: Expression
    levels: Sequence[float]
    level_names: Sequence[str]
    uses: Sequence[Expression]
    hazard_uses: Sequence[Expression]
    models: Sequence[Model] = ()
    missing: Column | None = None
    filled: float = 0.0


def covariate_models(
    journal: Journal, designer: Designer, cohort: Cohort, formulas: Formulas, hazards: Sequence[Model]
) -> list[Simulated]:
    """In drawing order: those with the default model, and then the given ones."""
    in_hazards = [factor for model in hazards for factor in model.formula.factors]
    keys, given = _needed(journal, designer, cohort, formulas, in_hazards)
    in_others = [factor for key in keys if key in given for factor in given[key].terms.factors]
    columns = {key: _column(designer, cohort, formulas, key, given.get(key), in_hazards, in_others) for key in keys}

    lags = [(Factor(f"lag({c.name})", shifted(c.scale, 1), categorical=len(c.levels) > 2),) for c in columns.values()]
    baseline = [
        term
        for term in formulas.pooled.event.terms
        if not any(designer.changes_over_time(designer.bind(f.expression)) for f in term)
    ]
    terms = {key: Formula((*lags, *baseline)) for key in keys if key not in given}
    terms |= {key: formula.terms for key, formula in given.items() if key in keys}
    simulated: list[Simulated] = []
    for key, formula in terms.items():
        _check_order(designer, cohort, key, formula, [column.key for column in simulated])
        simulated.append(_with_models(designer, cohort, columns[key], formula, hazards[0]))
    return simulated


def _needed(
    journal: Journal, designer: Designer, cohort: Cohort, formulas: Formulas, in_hazards: list[Factor]
) -> tuple[list[str], dict[str, CovariateFormula]]:
    """The keys of every column that the hazards need, then of those that these need; and the given models by key."""
    given: dict[str, CovariateFormula] = {}
    for formula in formulas.covariates:
        if given.setdefault(cohort.variables[formula.column].key, formula) is not formula:
            raise FormulaError(f"There are two --covariate-model formulas for {formula.column!r}. Keep one.")
    keys = designer.varying_keys(*(designer.bind(factor.expression) for factor in in_hazards))
    for key in keys:  # grows as it goes
        uses = [designer.bind(factor.expression) for factor in given[key].terms.factors] if key in given else []
        uses += [Column(indicator)] if (indicator := cohort.variable(key).indicator) else []
        keys += [other for other in designer.varying_keys(*uses) if other not in keys]
    for key in (key for key in given if key not in keys):
        why = "no event model in this run needs it" if cohort.variable(key).varying else "it never changes"
        journal.warn(f"The --covariate-model for {given[key].column!r} is not used: {why}.")
    indicators = {variable.indicator for variable in cohort.variables.values()}
    return sorted(keys, key=lambda key: key not in indicators), given  # whether a value is known is drawn before it


def _column(
    designer: Designer,
    cohort: Cohort,
    formulas: Formulas,
    key: str,
    given: CovariateFormula | None,
    in_hazards: list[Factor],
    in_others: list[Factor],
) -> Simulated:
    """Choose what is drawn for a column, and find its levels if it has any."""
    variable = cohort.variable(key)

    def spelled_once(expression: Expression) -> Expression:
        return rewritten(
            expression, lambda e: replace(e, name=cohort.variables[e.name].name) if isinstance(e, Column) else e
        )

    def uses_in(factors: list[Factor]) -> list[Expression]:
        return list(dict.fromkeys(use for f in factors for use in uses_of(variable.name, spelled_once(f.expression))))

    uses, hazard_uses = uses_in(in_hazards + in_others), uses_in(in_hazards)
    if variable.is_factor or key in {cohort.variables[name].key for name in formulas.categorical_columns}:
        levels = designer.levels(Column(key), variable.name)
    else:
        levels = designer.two_values(Column(key))

    scale = spelled_once(given.response) if given else shared_scale(variable.name, hazard_uses or uses)
    if len(levels) == 2 or (levels and undone(scale)):  # the same model, with plainer names
        scale = Column(variable.name)
    beyond = [use for use in uses if not is_through(use, scale)]
    if beyond and not undone(scale):
        if given:
            term = next(f for f in in_hazards + in_others if beyond[0] in uses_in([f]))
            remedy = f"Write {as_term(scale)} for {variable.name} in that term"
            if term in in_hazards:
                remedy += f", or put {as_term(shared_scale(variable.name, uses))} on the left side"
            raise FormulaError(
                f"The --covariate-model for {variable.name!r} draws {as_term(scale)}, which does not give the term "
                f"{term.label}. {remedy}."
            )
        scale = shared_scale(variable.name, uses)

    response, labels = designer.bind(scale), variable.levels or {}
    if not isinstance(scale, Column):
        declared = any(f.categorical and spelled_once(f.expression) == scale for f in in_hazards)
        is_factor = levels or declared or (given and given.categorical)
        levels, labels = designer.levels(response, as_term(scale)) if is_factor else designer.two_values(response), {}
    labels = labels | (designer.hidden_levels(response, as_term(scale)) if levels else {})
    names = [labels.get(level, label(level)) for level in levels]
    column = Simulated(as_term(scale, quoted=False), key, scale, response, levels, names, uses, hazard_uses)
    if not variable.indicator:
        return column
    filled = NUMPY.evaluate(response, lambda part: variable.filled if isinstance(part, Column) else None)
    return replace(column, missing=Column(variable.indicator), filled=float(filled))


def _check_order(designer: Designer, cohort: Cohort, key: str, formula: Formula, drawn: list[str]) -> None:
    for column in columns_in(*(designer.bind(factor.expression) for factor in formula.factors)):
        if designer.varying_keys(column) and not column.lag and column.name not in drawn:
            name, other = cohort.variable(key).name, cohort.variable(column.name).name
            raise FormulaError(
                f"The --covariate-model for {name!r} uses the current value of {other!r}, which is not drawn "
                f"yet. Put it inside lag(){'' if other == name else ', or give the model of that column first'}."
            )


def _with_models(designer: Designer, cohort: Cohort, column: Simulated, formula: Formula, event: Model) -> Simulated:
    """They have the `event` model's time effect and horizon."""
    model = pooled_model(designer, column.name, formula, event.effect, event.last)
    model = replace(model, first=2, response=column.response, unless=column.missing)
    # An indicator changes only while its column is missing, and so constant.
    unknown = {variable.key for variable in cohort.variables.values() if variable.indicator == column.key}
    constant = [each.name for each in model.columns if unknown & {x.name for x in columns_in(each.expression)}]
    model = replace(model, expendable=constant)
    if not column.levels:
        return replace(column, models=[model])
    names = [f"{column.name}={level}" for level in column.level_names[:-1]]
    return replace(column, models=[replace(model, name=name, levels=column.levels[j:]) for j, name in enumerate(names)])
