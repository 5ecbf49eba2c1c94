"""The model formulas of `estimate`, parsed before any data is read."""

from collections.abc import Callable
from dataclasses import dataclass

from dr_engine.analyses.estimate.options import EstimateOptions
from dr_engine.conventions.errors import FormulaError
from dr_engine.discrete_time.formulas import PooledFormulas, pooled_formulas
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
