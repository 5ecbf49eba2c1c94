"""The model formulas of `estimate`, parsed before any data is read."""

from collections.abc import Callable
from dataclasses import dataclass

from dr_engine.analyses.estimate.options import EstimateOptions
from dr_engine.conventions.errors import FormulaError
from dr_engine.sql.formulas.by_status import ByStatus, parse_by_status
from dr_engine.sql.formulas.expressions import Column, Expression, Period, columns_in, walk
from dr_engine.sql.formulas.terms import Formula, formula_of, parse_formula, split_sides


@dataclass(frozen=True)
class CovariateFormula:
    """`response`, the left side, is `column` or an expression of it alone."""

    column: str
    response: Expression
    terms: Formula
    categorical: bool = False


@dataclass(frozen=True)
class Formulas:
    censoring: ByStatus
    event: Formula
    competing: Formula
    covariates: list[CovariateFormula]

    @property
    def all(self) -> list[Formula]:
        given = [*(terms for _, terms in self.censoring.own), *(each.terms for each in self.covariates)]
        return [self.censoring.default, self.event, self.competing, *given]

    @property
    def columns(self) -> tuple[str, ...]:
        return (*(name for each in self.all for name in each.columns), *(each.column for each in self.covariates))

    @property
    def categorical_columns(self) -> tuple[str, ...]:
        declared = [each.column for each in self.covariates if each.categorical and isinstance(each.response, Column)]
        return (*declared, *(name for each in self.all for name in each.categorical_columns))


def read_formulas(options: EstimateOptions, is_column: Callable[[str], bool]) -> Formulas:
    default = formula_of(options.covariates, is_column, periods=True)
    event = parse_formula(options.event_model, periods=True) if options.event_model else default
    return Formulas(
        censoring=parse_by_status("--censoring-model", options.censoring_model, default, periods=True),
        event=event,
        competing=parse_formula(options.competing_model, periods=True) if options.competing_model else event,
        covariates=[_covariate_formula(text) for text in options.covariate_model],
    )


def _covariate_formula(text: str) -> CovariateFormula:
    left, right = split_sides(text)
    factors = parse_formula(left, periods=True).factors if left else []
    if len(factors) == 1 and factors[0].knots is None:
        response = factors[0].expression
        column, *others = columns_in(response) or [Column("", 1)]
        if not (others or column.lag or any(isinstance(part, Period) for part in walk(response))):
            return CovariateFormula(column.name, response, parse_formula(right, periods=True), factors[0].categorical)
    raise FormulaError(
        f"--covariate-model {text!r} must have the form 'x ~ terms', where x is one column's current value or an "
        "expression of it alone, such as log(x + 1)."
    )
