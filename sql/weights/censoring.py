"""Inverse probability of censoring weights for person-periods, and the counts that they weight."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import ibis
import numpy as np
import pandas as pd
from ibis import Table

from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.design import in_sql
from dr_engine.sql.formulas.dialects import SQL, Dialect, total
from dr_engine.sql.formulas.expressions import Expression, columns_in
from dr_engine.sql.person_periods import Grid, PersonPeriods


def inverse_probabilities(
    log_odds: Sequence[Any], running_sum: Callable[[Any], Any], dialect: Dialect
) -> tuple[Any, Any]:
    """1/pi(k-1) and 1/pi(k), where pi(k) = prod over periods j <= k and reasons of (1 - lam(j)).

    The estimate runs this on SQL columns, and the bootstrap on arrays of replicates.
    """
    exp = dialect.operations["bounded_exp"]
    this_period = sum(dialect.apply("log", 1 + exp(each)) for each in log_odds)
    so_far = running_sum(this_period)
    return exp(so_far - this_period), exp(so_far)


@dataclass(frozen=True)
class LogOdds:
    """A fitted model: by_period (groups, periods) + sum of slopes (groups, columns) x (column - centre)."""

    columns: Sequence[Expression]
    by_period: np.ndarray
    slopes: np.ndarray
    centres: np.ndarray


def weight_columns(executor: Executor, periods: PersonPeriods, models: Sequence[LogOdds], caps: np.ndarray) -> Table:
    """Person-periods with `untruncated` and `censoring_weight`, and `staying`, which is 1/pi(k)."""
    rows = periods.rows(columns_in(*(column for model in models for column in model.columns)))
    grid, groups = periods.grid, np.arange(len(caps))
    by_group = {"group": groups, "cap": np.minimum(caps, 1e300)}
    by_period = {"group": groups.repeat(grid.periods), "period": np.tile(np.arange(grid.periods) + 1, len(groups))}
    for m, model in enumerate(models):
        by_period[f"intercept{m}"] = model.by_period.ravel().clip(-1e30, 1e30)
        for j in range(len(model.columns)):
            by_group[f"slope{m}_{j}"], by_group[f"centre{m}_{j}"] = model.slopes[:, j], model.centres[:, j]
    rows = rows.join(executor.upload("Censoring coefficients", by_group), "group")
    rows = rows.join(executor.upload("Censoring time effects", by_period), ["group", "period"])
    log_odds = {
        f"log_odds{m}": total(
            [rows[f"intercept{m}"]]
            + [rows[f"slope{m}_{j}"] * (in_sql(x, rows) - rows[f"centre{m}_{j}"]) for j, x in enumerate(model.columns)]
        )
        for m, model in enumerate(models)
    }
    rows = rows.mutate(**log_odds)
    if models:
        so_far = ibis.cumulative_window(group_by=rows.subject, order_by=rows.period)
        before, after = inverse_probabilities([rows[name] for name in log_odds], lambda x: x.sum().over(so_far), SQL)
    else:
        before = after = SQL.constant(1.0)
    rows = rows.mutate(untruncated=after if grid.censoring_first else before, staying=after)
    return rows.mutate(censoring_weight=ibis.least(rows.untruncated, rows.cap))


def in_event_risk_set(rows: Table, cohort: Cohort, grid: Grid) -> Table:
    return ~cohort.ended(rows, "censored") if grid.censoring_first else rows.period.notnull()


def weighted_counts(executor: Executor, rows: Table, cohort: Cohort, grid: Grid) -> pd.DataFrame:
    """The risk set of every group and period, plain and weighted, with the spread of its weights."""
    weight, at_risk = rows.censoring_weight, in_event_risk_set(rows, cohort, grid)
    subsets = {"at_risk": at_risk, "event": cohort.ended(rows, "event"), "competing": cohort.ended(rows, "competing")}
    query = rows.group_by("group", "period").aggregate(
        **{name: where.sum() for name, where in subsets.items()},
        **{f"weighted_{name}": weight.sum(where=where) for name, where in subsets.items()},
        squares=(weight * weight).sum(where=at_risk),
        largest=weight.max(where=at_risk),
        truncated=(at_risk & (rows.untruncated > rows.cap)).sum(),
        rarest=rows.staying.max(where=~subsets["event"] & ~subsets["competing"]),
    )
    return executor.fetch("Risk sets and weighted counts", query).fillna(0)


def weight_quantiles(executor: Executor, rows: Table, cohort: Cohort, grid: Grid, share: float) -> np.ndarray:
    """Each group's quantile of the untruncated weights."""
    rows = rows.filter(in_event_risk_set(rows, cohort, grid))
    found = executor.fetch(
        "Quantiles of the weights", rows.group_by("group").aggregate(cap=rows.untruncated.quantile(share))
    )
    return found.set_index("group").cap.reindex(range(len(cohort.groups)), fill_value=np.inf).to_numpy()
