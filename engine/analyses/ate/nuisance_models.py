"""The models of `ate`: their formulas, and the table that they are fitted to."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import ibis
import numpy as np
from ibis import Table, Value

from dr_engine.analyses.ate.options import AteOptions
from dr_engine.conventions.errors import DataError, FormulaError
from dr_engine.conventions.times import later
from dr_engine.inference.failures import MethodFailure
from dr_engine.models.cox.cox_fitting import CoxModel, specify
from dr_engine.models.propensity import Population, Propensity
from dr_engine.sql.cohort.case_weights import WEIGHT_COLUMNS
from dr_engine.sql.cohort.cohort import CONTINUES, Cohort
from dr_engine.sql.cohort.levels import value_names
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.design import Designer
from dr_engine.sql.formulas.dialects import SQL
from dr_engine.sql.formulas.expressions import Column, columns_in
from dr_engine.sql.formulas.terms import ByStatus, Factor, Formula, formula_of, parse_by_status, parse_formula
from dr_engine.sql.risk_sets.cox_sums import with_time_ranks

# The model formulas of `ate`, parsed before any data is read.


@dataclass(frozen=True)
class Formulas:
    event: Formula
    competing: ByStatus
    censoring: ByStatus
    treatment: Formula
    candidates: Formula

    @property
    def all(self) -> list[Formula]:
        by_code = [formula for _, formula in (*self.competing.own, *self.censoring.own)]
        return [self.event, self.competing.default, self.censoring.default, self.treatment, *by_code, self.candidates]


def read_formulas(options: AteOptions, is_column: Callable[[str], bool]) -> Formulas:
    assert options.treatment
    covariates = formula_of(options.covariates, is_column)
    default = Formula(((Factor(options.treatment, Column(options.treatment)),),)) + covariates
    event = parse_formula(options.event_model, strata=True) if options.event_model else default
    reasons = [options.censoring_model] if isinstance(options.censoring_model, str) else options.censoring_model
    censoring = parse_by_status("--censoring-model", reasons or (), default, strata=True)
    competing = parse_by_status("--competing-model", options.competing_model, event, strata=True)
    treatment = parse_formula(options.treatment_model, strata=True) if options.treatment_model else covariates
    if treatment.strata:  # in a logistic model, strata are an intercept for each combination
        treatment = Formula((tuple(replace(each, text="") for each in treatment.strata), *treatment.terms))
    return Formulas(event, competing, censoring, treatment, formula_of(options.candidates, is_column))


# The models of `ate`: a Cox model for each cause and for censoring, and the propensity, on one stored table.

MODELLING, WEIGHTING = {"gformula", "aiptw"}, {"iptw", "aiptw"}  # the methods that need each side


@dataclass(frozen=True)
class Treatment:
    """Its column in the cohort, and its levels as numbers, as names, and as the codes behind any value labels."""

    key: str
    levels: np.ndarray
    names: list[str]
    codes: list[str]

    def position(self, rows: Table) -> Value:
        """Of each row's level."""
        return ibis.cases(*((rows[self.key] == float(code), g) for g, code in enumerate(self.levels))).cast("int32")


def treatment_of(designer: Designer, cohort: Cohort, column: str, formulas: Formulas) -> Treatment:
    variable = cohort.variables[column]
    levels = designer.levels(Column(variable.key), variable.name)
    designer.require_common_levels(Column(variable.key), variable.name)
    names = value_names(levels, variable.levels or {})
    if len(levels) < 2:
        raise DataError(f"Column {variable.name!r} has the one value {names[0]}. A treatment needs two or more.")
    if uses(designer, formulas.treatment, variable.key):
        raise FormulaError(f"The treatment {variable.name!r} cannot predict itself. Take it out of the covariates.")
    return Treatment(variable.key, np.array(levels), names, variable.codes(levels))


def uses(designer: Designer, formula: Formula, key: str) -> bool:
    return Column(key) in columns_in(*(designer.bind(factor.expression) for factor in formula.factors))


@dataclass(frozen=True)
class Models:
    """`causes` has that of interest first. `censoring` has a model for each reason, whose risk set at a time leaves
    out those who leave then for an earlier one. A model that no method needs is None, or for the treatment empty.

    `rows` has a row per subject, with its exit as a time rank; `times` has the time of every time rank from 1.
    """

    methods: Sequence[str]
    rows: Table
    times: np.ndarray
    causes: list[CoxModel | None]
    censoring: list[CoxModel | None]
    treatment: Formula
    propensity: Propensity
    population: Population | None = None

    @property
    def weighing(self) -> set[str]:
        """The methods that need the propensity. In another population all do, if only for Table 1."""
        return {method for method in self.methods if method in WEIGHTING or self.population}

    @property
    def hazards(self) -> list[CoxModel | None]:
        return [*self.causes, *self.censoring]


