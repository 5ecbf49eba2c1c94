"""Right truncation: an event at X is sampled only if X <= R, its window.

w(x)    = exp(-sum over u <= x of d(u)/n(u)), the chance of sampling an event at x
IPW-S   the Cox fit with the offset -log w(X)
IPW-SA  solves sum over i of [Z_i - sum_j m_ij Z_j / sum_j m_ij] = 0, where r = exp(Z b), c = a0^r and
        m_ij = (r_j / w(X_j)) x (1{X_j >= X_i} + c_j/(1 - c_j))

Standard errors are the infinitesimal jackknife through w.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from dr_engine.inference.product_limit import just_before, ratio
from dr_engine.models.cox.cox_fitting import Fitter
from dr_engine.models.cox.partial_likelihood import CoxPoint
from dr_engine.models.design_matrix import case_weights, chunks, row_multiplicity
from dr_engine.models.sample import Sample
from dr_engine.sql.execution.blocks import Block, Columns
from dr_engine.sql.risk_sets.cox_sums import window_counts

_MOST_STEPS, _FLAT = 60, 1e-9


@dataclass(frozen=True)
class Windows:
    """By replicate and time rank u: d(u) counts R = u, and n(u) counts X < u <= R."""

    closing: np.ndarray
    open: np.ndarray

    @classmethod
    def of(cls, sample: Sample) -> "Windows":
        events, closing = np.zeros((2, sample.replicates, sample.time_ranks))
        for dense, table in zip(
            (events, closing), window_counts(sample.executor, sample.rows, sample.resample), strict=True
        ):
            dense[table.replicate, table.time_rank] = table.weight
        return cls(closing, np.maximum(just_before(np.cumsum(events - closing, 1), 0.0), closing))

    @property
    def tilt(self) -> np.ndarray:
        """1/w(x), where w(x) = exp(-sum over u <= x of d(u)/n(u))."""
        return np.exp(np.cumsum(ratio(self.closing, self.open), 1))


def _unseen(point: CoxPoint, design: np.ndarray, replicates: np.ndarray, a0: float) -> tuple[np.ndarray, np.ndarray]:
    """c/(1 - c) with c = a0^r, and its derivative in log r. Z is not centred here: a0 refers to Z = 0."""
    coefficients = point.coefficients[replicates]
    exponent = -np.log(a0) * np.exp(
        (coefficients @ design + (coefficients @ point.model.centres)[:, None]).clip(max=600)
    )
    odds = 1 / np.expm1(exponent)
    return odds, -exponent * odds * (1 + odds)


def _tail_sums(block: Block, point: CoxPoint, a0: float) -> tuple[np.ndarray, np.ndarray]:
    """The unseen subjects' share of every risk set, (replicates, 1 + columns), and its derivative in b."""
    rows = block.tables["rows"]
    design = point.design(rows)
    with_one, uncentred = np.vstack([np.ones(design.shape[1]), design]), design + point.model.centres[:, None]
    weights = row_multiplicity(block, len(point.coefficients)) * case_weights(rows)
    parts = []
    for chunk in chunks(len(point.active), design.size, 2**20):
        replicates = point.active[chunk]
        scores = weights[replicates] * point.scores(design, rows, replicates)
        odds, slope = _unseen(point, design, replicates, a0)
        change = (scores * odds)[:, None] * design + (scores * slope)[:, None] * uncentred
        parts.append(((scores * odds) @ with_one.T, with_one @ change.transpose(0, 2, 1)))
    mass, derivative = (np.concatenate(each) for each in zip(*parts, strict=True))
    return mass, derivative


@dataclass(frozen=True)
class Solution:
    """`sensitivity` is the inverse of minus the equations' Jacobian, per replicate."""

    point: CoxPoint
    sensitivity: np.ndarray
    converged: np.ndarray


def solve_adjusted(fitter: Fitter, start: CoxPoint, free: np.ndarray, a0: float) -> Solution:
    """IPW-SA by Newton's method. Its Jacobian is not symmetric, so a step is halved if the equations grow."""
    count, width = start.coefficients.shape
    coefficients, step = start.coefficients.copy(), np.zeros((count, width))
    sensitivity, best = np.zeros((count, width, width)), np.full(count, np.inf)
    mask, extent = np.outer(free, free), np.where(fitter.model.extent > 0, fitter.model.extent, 1)
    converged = np.zeros(count, bool)
    for _ in range(_MOST_STEPS):
        trial = CoxPoint(start.model, coefficients, start.active, start.times, start.tilt)
        mass, change = fitter.sample.blocks.reduce("Sum the unseen tail", partial(_tail_sums, point=trial, a0=a0))
        point = fitter.point(coefficients, extra=mass)
        sums = fitter.derivatives(point)
        score, jacobian = sums.score, sums.information
        for b in range(count):
            span = point.times.span(b)
            hazard = point.times.ties.first[0, span].sum()
            weighted_mean = point.times.at_risk[1:, span] @ point.times.ties.second[0, span]
            score[b] -= mass[b, 1:] * hazard
            jacobian[b] += change[b, 1:] * hazard - np.outer(weighted_mean, change[b, 0] - mass[b, 1:])
        size = np.abs(score * free / extent).sum(1)
        sound = ((size <= best) | converged) & np.isfinite(jacobian).all((1, 2))
        scale = np.outer(extent, extent)
        sensitivity[sound] = np.linalg.pinv(jacobian[sound] * mask / scale) / scale
        if converged.all():
            break
        best[sound] = size[sound]
        coefficients[~sound] -= step[~sound] / 2
        step = np.where(sound[:, None], np.einsum("bij,bj->bi", sensitivity, np.nan_to_num(score)), step / 2)
        coefficients[sound] += step[sound]
        converged = sound & (np.abs(step * extent).max(1) < 1e-7)
    # Towards infinity the equations and their Jacobian both vanish, so the steps stop with no solution.
    slopes = np.linalg.svd(np.nan_to_num(jacobian / scale)[:, free][:, :, free], compute_uv=False)
    return Solution(point, sensitivity, converged & (slopes.min(1) > _FLAT))


