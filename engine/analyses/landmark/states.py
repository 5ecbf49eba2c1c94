"""The states, and each subject's sojourns in them."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import ibis
from ibis import Table

from dr_engine.analyses.landmark.options import LandmarkOptions
from dr_engine.conventions import limits
from dr_engine.conventions.disclosure import hidden_name, min_cell
from dr_engine.conventions.errors import DataError, OptionError
from dr_engine.conventions.option_fields import label
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.cohort.exit_types import exit_types_named
from dr_engine.sql.cohort.levels import coded, value_names
from dr_engine.sql.cohort.small_groups import small_cells
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL
from dr_engine.sql.formulas.expressions import Column
from dr_engine.sql.risk_sets.cox_sums import with_stratum
from dr_engine.sql.weights.sojourns import CensoringSteps, sojourns


@dataclass(frozen=True)
class States:
    """`table` has subject, at and state, a position in `names`. `merging` is the advice on how to get fewer."""

    table: Table
    names: list[str]
    codes: list[str]
    merging: str


def read_states(executor: Executor, cohort: Cohort, column: str, bins: Sequence[float]) -> States:
    variable = cohort.variables[column]
    if variable.varying and cohort.history is not None:
        source = cohort.history
    else:
        source = cohort.spells.mutate(at=SQL.constant(0.0))
        executor.journal.warn(
            f"Column {variable.name!r} never changes, so nobody reaches a second state. Are --visits missing?"
        )
    value, names = source[variable.key], variable.levels or {}
    merging = f"Merge states in column {column!r}." if variable.is_text else "Merge states with --bins."
    if bins:
        if variable.is_text:
            raise OptionError(f"--bins needs a numeric --state, but column {variable.name!r} holds text.")
        below = [(value < SQL.constant(cut), float(i)) for i, cut in enumerate(bins)]
        value, cuts = ibis.cases(*below, else_=float(len(bins))).cast("float64"), list(map(label, bins))
        names = dict(enumerate([f"<{cuts[0]}", *(f"[{low},{high})" for low, high in pairwise(cuts)), f">={cuts[-1]}"]))
        merging = "Merge states with fewer --bins."
    table = source.select("subject", "at", state=value)
    values = sorted(executor.fetch("States", table.select("state").distinct().limit(limits.STATES + 1)).state)
    if len(values) > limits.STATES:
        raise DataError(
            f"Column {variable.name!r} has more than the limit of {limits.STATES} distinct values, and each would "
            "be a state. Group a score with --bins, as in --bins 10,20,30."
        )
    names_shown, codes = value_names(values, names), variable.codes(values)
    if min_cell():
        rare = executor.fetch("States that few reach", small_cells(table, ["state"], "subject")).state
        for number, state in enumerate(sorted(rare), 1):
            names_shown[values.index(state)] = codes[values.index(state)] = hidden_name(number)
    return States(coded(executor, table, {"state": values}, "int64"), names_shown, codes, merging)


def place_sojourns(
    executor: Executor, cohort: Cohort, states: States, options: LandmarkOptions
) -> tuple[CensoringSteps, int]:
    """The sojourns, placed on the censoring curve of their state and stratum; and their number."""
    subjects, strata = _stratified(executor, cohort, options.strata)
    rows = sojourns(executor, subjects, states.table, len(states.names))
    count = executor.row("Count the sojourns", rows.aggregate(sojourns=rows.count()))["sojourns"]
    informative, curves = exit_types_named(cohort.exit_types, options.informative), strata * len(states.names)
    steps = CensoringSteps.of(
        executor, cohort, rows, informative, curves, events_leave_first=options.weight_at == "before"
    )
    executor.drop(rows)
    return steps, count


def _stratified(executor: Executor, cohort: Cohort, columns: Sequence[str]) -> tuple[Table, int]:
    variables = [cohort.variables[name] for name in columns]
    if not variables:
        return cohort.spells.mutate(stratum=ibis.literal(0).cast("int64")), 1
    if varying := [variable.name for variable in variables if variable.varying]:
        raise DataError(
            f"--strata takes baseline columns, but {varying[0]!r} changes over time. Use its baseline value."
        )
    subjects, strata = with_stratum(
        executor, cohort.spells, "stratum", [Column(variable.key) for variable in variables]
    )
    if len(strata) > limits.LEVELS:
        raise DataError(f"--strata makes more than the limit of {limits.LEVELS} strata. Use coarser ones.")
    return subjects, len(strata)


def starting_in_state(cohort: Cohort, steps: CensoringSteps) -> Table:
    """The spells, with the starting state as their `group`."""
    first = steps.sojourns.filter(steps.sojourns.start == 0).select("subject", group="state")
    return cohort.spells.drop("group").join(first, "subject")
