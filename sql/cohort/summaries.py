"""The sums behind Table 1. `rows` have a `group`, a `frequency`, a `weight` that includes it, and the columns."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd
from ibis import Table, Value

from dr_engine.conventions import limits
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL, any_of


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
