"""The partial likelihood of a Cox or Fine–Gray model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dr_engine.inference.product_limit import just_before, ratio
from dr_engine.models.cox.event_times import EventTimes, padded
from dr_engine.models.design_matrix import (
    case_weights,
    chunks,
    design_matrix,
    is_among,
    row_multiplicity,
    weighted_products,
)
from dr_engine.models.newton import Derivatives
from dr_engine.models.sample import Sample
from dr_engine.sql.execution.blocks import Block, Columns
from dr_engine.sql.formulas.dialects import NUMPY
from dr_engine.sql.risk_sets.cox_sums import RiskModel, censoring_counts

# G, the Kaplan–Meier curve of censoring, by which Fine and Gray's model weights those with a competing event.
#
# After a competing event at T, a subject counts G(t-)/G(T-) at time t. Events leave G's risk set before censorings.


@dataclass(frozen=True)
class Censoring:
    """By replicate and rank: G just `before` it, the `hazard` of censoring, and the weight followed `beyond` it."""

    before: np.ndarray
    hazard: np.ndarray
    beyond: np.ndarray

    @classmethod
    def of(cls, sample: Sample, model: RiskModel) -> "Censoring":
        counts = censoring_counts(sample.executor, sample.rows, model, sample.resample)
        leaving, censored = np.zeros((2, sample.replicates, sample.time_ranks))
        cells = counts.replicate.to_numpy(), counts.time_rank.to_numpy()
        leaving[cells], censored[cells] = counts.leaving, counts.censored
        beyond = just_before(np.cumsum(leaving[:, ::-1], 1), 0.0)[:, ::-1]
        hazard = ratio(censored, beyond + censored)
        return cls(just_before(np.cumprod(1 - hazard, 1), 1.0), hazard, beyond)

    def influence(self, slopes: np.ndarray) -> "CensoringInfluence":
        """`slopes` (estimands, time ranks) are the estimate's derivatives in log(1 - hazard)."""
        slopes_at_exit = -ratio(slopes, self.beyond[0])
        exposed = np.cumsum(slopes_at_exit * self.hazard[0], 1)
        return CensoringInfluence(slopes_at_exit - exposed, -just_before(exposed, 0.0))


@dataclass(frozen=True)
class CensoringInfluence:
    """The derivative through G in the weight of a subject who is `censored`, or `ended`, as (estimands, time ranks)."""

    censored: np.ndarray
    ended: np.ndarray

    def of(self, time_rank: np.ndarray, has_ended: np.ndarray) -> np.ndarray:
        return np.where(has_ended, self.ended.take(time_rank, 1), self.censored.take(time_rank, 1))


# The partial likelihood's derivatives, and each row's share in them.
#
# With r = exp(x'b), S0(t) the risk set's sum of r, xbar(t) its r-weighted mean of x, and H a row's baseline hazard:
#
# log L = sum over events of x'b - log S0(t)
# score = sum over events of x - xbar(t)
# information = sum over rows of r H x x'  -  sum over events of xbar xbar'


