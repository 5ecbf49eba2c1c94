"""What one pass over the measurements tells, without putting each subject's in order."""

from collections.abc import Sequence
from dataclasses import dataclass

import ibis
from ibis import Table, Value

from dr_engine.sql.execution.builtins import bit_or
from dr_engine.sql.execution.executor import Executor, Extent
from dr_engine.sql.formulas.dialects import SQL

# Within these, times at different multiples of a period cannot tie, and one that is moved to its multiple ties with it.
_MOST_PERIODS, _ROUNDING = 1e6, 1e-9
OFF_GRID = 0


def period_starting(at: Value, length: float) -> Value:
    """The period, from 1, that starts at this time; or OFF_GRID."""
    position = at / SQL.constant(length)
    nearest = (position + 0.5).floor()
    period = ibis.ifelse((position - nearest).abs() <= position * SQL.constant(_ROUNDING), nearest + 1, OFF_GRID)
    return ibis.ifelse(position.abs() < _MOST_PERIODS, period, OFF_GRID).cast("int32")


@dataclass(frozen=True)
class Survey:
    gaps: dict[str, int]  # each column's empty cells
    varying: list[str]  # the columns that change within some subject
    earliest: float  # time, or period
    repeats: bool  # whether a subject has some period twice


def survey(executor: Executor, points: Table, keys: Sequence[str], extent: Extent) -> Survey:
    """`points` has subject, the `keys`, and either at or period."""
    time = "period" if "period" in points.columns else "at"

    def summary(rows: Table) -> Table:
        sums: dict[str, Value] = {f"{key}_cells": rows[key].count() for key in keys} | {"rows": rows.count()}
        least = {f"{key}_least": rows[key].min() for key in (*keys, time)}
        most = {f"{key}_most": rows[key].max() for key in keys}
        if time == "period":
            # A period is one bit of its run of 32. Bits add up to their union only if none comes twice.
            bit = ibis.literal(1).cast("int64") << (rows.period & 31)
            sums["repeats"] = (bit.sum() != bit_or(bit)).cast("int32")
            rows = rows.group_by("subject", run=rows.period >> 5).aggregate(**sums, **least, **most)
            sums = {name: rows[name].sum() for name in sums}
            least, most = {name: rows[name].min() for name in least}, {name: rows[name].max() for name in most}
        people = rows.group_by("subject").aggregate(**sums, **least, **most)
        return people.aggregate(
            **{name: people[name].sum() for name in sums},
            **{key: (people[f"{key}_least"] != people[f"{key}_most"]).sum() for key in keys},
            earliest=people[f"{time}_least"].min(),
        )

    parts = executor.fetch_by_subject("Find gaps, and what varies over time", points, summary, extent)
    found = parts.sum()
    return Survey(
        gaps={key: int(found["rows"] - found[f"{key}_cells"]) for key in keys},
        varying=[key for key in keys if found[key]],
        earliest=float(parts.earliest.min()),
        repeats=bool(found.get("repeats")),
    )