def specify_models(
    executor: Executor,
    designer: Designer,
    cohort: Cohort,
    treatment: Treatment,
    formulas: Formulas,
    methods: Sequence[str],
    *,
    efron: bool,
    horizon: float | None,
    population: Population | None = None,
) -> Models:
    spells = _cut_at(cohort, horizon) if horizon else cohort.spells
    spells = spells.mutate(**{name: SQL.constant(1.0) for name in WEIGHT_COLUMNS if name not in spells.columns})
    rows, times = with_time_ranks(executor, spells.rename(weight="sampling"), ["exit"])
    rows = rows.drop("entry", "exit", "group")
    causes: list[CoxModel | None] = []
    if MODELLING & set(methods):
        for name, formula, exit_types in _causes(cohort, formulas):
            rows, model = specify(executor, designer, rows, name, formula, events=exit_types, efron=efron)
            causes.append(model)

    censoring: list[CoxModel | None] = []
    gone = (*cohort.exit_types_with("event"), *cohort.exit_types_with("competing"))
    for exit_types, formula in formulas.censoring.assigned(cohort, "censored") if WEIGHTING & set(methods) else ():
        codes = ",".join(cohort.exit_types[exit_type].code for exit_type in exit_types)
        name = f"censoring {codes}" if formulas.censoring.own else "censoring"
        rows, model = specify(executor, designer, rows, name, formula, events=exit_types, efron=efron, leave_first=gone)
        censoring.append(model)
        gone = (*gone, *exit_types)
    formula = designer.with_indicators(formulas.treatment) if WEIGHTING & set(methods) or population else Formula()
    design = designer.distinct_columns(formula)
    propensity = Propensity(
        design, *designer.centres_and_extents(design, rows), treatment.key, treatment.levels, np.empty((1, 0))
    )
    rows = executor.store("Rows of the models", rows.order_by("subject"))
    return Models(methods, rows, times, causes or [None], censoring or [None], formula, propensity, population)


def _cut_at(cohort: Cohort, horizon: float) -> Table:
    """Those who reach the horizon without an event have completed their follow-up, and are not censored."""
    spells, end = cohort.spells, SQL.constant(horizon)
    completes = later(spells.exit, end) | (cohort.ended(spells, "censored") & ~later(end, spells.exit))
    return spells.mutate(
        exit=completes.ifelse(end, spells.exit), exit_type=completes.ifelse(CONTINUES, spells.exit_type).cast("int32")
    )


def _causes(cohort: Cohort, formulas: Formulas) -> list[tuple[str, Formula, list[int]]]:
    """Each cause's name, formula and exit types. Every competing code has a fit of its own."""
    formula_by_code = {
        exit_type: formula
        for exit_types, formula in formulas.competing.assigned(cohort, "competing")
        for exit_type in exit_types
    }
    competing = [
        (f"competing {cohort.exit_types[exit_type].code}", formula_by_code[exit_type], [exit_type])
        for exit_type in sorted(formula_by_code)
    ]
    return [("event", formulas.event, cohort.exit_types_with("event")), *competing]


def strata_under(designer: Designer, treatment: Treatment, model: CoxModel, *, needed: bool) -> np.ndarray:
    """Each stratum's counterpart with the treatment set to each level, as (levels, strata); -1 if there is none."""
    factors = [designer.bind(factor.expression) for factor in model.formula.strata]
    if any(Column(treatment.key) in columns_in(factor) and factor != Column(treatment.key) for factor in factors):
        raise FormulaError("strata() can take the treatment itself, but not an expression of it.")
    is_treatment = np.array([factor == Column(treatment.key) for factor in factors], bool)
    numbers = {tuple(values): stratum for stratum, values in enumerate(model.strata)}
    counterparts = np.array(
        [
            [numbers.get(tuple(np.where(is_treatment, level, values)), -1) for values in model.strata]
            for level in treatment.levels
        ]
    )
    if needed and (counterparts < 0).any():
        raise MethodFailure(
            f"A stratum of the {model.name} model has nobody with treatment "
            f"{treatment.names[(counterparts < 0).any(1).argmax()]}, so that risk cannot be estimated. Use coarser "
            "strata.",
            MODELLING,
        )
    return counterparts