@dataclass(frozen=True)
class CoxPoint:
    """A model at given coefficients (replicates, columns). `times` covers the replicates in `active`."""

    model: RiskModel
    coefficients: np.ndarray
    active: np.ndarray
    times: EventTimes
    tilt: np.ndarray | None = None
    censoring: Censoring | None = None

    def design(self, rows: Columns) -> np.ndarray:
        return design_matrix(self.model.columns, rows, self.model.centres)

    def scores(self, design: np.ndarray, rows: Columns, replicates: np.ndarray) -> np.ndarray:
        """exp(x'b + offset), as (replicates, rows)."""
        scores = NUMPY.apply("bounded_exp", self.coefficients[replicates] @ design)
        return scores if self.tilt is None else scores * self.tilt[replicates[:, None], rows["exit_rank"]]

    def risk_sets(
        self, rows: Columns, replicates: np.ndarray, until: int | None = None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Each row's last risk set (by the time rank `until`), and the last before its entry, as (replicates, rows)."""
        model = self.model
        segment = self._segments(rows, replicates)
        last = self.times.risk_set(
            segment, (rows["exit_rank"] - is_among(rows["exit_type"], model.leave_first)).clip(0, until)
        )
        return last, self.times.risk_set(segment, rows["entry_rank"]) if "entry_rank" in rows else None

    def _segments(self, rows: Columns, replicates: np.ndarray) -> np.ndarray:
        return replicates[:, None] * self.times.strata + (rows[self.model.stratum] if self.model.stratum else 0)

    @property
    def jumps(self) -> np.ndarray:
        """The baseline's jump at each risk set, then the same times each mean covariate: minus its derivatives in b."""
        times, ties = self.times, self.times.ties
        return np.vstack([ties.first[0], ties.second[0] * times.at_risk[1:] - ties.second[1] * times.failing[1:]])

    def tail(self, values: np.ndarray) -> np.ndarray | None:
        """For `after_exit`: the sums from each risk set on of values (..., risk sets) x G(t-). None if nobody stays."""
        if self.censoring is None:
            return None
        return self.times.remaining(
            values * self.censoring.before[self.times.segment // self.times.strata, self.times.time_rank]
        )

    def after_exit(self, tail: np.ndarray | None, rows: Columns, replicates: np.ndarray) -> np.ndarray | float:
        """The weighted sum of those values after each row's competing event, as (..., replicates, rows)."""
        if tail is None or self.censoring is None:
            return 0.0
        time_rank, stays = rows["exit_rank"], is_among(rows["exit_type"], self.model.competing)
        after = self.times.risk_set_after(self._segments(rows, replicates), time_rank)
        return tail.take(after, -1) * ratio(stays, self.censoring.before[replicates[:, None], time_rank])

    def through_censoring(self, values: np.ndarray, times: Callable[..., np.ndarray]) -> CensoringInfluence | None:
        """For an estimate that loses `times(sums, values)` for each staying row and later risk set.

        G(t-)/G(T-) has a factor for each time rank from T to just before t. So the slope at a time rank is the sum over
        the pairs that span it: those that have begun, less those that have ended.
        """
        staying, tail = self.times.staying, self.tail(values)
        if staying is None or tail is None or self.censoring is None:
            return None
        begun = times(staying.sums, tail.take(self.times.risk_set_after(staying.segment, staying.time_rank), 1))
        ended, time_ranks = times(staying.carried, values), self.times.time_ranks
        changes = [
            np.bincount(staying.time_rank, one, time_ranks) - np.bincount(self.times.time_rank, other, time_ranks)
            for one, other in zip(begun, ended, strict=True)
        ]
        return self.censoring.influence(-np.cumsum(changes, 1))

    def has_ended(self, rows: Columns) -> np.ndarray:
        return is_among(rows["exit_type"], [*self.model.events, *self.model.competing])

    @cached_property
    def _fine_gray_parts(self) -> tuple[np.ndarray | None, CensoringInfluence | None]:
        return self.tail(self.jumps), self.through_censoring(self.jumps, _expected_score)

    @cached_property
    def _residual_parts(self) -> tuple[np.ndarray, ...]:
        times, (first, second) = self.times, (self.times.ties.first, self.times.ties.second)
        at_risk, failing, exposure = times.at_risk[1:], times.failing[1:], self.jumps
        relief = np.vstack([first[1], second[1] * at_risk - second[2] * failing])
        mean = (first[0] * at_risk - first[1] * failing) / times.weight
        return times.running(exposure), padded(relief), padded(mean)

    def exposure(self, last: np.ndarray, before: np.ndarray | None, event: np.ndarray) -> np.ndarray:
        """The hazard that a row was exposed to, then the same weighted by each mean covariate."""
        running, relief, _ = self._residual_parts
        return while_at_risk(running, relief, last, before, event)

    def residuals(self, rows: Columns) -> np.ndarray:
        """The score's derivative in each row's weight, as (columns, rows), for the estimate itself."""
        design, event, only = self.design(rows), is_among(rows["exit_type"], self.model.events), np.zeros(1, int)
        last, before = self.risk_sets(rows, only)
        exposure = self.exposure(last[0], None if before is None else before[0], event)
        observed = event * (design - self._residual_parts[2].take(last[0], 1))
        tail, through_censoring = self._fine_gray_parts
        if through_censoring:
            exposure = exposure + np.squeeze(self.after_exit(tail, rows, only), 1)
            observed = observed + through_censoring.of(rows["exit_rank"], self.has_ended(rows))
        return observed - self.scores(design, rows, only) * (design * exposure[0] - exposure[1:])


def _expected_score(sums: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """r (x - xbar) dH, from the sums of r and r x."""
    return sums[1:] * jumps[0] - sums[0] * jumps[1:]


def while_at_risk(
    running: np.ndarray, relief: np.ndarray, last: np.ndarray, before: np.ndarray | None, event: np.ndarray
) -> np.ndarray:
    """A running sum over a row's time at risk. Under Efron's rule, a tied event is spared part of its own time."""
    accumulated = running.take(last, -1) - event * relief.take(last, -1)
    return accumulated if before is None else accumulated - running.take(before, -1)


@dataclass(frozen=True)
class RowSums:
    """Over the rows, for each active replicate: x over the events, r H x, and r H x x'."""

    observed: np.ndarray  # (replicates, columns)
    expected: np.ndarray  # (replicates, columns)
    second_moment: np.ndarray  # (replicates, columns, columns)


class RowKernel:
    """The kernel for the parts of the likelihood, score and information that are sums over rows.

    With `scale`, every event time counts that many times, which gives the test of proportional hazards.
    """

    def __init__(self, point: CoxPoint, scale: np.ndarray | None = None) -> None:
        times, factor = point.times, 1.0 if scale is None else scale
        self._point, self._scale = point, None if scale is None else padded(scale)
        self._running = times.running(times.ties.first[0] * factor)
        self._relief = padded(times.ties.first[1] * factor)
        self._tail = point.tail(times.ties.first[0] * factor)

    def __call__(self, block: Block) -> RowSums:
        point, rows = self._point, block.tables["rows"]
        design, event = point.design(rows), is_among(rows["exit_type"], point.model.events)
        weights = row_multiplicity(block, len(point.coefficients))[point.active] * case_weights(rows)
        parts = []
        for chunk in chunks(len(point.active), design.size, 2**20):
            replicates = point.active[chunk]
            last, before = point.risk_sets(rows, replicates)
            observed = weights[chunk] * event * (1.0 if self._scale is None else self._scale.take(last))
            expected = weights[chunk] * point.scores(design, rows, replicates)
            hazard = while_at_risk(self._running, self._relief, last, before, event)
            expected *= hazard + point.after_exit(self._tail, rows, replicates)
            parts.append((observed @ design.T, expected @ design.T, weighted_products(design, expected)))
        return RowSums(*(np.concatenate(part) for part in zip(*parts, strict=True)))


def derivatives(point: CoxPoint, sums: RowSums, scale: np.ndarray | None = None) -> Derivatives:
    """For the active replicates."""
    observed, expected, second_moment = sums.observed, sums.expected, sums.second_moment
    times = point.times
    likelihood, information = (observed * point.coefficients[point.active]).sum(1), second_moment.copy()
    for i, span in enumerate(map(times.span, point.active)):
        factor = 1.0 if scale is None else scale[span]
        information[i] -= times.ties[span].mean_products(times.at_risk[1:, span], times.failing[1:, span], factor)
        # Scores at their bound are no longer the model's, so such a step is refused.
        likelihood[i] -= times.ties.log[span].sum() if times.at_risk[0, span].max(initial=0) < 1e86 else np.inf
    return Derivatives(likelihood, observed - expected, information, np.einsum("bjj->bj", second_moment))
