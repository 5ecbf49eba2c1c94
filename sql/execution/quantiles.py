"""Quantiles by group, of rows that may be repeated by a frequency."""

from collections.abc import Sequence

import ibis
import numpy as np
from ibis import Table

from dr_engine.sql.execution.builtins import floor
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL

_BINS = 1_000  # for each factor of e


def quantiles_of(executor: Executor, step: str, rows: Table, shares: Sequence[float]) -> dict[int, list[float]]:
    """`Executor.quantiles` of `value` by `group`, as if each row came `frequency` times, if there is such a column."""
    if "frequency" not in rows.columns:
        return executor.quantiles(step, rows.select("group", "value"), shares)
    rows = rows.filter(rows.value.notnull())
    values = rows.group_by("group", "value").aggregate(multiplicity=rows.frequency.sum())
    values = values.mutate(
        so_far=values.multiplicity.sum().over(ibis.cumulative_window(group_by=values.group, order_by=values.value)),
        steps=values.multiplicity.sum().over(group_by=values.group) - 1,
    )
    ends = {}
    for i, share in enumerate(shares):
        place = values.steps * SQL.constant(share)
        ends[f"low{i}"] = values.value.min(where=values.so_far > place)
        ends[f"high{i}"] = values.value.min(where=values.so_far >= place + 1)
    table = executor.fetch(step, values.group_by("group").aggregate(steps=values.steps.max(), **ends))
    low, high = (table.filter(like=end).to_numpy() for end in ("low", "high"))
    interpolated = low + np.nan_to_num(high - low) * (np.outer(table.steps, shares) % 1)
    return dict(zip(table.group.tolist(), interpolated.tolist(), strict=True))


def quantile_of_many(executor: Executor, step: str, rows: Table, share: float) -> dict[int, list[float]]:
    """The same for one quantile of values that are at least 0, and too many to sort.

    A histogram finds the narrow bins that it lies in. Those below all count as 0, and those above as the greatest.
    """
    rows = rows if "frequency" in rows.columns else rows.mutate(frequency=SQL.constant(1.0))
    rows = rows.mutate(bin=floor(ibis.greatest(rows.value, SQL.constant(1e-300)).ln() * _BINS))
    query = rows.group_by("group", "bin").aggregate(multiplicity=rows.frequency.sum(), most=rows.value.max())
    bounds = []
    for group, bins in executor.fetch(f"{step}, roughly", query).sort_values("bin").groupby("group"):
        so_far = bins.multiplicity.cumsum().to_numpy()
        place = np.floor((so_far[-1] - 1) * share)
        low, high = np.searchsorted(so_far, [place, place + 1], side="right").clip(max=len(bins) - 1)
        bounds.append((group, bins.bin.iloc[low], bins.bin.iloc[high], bins.most.iloc[-1]))
    if not bounds:
        return {}
    columns = dict(zip(("group", "low", "high", "most"), map(np.array, zip(*bounds, strict=True)), strict=True))
    rows = rows.join(executor.upload(f"{step}: their bins", columns), "group")
    value = ibis.cases((rows.bin < rows.low, SQL.constant(0.0)), (rows.bin > rows.high, rows.most), else_=rows.value)
    return quantiles_of(executor, step, rows.select("group", "frequency", value=value), [share])
