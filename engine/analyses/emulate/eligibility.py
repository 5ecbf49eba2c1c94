"""Who enters each trial: the criteria in order, and how many each keeps out."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd
from ibis import Table, Value

from dr_engine.analyses.emulate.options import EmulateOptions
from dr_engine.analyses.emulate.protocol import Formulas
from dr_engine.conventions.errors import DataError, FormulaError, plural
from dr_engine.results.population_words import too_much_trimmed
from dr_engine.sql.cohort import selection
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.criteria import Criterion, are_counted_apart
from dr_engine.sql.formulas.design import Designer
from dr_engine.sql.formulas.dialects import in_sql
from dr_engine.sql.formulas.expressions import COMPARISONS, Apply, Column, Constant, columns_in, walk
from dr_engine.sql.formulas.terms import Factor, Formula
from dr_engine.sql.sources.opening import Sources
from dr_engine.sql.trials import left_after_each_step, with_steps_passed

AT_RISK = "At risk when a trial starts"


@dataclass(frozen=True)
class Step:
    """It has a `name` in the table, and a `reason` that follows "kept out" in the counts, unless it needs no count."""

    name: str
    reason: str
    holds: Value


@dataclass(frozen=True)
class Eligibility:
    """`rows` are the first rows of the person-trials. `table` has the subjects and person_trials left after each step.

    `flow` has the numbers that each step keeps out.
    """

    rows: Table
    table: pd.DataFrame
    flow: list[tuple[str, int]]

    @property
    def subjects(self) -> int:
        return int(self.table.subjects.iloc[-1])


def dated_columns(executor: Executor, sources: Sources, formulas: Formulas) -> list[str]:
    """Those that --eligible compares as dates. One that a model or a strategy uses too is read as they need it."""

    def is_dated(name: str) -> bool:
        tables = [source for source in (sources.visits, sources.subjects) if source and source.matches(name)]
        return bool(tables) and selection.holds_dates(executor, tables[0], name)

    elsewhere = {name for formula in (*formulas.pooled.all, formulas.conditions) for name in formula.columns}
    dates: set[str] = set()
    for criterion in formulas.eligible.values():
        for part in walk(criterion.expression):
            match part:
                case Apply(test, (Column(name), Constant(day)) | (Constant(day), Column(name))):
                    if test not in COMPARISONS.values() or not selection.is_date(day):
                        continue
                    is_ordered = test not in ("==", "!=")
                    if is_ordered and name in elsewhere:
                        raise FormulaError(
                            f"--eligible compares {name!r} with a date, so no model or strategy can use it. Give them "
                            "a column of numbers, such as the year."
                        )
                    dates |= {name} if is_ordered or is_dated(name) else set()
        dates = selection.compared_as_dates(criterion.expression, dates, is_dated) - elsewhere
    for criterion in formulas.eligible.values():
        selection.refuse_arithmetic(criterion.expression, dates, "--eligible")
    return sorted(dates)


def find_eligible(
    executor: Executor,
    designer: Designer,
    cohort: Cohort,
    candidates: Table,
    criteria: Mapping[Criterion, Factor],
    options: EmulateOptions,
    trimmed: Table | None,
) -> Eligibility:
    if trimmed is not None:
        trimmed = trimmed.select(trimmed="subject", trimmed_offset="offset")
        same = [candidates.subject == trimmed.trimmed, candidates["offset"] == trimmed.trimmed_offset]
        candidates = candidates.left_join(trimmed, same)
    steps = _of_the_design(candidates, options)
    for criterion, factor in criteria.items():
        left = candidates.filter(*(step.holds for step in steps)) if steps else candidates
        designer.check_domains([Formula(((factor,),))], left)
        _warn_of_times_of_day(executor, cohort, left, factor)
        reason = f"by {criterion.name}" if are_counted_apart(list(criteria)) else "by --eligible" * bool(options.trials)
        steps.append(Step(criterion.name, reason, in_sql(designer.bind(factor.expression), candidates) != 0))
    if trimmed is not None:
        steps.append(Step(f"Propensities of at least {options.trim:g}", "by --trim", candidates.trimmed.isnull()))

    rows = with_steps_passed(candidates, [step.holds for step in steps])
    table = left_after_each_step(executor, rows, len(steps))
    table.insert(0, "step", [AT_RISK, *(step.name for step in steps)])
    if trimmed is not None and options.trim and not table.subjects.iloc[-1]:
        raise too_much_trimmed(options.trim, "nobody")
    _require_entrants(table, list(criteria), options)
    unit, kept_out = "Person-trials" if options.trials else "Subjects", -table.person_trials.diff()[1:]
    flow = [(f"{unit} kept out {step.reason}", int(n)) for step, n in zip(steps, kept_out, strict=True) if step.reason]
    return Eligibility(rows.filter(rows.passed == len(steps)), table, flow)


def _of_the_design(rows: Table, options: EmulateOptions) -> list[Step]:
    steps = []
    if needed := options.observed_before:
        steps.append(Step(f"Observed for {plural(needed, 'period')}", "for too short a history", rows.behind >= needed))
    if (options.trials or 1) > 1 and (washout := options.washout) != 0:
        name, holds = "Never treated before", rows.untreated_for.isnull()
        if washout:
            name, holds = f"Untreated for {plural(washout, 'period')}", holds | (rows.untreated_for >= washout)
        steps.append(Step(name, "for earlier treatment", holds))
    return steps


def _warn_of_times_of_day(executor: Executor, cohort: Cohort, rows: Table, criterion: Factor) -> None:
    variables = {column.name: cohort.variables[column.name] for column in columns_in(criterion.expression)}
    if any(variable.is_date for variable in variables.values()):
        keys = {name: variable.key for name, variable in variables.items()}
        selection.warn_of_surprises(executor, rows, criterion.expression, keys, "--eligible")


def _require_entrants(table: pd.DataFrame, criteria: list[Criterion], options: EmulateOptions) -> None:
    if table.subjects.iloc[-1]:
        return
    step, first_criterion = int(table.subjects.argmin()), len(table) - len(criteria)
    if step >= first_criterion:
        among = ", among those that the earlier criteria leave" * (step > first_criterion)
        condition = criteria[step - first_criterion].condition
        raise DataError(f"No subject meets --eligible {condition!r} when a trial starts{among}. Check its values.")
    if step:
        raise DataError(f"Nobody is left after the step {table.step[step]!r}. Use more --trials, or a shorter step.")
    raise DataError(
        f"Nobody is at risk when any of the {plural(options.trials or 1, 'trial')} starts. The first starts at time 0, "
        "so count time from the study's start, or use more --trials."
    )
