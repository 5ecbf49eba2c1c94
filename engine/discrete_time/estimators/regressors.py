"""A panel's rows as sequential regression needs them, in the symbols of `tmle.py`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from dr_engine.discrete_time.fitted_panel import FittedRows, OtherLevel
from dr_engine.models.design_matrix import CELLS, SparsePairs, chunks, sparse_pairs


@dataclass(frozen=True)
class Regressors:
    """U in a few periods. Its `steady` columns are not repeated in each, which makes their sums several times as fast.

    `steady` (columns, subjects) starts with the constant, and `moving` (periods, columns, subjects) with h1. Taken
    in this `order`, the one and then the other are U. Every `weight` is (periods, subjects). If the steady columns
    are mostly indicators, they also come as `sparse` pairs.
    """

    steady: np.ndarray
    moving: np.ndarray
    order: np.ndarray
    sparse: SparsePairs | None = None

    @property
    def h1(self) -> np.ndarray:
        return self.moving[:, 0]

    @property
    def first(self) -> "Regressors":
        return replace(self, moving=self.moving[:1])

    def from_subject(self, first: int) -> "Regressors":
        return Regressors(
            self.steady[:, first:], self.moving[..., first:], self.order, self.sparse and self.sparse[first:]
        )

    def sums(self, weight: np.ndarray) -> np.ndarray:
        """weight' U, as (periods, u)."""
        return np.hstack([weight @ self.steady.T, np.vecdot(self.moving, weight[:, None])])[:, self.order]

    def products(self, weight: np.ndarray, other: "Regressors") -> np.ndarray:
        """U' diag(weight) U*, as (periods, u, u), where the `other` U* may be of the periods after."""
        steady, count = self.steady, len(self.steady)
        cross_products = np.empty((len(weight), len(self.order), len(self.order)))
        if self.sparse:
            cross_products[:, :count, :count] = self.sparse.products(weight)
        else:
            rows, columns = np.tril_indices(count)
            for run in chunks(len(rows), steady.shape[1], 2 * CELLS):
                one, two = rows[run], columns[run]
                cross_products[:, one, two] = cross_products[:, two, one] = weight @ (steady[one] * steady[two]).T
        weighted = self.moving * weight[:, None]
        cross_products[:, count:, count:] = weighted @ other.moving.mT
        mixed = cross_products[:, count:, :count] = np.tensordot(weighted, steady, (2, 1))
        if other is not self:
            mixed = np.tensordot(other.moving * weight[:, None], steady, (2, 1))
        cross_products[:, :count, count:] = mixed.mT
        return cross_products.take(self.order, 1).take(self.order, 2)


@dataclass(frozen=True)
class Level:
    """A chunk's rows under one level of the treatment. The arrays run on to the period after the chunk."""

    u: Regressors
    u_next: Regressors  # a period later
    chance: np.ndarray  # that the strategy gives this level
    surviving: np.ndarray  # that chance x (1 - h1 - h2)


@dataclass(frozen=True)
class PeriodChunk:
    """A few `periods` of the `subjects` who arrive at the first. Arrays are (periods, subjects) unless noted.

    Q(k) is a mean over the `levels` that the strategy may give. The rest is under the one that the row had.
    """

    periods: slice
    subjects: np.ndarray
    u: Regressors
    levels: list[Level]
    arrived: np.ndarray
    going: np.ndarray
    w: np.ndarray
    v: np.ndarray
    v_before: np.ndarray  # V(k-1), which in the first period is the membership of the population
    residual: np.ndarray  # Y - h1
    excess: np.ndarray  # h1 + h2 - Y - D


def period_chunks(
    fitted: FittedRows, replicate: int, subjects: np.ndarray, *, for_products: bool
) -> Iterator[PeriodChunk]:
    """These subjects' rows, in pieces that fit the processor's cache and leave out those who have gone."""
    subjects = subjects[np.argsort(-fitted.last[subjects], kind="stable")]
    last, count = fitted.last[subjects], fitted.outcomes.event.shape[1]
    period = np.arange(1, count + 1)[:, None]

    def by_period(cells: np.ndarray) -> np.ndarray:
        """From (subjects, periods) to (periods, subjects), with those who stay longest first."""
        return np.ascontiguousarray(cells.take(subjects, 0).T)

    columns = [np.ones((len(fitted.last), 1)), *(hazard[replicate] for hazard in fitted.hazards), *fitted.columns]
    moves = np.array([0 < j <= len(fitted.hazards) or column.shape[1] > 1 for j, column in enumerate(columns)])
    order = np.argsort(np.argsort(moves, kind="stable"))
    if fitted.exchanged:  # U keeps its order, which decides the columns that a regression skips
        order[[1, 2]] = order[[2, 1]]
    steady = np.array([columns[j][subjects, 0] for j in np.flatnonzero(~moves)])
    sparse = sparse_pairs(steady) if for_products else None

    def under(level: FittedRows | OtherLevel, chance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The moving columns of U, h1 + h2, and the chance."""
        values = [*(hazard[replicate] for hazard in level.hazards), *level.columns]
        moving = np.zeros((count + 1, moves.sum(), len(subjects)))
        for place, j in enumerate(np.flatnonzero(moves[1:])):
            moving[:count, place] = values[j].take(subjects, 0).T
        return moving, reduce(np.add, (moving[:, cause] for cause in range(len(level.hazards)))), chance

    if other := fitted.other_level:
        chance = np.vstack([by_period(other.chance), np.zeros(len(subjects))])
        levels = [under(fitted, 1 - chance), under(other, chance)]
    else:
        levels = [under(fitted, np.ones((count + 1, 1)))]
    moving, any_event, _ = levels[0]
    # Without a model of the weights, the replicates share one array of them.
    w, after = (by_period(each[replicate % len(each)]) for each in (fitted.weights.weight, fitted.weights.after))
    v = np.ones((count + 1, len(subjects)))
    np.multiply(after, period < last, out=v[1:])
    if fitted.weights.tilt:
        v[0] = fitted.weights.members[replicate, subjects]
    event, competing = by_period(fitted.outcomes.event), by_period(fitted.outcomes.competing)
    for run in chunks(count, moving[0].size, 3 * CELLS):
        size = np.count_nonzero(last > run.start)
        now, later = np.s_[run, ..., :size], np.s_[run.start + 1 : run.stop + 1, ..., :size]
        u = Regressors(steady[:, :size], moving[now], order, sparse and sparse[:size])
        both = np.s_[run.start : run.stop + 1, :size]
        yield PeriodChunk(
            periods=run,
            subjects=subjects[:size],
            u=u,
            levels=[
                Level(replace(u, moving=x[now]), replace(u, moving=x[later]), p[both], p[both] * (1 - h[both]))
                for x, h, p in levels
            ],
            arrived=period[run] <= last[:size],
            going=period[run] < last[:size],
            w=w[now],
            v=v[later],
            v_before=v[now],
            residual=event[now] - u.h1,
            excess=any_event[now] - (event[now] | competing[now]),
        )
