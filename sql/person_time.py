"""Events and person-time by group, up to a horizon.

The `rows` are episodes of follow-up, with a subject, group, exit and exit_type, and any entry, cluster and case
weights.
"""

from collections.abc import Sequence

import ibis
import numpy as np
import pandas as pd
from ibis import Table, Value

from dr_engine.conventions.times import later
from dr_engine.sql.cohort.case_weights import WEIGHT_COLUMNS, head_count, weighted
from dr_engine.sql.cohort.cohort import CONTINUES, Cohort, among
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL

NO_HORIZON = 1e300


def _time_at_risk(rows: Table, horizon: Value) -> Value:
    time = ibis.least(rows.exit, horizon)
    return time - ibis.least(rows.entry, horizon) if "entry" in rows.columns else time


def episodes(rows: Table, group: Value | str, exit_type: Value | str = "exit_type") -> Table:
    """Of a table with other columns too, just those that are counted."""
    kept = [name for name in ("entry", "cluster", *WEIGHT_COLUMNS) if name in rows.columns]
    return rows.select("subject", "exit", *kept, group=group, exit_type=exit_type)


def exits_by(executor: Executor, cohort: Cohort, rows: Table, horizon: float) -> pd.DataFrame:
    """The `people` and their `person_time`, by group and exit type. Those who reach the horizon have CONTINUES.

    At the horizon itself, events count, and a censoring does not.
    """
    end, outcomes = SQL.constant(horizon), cohort.exit_types_with("event") + cohort.exit_types_with("competing")
    ends_before = later(end, rows.exit) | (among(rows.exit_type, outcomes) & ~later(rows.exit, end))
    time = _time_at_risk(rows, end)
    query = rows.group_by("group", exit_type=ibis.ifelse(ends_before, rows.exit_type, CONTINUES)).aggregate(
        people=head_count(rows), person_time=(time * rows.frequency if "frequency" in rows.columns else time).sum()
    )
    return executor.fetch("Events and person-time", query)


def to_each_horizon(executor: Executor, rows: Table, events: list[int], horizons: Sequence[float]) -> Table:
    """Every row with each horizon's `position`, and with whether it has the `event` by then, and its `time`."""
    ends = executor.upload("Horizons", {"position": np.arange(len(horizons)), "horizon": np.array(horizons, float)})
    rows = rows.cross_join(ends)
    has_event = among(rows.exit_type, events) & ~later(rows.exit, rows.horizon)
    return rows.mutate(event=has_event.cast("int32").cast("float64"), time=_time_at_risk(rows, rows.horizon))


def rate_totals(executor: Executor, rows: Table) -> pd.DataFrame:
    """The weighted `events` and `time` by group and position, from `to_each_horizon`."""
    query = rows.group_by("group", "position").aggregate(
        events=weighted(rows, rows.event).sum(), time=weighted(rows, rows.time).sum()
    )
    return executor.fetch("Events and person-time for the rates", query)


def residual_products(executor: Executor, rows: Table, totals: pd.DataFrame, reference: int) -> pd.DataFrame:
    """By group and position, the sum of `squares` of events - rate x time, and of products `with_reference`'s.

    These residuals are first added up within each cluster, or else each subject.
    """
    rates = {name: totals[name].to_numpy() for name in ("group", "position")}
    rates["rate"] = np.nan_to_num((totals.events / totals.time).to_numpy(), posinf=0)
    rows = rows.join(executor.upload("Rates", rates), ["group", "position"])
    residual, owner = weighted(rows, rows.event - rows.rate * rows.time), "cluster"
    if "cluster" not in rows.columns:  # a subject's repeats are then independent
        residual, owner = residual / rows.frequency.sqrt() if "frequency" in rows.columns else residual, "subject"
    sums = rows.group_by(owner, "group", "position").aggregate(residual=residual.sum())
    of_reference = ibis.ifelse(sums.group == reference, sums.residual, 0.0)
    sums = sums.mutate(of_reference=of_reference.sum().over(group_by=[sums[owner], sums.position]))
    query = sums.group_by("group", "position").aggregate(
        squares=(sums.residual * sums.residual).sum(), with_reference=(sums.residual * sums.of_reference).sum()
    )
    return executor.fetch("Variance of the rates", query)


def count_twice(executor: Executor, rows: Table) -> bool:
    """Whether some subject has several rows, as in several trials or strategies."""
    totals = executor.row(
        "Look for subjects who count twice", rows.aggregate(extra=rows.count() - rows.subject.nunique())
    )
    return totals["extra"] > 0
