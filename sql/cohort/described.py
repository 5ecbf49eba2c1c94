"""Reading the columns of --describe: each subject's value at baseline. A missing one is counted, and drops nobody."""

import re
from dataclasses import replace

import ibis
from ibis import Table

from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.option_fields import unquoted
from dr_engine.conventions.times import later
from dr_engine.sql.cohort.cohort import Described
from dr_engine.sql.cohort.covariates import Covariates, place_covariates
from dr_engine.sql.cohort.faults import Fault, refuse_faults
from dr_engine.sql.cohort.history import REPEATS_REMEDY
from dr_engine.sql.cohort.levels import encode
from dr_engine.sql.cohort.needs import Needs, Shape
from dr_engine.sql.cohort.record_checks import CheckedRecords, infinite
from dr_engine.sql.cohort.spells import FollowUp, spans
from dr_engine.sql.cohort.visits import read_visits
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.sources.columns import Typed
from dr_engine.sql.sources.opening import Sources
from dr_engine.sql.sources.source import Source


def described_columns(sources: Sources, options: DataOptions) -> Covariates:
    factors = [None if sources.has_column(each) else re.fullmatch(r"C\((.+)\)", each) for each in options.describe]
    names = [unquoted(match[1] if match else each) for each, match in zip(options.describe, factors, strict=True)]
    labels = [name for name, match in zip(names, factors, strict=True) if match]
    placed = place_covariates(sources, Needs("--describe", Shape.BASELINE, names, labels), "d", "--describe")
    return replace(placed, keys={name: placed.keys[name] for name in names})


def read_baselines(
    executor: Executor,
    visits: Source | None,
    options: DataOptions,
    records: CheckedRecords,
    follow_up: FollowUp,
    columns: Covariates,
) -> Typed | None:
    """From a subject's first row, or the last visit at or before its entry that has a value."""
    if not columns.keys:
        return None
    subjects, declared, applicable = spans(follow_up.spells, records), records.declared, records.applicable
    table = subjects.select("id")
    if (rows := records.described) is not None:
        if records.several_rows:
            rows = rows.filter(ibis.row_number().over(group_by=rows.id, order_by=rows.entry) == 0)
        table = rows.drop("entry")
    if visits and columns.in_visits:
        measured = read_visits(executor, visits, options, records, subjects, columns.in_visits).measured
        latest = _latest(executor, measured.table.join(subjects.select("id", "entry").view(), "id"), columns)
        table = table.left_join(latest, "id").select(*table.columns, *columns.in_visits)
        declared, applicable = declared | measured.declared, applicable | measured.applicable
    return Typed(executor.store("Baseline values to describe", table), declared, applicable)


def _latest(executor: Executor, rows: Table, columns: Covariates) -> Table:
    keys, rows = list(columns.in_visits), rows.filter(~later(rows.at, rows.entry))
    timed = {key: ibis.ifelse(rows[key].notnull(), rows.at, ibis.null()) for key in keys}
    rows = rows.mutate(**{f"{key}_at": at.max().over(group_by=rows.id) for key, at in timed.items()})
    last = {key: rows.at == rows[f"{key}_at"] for key in keys}
    query = rows.group_by("id").aggregate(
        **{key: rows[key].max(where=last[key]) for key in keys},
        **{f"{key}_least": rows[key].min(where=last[key]) for key in keys},
    )
    stored = executor.store("The last measurements before entry", query)
    faults = [
        Fault(
            stored[key] != stored[f"{key}_least"],
            f"Column {each.name!r} has two different values at one time",
            REPEATS_REMEDY,
        )
        for key, each in columns.in_visits.items()
    ]
    refuse_faults(executor, "Look for contradictory measurements", stored, faults)
    return stored.select("id", *keys)


def encoded(executor: Executor, baselines: Typed, columns: Covariates, spells: Table) -> Described:
    """Of those who are analysed, with text as numbers."""
    table, names = baselines.table.semi_join(spells.select("id").view(), "id"), columns.names
    faults = [
        Fault(infinite(table[key]), f"Column {name!r} is infinite", "Correct the values.")
        for key, name in names.items()
        if table[key].type().is_floating()
    ]
    refuse_faults(executor, "Check the values to describe", table, faults)
    table, variables = encode(executor, table, names, baselines.declared)
    wanted = columns.in_subjects | columns.in_visits
    factors = [
        replace(each, is_factor=each.is_factor or wanted[key].kind == "label") for key, each in variables.items()
    ]
    return Described(executor.store("Baseline values, coded", table), factors)
