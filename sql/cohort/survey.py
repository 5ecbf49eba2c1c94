"""What one pass over the measurements tells, without putting each subject's in order."""

from collections.abc import Sequence
from dataclasses import dataclass

import ibis
from ibis import Table, Value

from dr_engine.sql.execution.builtins import floor
from dr_engine.sql.execution.executor import Executor, Extent
from dr_engine.sql.formulas.dialects import SQL

# Within these, times at different multiples of a period cannot tie, and one that is moved to its multiple ties with it.
_MOST_PERIODS, _ROUNDING = 1_000_000, 1e-9
OFF_GRID = 0
_FIRST_SUBJECTS = 2_000


def by_period(points: Table, length: float) -> Table:
    """In place of `at`, the `period` from 1 that starts at that time; or OFF_GRID."""
    position = points.at / SQL.constant(length)
    rows = points.mutate(position=position, nearest=floor(position + 0.5)).view()  # or the CASE would repeat these
    close = (rows.position - rows.nearest).abs() <= rows.nearest * SQL.constant(_ROUNDING)
    on_grid = rows.nearest.between(0, _MOST_PERIODS - 1) & ((rows.position == rows.nearest) | close)
    period = ibis.ifelse(on_grid, rows.nearest + SQL.constant(1), SQL.constant(OFF_GRID))
    return rows.mutate(period=period.cast("int32")).drop("at", "position", "nearest")


@dataclass(frozen=True)
class Survey:
    gaps: dict[str, int]  # each column's empty cells
    varying: list[str]  # the columns that change within some subject
    earliest: float  # time, or period
    repeats: bool  # whether a subject has some period twice


def survey(executor: Executor, points: Table, keys: Sequence[str], extent: Extent) -> Survey:
    """`points` has subject, the `keys`, and either at or period."""
    time = "period" if "period" in points.columns else "at"
    varying: list[str] = []
    if extent.subjects > 20 * _FIRST_SUBJECTS:  # one subject proves that a column varies, and spares the rest the look
        first = points.filter(points.subject < _FIRST_SUBJECTS)
        varying = survey(executor, first, keys, Extent(0, _FIRST_SUBJECTS)).varying
    doubtful = [key for key in keys if key not in varying]

    def summary(rows: Table) -> Table:
        sums: dict[str, Value] = {f"{key}_cells": rows[key].count() for key in keys} | {"rows": rows.count()}
        least = {f"{key}_least": rows[key].min() for key in (*doubtful, time)}
        most = {f"{key}_most": rows[key].max() for key in doubtful}
        if time == "period":
            sums["repeats"] = rows.count() - rows.period.nunique()
        people = rows.group_by("subject").aggregate(**sums, **least, **most)
        return people.aggregate(
            **{name: people[name].sum() for name in sums},
            **{key: (people[f"{key}_least"] != people[f"{key}_most"]).sum() for key in doubtful},
            earliest=people[f"{time}_least"].min(),
        )

    parts = executor.fetch_by_subject("Find gaps, and what varies over time", points, summary, extent)
    totals = parts.sum()
    return Survey(
        gaps={key: int(totals["rows"] - totals[f"{key}_cells"]) for key in keys},
        varying=[key for key in keys if key in varying or totals[key]],
        earliest=float(parts.earliest.min()),
        repeats=bool(totals.get("repeats")),
    )
