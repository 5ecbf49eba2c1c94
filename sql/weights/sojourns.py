"""Sojourns, the maximal stretches in one state, and the censoring curves K of their lengths.

K(s) = prod over lengths u <= s, and informative codes, of (1 - sojourns censored so at u / sojourns at risk at u)

There is one curve for each state and stratum. Everything is kept as log K, so that products are running sums.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import ibis
import numpy as np
import pandas as pd
from ibis import Table, Value

from dr_engine.conventions.times import merge_ties
from dr_engine.sql.cohort.cohort import CONTINUES, Cohort, among
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL, total
from dr_engine.sql.resampling import Resample, with_multiplicity
from dr_engine.sql.risk_sets.step_lookup import StepLookup

LOG_OF_ZERO = -1e6


def sojourns(executor: Executor, subjects: Table, states: Table, count: int) -> Table:
    """subject, state, curve, start, stop, exit, exit_type, and whether it is the `arrival` at that state.

    `states` has subject, at and state; `subjects` has exit, exit_type and stratum.
    """
    order = ibis.window(group_by=states.subject, order_by=states.at)
    states = states.mutate(previous=states.state.lag().over(order))
    changes = states.filter(states.previous.isnull() | (states.previous != states.state))
    changes = changes.select("subject", "state", start=ibis.ifelse(changes.previous.isnull(), 0.0, changes.at))
    rows = changes.mutate(
        next_start=changes.start.lead().over(group_by=changes.subject, order_by=changes.start),
        arrival=changes.start == changes.start.min().over(group_by=[changes.subject, changes.state]),
    ).join(subjects.select("subject", "exit", "exit_type", "stratum"), "subject")
    stays = rows.select(
        "subject",
        "state",
        "start",
        "exit",
        "arrival",
        curve=rows.stratum * count + rows.state,
        stop=rows.next_start.fill_null(rows.exit),
        exit_type=ibis.ifelse(rows.next_start.isnull(), rows.exit_type, CONTINUES),
    )
    return executor.store("Sojourns", stays)


def times_by_key(table: pd.DataFrame, key: str) -> dict[int, np.ndarray]:
    return {int(value): merge_ties(rows.time.to_numpy())[0] for value, rows in table.groupby(key)}


@dataclass(frozen=True)
class CensoringSteps:
    """The sojourn lengths at which each curve can drop, which all replicates share.

    `sojourns` gains `step`, the number of its curve's steps at which it is in the risk set.
    """

    sojourns: Table
    lookup: StepLookup
    grid: Table
    informative: Sequence[int]

    @classmethod
    def of(
        cls,
        executor: Executor,
        cohort: Cohort,
        rows: Table,
        informative: list[int],
        curves: int,
        *,
        events_leave_first: bool,
    ) -> "CensoringSteps":
        length = rows.stop - rows.start
        failing = rows.filter(among(rows.exit_type, informative)).select("curve", time=length).distinct()
        times = times_by_key(executor.fetch("Lengths at informative censoring", failing), "curve")
        lookup = StepLookup(executor, "Steps of the censoring curves", times, curves)
        sizes = np.array([len(times.get(curve, ())) + 1 for curve in range(curves)])
        steps = {
            "curve": np.repeat(np.arange(curves), sizes),
            "step": np.concatenate([np.arange(size) for size in sizes]),
        }
        before: Value | bool = cohort.ended(rows, "event") if events_leave_first else False
        placed = executor.store(
            "Sojourns, placed on their curves", lookup.count(rows, "step", rows.curve, length, before=before)
        )
        return cls(placed, lookup, executor.upload("Every step of every curve", steps), informative)

    def curves(self, executor: Executor, resample: Resample) -> Table:
        """log K by replicate, curve and step: a Kaplan–Meier curve for each informative code, multiplied."""
        rows = with_multiplicity(self.sojourns, resample)
        failed = {f"failed{code}": rows.multiplicity.sum(where=rows.exit_type == code) for code in self.informative}
        leaving = rows.group_by("replicate", "curve", "step").aggregate(leaving=rows.multiplicity.sum(), **failed)
        batch = executor.upload("Replicates", {"replicate": np.arange(resample.replicates)})
        steps = self.grid.cross_join(batch).left_join(leaving, ["replicate", "curve", "step"])
        steps = steps.select(
            "replicate", "curve", "step", **{name: steps[name].fill_null(0) for name in ("leaving", *failed)}
        )
        curve = [steps.replicate, steps.curve]
        steps = steps.mutate(
            at_risk=steps.leaving.sum().over(ibis.cumulative_window(group_by=curve, order_by=steps.step.desc()))
        )
        drops = [
            SQL.apply("log", 1 - steps[name] / ibis.greatest(steps.at_risk, 1)).fill_null(LOG_OF_ZERO)
            for name in failed
        ]
        steps = steps.mutate(drop_=total(drops or [SQL.constant(0.0)]))
        so_far = ibis.cumulative_window(group_by=[steps.replicate, steps.curve], order_by=steps.step)
        stored = executor.store(
            "Censoring curves", steps.select("replicate", "curve", "step", log_k=steps.drop_.sum().over(so_far))
        )
        executor.drop(batch)
        return stored

    def weighted(self, executor: Executor, curves: Table, resample: Resample) -> Table:
        """Sojourns by replicate, with `log_before`: the sum of log K at the full length of all earlier ones."""
        rows = with_multiplicity(self.sojourns, resample).join(curves, ["replicate", "curve", "step"])
        so_far = ibis.cumulative_window(group_by=[rows.replicate, rows.subject], order_by=rows.start)
        completed = ibis.ifelse(rows.exit_type == CONTINUES, rows.log_k, 0.0)
        rows = rows.mutate(log_before=completed.sum().over(so_far) - completed)
        return executor.store("Sojourns, with their weights", rows.drop("log_k", "step"))
