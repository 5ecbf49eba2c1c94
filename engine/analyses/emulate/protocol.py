"""The trial to emulate: the treatment's levels, the strategies, and who is eligible."""

from dataclasses import dataclass

from dr_engine.analyses.emulate.formulas import Formulas
from dr_engine.analyses.emulate.options import EmulateOptions
from dr_engine.conventions import limits, shell
from dr_engine.conventions.errors import DataError, FormulaError, OptionError, listing
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.option_fields import label
from dr_engine.conventions.wording import placeholder
from dr_engine.results.reporter import reference_position
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.formulas.design import Designer
from dr_engine.sql.formulas.expressions import Apply, Column, Constant, Expression, Period, columns_in
from dr_engine.sql.formulas.strategies import Strategy, Treatment, strategy_of
from dr_engine.sql.formulas.terms import Formula
from dr_engine.sql.person_periods import Grid


@dataclass(frozen=True)
class Protocol:
    """`inputs` are the columns and lags that the strategies, eligibility and every model read."""

    treatment: Treatment
    strategies: list[Strategy]
    codes: list[str]  # by which --reference may also name the strategies
    eligible: Expression | None
    inputs: list[Column]
    looks_back: bool  # whether the level before follow-up matters


def read_protocol(
    journal: Journal, designer: Designer, cohort: Cohort, grid: Grid, options: EmulateOptions, formulas: Formulas
) -> Protocol:
    treatment = _treatment(designer, cohort, options)
    inputs = _inputs(designer, *formulas.all)
    _refuse_current_treatment(designer, treatment, options, formulas)
    lagged = any(column.name == treatment.key and column.lag for column in inputs)
    looks_back = bool(options.grace or options.trials or lagged)
    if looks_back and options.untreated is None and cohort.variable(treatment.key).is_text:
        raise OptionError(
            f"Column {treatment.name!r} holds text, so say which of {listing(treatment.names)} people have before "
            f"follow-up begins, as in --untreated {shell.quoted(treatment.names[0])}."
        )
    if formulas.strategies:
        strategies = [
            strategy_of(name, f"In every period, {each.label}", designer.bind(each.expression), treatment)
            for name, each in formulas.strategies.items()
        ]
        codes = list(formulas.strategies)
    else:
        codes = cohort.variable(treatment.key).codes(treatment.levels)
        compared = [reference_position(name, treatment.names, codes, "--compare") for name in options.compare]
        compared = list(dict.fromkeys(compared or range(len(codes))))
        _check_grace(journal, treatment, grid, options)
        strategies, codes = [_of_level(j, treatment, grid, options) for j in compared], [codes[j] for j in compared]
    eligible = designer.bind(formulas.eligible.expression) if formulas.eligible else None
    if eligible and any(column.name == treatment.key for column in columns_in(eligible)):
        journal.warn(
            f"In --eligible, every lag of {treatment.name} is {treatment.names[0]}: that level is assumed before "
            "follow-up, and later trials admit no other. Take it out. Earlier use needs a baseline column."
        )
    inputs = columns_in(*inputs, Column(treatment.key), Column(treatment.key, 1))
    return Protocol(treatment, strategies, codes, eligible, inputs, looks_back)


def _inputs(designer: Designer, *formulas: Formula) -> list[Column]:
    return columns_in(*(designer.bind(factor.expression) for formula in formulas for factor in formula.factors))


def _treatment(designer: Designer, cohort: Cohort, options: EmulateOptions) -> Treatment:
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
    first = reference_position(options.untreated, names, variable.codes(levels), "--untreated")
    order = [first, *(j for j in range(len(levels)) if j != first)]
    return Treatment(variable.name, variable.key, [levels[j] for j in order], [names[j] for j in order])


def _refuse_current_treatment(
    designer: Designer, treatment: Treatment, options: EmulateOptions, formulas: Formulas
) -> None:
    current, name = Column(treatment.key), treatment.name
    if current in _inputs(designer, formulas.pooled.treatment):
        raise FormulaError(
            f"--treatment-model cannot use {name!r}, which it predicts. Take it out; earlier values go inside lag()."
            if options.treatment_model
            else f"--covariates cannot use the treatment, {name!r}. Take it out: the hazards get it as a term anyway, "
            "and its interactions go in --event-model."
        )
    if formulas.eligible and current in columns_in(designer.bind(formulas.eligible.expression)):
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
    if grace and grace > 1 and len(treatment.levels) > 2:
        journal.warn(
            f"In the grace period {treatment.name} takes its natural course, so under each strategy some start another "
            "level, and have it for a period before they must switch. If that is not your question, leave out --grace."
        )
    if grace and grace > grid.periods:
        journal.warn(
            f"--grace counts periods, and {grace} is beyond the last, {grid.periods}: nobody has to start treatment. "
            f"For a time of {grace}, use --grace {int(grace // grid.length) + 1} and a horizon beyond it."
        )


def _of_level(position: int, treatment: Treatment, grid: Grid, options: EmulateOptions) -> Strategy:
    name, first = (placeholder("treatment", treatment.names[each]) for each in (position, 0))
    condition: Expression = Apply("==", (Column(treatment.key), Constant(treatment.levels[position])))
    words = f"{{column}} is {name} in every period"
    if options.itt:
        condition = Apply("or", (condition, Apply(">", (Period(), Constant(1.0)))))
        words = f"{{column}} is {name} in the first period, and then takes its natural course"
    elif options.grace and options.grace > 1 and position:
        not_started = Apply("==", (Column(treatment.key, 1), Constant(treatment.levels[0])))
        waiting = Apply("and", (Apply("<", (Period(), Constant(float(options.grace)))), not_started))
        condition = Apply("or", (condition, waiting))
        words = (
            f"{{column}} goes from {first} to {name} when it naturally would, but by "
            f"{placeholder('time', f'{(options.grace - 1) * grid.length:.15g}')} (the start of period "
            f"{options.grace}) at the latest, and stays {name}"
        )
        words += f"; anyone who starts another level before then goes to {name} a period later" * (
            len(treatment.levels) > 2
        )
    return strategy_of(treatment.names[position], words, condition, treatment)
