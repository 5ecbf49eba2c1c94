"""Who follows each strategy over time, and why the rest leave."""

import numpy as np
import pandas as pd

from dr_engine.conventions.errors import EstimationError, counted, listing
from dr_engine.conventions.remarks import ADVICE, NOTE, Remark, by_size
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.strategies import Treatment
from dr_engine.sql.trials import earlier_users
from dr_engine.sql.units import DEVIATED, Units


def adherence(cohort: Cohort, clones: Units) -> pd.DataFrame:
    """By strategy and period: who arrives, who deviates at its start, who follows, and how those then leave."""
    count, tables = clones.grid.periods, []
    for group, exits in clones.exits.groupby("group"):

        def leaving(exit_types: list[int], exits: pd.DataFrame = exits) -> np.ndarray:
            rows = exits[exits.exit_type.isin(exit_types)]
            return np.bincount(rows["last"] - 1, rows.subjects, count).astype(int)

        arrived, deviated = np.cumsum(leaving(list(exits.exit_type))[::-1])[::-1], leaving([DEVIATED])
        columns = {"arrived": arrived, "deviated": deviated, "following": arrived - deviated}
        columns |= {role: leaving(cohort.exit_types_with(role)) for role in ("event", "competing", "censored")}
        table = pd.DataFrame({"group": clones.groups[group], "period": np.arange(count) + 1, **columns})
        tables.append(table[arrived > 0])
    return pd.concat(tables, ignore_index=True)


def require_followers(table: pd.DataFrame, unit: str) -> None:
    if not table.following.any():
        raise EstimationError(
            f"Nobody follows strategy {listing(table.group)} in period 1: of {counted(table.arrived.max(), unit)}, all "
            "deviate. Choose a strategy that people follow, as with --grace or --itt."
        )


def report_earlier_use(executor: Executor, cohort: Cohort, treatment: Treatment, *, matters: bool) -> None:
    if count := earlier_users(executor, cohort, treatment):
        text = (
            f"{treatment.name} is recorded as other than {treatment.names[0]} before "
            f"{'their entry' if cohort.delayed else 'time 0'} for "
            f"{counted(count, 'subject')}, but everyone counts as having had {treatment.names[0]} until then. For a "
            "study of new users, mark them in a baseline column and leave them out with --where."
        )
        # Were their risk off by a half, this is the bias over the standard error of a proportion.
        executor.journal.say(Remark(max(ADVICE, by_size(count / np.sqrt(cohort.size))) if matters else NOTE, text))
