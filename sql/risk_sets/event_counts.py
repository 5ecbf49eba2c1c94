"""A cohort reduced to counts per distinct time, which is all that a nonparametric curve needs."""

from collections.abc import Sequence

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
