"""A cohort reduced to counts per distinct time, which is all that a nonparametric curve needs."""

from collections.abc import Mapping, Sequence

import ibis
import numpy as np
import pandas as pd
from ibis import Table

from dr_engine.conventions.times import later
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL

ENTRY = -1  # the `exit_type` of a count of entries


def at_risk_after(spells: Table, start: float) -> Table:
    """The spells of those who survive to `start`, entering no earlier than that."""
    spells = spells.filter(later(spells.exit, SQL.constant(start)))
    return spells.mutate(entry=ibis.greatest(spells.entry, SQL.constant(start)))


def event_counts(executor: Executor, spells: Table, keys: Sequence[str], *, entries: bool) -> pd.DataFrame:
    """Rows, weight and squared weight by `keys`, time and exit type. `spells` has multiplicity, weight and square."""

    def counts(step: str, **by: str) -> pd.DataFrame:
        query = spells.group_by(*keys, **by).aggregate(
            rows=spells.multiplicity.sum(),
            weight=(spells.multiplicity * spells.weight).sum(),
            square=(spells.multiplicity * spells.square).sum(),
        )
        return executor.fetch(step, query)

    exits = counts("Exits by time", time="exit", exit_type="exit_type")
    if not entries:
        return exits
    return pd.concat([exits, counts("Entries by time", time="entry").assign(exit_type=ENTRY)], ignore_index=True)


def entry_sums(executor: Executor, spells: Table, entries: np.ndarray, values: np.ndarray) -> pd.DataFrame:
    """By exit time and exit type, the sums of squared weight x each column of `values` at the spell's entry."""
    names = [f"value{j}" for j in range(values.shape[1])]
    lookup = executor.upload("Values at entry", {"entry": entries, **dict(zip(names, values.T.copy(), strict=True))})
    rows = spells.join(lookup, "entry")
    query = rows.group_by("exit_type", time="exit").aggregate(
        **{name: (rows.multiplicity * rows.square * rows[name]).sum() for name in names}
    )
    sums = executor.fetch("Sums over entries, by exit", query)
    executor.drop(lookup)
    return sums


# A cohort reduced to each cluster's entries and exits, from which a curve's variance by cluster follows.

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
