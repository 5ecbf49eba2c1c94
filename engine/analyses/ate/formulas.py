"""The model formulas of `ate`, parsed before any data is read."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from dr_engine.analyses.ate.options import AteOptions
from dr_engine.sql.formulas.by_status import ByStatus, parse_by_status
from dr_engine.sql.formulas.expressions import Column
from dr_engine.sql.formulas.terms import Factor, Formula, formula_of, parse_formula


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
