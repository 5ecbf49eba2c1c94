"""Inverse probability weights for person-periods."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import ibis
import numpy as np
from ibis import Table, Value

from dr_engine.sql.cohort.cohort import among
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.execution.quantiles import quantile_of_many
from dr_engine.sql.formulas.dialects import SQL, Dialect, in_sql, lagged_key, total
from dr_engine.sql.formulas.expressions import Expression, Period, columns_in, walk
from dr_engine.sql.units import LATE, Roles, Units, with_baseline


def inverse_chance(log_odds: Sequence[Any], dialect: Dialect) -> Any:
    """1 over the product over reasons of 1 - lam(k). The running product of these is 1/pi(k).

    This and the next run on SQL columns, and on a panel's arrays.
    """
    by_reason = (1 + dialect.apply("bounded_exp", each) for each in log_odds)
    return reduce(lambda one, other: dialect.apply("kept_finite", one * other), by_reason)


def inverse_probabilities(this_period: Any, so_far: Any, dialect: Dialect) -> tuple[Any, Any]:
    """1/pi(k-1) and 1/pi(k), from the `inverse_chance` and its running product."""
    return dialect.apply("kept_finite", so_far / this_period), dialect.apply("kept_finite", so_far)


@dataclass(frozen=True)
class LogOdds:
    """Several fits of a model: by_period (fits, periods) + sum of slopes (fits, columns) x (column - centre).

    A row takes the fit whose `keys`, such as the group, it has. The chance is 0 in rows where `applies` is 0.
    A strategy that gives treatment at random has its own chance as the weights' `numerator` (fits, periods).
    """

    keys: Mapping[str, np.ndarray]
    columns: Sequence[Expression]
    by_period: np.ndarray
    slopes: np.ndarray
    centres: np.ndarray
    applies: Expression | None = None
    numerator: np.ndarray | None = None

    @property
    def reads(self) -> list[Expression]:
        return [*self.columns, *([self.applies] if self.applies else [])]


@dataclass(frozen=True)
class Leaving:
    """The fitted models of each way of leaving that weights make up for. Any `tilts` are from `tilts_of`."""

    late: Sequence[LogOdds]
    deviating: Sequence[LogOdds]
    censoring: Sequence[LogOdds]
    tilts: Table | None = None


def first_inverse_chances(executor: Executor, units: Units, against: Sequence[LogOdds]) -> tuple[Table, list[Value]]:
    """The units' first rows, and 1/e(a) from the log-odds `against` each of some levels."""
    rows = units.first_periods.rows([x for model in against for x in model.reads])
    for j, model in enumerate(against):
        rows = _with_inverse_chance(executor, rows, f"inverse{j}", [model], [])
    return rows, [rows[f"inverse{j}"] for j in range(len(against))]


def tilts_of(executor: Executor, units: Units, against: Sequence[LogOdds]) -> Table:
    """Each unit's `tilt`, which turns its weights to another population."""
    rows, inverses = first_inverse_chances(executor, units, against)
    return executor.store("Each unit's tilt", rows.select(*units.key, tilt=1 / total(inverses)).order_by("subject"))


def weight_columns(executor: Executor, units: Units, leaving: Leaving, caps: np.ndarray) -> Table:
    """The units' rows with their `weight`, which is `untruncated` = `following` x `uncensored`, up to the group's cap.

    `following` is one over the chance of having followed a strategy through period k, times any tilt.
    """
    reasons = {reason: models for reason, models in vars(leaving).items() if reason != "tilts" and models}
    if leaving.tilts is not None:
        units = replace(units, table=units.table.join(leaving.tilts, units.key))
    subjects = units.people.subjects
    steady = [x for model in leaving.censoring for x in model.columns if _is_baseline(x, subjects)]
    if steady:  # these are added up once for each unit, instead of in each of its periods
        table = with_baseline(units.table, units.people)
        units = replace(units, table=_with_baseline_sums(executor, table, leaving.censoring, steady))
    rows = units.rows([x for models in reasons.values() for model in models for x in model.reads])
    for reason, models in reasons.items():
        rows = _with_inverse_chance(executor, rows, reason, models, steady if reason == "censoring" else [])
    so_far = ibis.cumulative_window(group_by=[rows[key] for key in units.key], order_by=rows.period)

    def before_and_after(reason: str) -> tuple[Value, Value]:
        if reason not in reasons:
            return (SQL.constant(1.0),) * 2
        return inverse_probabilities(rows[reason], executor.product_over(rows[reason], so_far), SQL)

    (before, after), (_, following) = before_and_after("censoring"), before_and_after("deviating")
    following = following if leaving.tilts is None else following * rows.tilt
    if leaving.late:
        not_late = before_and_after("late")[1]
        before, after = before * not_late, ibis.ifelse(rows.exit_type <= LATE, before, after) * not_late
        before, after = SQL.apply("kept_finite", before), SQL.apply("kept_finite", after)
    rows = rows.mutate(uncensored=after if units.roles.censoring_first else before, following=following)
    rows = rows.mutate(untruncated=rows.following * rows.uncensored)
    if np.isinf(caps).all():
        return rows.mutate(weight=rows.untruncated)
    rows = rows.join(executor.upload("Caps", {"group": np.arange(len(caps)), "cap": np.minimum(caps, 1e300)}), "group")
    return rows.mutate(weight=ibis.least(rows.untruncated, rows.cap))


