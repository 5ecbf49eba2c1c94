"""The formulas and conditions of `emulate`, parsed before any data is read."""

from collections.abc import Callable
from dataclasses import dataclass

from dr_engine.analyses.emulate.options import EmulateOptions
from dr_engine.conventions import limits
from dr_engine.conventions.errors import OptionError
from dr_engine.discrete_time.formulas import PooledFormulas, pooled_formulas
from dr_engine.sql.formulas.expressions import TRIAL, Column, parse_condition
from dr_engine.sql.formulas.terms import Factor, Formula, formula_of, parse_formula


@dataclass(frozen=True)
class Formulas:
    """A condition is held as a factor, whose label is its text. `strategies` are those given, by name."""

    pooled: PooledFormulas
    strategies: dict[str, Factor]
    eligible: Factor | None

    @property
    def conditions(self) -> Formula:
        return Formula(tuple((each,) for each in self.strategies.values()))

    @property
    def eligibility(self) -> Formula:
        return Formula(((self.eligible,),) if self.eligible else ())

    @property
    def all(self) -> list[Formula]:
        return [*self.pooled.all, self.conditions, self.eligibility]


def read_formulas(options: EmulateOptions, is_column: Callable[[str], bool]) -> Formulas:
    covariates = formula_of(options.covariates, is_column, periods=True)
    if options.trials:
        if is_column(TRIAL.name) and TRIAL.name in _names(_with_default(options, covariates)):
            raise OptionError("With --trials, trial is a trial's starting period. Rename the column of that name.")
        covariates += Formula(((Factor(TRIAL.name, TRIAL),),))
    return _with_default(options, covariates)


def _names(formulas: Formulas) -> set[str]:
    return {name for formula in formulas.all for name in formula.columns}


def _with_default(options: EmulateOptions, covariates: Formula) -> Formulas:
    name = options.treatment or ""
    with_treatment = covariates + Formula(((Factor(name, Column(name), categorical=True),),))
    of_treatment = parse_formula(options.treatment_model, periods=True) if options.treatment_model else covariates
    return Formulas(
        pooled=pooled_formulas(options, with_treatment, of_treatment),
        strategies=_strategies(options.strategy),
        eligible=_condition(options.eligible) if options.eligible else None,
    )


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
