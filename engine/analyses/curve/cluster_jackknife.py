"""The jackknife by cluster, at every time at once.

In the terms of `nonparametric.py`, a cluster's derivative is A(t) - N(t) G(t), where N is its weight at risk, and A
adds up G(entry) over its entries and the event's slope / at risk - G(exit) over its exits. A, for alpha and beta, and N
make a state of three numbers that moves only at the cluster's own entries and exits. So the sum over clusters of
products of states is a running sum over those moves, and the work is linear in them however many clusters and times
there are.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from dr_engine.analyses.curve.counts_by_time import Counted
from dr_engine.analyses.curve.curve_summaries import Summary
from dr_engine.analyses.curve.nonparametric import Derivative, jumps_and_expected
from dr_engine.analyses.curve.options import CurveOptions
from dr_engine.analyses.curve.risk_table import RiskTable
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.execution.blocks import Block, Blocks
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.risk_sets.event_counts import ENTRY, cluster_moves, score_products

_BLOCK_MOVES = 2**18


@dataclass(frozen=True)
class _Side:
    """One group's curve at the positions `where` of its table. `positions` are those of the data's own `times`."""

    group: int
    times: np.ndarray
    positions: np.ndarray
    where: np.ndarray
    steps: np.ndarray  # (2, exit types + 1, the table's times): what a move of weight 1 adds to A
    loadings: np.ndarray  # (3, where): what turns a state into the derivative


class Clusters:
    """Each cluster's entries and exits, kept in the engine."""

    def __init__(
        self, executor: Executor, cohort: Cohort, options: CurveOptions, counted: Counted, tables: Sequence[RiskTable]
    ) -> None:
        self._executor, self._counted, self._tables = executor, counted, tables
        self._keys = ["group", *(cohort.variables[name].key for name in options.strata)]
        self._moves = cluster_moves(executor, counted.spells, self._keys, entries=counted.with_entries)
        self._count = sum(cohort.cluster_strata)
        self._size = max(1, _BLOCK_MOVES * self._count // (2 * cohort.size))
        self._blocks: dict[tuple[int, ...], Blocks] = {}

    def variance(self, group: int, table: RiskTable, derivative: Derivative) -> np.ndarray:
        return np.maximum(self._covariance([self._side(group, derivative, np.arange(len(table.times)))]), 0)

    def with_reference(self, reference: int, same: Sequence[Summary]) -> np.ndarray:
        """(groups, times), from each group's summary of one quantity at the same times."""
        sides = [
            self._side(g, each.derivative, self._tables[g].position(each.time))
            for g, each in enumerate(same)
            if each.derivative
        ]
        covariance = np.full((len(same), len(same[0].time)), np.nan)
        for side in (side for side in sides if side.group != reference):
            covariance[side.group] = self._covariance([side, sides[reference]])
        return covariance

    def products(self, counts: pd.DataFrame, residuals: np.ndarray) -> np.ndarray:
        """The covariance of a score, from the `residuals` (rows, columns) of a subject in each row of `counts`."""
        keys = {key: counts[key].to_numpy() for key in (*self._keys, "time", "exit_type")}
        return score_products(self._executor, self._moves, keys, residuals)

    def _side(self, group: int, derivative: Derivative, where: np.ndarray) -> _Side:
        table, tied = self._tables[group], self._counted.of_group(group).groupby("time").tied.first()
        jumps, expected = jumps_and_expected(table, derivative)
        steps = np.concatenate([jumps - expected[:, None], expected[:, None]], 1)
        theta = derivative.theta
        loadings = np.array([np.ones(len(theta)), -theta, theta * expected[1] - expected[0]])[:, where]
        return _Side(group, tied.index.to_numpy(), np.searchsorted(table.times, tied), where, steps, loadings)

    def _covariance(self, sides: Sequence[_Side]) -> np.ndarray:
        """Of the first and the last."""
        groups = tuple(side.group for side in sides)
        if groups not in self._blocks:
            moves = self._moves.filter(self._moves.group.isin(groups))
            moves = moves.select("subject", "group", "time", "exit_type", "weight")
            self._blocks = {groups: self._executor.blocks({"moves": moves}, [self._count], self._size)}
        changes = self._blocks[groups].reduce("Influence values by cluster", partial(_changes, sides=sides))
        # In the end N is 0, so its products are summed from there, which keeps the late, small ones exact.
        products = -np.cumsum(changes[..., ::-1], -1)[..., -2::-1]
        products[:2, :2] = np.cumsum(changes[:2, :2, :-1], -1)
        return np.einsum("it,ijt,jt->t", sides[0].loadings, products, sides[-1].loadings)


def _changes(block: Block, sides: Sequence[_Side]) -> np.ndarray:
    """What each of the times adds to the sums of products of two states, as (3, 3, times + 1). The last is "later"."""
    moves, count = block.tables["moves"], len(sides[0].where) + 1
    time_index, steps = np.zeros(len(moves["subject"]), int), np.zeros((len(sides), 3, len(moves["subject"])))
    for side, step in zip(sides, steps, strict=True):
        in_group = moves["group"] == side.group
        exit_type, weight = moves["exit_type"][in_group], moves["weight"][in_group]
        known = np.searchsorted(side.times, moves["time"][in_group], side="right") - 1  # -1: at risk from the start
        position = np.where(known < 0, 0, side.positions[known])
        time_index[in_group] = np.searchsorted(side.where, position)
        step[:2, in_group] = side.steps[:, exit_type, position] * (known >= 0) * weight
        step[2, in_group] = np.where(exit_type == ENTRY, weight, -weight)
    order = np.argsort(moves["subject"] * count + time_index)
    cluster, time_index, steps = moves["subject"][order], time_index[order], steps[..., order]
    before = np.cumsum(steps, -1) - steps
    before -= before[..., np.searchsorted(cluster, cluster)]
    left, right = before[0] + steps[0], before[-1] + steps[-1]
    return np.array(
        [
            [np.bincount(time_index, left[i] * right[j] - before[0, i] * before[-1, j], count) for j in range(3)]
            for i in range(3)
        ]
    )
