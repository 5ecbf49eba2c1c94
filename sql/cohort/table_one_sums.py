"""Table 1 in SQL: each subject's values at baseline, and their sums by group."""

import re
from collections.abc import Sequence
from dataclasses import replace

import ibis
import pandas as pd
from ibis import Table, Value

from dr_engine.conventions import limits
from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.option_fields import unquoted
from dr_engine.conventions.times import later
from dr_engine.sql.cohort.cohort import Cohort, Described, Needs, Shape
from dr_engine.sql.cohort.covariate_tables import Covariates, place_covariates
from dr_engine.sql.cohort.faults import Fault, refuse_faults
from dr_engine.sql.cohort.history import REPEATS_REMEDY
from dr_engine.sql.cohort.levels import encode
from dr_engine.sql.cohort.record_checks import CheckedRecords, infinite
from dr_engine.sql.cohort.spells import FollowUp, spans
from dr_engine.sql.cohort.visits import read_visits
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL, any_of
from dr_engine.sql.sources.columns import Typed
from dr_engine.sql.sources.opening import Sources
from dr_engine.sql.sources.source import Source

# The sums behind Table 1. `rows` have a `group`, a `frequency`, a `weight` that includes it, and the columns.


def members_of(cohort: Cohort) -> Table:
    """Each subject's id, first group, and case weight: a `frequency`, or else a `weight`."""
    spells = replace(cohort, history=None).measurements()
    if "frequency" in spells.columns:
        return spells.select("id", "group", "frequency")
    weight = next((name for name in ("sampling", "weight") if name in spells.columns), None)
    return spells.select("id", "group", **({"weight": weight} if weight else {}))


def group_sizes(executor: Executor, rows: Table) -> pd.Series:
    query = rows.group_by("group").aggregate(size=rows.frequency.sum())
    return executor.fetch("Sizes of the described groups", query).set_index("group")["size"].sort_index()


def number_sums(executor: Executor, rows: Table, keys: Sequence[str]) -> dict[str, pd.DataFrame]:
    """For each column, by group: sums about a `centre`, whether any value lies `between` the two extremes, and how
    many are `above` the least, `below` the greatest and `nonzero`; and the group's own `least` and `greatest`.
    """
    if not keys:
        return {}
    ranges = {f"{key}_{how}": getattr(rows[key], how)() for key in keys for how in ("mean", "min", "max")}
    extremes = executor.row("Ranges of the described columns", rows.aggregate(**ranges))
    sums: dict[str, Value] = {}
    for key in keys:
        centre, low, high = (SQL.constant(extremes[f"{key}_{how}"] or 0) for how in ("mean", "min", "max"))
        known, x = rows[key].notnull(), rows[key] - centre
        sums |= {
            f"{key}_count": rows.frequency.sum(where=known),
            f"{key}_first": (rows.frequency * x).sum(),
            f"{key}_second": (rows.frequency * x * x).sum(),
            f"{key}_weight": rows.weight.sum(where=known),
            f"{key}_weighted": (rows.weight * x).sum(),
            f"{key}_between": ((rows[key] > low) & (rows[key] < high)).sum(),
            f"{key}_above": rows.frequency.sum(where=rows[key] > low),
            f"{key}_below": rows.frequency.sum(where=rows[key] < high),
            f"{key}_nonzero": rows.frequency.sum(where=rows[key] != 0),
            f"{key}_least": rows[key].min(),
            f"{key}_greatest": rows[key].max(),
        }
    table = executor.fetch("Sums of the described columns", rows.group_by("group").aggregate(**sums))
    table = table.set_index("group").sort_index().astype(float).fillna(0)
    return {
        key: table.filter(regex=f"^{key}_")
        .rename(columns=lambda name: name.partition("_")[2])
        .assign(centre=extremes[f"{key}_mean"] or 0)
        for key in keys
    }


def number_off(executor: Executor, rows: Table, usual: pd.Series) -> pd.Series:
    """By group, how many have another `value` than its `usual` one."""
    if usual.empty:
        return usual
    is_off = any_of((rows.group == group) & (rows.value != SQL.constant(value)) for group, value in usual.items())
    count = rows.frequency.sum(where=is_off) if "frequency" in rows.columns else rows.count(where=is_off)
    return (
        executor.fetch("Unusual values", rows.group_by("group").aggregate(off=count))
        .set_index("group")
        .off.astype(float)
    )


def level_sums(executor: Executor, rows: Table, key: str, groups: int) -> pd.DataFrame:
    """count and weight by group and value, cut short past the limit of levels."""
    rows = rows.filter(rows[key].notnull())
    query = rows.group_by("group", value=key).aggregate(count=rows.frequency.sum(), weight=rows.weight.sum())
    return executor.fetch("Levels of a described column", query.limit(groups * (limits.DESCRIBED_LEVELS + 1)))


def last_time(executor: Executor, cohort: Cohort) -> float:
    return executor.row("The last time", cohort.spells.aggregate(time=cohort.spells.exit.max()))["time"]


# Reading the columns of --describe: each subject's value at baseline. A missing one is counted, and drops nobody.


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