class Influence:
    """The derivative of the estimating equations in each subject's weight, through the sampling probabilities."""

    def __init__(self, sample: Sample, point: CoxPoint, windows: Windows, a0: float) -> None:
        self._point, self._a0 = point, a0
        # G(u): the equations' derivative in d(u)/n(u), which raises the weight of every X >= u.
        by_rank = np.zeros((point.coefficients.shape[1], sample.time_ranks))
        risk_sets = np.arange(len(point.times.time_rank))
        exposure, failing = point.exposure(risk_sets, None, np.ones(len(risk_sets))), point.times.failing
        np.add.at(by_rank.T, point.times.time_rank, (failing[1:] * exposure[0] - failing[0] * exposure[1:]).T)
        if a0:
            self._whole = point.exposure(risk_sets[-1:], None, np.zeros(1))
            by_rank += sample.blocks.reduce(
                "Sum the unseen tail by time", partial(self._tail_by_rank, time_ranks=sample.time_ranks)
            )
        slope = ratio(-np.cumsum(by_rank[:, ::-1], 1)[:, ::-1], windows.open[0])
        self._closing, self._open = slope, np.cumsum(slope * ratio(windows.closing[0], windows.open[0]), 1)

    def __call__(self, rows: Columns) -> np.ndarray:
        event, window = rows["exit_rank"], rows["window_rank"]
        through_weights = self._closing.take(window, 1) - self._open.take(window, 1) + self._open.take(event, 1)
        derivatives = self._point.residuals(rows) + (event < window) * through_weights
        return derivatives - self._tail(rows) if self._a0 else derivatives

    def _tail(self, rows: Columns) -> np.ndarray:
        point, only = self._point, np.zeros(1, int)
        design = point.design(rows)
        share = point.scores(design, rows, only) * _unseen(point, design, only, self._a0)[0]
        return share * (design * self._whole[0] - self._whole[1:])

    def _tail_by_rank(self, block: Block, time_ranks: int) -> np.ndarray:
        rows = block.tables["rows"]
        weighted = self._tail(rows) * case_weights(rows)
        return np.array([np.bincount(rows["exit_rank"], each, time_ranks) for each in weighted])


# The conditional Kendall's tau of event time X and window R, in O(n log n).
#
# A pair is comparable if max(X) <= min(R). A pair that is not has both of one subject's times before both of
# the other's, so it is concordant: the sum over comparable pairs is Kendall's own, less their number.


def conditional_tau(pairs: pd.DataFrame, time_ranks: int) -> tuple[float, float]:
    """tau, and its standard error under independence (Tsai's, allowing for ties)."""
    order = np.argsort(pairs.exit_rank.to_numpy() * time_ranks + pairs.window_rank.to_numpy())
    event, window, count = (pairs[name].to_numpy()[order] for name in ("exit_rank", "window_rank", "subjects"))
    events, windows = np.bincount(event, count, time_ranks), np.bincount(window, count, time_ranks)

    def tied(counts: np.ndarray) -> float:
        return float(counts @ (counts - 1)) / 2

    every = tied(np.array([count.sum()]))
    apart = events @ just_before(np.cumsum(windows), 0.0)
    untied = every - tied(events) - tied(windows) + tied(count)
    excess = untied - 2 * _inversions(window, count) - apart

    # At each X, the windows of its subjects are a random draw from those of X <= x <= R: a rank-sum variance.
    size = np.cumsum(events) - just_before(np.cumsum(windows), 0.0)
    so_far = pd.Series(count).groupby(window).cumsum().to_numpy()
    cubes = np.cumsum(np.bincount(event, _cubed(so_far) - _cubed(so_far - count), time_ranks))
    cubes -= just_before(np.cumsum(_cubed(windows)), 0.0)
    variance = (events * (size - events) * (size + 1) / 3 * (1 - ratio(cubes, _cubed(size)))).sum()
    comparable = np.float64(every - apart)
    return float(excess / comparable), float(np.sqrt(max(variance, 0)) / comparable)


def _cubed(count: np.ndarray) -> np.ndarray:
    return count * (count * count - 1)


def _inversions(values: np.ndarray, count: np.ndarray) -> float:
    """The weighted number of pairs whose earlier value is the larger, by a radix sort from the highest bit."""
    rank = np.empty(len(values), np.int32)
    rank[np.argsort(values, kind="stable")] = np.arange(len(values))
    bits = max(len(values) - 1, 1).bit_length()
    # Padded to a power of two, ranks that share their higher bits form equal runs, which are rows of a matrix.
    rank = np.append(rank, np.arange(len(rank), 2**bits, dtype=np.int32))
    count, total = np.append(count, np.zeros(2**bits - len(count))), 0.0
    for bit in reversed(range(bits)):
        high = (rank & (1 << bit)).astype(bool)
        larger_before = np.cumsum((count * high).reshape(-1, 2 << bit), 1).ravel()
        total += float(larger_before @ (count * ~high))
        order = np.concatenate([np.flatnonzero(~high), np.flatnonzero(high)])
        rank, count = rank[order], count[order]
    return total
