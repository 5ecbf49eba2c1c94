"""The protocol of the trial to emulate, from the options."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from dr_engine.analyses.emulate.options import EmulateOptions
from dr_engine.conventions import limits
from dr_engine.conventions.errors import DataError, FormulaError, OptionError, listing
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.option_fields import label
from dr_engine.conventions.wording import placeholder
from dr_engine.discrete_time.pooled_formulas import PooledFormulas, pooled_formulas
from dr_engine.results.reporter import reference_position
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.cohort.selection import refuse_unquoted
from dr_engine.sql.formulas.criteria import Criterion, criteria_of
from dr_engine.sql.formulas.design import Designer
from dr_engine.sql.formulas.expressions import (
    TRIAL,
    Apply,
    Column,
    Constant,
    Expression,
    Period,
    columns_in,
    parse_condition,
    rewritten,
    totals_in,
)
from dr_engine.sql.formulas.strategies import Cloning, Strategy, Treatment, strategy_of
from dr_engine.sql.formulas.terms import Factor, Formula, formula_of, parse_formula
from dr_engine.sql.person_periods import Grid
from dr_engine.sql.registry.definition import UNTREATED

# The formulas and conditions of `emulate`, parsed before any data is read.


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


# The trial to emulate: the treatment's levels, and the strategies in each group.

_UNSEEN = -1.0  # the code of a level of text that nobody has during follow-up


@dataclass(frozen=True)
class Protocol:
    """`inputs` are the columns and lags that the strategies, eligibility and every model read."""

    treatment: Treatment
    strategies: list[Strategy]
    codes: list[str]  # by which --reference may also name the strategies
    inputs: list[Column]
    looks_back: bool  # whether the level before follow-up matters


def read_protocol(
    journal: Journal, designer: Designer, cohort: Cohort, grid: Grid, options: EmulateOptions, formulas: Formulas
) -> Protocol:
    treatment = _treatment(designer, cohort, options, of_a_study=journal.of_a_study)
    inputs = _inputs(designer, *formulas.all)
    _refuse_current_treatment(designer, treatment, options, formulas)
    lagged = any(column.name == treatment.key and column.lag for column in inputs)
    looks_back = bool(options.grace or options.trials or lagged)
    if looks_back and options.untreated is None and cohort.variable(treatment.key).is_text:
        raise OptionError(
            f"Column {treatment.name!r} holds text, so say which of {listing(treatment.names)} people have before "
            "follow-up begins, with --untreated."
        )
    if formulas.strategies:
        strategies = [
            strategy_of(name, f"In every period, {each.label}", designer.bind(each.expression), treatment)
            for name, each in formulas.strategies.items()
        ]
        codes = list(formulas.strategies)
    else:
        variable = cohort.variable(treatment.key)
        seen = [j for j, level in enumerate(treatment.levels) if level != _UNSEEN or not variable.is_text]
        codes = [variable.codes([level])[0] if j in seen else UNTREATED for j, level in enumerate(treatment.levels)]
        compared = [reference_position(name, treatment.names, codes, "--compare") for name in options.compare]
        compared = list(dict.fromkeys(compared or seen))
        _check_grace(journal, treatment, grid, options)
        strategies, codes = [_of_level(j, treatment, grid, options) for j in compared], [codes[j] for j in compared]
    _check_lags_of_treatment(journal, treatment, options, _inputs(designer, formulas.eligibility))
    inputs = columns_in(*inputs, Column(treatment.key), Column(treatment.key, 1))
    return Protocol(treatment, strategies, codes, inputs, looks_back)


def cloning_of(protocol: Protocol, cohort: Cohort, options: EmulateOptions) -> tuple[Cloning, list[str]]:
    """Every strategy in each of the cohort's groups, and the codes by which --reference may also name those."""
    strategies, groups = protocol.strategies, cohort.groups
    if len(groups) * len(strategies) > limits.STRATEGIES:
        raise OptionError(
            f"--group and the strategies make {len(groups) * len(strategies):,} combinations, past the limit of "
            f"{limits.STRATEGIES}. Use fewer of either, or --by in place of --group."
        )
    if not options.group:
        names, codes = [each.name for each in strategies], protocol.codes
    elif len(strategies) == 1:
        names, codes = groups, cohort.group_codes
    else:
        spelled = [name if "=" in name else f"{options.group}={name}" for name in groups]
        kind = "strategy" if options.strategy else protocol.treatment.name
        names = [f"{group}, {kind}={each.name}" for group in spelled for each in strategies]
        codes = [f"{group},{code}" for group in cohort.group_codes for code in protocol.codes]
    cloning = Cloning(protocol.treatment, strategies * len(groups), names, options.trials or 1, protocol.inputs, groups)
    return cloning, codes


def _check_lags_of_treatment(
    journal: Journal, treatment: Treatment, options: EmulateOptions, of_eligible: list[Column]
) -> None:
    lags = [column.lag for column in of_eligible if column.name == treatment.key]
    if lags and options.washout is None:
        journal.warn(
            f"In --eligible, every lag of {treatment.name} is {treatment.names[0]}: that level is assumed before "
            "follow-up, and later trials admit no other. Take it out. Earlier use needs a baseline column"
            f"{', or --washout' * bool(options.trials)}."
        )


def _inputs(designer: Designer, *formulas: Formula) -> list[Column]:
    factors = (factor for formula in formulas for factor in designer.with_indicators(formula).factors)
    return columns_in(*(designer.bind(factor.expression) for factor in factors))