def _is_baseline(x: Expression, subjects: Table) -> bool:
    timed = any(isinstance(part, Period) for part in walk(x))
    return not timed and all(lagged_key(column) in subjects.columns for column in columns_in(x))


def _coefficients(models: Sequence[LogOdds], columns: Sequence[Expression]) -> dict[str, np.ndarray]:
    """Each fit's slopes and centres for these columns, by model and position."""
    coefficients = {}
    for m, model in enumerate(models):
        for j in (j for j, x in enumerate(model.columns) if x in columns):
            coefficients[f"slope{m}_{j}"], coefficients[f"centre{m}_{j}"] = model.slopes[:, j], model.centres[:, j]
    return coefficients


def _terms(rows: Table, m: int, model: LogOdds) -> list[Value]:
    """Those whose `_coefficients` the rows have."""
    present = [(j, x) for j, x in enumerate(model.columns) if f"slope{m}_{j}" in rows.columns]
    return [rows[f"slope{m}_{j}"] * (in_sql(x, rows) - rows[f"centre{m}_{j}"]) for j, x in present]


def _with_baseline_sums(
    executor: Executor, subjects: Table, models: Sequence[LogOdds], steady: Sequence[Expression]
) -> Table:
    coefficients = executor.upload("Baseline coefficients", {**models[0].keys, **_coefficients(models, steady)})
    rows = subjects.join(coefficients, list(models[0].keys))
    sums = {f"baseline{m}": total(_terms(rows, m, model) or [SQL.constant(0.0)]) for m, model in enumerate(models)}
    return rows.select(*subjects.columns, **sums)


def _with_inverse_chance(
    executor: Executor, rows: Table, reason: str, models: Sequence[LogOdds], steady: Sequence[Expression]
) -> Table:
    """Join back the coefficients of models with the same keys, to make a column of their `inverse_chance`."""
    keys, (fits, periods) = models[0].keys, models[0].by_period.shape
    by_fit = {**keys, **_coefficients(models, [x for model in models for x in model.columns if x not in steady])}
    by_period = {name: values.repeat(periods) for name, values in by_fit.items()}
    by_period["period"] = np.tile(np.arange(periods, dtype=np.int32) + 1, fits)
    by_period |= {f"intercept{m}": model.by_period.ravel().clip(-1e30, 1e30) for m, model in enumerate(models)}
    if models[0].numerator is not None:
        by_period["numerator"] = models[0].numerator.ravel()
    joined = rows.join(executor.upload(f"Coefficients of the weights: {reason}", by_period), [*keys, "period"])
    log_odds = []
    for m, model in enumerate(models):
        baseline = [joined[f"baseline{m}"]] if steady else []
        fitted = total([joined[f"intercept{m}"], *baseline, *_terms(joined, m, model)])
        if model.applies:
            fitted = ibis.ifelse(in_sql(model.applies, joined) != 0, fitted, SQL.constant(-1e30))
        log_odds.append(fitted)
    factor = inverse_chance(log_odds, SQL)
    return joined.select(*rows.columns, **{reason: factor * joined.numerator if "numerator" in by_period else factor})


def in_event_risk_set(rows: Table, roles: Roles) -> Value:
    return ~among(rows.exit_type, roles.before_events)


def weight_quantiles(executor: Executor, rows: Table, units: Units, share: float) -> np.ndarray:
    """Each group's quantile of the untruncated weights."""
    rows = rows.filter(in_event_risk_set(rows, units.roles))
    rows = rows.select("subject", "group", *{"frequency"} & set(rows.columns), value=rows.untruncated)
    stored = executor.store_by_subject("The weights, for their quantile", rows, units.extent)
    caps = quantile_of_many(executor, "Quantiles of the weights", stored, share)
    executor.drop(stored)
    return np.array([caps.get(group, [np.inf])[0] for group in range(len(units.groups))])
