"""A cohort reduced to each cluster's entries and exits, from which a curve's variance by cluster follows."""

from collections.abc import Mapping, Sequence

import ibis
import numpy as np
from ibis import Table

from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL
from dr_engine.sql.risk_sets.event_counts import ENTRY

_BEFORE_ALL = -1e300


def cluster_moves(executor: Executor, spells: Table, keys: Sequence[str], *, entries: bool) -> Table:
    """Weight by cluster, `keys`, time and exit type. The cluster is called `subject`, since blocks are cut by that."""
    spells = spells.drop("subject").rename(subject="cluster")
    exits = spells.select("subject", *keys, "weight", time="exit", exit_type=spells.exit_type.cast("int32"))
    entry = spells.entry if entries else SQL.constant(_BEFORE_ALL)
    rows = exits.union(
        spells.select("subject", *keys, "weight", time=entry, exit_type=ibis.literal(ENTRY).cast("int32"))
    )
    moves = rows.group_by("subject", *keys, "time", "exit_type").aggregate(weight=rows.weight.sum())
    return executor.store("Entries and exits by cluster", moves.order_by("subject"))


def score_products(executor: Executor, moves: Table, keys: Mapping[str, np.ndarray], values: np.ndarray) -> np.ndarray:
    """Give each move the row of `values` that has its `keys`; add them up by cluster, and then their products."""
    names = [f"residual{j}" for j in range(values.shape[1])]
    lookup = executor.upload("Residuals of the test", {**keys, **dict(zip(names, values.T.copy(), strict=True))})
    rows = moves.join(lookup, list(keys))
    sums = rows.group_by("subject").aggregate(**{name: (rows.weight * rows[name]).sum() for name in names})
    upper = np.triu_indices(len(names))
    query = sums.aggregate(
        **{f"product{i}_{j}": (sums[names[i]] * sums[names[j]]).sum() for i, j in zip(*upper, strict=True)}
    )
    products = np.zeros((len(names), len(names)))
    products[upper] = list(executor.row("The test's variance by cluster", query).values())
    executor.drop(lookup)
    return products + np.triu(products, 1).T
