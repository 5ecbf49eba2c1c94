"""The models of `ate`: their formulas, and their layout on the stored rows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from ibis import Table

from dr_engine.cox_regression.fitting import CoxModel, specify
from dr_engine.inference.failures import MethodFailure
from dr_engine.options import AteOptions
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.cohort.endings import endings_named
from dr_engine.sql.cohort.levels import value_names
from dr_engine.sql.errors import DataError, FormulaError
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.design import Designer
from dr_engine.sql.formulas.dialects import SQL
from dr_engine.sql.formulas.expressions import Column, columns_in
from dr_engine.sql.formulas.terms import Factor, Formula, formula_of, parse_formula, split_sides
from dr_engine.sql.risk_sets import with_ticks
from dr_engine.treatment_effects.propensity import Propensity

MODELLING, WEIGHTING = {"gformula", "aiptw"}, {"iptw", "aiptw"}


@dataclass(frozen=True)
class Formulas:
    """`by_cause` pairs status codes with their own model; `competing` serves each of the other causes."""

    event: Formula
    competing: Formula
    by_cause: list[tuple[list[str], Formula]]
    censoring: Formula
    treatment: Formula

    @property
    def all(self) -> list[Formula]:
        return [self.event, self.competing, self.censoring, self.treatment, *(terms for _, terms in self.by_cause)]


def read_formulas(options: AteOptions, is_column: Callable[[str], bool]) -> Formulas:
    assert options.treatment
    covariates = formula_of(options.covariates, is_column)
    default = Formula(((Factor(options.treatment, Column(options.treatment)),),)) + covariates
    event, censoring = (
        parse_formula(text, strata=True) if text else default for text in (options.event_model, options.censoring_model)
    )
    sides = [split_sides(text) for text in options.competing_model]
    plain = [parse_formula(right, strata=True) for left, right in sides if not left]
    if len(plain) > 1:
        raise FormulaError("Only one --competing-model can lack a status code. Write the others as 'CODE ~ terms'.")
    treatment = parse_formula(options.treatment_model, strata=True) if options.treatment_model else covariates
    if treatment.strata:  # in a logistic model, strata are an intercept for each combination
        treatment = Formula((treatment.strata, *treatment.terms))
    by_cause = [(left.split(","), parse_formula(right, strata=True)) for left, right in sides if left]
    return Formulas(event, plain[0] if plain else event, by_cause, censoring, treatment)


class Models:
    """`causes` has that of interest first. A model that no method needs is None."""

    def __init__(self, executor: Executor, cohort: Cohort, formulas: Formulas, options: AteOptions) -> None:
        assert options.treatment
        self._executor, self._options = executor, options
        self._designer = designer = Designer(executor, cohort)
        variable = cohort.variables[options.treatment]
        self._key, self._levels = variable.key, np.array(designer.levels(Column(variable.key), variable.name))
        self.codes = value_names(list(self._levels), {})
        self.names = value_names(list(self._levels), variable.levels or {})
        if len(self._levels) < 2:
            raise DataError(
                f"Column {variable.name!r} has the one value {self.names[0]}. A treatment needs two or more."
            )
        if Column(variable.key) in columns_in(*(designer.bind(each.expression) for each in formulas.treatment.factors)):
            raise FormulaError(f"The treatment {variable.name!r} cannot predict itself. Take it out of the covariates.")
        designer.check_domains(formulas.all, cohort.spells)

        one = SQL.constant(1.0)
        rows, self.times = with_ticks(executor, cohort.spells.mutate(weight=one, frequency=one), ["exit"])
        self.rows: Table = rows.drop("entry", "exit", "group")
        modelled, weighted = MODELLING & set(options.method), WEIGHTING & set(options.method)
        self.causes: list[CoxModel | None] = [None]
        if modelled:
            self.causes = [self._cox(*each) for each in _causes(cohort, formulas)]
            self._warn_without_treatment(formulas.event)
        events = (*cohort.endings_with("event"), *cohort.endings_with("competing"))
        censored = cohort.endings_with("censored")
        self.censoring = self._cox("censoring", formulas.censoring, censored, events) if weighted and censored else None
        self.treatment = formulas.treatment if weighted else Formula()
        design = designer.columns(self.treatment)
        centres, reach = designer.centres_and_reach(design, self.rows)
        self.propensity = Propensity(design, centres, reach, variable.key, self._levels, np.empty((1, 0)))
        self.rows = executor.store("Rows of the models", self.rows.order_by("subject"))

    @property
    def hazards(self) -> list[CoxModel | None]:
        return [*self.causes, self.censoring]

    def strata_under(self, model: CoxModel) -> np.ndarray:
        """Each stratum's counterpart with the treatment set to each level, as (levels, strata)."""
        bound = [self._designer.bind(each.expression) for each in model.formula.strata]
        treated = np.array([each == Column(self._key) for each in bound], bool)
        if any(Column(self._key) in columns_in(each) and not own for each, own in zip(bound, treated, strict=True)):
            raise FormulaError("strata() can take the treatment itself, but not an expression of it.")
        known = {tuple(row): s for s, row in enumerate(model.strata)}
        found = np.array(
            [[known.get(tuple(np.where(treated, level, row)), -1) for row in model.strata] for level in self._levels]
        )
        if (found < 0).any() and model is not self.censoring:
            raise MethodFailure(
                f"A stratum of the {model.name} model has nobody with treatment "
                f"{self.names[(found < 0).any(1).argmax()]}, so that risk cannot be estimated. Use coarser strata.",
                MODELLING,
            )
        return found

    def _cox(self, name: str, formula: Formula, events: list[int], leave_first: tuple[int, ...] = ()) -> CoxModel:
        efron = self._options.ties == "efron"
        self.rows, model = specify(
            self._executor,
            self._designer,
            self.rows,
            name,
            formula,
            events=events,
            efron=efron,
            leave_first=leave_first,
        )
        return model

    def _warn_without_treatment(self, event: Formula) -> None:
        if Column(self._key) not in columns_in(*(self._designer.bind(each.expression) for each in event.factors)):
            self._executor.journal.warn(
                "The event model leaves out the treatment, so gformula assumes that it has no direct effect."
            )


def _causes(cohort: Cohort, formulas: Formulas) -> list[tuple[str, Formula, list[int]]]:
    remaining, own = cohort.endings_with("competing"), {}
    for codes, formula in formulas.by_cause:
        for code in endings_named(
            cohort.endings, codes, [each for each in remaining if each not in own], "--competing-model"
        ):
            own[code] = formula
    competing = [
        (f"competing {cohort.endings[code].code}", own.get(code, formulas.competing), [code]) for code in remaining
    ]
    return [("event", formulas.event, cohort.endings_with("event")), *competing]
