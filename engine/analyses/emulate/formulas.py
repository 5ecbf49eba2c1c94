"""The formulas and conditions of `emulate`, parsed before any data is read."""

from collections.abc import Callable
from dataclasses import dataclass

from dr_engine.analyses.emulate.options import EmulateOptions
from dr_engine.conventions import limits
from dr_engine.conventions.errors import FormulaError, OptionError
from dr_engine.discrete_time.formulas import PooledFormulas, pooled_formulas
from dr_engine.sql.cohort.selection_dates import refuse_unquoted
from dr_engine.sql.formulas.criteria import Criterion, criteria_of
from dr_engine.sql.formulas.expressions import TRIAL, Column, parse_condition, rewritten, totals_in
from dr_engine.sql.formulas.terms import Factor, Formula, formula_of, parse_formula


@dataclass(frozen=True)
class Formulas:
    """A condition is held as a factor, whose label is its text. `strategies` and `eligible` are those given."""

    pooled: PooledFormulas
    strategies: dict[str, Factor]
    eligible: dict[Criterion, Factor]

    @property
    def conditions(self) -> Formula:
        return Formula(tuple((each,) for each in self.strategies.values()))

    @property
    def eligibility(self) -> Formula:
        return Formula(tuple((each,) for each in self.eligible.values()))

    @property
    def all(self) -> list[Formula]:
        return [*self.pooled.all, self.conditions, self.eligibility]


def read_formulas(options: EmulateOptions, is_column: Callable[[str], bool]) -> Formulas:
    covariates = formula_of(options.covariates, is_column, periods=True)
    if options.trials:
        if is_column(TRIAL.name) and TRIAL.name in _names(_with_defaults(options, is_column, covariates, covariates)):
            raise OptionError("With --trials, trial is a trial's starting period. Rename the column of that name.")
        with_trial = covariates + Formula(((Factor(TRIAL.name, TRIAL),),))
        return _with_defaults(options, is_column, covariates if options.pool_trials else with_trial, with_trial)
    return _with_defaults(options, is_column, covariates, covariates)


def _names(formulas: Formulas) -> set[str]:
    return {name for formula in formulas.all for name in formula.columns}


def _with_defaults(
    options: EmulateOptions, is_column: Callable[[str], bool], covariates: Formula, of_treatment: Formula
) -> Formulas:
    name = options.treatment or ""
    with_treatment = covariates + Formula(((Factor(name, Column(name), categorical=True),),))
    of_treatment = parse_formula(options.treatment_model, periods=True) if options.treatment_model else of_treatment
    return Formulas(
        pooled=pooled_formulas(options, is_column, with_treatment, of_treatment),
        strategies=_strategies(options.strategy),
        eligible={each: _criterion(each.condition) for each in criteria_of("--eligible", options.eligible)},
    )


def _criterion(text: str) -> Factor:
    """In a trial's first period, a value at baseline is the current one."""
    refuse_unquoted(text, "--eligible")
    condition = parse_condition(text, periods=True)
    if totals_in(condition):
        raise FormulaError(
            "--eligible cannot use total(), which counts from a trial's start, and so is 0 there. Use lag(), or a "
            "column of the sum so far. For earlier treatment, use --washout."
        )
    return Factor(text, rewritten(condition, lambda part: part.moving if isinstance(part, Column) else part))


def _condition(text: str) -> Factor:
    return Factor(text, parse_condition(text, periods=True))


def _strategies(texts: tuple[str, ...]) -> dict[str, Factor]:
    if len(texts) > limits.STRATEGIES:
        raise OptionError(f"There are more than the limit of {limits.STRATEGIES} strategies. Compare fewer in one run.")
    strategies: dict[str, Factor] = {}
    for text in texts:
        name, _, condition = (part.strip() for part in text.partition(":"))
        if not (name and condition) or "==" in name:
            raise OptionError(f'--strategy {text!r} must have the form "NAME: CONDITION", as in "never: drug == 0".')
        if name in strategies:
            raise OptionError(f"Two strategies are called {name!r}. Rename one.")
        strategies[name] = _condition(condition)
    return strategies
