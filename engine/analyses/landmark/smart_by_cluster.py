"""Variances by cluster: the infinitesimal jackknife of each weighted Kaplan–Meier curve, with the weights held fixed.

A cluster's derivative of -log S(t) = sum over u <= t of (its events' w - h(u) x its w at risk) / (W(u) (1 - h(u)))

W sums the weights w over the risk set, and h is the weighted hazard.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from dr_engine.analyses.landmark.options import LandmarkOptions
from dr_engine.analyses.landmark.state_curves import StateCurves
from dr_engine.analyses.landmark.state_risk_sets import Clocks, StateSums, state_batches
from dr_engine.conventions.errors import listing
from dr_engine.inference.product_limit import ratio, reciprocal_of_staying
from dr_engine.sql.cohort.cohort import Clusters, Cohort
from dr_engine.sql.execution.blocks import Block
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.risk_sets.landmark_counts import LandmarkCounts, clusters_arriving
from dr_engine.sql.weights.sojourns import CensoringSteps

_METHODS = ("smart", "ipcw", "km")
_BLOCK_NUMBERS = 2**20


def with_cluster_variances(
    executor: Executor,
    cohort: Cohort,
    counter: LandmarkCounts,
    clocks: Clocks,
    sojourns: int,
    sums: Sequence[StateSums],
    curves: StateCurves,
    at: Sequence[float],
) -> StateCurves:
    """The curves have a variance at the times `at` alone."""
    states, where = len(sums), [clocks.position(state, np.array(at)) for state in range(len(sums))]
    slopes = pd.concat(_slopes(state, sums[state], where[state]) for state in range(states))
    size, squares = max(1, _BLOCK_NUMBERS // (states * len(at))), np.zeros((len(_METHODS), states, len(at)))
    for table in counter.influences(state_batches(states, sojourns), slopes):
        blocks = executor.blocks({"sums": table}, [sum(cohort.cluster_strata)], size)
        squares += blocks.reduce("Square them", partial(_squares, states=states, horizons=len(at)))
    by_method = {method: list(of_states) for method, of_states in curves.by_method.items()}
    for method, of_states in zip(_METHODS, squares, strict=True):
        for state, curve in enumerate(curves.by_method.get(method, ())):
            variance, survival = np.full(curve.variance.shape, np.nan), curve.survival[0, where[state]]
            variance[0, where[state]] = np.where(survival > 0, survival**2 * of_states[state], np.nan)
            by_method[method][state] = replace(curve, variance=variance)
    return replace(curves, by_method=by_method)


def _slopes(state: int, sums: StateSums, where: np.ndarray) -> pd.DataFrame:
    """At each event time up to the last of `where`, what `LandmarkCounts.influences` needs."""
    position = np.arange(sums.starting_in_state.weight.shape[1])
    table = pd.DataFrame({"target": state, "position": position + 1, "horizon": np.searchsorted(where, position)})
    for method in _METHODS:
        counted = sums.counted_by(method)
        hazard = ratio(counted.event_weight, counted.weight)[0]
        table[f"{method}_hazard"], table[f"{method}_slope"] = (
            hazard,
            ratio(reciprocal_of_staying(hazard), counted.weight[0]),
        )
    return table[(table.horizon < len(where)) & (sums.counted_by("smart").events[0] > 0)]


def _squares(block: Block, states: int, horizons: int) -> np.ndarray:
    rows, values = block.tables["sums"], np.zeros((len(_METHODS), block.size, states, horizons))
    values[:, rows["subject"] - block.first, rows["target"], rows["horizon"]] = [rows[name] for name in _METHODS]
    return (np.cumsum(values, -1) ** 2).sum(1)


def lone_states(
    executor: Executor, cohort: Cohort, steps: CensoringSteps, names: Sequence[str], options: LandmarkOptions
) -> tuple[dict[str, np.ndarray], list[Clusters]]:
    """By method, whether those whom it counts in each state come from one cluster, as (states, 1); and their number."""
    if not options.cluster:
        return {method: np.zeros((len(names), 1), bool) for method in options.method}, []
    cluster_counts = (
        clusters_arriving(executor, cohort, steps.sojourns).set_index("state").reindex(range(len(names)), fill_value=0)
    )
    counts = {
        method: cluster_counts["ever" if method == "smart" else "starting"].to_numpy() for method in options.method
    }
    for method, count in counts.items():
        if (count == 1).any():
            executor.journal.warn(
                f"One cluster cannot show a variance, and {method} rests on one in state "
                f"{listing(np.array(names)[count == 1])}, so it has no interval there. Merge states."
            )
    behind = [
        Clusters(f" in state {name}", number, number)
        for name, number in zip(names, counts.get("smart", counts[options.method[0]]), strict=True)
        if number > 1
    ]
    return {method: (count == 1)[:, None] for method, count in counts.items()}, behind
