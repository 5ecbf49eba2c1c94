"""Quantiles by group, of rows that may be repeated by a frequency."""

from collections.abc import Sequence

import ibis
import numpy as np
from ibis import Table

from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL


def quantiles_of(executor: Executor, step: str, rows: Table, shares: Sequence[float]) -> dict[int, list[float]]:
    """`Executor.quantiles` of `value` by `group`, as if each row came `frequency` times, if there is such a column."""
    if "frequency" not in rows.columns:
        return executor.quantiles(step, rows.select("group", "value"), shares)
    rows = rows.filter(rows.value.notnull())
    values = rows.group_by("group", "value").aggregate(copies=rows.frequency.sum())
    values = values.mutate(
        so_far=values.copies.sum().over(ibis.cumulative_window(group_by=values.group, order_by=values.value)),
        steps=values.copies.sum().over(group_by=values.group) - 1,
    )
    ends = {}
    for i, share in enumerate(shares):
        place = values.steps * SQL.constant(share)
        ends[f"low{i}"] = values.value.min(where=values.so_far > place)
        ends[f"high{i}"] = values.value.min(where=values.so_far >= place + 1)
    table = executor.fetch(step, values.group_by("group").aggregate(steps=values.steps.max(), **ends))
    low, high = (table.filter(like=end).to_numpy() for end in ("low", "high"))
    found = low + np.nan_to_num(high - low) * (np.outer(table.steps, shares) % 1)
    return dict(zip(table.group.tolist(), found.tolist(), strict=True))
