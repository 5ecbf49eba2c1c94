"""Carrying measurements forward: each value holds from its time until the next."""

from collections.abc import Mapping
from dataclasses import replace

import ibis
from ibis import Table

from dr_engine.conventions.errors import counted
from dr_engine.conventions.times import later
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.cohort.faults import Fault, refuse_faults
from dr_engine.sql.execution.executor import Executor

REPEATS_REMEDY = "Keep one, or combine them with --repeats mean, min or max."


def carry_forward(executor: Executor, points: Table, subjects: Table, names: Mapping[str, str]) -> Table:
    """From measurements (id, at, columns) to history (subject, at, until, first, columns).

    `until` is NULL in a subject's last row. `first` marks the row in force at entry.
    """
    keyed = subjects.select("id", "subject", "entry")
    points = points.join(keyed, "id").drop("id")
    stored = rows = executor.store("Measurements in order", _with_until(points))
    gaps = {key: rows[key].isnull().sum() for key in names}
    found = executor.row("Look for gaps and ties", rows.aggregate(**gaps, tied=(~later(rows.until, rows.at)).sum()))
    if found["tied"]:
        rows = _merge_ties(executor, rows, keyed, names)
    incomplete = [key for key in names if found[key]]
    for key in incomplete:
        executor.journal.note(
            f"Column {names[key]!r} is empty at {counted(found[key], 'measurement time')}, where the "
            "subject's previous value still holds."
        )
    if incomplete:
        rows = _filled(rows, incomplete)
    rows = rows.filter(rows.until.isnull() | later(rows.until, rows.entry))
    rows = rows.mutate(first=~later(rows.at, rows.entry)).drop("entry")
    if found["tied"] or incomplete:
        rows = executor.store("Measurements carried forward", rows)
        executor.drop(stored)
    return rows


def _with_until(points: Table) -> Table:
    return points.mutate(until=points.at.lead().over(group_by=points.subject, order_by=points.at))


def _merge_ties(executor: Executor, rows: Table, keyed: Table, names: Mapping[str, str]) -> Table:
    """One row per subject and time. Repeats are merged, and contradictions refused."""
    ends_tie = (rows.until.isnull() | later(rows.until, rows.at)).cast("int32")
    # A RANGE frame gives rows with the very same time the same number, whichever of them was last.
    from_the_end = ibis.window(group_by=rows.subject, order_by=-rows.at, range=(None, 0))
    rows = rows.mutate(tie=ends_tie.sum().over(from_the_end))
    merged = rows.group_by("subject", "entry", "tie").aggregate(
        at=rows.at.min(),
        **{key: rows[key].max() for key in names},
        **{f"{key}_least": rows[key].min() for key in names},
    )
    merged = executor.store("Measurements at one time, merged", merged)
    named = merged.join(keyed.drop("entry"), "subject")
    faults = [
        Fault(
            named[key] != named[f"{key}_least"], f"Column {name!r} has two different values at one time", REPEATS_REMEDY
        )
        for key, name in names.items()
    ]
    refuse_faults(executor, "Look for contradictory measurements", named, faults)
    return _with_until(merged.select("subject", "entry", "at", *names))


def _filled(rows: Table, keys: list[str]) -> Table:
    """The last value that is not missing. PostgreSQL has no IGNORE NULLS, so runs are numbered instead."""
    so_far = ibis.cumulative_window(group_by=rows.subject, order_by=rows.at)
    runs = rows.mutate(**{f"{key}_run": rows[key].count().over(so_far) for key in keys})
    filled = {key: runs[key].max().over(group_by=[runs.subject, runs[f"{key}_run"]]) for key in keys}
    return runs.mutate(**filled).select(*rows.columns)


def varying_columns(executor: Executor, history: Table, keys: list[str]) -> list[str]:
    """The columns that change within some subject."""
    spread = history.group_by("subject").aggregate(**{k: history[k].max() != history[k].min() for k in keys})
    found = executor.row("Find what varies over time", spread.aggregate(**{k: spread[k].sum() for k in keys}))
    return [key for key in keys if found[key]]


def as_varying(cohort: Cohort, name: str) -> Cohort:
    """Put a column in the history even if it never changes, as a treatment must be: before baseline, it may differ."""
    key, spells = cohort.variables[name].key, cohort.spells
    if cohort.variables[name].varying:
        return cohort
    if cohort.history is None:
        history = spells.select("subject", key, at=spells.entry, until=ibis.null("float64"), first=ibis.literal(True))
    else:
        history = cohort.history.join(spells.select("subject", key), "subject")
    variables = {n: replace(each, varying=True) if each.key == key else each for n, each in cohort.variables.items()}
    return replace(cohort, spells=spells.drop(key), history=history, variables=variables)
