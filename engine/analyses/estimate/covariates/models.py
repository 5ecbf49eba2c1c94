"""The models of the time-varying columns that the hazards need."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from dr_engine.analyses.estimate.covariates.scales import is_through, shared_scale, undone, uses_of
from dr_engine.analyses.estimate.formulas import CovariateFormula, Formulas
from dr_engine.conventions.errors import FormulaError
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.option_fields import label
from dr_engine.models.pooled.model import Model
from dr_engine.models.pooled.specification import pooled_model
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.formulas.design import Designer
from dr_engine.sql.formulas.dialects import NUMPY
from dr_engine.sql.formulas.expressions import Column, Expression, as_term, columns_in, rewritten, shifted
from dr_engine.sql.formulas.terms import Factor, Formula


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
