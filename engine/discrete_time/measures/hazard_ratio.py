"""--hazard-ratio: what a Cox model would find in a trial of two equal arms with these risk curves, and no censoring.

With d(k) = F(k) - F(k-1), and R(k) the share that is free of any event when period k starts, the log ratio b solves

    sum over k <= t of  d1 - (d0 + d1) p  =  0,        p = R1 e^b / (R0 + R1 e^b)

which is the score with Breslow's ties. So b is a function of the two groups' curves, and its influence values are
theirs times its derivatives in what each period adds to each curve.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dr_engine.discrete_time.kernels import Cause
from dr_engine.discrete_time.methods import Method
from dr_engine.discrete_time.risks import Risks, influence_moments
from dr_engine.discrete_time.trial import Trial
from dr_engine.inference.influence import Estimands, Layout, Moments
from dr_engine.inference.intervals import settled
from dr_engine.inference.product_limit import just_before, ratio
from dr_engine.sql.execution.executor import Executor

_WIDEST, _HALVINGS = 20.0, 55  # a log ratio beyond the first is taken for infinite


@dataclass(frozen=True)
class Arms:
    """d and R, as (..., 2, periods): the reference's, and then the other group's."""

    events: np.ndarray
    free: np.ndarray

    def share(self, log_ratio: np.ndarray) -> np.ndarray:
        """p."""
        scaled = self.free[..., 1, :] * np.exp(log_ratio)[..., None]
        return ratio(scaled, self.free[..., 0, :] + scaled)

    def log_ratio(self) -> np.ndarray:
        """By bisection. It is infinite if one arm has no event; and NaN if neither has, or a curve is impossible."""
        low, high = (np.full(self.events.shape[:-2], end) for end in (-_WIDEST, _WIDEST))
        in_group, both = self.events[..., 1, :], self.events.sum(-2)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            is_above = (in_group - both * self.share(middle)).sum(-1) > 0
            low, high = np.where(is_above, middle, low), np.where(is_above, high, middle)
        has_events = self.events.sum(-1) > 1e-7  # a model's risk stops just short of 0
        is_finite = has_events.all(-1) & (np.abs(low) < _WIDEST - 1)
        log_ratio = np.where(is_finite, low, np.where(has_events[..., 1] & (low > 0), np.inf, -np.inf))
        return np.where(has_events.any(-1) & (self.free + 0 * self.events >= 0).all((-2, -1)), log_ratio, np.nan)

    def slopes(self) -> np.ndarray:
        """b's derivatives in what each period adds to a curve, as (the event's and the competing one, 2, periods)."""
        p = self.share(self.log_ratio())
        information = self.events.sum(0) * p * (1 - p)
        # An event of any kind takes from R in all later periods.
        per_free = ratio(information, self.free) * [[-1], [1]]
        through_free = np.cumsum(per_free[:, ::-1], 1)[:, ::-1] - per_free
        slopes = np.array([np.array([-p, 1 - p]) + through_free, through_free]) / information.sum()
        return np.nan_to_num(slopes, posinf=0, neginf=0)


def arms_of(risk: np.ndarray, competing: np.ndarray | None, pair: Sequence[int], horizon: int) -> Arms:
    """From curves (..., groups, periods). The `pair` is the reference, and then the other group."""
    risk, ended = (each[..., pair, :horizon] for each in (risk, risk if competing is None else risk + competing))
    return Arms(np.diff(risk, prepend=0), 1 - settled(just_before(ended, 0.0)))


@dataclass(frozen=True)
class _Slopes(Estimands):
    """Estimands that are linear in what each period adds to the risk, with these `slopes` (periods, estimands)."""

    slopes: np.ndarray

    @property
    def loadings(self) -> np.ndarray:
        return self.slopes

    def of_curves(self, values: np.ndarray) -> np.ndarray:
        return np.diff(values, prepend=0) @ self.slopes


def ratio_moments(
    executor: Executor, trial: Trial, risks: Risks, competing: Risks | None, horizons: np.ndarray
) -> Mapping[Method, Moments]:
    """Of each group's part in the log ratios. The estimands are the groups but the reference, each at every horizon."""
    assert risks.panels
    others, moments = [g for g in trial.groups if g != trial.reference], dict[Method, Moments]()
    sides, periods = [risks, competing] if competing else [risks], trial.units.grid.periods
    for method in (method for method in risks.plan.methods if method.influence):
        curves = risks.curves(method), competing.curves(method) if competing else None
        slopes = np.zeros((2, len(trial.groups), periods, len(others), len(horizons)))
        for i, j in np.ndindex(slopes.shape[3:]):
            pair = [trial.reference, others[i]]
            slopes[..., i, j][:, pair, : horizons[j]] = arms_of(*curves, pair, horizons[j]).slopes()
        causes = []
        for side, side_slopes in zip(sides, slopes.reshape(*slopes.shape[:3], -1), strict=False):
            pairs = zip(side.groups, side_slopes, strict=True)
            causes.append(
                Cause(side.plan, [replace(g, estimands=_Slopes(**vars(g.estimands), slopes=s)) for g, s in pairs])
            )
        layout = Layout([method.name], len(trial.groups), len(others) * len(horizons), trial.reference)
        moments |= influence_moments(executor, trial, risks.panels, causes, layout)
    return moments
