"""Inverse probability weights for person-periods, and the counts that they weight."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import ibis
import numpy as np
import pandas as pd
from ibis import Table, Value

from dr_engine.sql.cohort.case_weights import case_weights, head_count, weighted
from dr_engine.sql.cohort.cohort import DEVIATED, Cohort, among
from dr_engine.sql.execution.blocks import subject_ranges
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.execution.quantiles import quantiles_of
from dr_engine.sql.formulas.design import in_sql
from dr_engine.sql.formulas.dialects import SQL, Dialect, total
from dr_engine.sql.formulas.expressions import Expression, columns_in
from dr_engine.sql.person_periods import Grid, PersonPeriods

_MAXIMA = ("largest", "heaviest", "rarest")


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
    """Several fits of a model: by_period (fits, periods) + sum of slopes (fits, columns) x (column - centre).

    A row takes the fit whose `keys`, such as the group, it has.
    """

    keys: Mapping[str, np.ndarray]
    columns: Sequence[Expression]
    by_period: np.ndarray
    slopes: np.ndarray
    centres: np.ndarray


def weight_columns(
    executor: Executor,
    periods: PersonPeriods,
    censoring: Sequence[LogOdds],
    deviating: LogOdds | None,
    caps: np.ndarray,
) -> Table:
    """Person-periods with their `weight`, which is `untruncated` = `following` x `uncensored`, up to the group's cap.

    `following` is one over the chance of having followed a strategy through period k. `staying` is 1/pi(k).
    """
    reasons = {"Censoring": censoring, "Treatment": [deviating] if deviating else []}
    rows = periods.rows(columns_in(*(x for models in reasons.values() for model in models for x in model.columns)))
    rows = rows.join(executor.upload("Caps", {"group": np.arange(len(caps)), "cap": np.minimum(caps, 1e300)}), "group")
    for reason, models in reasons.items():
        rows = _with_log_odds(executor, rows, reason, models) if models else rows
    so_far = ibis.cumulative_window(group_by=[rows[key] for key in periods.unit], order_by=rows.period)

    def before_and_after(reason: str) -> tuple[Value, Value]:
        log_odds = [rows[f"{reason.lower()}{m}"] for m in range(len(reasons[reason]))]
        return (
            inverse_probabilities(log_odds, lambda x: x.sum().over(so_far), SQL)
            if log_odds
            else (SQL.constant(1.0),) * 2
        )

    (before, after), (_, following) = map(before_and_after, reasons)
    rows = rows.mutate(uncensored=after if periods.grid.censoring_first else before, staying=after, following=following)
    rows = rows.mutate(untruncated=rows.following * rows.uncensored)
    return rows.mutate(weight=ibis.least(rows.untruncated, rows.cap))


def _with_log_odds(executor: Executor, rows: Table, reason: str, models: Sequence[LogOdds]) -> Table:
    """Join back the coefficients of models with the same keys, to make a numbered column for each."""
    keys, (fits, periods) = models[0].keys, models[0].by_period.shape
    by_fit = dict(keys)
    by_period = {key: values.repeat(periods) for key, values in keys.items()}
    by_period["period"] = np.tile(np.arange(periods) + 1, fits)
    for m, model in enumerate(models):
        by_period[f"intercept{m}"] = model.by_period.ravel().clip(-1e30, 1e30)
        for j in range(len(model.columns)):
            by_fit[f"slope{m}_{j}"], by_fit[f"centre{m}_{j}"] = model.slopes[:, j], model.centres[:, j]
    joined = rows.join(executor.upload(f"{reason} coefficients", by_fit), list(keys))
    joined = joined.join(executor.upload(f"{reason} time effects", by_period), [*keys, "period"])

    def log_odds(m: int) -> Value:
        centred = (in_sql(x, joined) - joined[f"centre{m}_{j}"] for j, x in enumerate(models[m].columns))
        return total([joined[f"intercept{m}"], *(joined[f"slope{m}_{j}"] * x for j, x in enumerate(centred))])

    return joined.select(*rows.columns, **{f"{reason.lower()}{m}": log_odds(m) for m in range(len(models))})


def in_event_risk_set(rows: Table, cohort: Cohort, grid: Grid) -> Value:
    return ~among(rows.ending, [DEVIATED, *(cohort.endings_with("censored") if grid.censoring_first else [])])


def weighted_counts(executor: Executor, rows: Table, cohort: Cohort, periods: PersonPeriods) -> pd.DataFrame:
    """The risk set of every group and period, plain and weighted, with the spread of its weights."""
    count, parts = int((periods.exits.rows * periods.exits["last"]).sum()), [rows]
    if executor.sort_rows and count > executor.sort_rows:
        ranges = subject_ranges([cohort.size], max(1, cohort.size * executor.sort_rows // count))
        parts = [rows.filter(rows.subject >= first, rows.subject < end) for first, end in ranges]
    found = pd.concat(_counts(executor, part, cohort, periods.grid) for part in parts)
    combine = dict.fromkeys(found.columns.drop(["group", "period"]), "sum") | dict.fromkeys(_MAXIMA, "max")
    return found.groupby(["group", "period"], as_index=False).agg(combine)


def _counts(executor: Executor, rows: Table, cohort: Cohort, grid: Grid) -> pd.DataFrame:
    weight, at_risk = rows.weight, in_event_risk_set(rows, cohort, grid)
    subsets = {"at_risk": at_risk, "event": cohort.ended(rows, "event"), "competing": cohort.ended(rows, "competing")}
    whole = weighted(rows, weight)
    own = whole if "sampling" in rows.columns else weight  # one person's
    query = rows.group_by("group", "period").aggregate(
        **{name: case_weights(rows, where) for name, where in subsets.items()},
        **{f"weighted_{name}": whole.sum(where=where) for name, where in subsets.items()},
        **{f"people_{name}": head_count(rows, where) for name, where in subsets.items()},
        squares=(whole * own).sum(where=at_risk),
        case_squares=(rows.sampling**2).sum(where=at_risk) if "sampling" in rows.columns else head_count(rows, at_risk),
        largest=weight.max(where=at_risk),
        heaviest=own.max(where=at_risk),
        truncated=head_count(rows, at_risk & (rows.untruncated > rows.cap)),
        rarest=rows.staying.max(where=~subsets["event"] & ~subsets["competing"] & (rows.ending != DEVIATED)),
    )
    return executor.fetch("Risk sets and weighted counts", query).fillna(0)


def weight_quantiles(executor: Executor, rows: Table, cohort: Cohort, grid: Grid, share: float) -> np.ndarray:
    """Each group's quantile of the untruncated weights."""
    rows = rows.filter(in_event_risk_set(rows, cohort, grid))
    found = quantiles_of(executor, "Quantiles of the weights", rows.mutate(value=rows.untruncated), [share])
    return np.array([found.get(group, [np.inf])[0] for group in range(len(cohort.groups))])
