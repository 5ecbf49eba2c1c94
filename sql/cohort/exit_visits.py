"""Measurements at the very time of a subject's exit. They apply to no period, but may be why the subject left."""

from collections.abc import Mapping
from dataclasses import replace

import ibis
from ibis import Table

from dr_engine.conventions import limits
from dr_engine.conventions.errors import counted
from dr_engine.sql.cohort.cohort import Cohort, Variable
from dr_engine.sql.cohort.faults import Fault, refuse_faults
from dr_engine.sql.cohort.history import REPEATS_REMEDY
from dr_engine.sql.cohort.levels import coded
from dr_engine.sql.execution.executor import Executor


def encoded_exit_visits(
    executor: Executor, cohort: Cohort, subjects: Table, closed: Mapping[str, list[float]]
) -> tuple[Table | None, dict[str, Variable]]:
    """Those of these `subjects`, as numbers; and the cohort's variables, with any text that only they have.

    The columns in `closed` can gain no level, so a value outside theirs counts as not measured.
    """
    if cohort.exit_visits is None:
        return None, cohort.variables
    rows = cohort.exit_visits.semi_join(subjects.select("id").view(), "id")
    variables = {variable.key: variable for variable in cohort.variables.values()}
    for key in (key for key in rows.columns if key in variables):
        variable = variables[key]
        if variable.texts is None:
            rows = rows.mutate(**{key: rows[key].cast("float64")})
            continue
        if key not in closed:
            seen = executor.fetch("Levels at the exit", rows.select(key).drop_null().distinct().limit(limits.STRATA))
            new = sorted(set(seen[key]) - set(variable.texts))
            levels = dict(enumerate(new, len(variable.texts)))
            variable = variables[key] = replace(
                variable,
                texts=(*variable.texts, *new),
                levels=(variable.levels or {}) | {float(code): text for code, text in levels.items()},
            )
        rows = coded(executor, rows, {key: variable.texts or ()}, "float64")
    for key in (key for key in closed if key in rows.columns):
        rows = rows.mutate(**{key: ibis.ifelse(rows[key].isin(closed[key]), rows[key], None)})
    return rows, {name: variables[each.key] for name, each in cohort.variables.items()}


def settle_exit_visits(executor: Executor, cohort: Cohort, used: Table | None) -> None:
    """Refuse any contradiction among those of the subjects that are `used`, and say how many others there are."""
    if cohort.exit_visits is None:
        return
    rows = cohort.exit_visits.join(cohort.spells.select("id", "subject"), "id")
    if used is not None:
        theirs = rows.semi_join(used, "subject")
        faults = [
            Fault(
                theirs[f"{each.key}_differs"],
                f"Column {each.name!r} has two different values at one time",
                REPEATS_REMEDY,
            )
            for each in cohort.variables.values()
            if f"{each.key}_differs" in rows.columns
        ]
        refuse_faults(executor, "Look for contradictions at the exit", theirs, faults)
        rows = rows.anti_join(used, "subject")
    if count := executor.row("Count the unused visits at the exit", rows.aggregate(count=rows.visits.sum()))["count"]:
        executor.journal.note(f"Ignored {counted(count, 'visit')} at the subject's exit.")