def _treatment(designer: Designer, cohort: Cohort, options: EmulateOptions, *, of_a_study: bool) -> Treatment:
    variable = cohort.variables[options.treatment or ""]
    levels = designer.values(Column(variable.key), variable.name)
    if len(levels) > limits.STRATEGIES:
        raise DataError(
            f"--treatment {variable.name!r} has more than the limit of {limits.STRATEGIES} levels. Group its values "
            "into a few, in a column of its own."
        )
    designer.require_common_levels(Column(variable.key), variable.name)
    names = [(variable.levels or {}).get(level, label(level)) for level in levels]
    if len(levels) < 2:
        raise DataError(f"--treatment {variable.name!r} is always {names[0]}. It needs two or more levels.")
    if of_a_study and options.untreated == UNTREATED and UNTREATED not in names:  # as when new users never stop
        return Treatment(variable.name, variable.key, [_UNSEEN, *levels], [UNTREATED, *names])
    first = reference_position(options.untreated, names, variable.codes(levels), "--untreated")
    order = [first, *(j for j in range(len(levels)) if j != first)]
    return Treatment(variable.name, variable.key, [levels[j] for j in order], [names[j] for j in order])


def _refuse_current_treatment(
    designer: Designer, treatment: Treatment, options: EmulateOptions, formulas: Formulas
) -> None:
    current, first, name = Column(treatment.key), Column(treatment.key, at_baseline=True), treatment.name
    if first in _inputs(designer, formulas.pooled.treatment):
        raise FormulaError(
            f"baseline({name}) is the treatment of a trial's first period, which the treatment model predicts. Take it "
            f"out of {'--treatment-model' if options.treatment_model else '--covariates'}; --event-model may have it."
        )
    if options.grace_start == "observed" and first in _inputs(designer, *formulas.pooled.all):
        raise FormulaError(
            f"With --grace-start observed, no model can use baseline({name}), which is then random. Use total({name})."
        )
    if current in _inputs(designer, formulas.pooled.treatment):
        raise FormulaError(
            f"--treatment-model cannot use {name!r}, which it predicts. Take it out; earlier values go inside lag()."
            if options.treatment_model
            else f"--covariates cannot use the treatment, {name!r}. Take it out: the hazards get it as a term anyway, "
            "and its interactions go in --event-model."
        )
    if current in _inputs(designer, formulas.eligibility):
        raise FormulaError(
            f"--eligible cannot use the treatment, {name!r}, which is decided after entry. Take it out, and let the "
            "strategies say who is treated."
        )


def _check_grace(journal: Journal, treatment: Treatment, grid: Grid, options: EmulateOptions) -> None:
    if (grace := options.grace) and len(treatment.levels) > 2 and not options.compare:
        raise OptionError(
            f"--grace needs two levels, but {treatment.name!r} has {len(treatment.levels)}. Merge levels, choose some "
            "with --compare, or use --strategy with a condition on period."
        )
    if grace == 1 and options.grace_start == "observed":
        journal.warn("--grace-start is not used: with --grace 1, everyone starts in the first period.")
    if grace and grace > 1 and len(treatment.levels) > 2 and options.grace_start == "natural":
        journal.warn(
            f"In the grace period {treatment.name} takes its natural course, so under each strategy some start another "
            "level, and have it for a period before they must switch. If that is not your question, use "
            "--grace-start observed, or leave out --grace."
        )
    if grace and grace > grid.periods:
        problem = f"--grace counts periods, and {grace} is beyond the last, {grid.periods}"
        remedy = f"For a time of {grace}, use --grace {int(grace // grid.length) + 1} and a horizon beyond it."
        if options.grace_start == "observed":
            raise OptionError(f"{problem}, so the timing of starts is not seen to its end. {remedy}")
        journal.warn(f"{problem}: nobody has to start treatment. {remedy}")


def _of_level(position: int, treatment: Treatment, grid: Grid, options: EmulateOptions) -> Strategy:
    column, name = placeholder("column", treatment.name), placeholder("treatment", treatment.names[position])
    condition: Expression = Apply("==", (Column(treatment.key), Constant(treatment.levels[position])))
    words, starts = f"{column} is {name} in every period", None
    if options.itt:
        condition = Apply("or", (condition, Apply(">", (Period(), Constant(1.0)))))
        words = f"{column} is {name} in the first period, and then takes its natural course"
    elif options.grace and options.grace > 1 and position:
        not_started = Apply("==", (Column(treatment.key, 1), Constant(treatment.levels[0])))
        waiting = Apply("and", (Apply("<", (Period(), Constant(float(options.grace)))), not_started))
        condition, starts = Apply("or", (condition, waiting)), position
        words = _grace_in_words(column, name, treatment, grid, options)
    return replace(strategy_of(treatment.names[position], words, condition, treatment), starts=starts)


def _grace_in_words(column: str, name: str, treatment: Treatment, grid: Grid, options: EmulateOptions) -> str:
    time = placeholder("time", f"{((options.grace or 1) - 1) * grid.length:.15g}")
    goes = f"{column} goes from {placeholder('treatment', treatment.names[0])} to {name}"
    latest = f"{time} (the start of period {options.grace})"
    if options.grace_start == "observed":
        return f"{goes} by {latest}, at a time drawn from the observed starts up to then, and stays {name}"
    words = f"{goes} when it naturally would, but by {latest} at the latest, and stays {name}"
    if len(treatment.levels) > 2:
        words += f"; anyone who starts another level before then goes to {name} a period later"
    return words
