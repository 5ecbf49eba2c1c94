"""Rubin's rules. With m estimates, U the mean of their variances and B the variance between them:

T = U + (1 + 1/m) B        share = 1 - U/T        degrees of freedom = (m - 1) / share^2

Each estimate is pooled on the scale of its interval.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import fdtrc, stdtr, stdtrit

from dr_engine.inference.intervals import ChiSquare, Estimate
from dr_engine.inference.uncertain import Uncertain

_MOST_DEGREES = 1e12


@dataclass(frozen=True)
class Pooled:
    """`share` of the variance is due to the imputation."""

    mean: np.ndarray
    std_error: np.ndarray
    share: np.ndarray
    degrees: np.ndarray

    def half_width(self, level: float) -> np.ndarray:
        return stdtrit(self.degrees, (1 + level) / 2) * self.std_error


def pooled(values: np.ndarray, std_errors: np.ndarray) -> Pooled:
    """Along the first axis."""
    m = len(values)
    between = (1 + 1 / m) * values.var(0, ddof=1)
    total = (std_errors**2).mean(0) + between
    share = np.where(total == 0, 0, between / total)
    return Pooled(values.mean(0), np.sqrt(total), share, np.minimum((m - 1) / share**2, _MOST_DEGREES))


def pooled_estimate(estimates: Sequence[Uncertain]) -> tuple[Estimate, Pooled]:
    """A bootstrap's standard errors serve as well as analytic ones. Where the scale does not exist, it is plain."""
    first, intervals = estimates[0], [replace(each, shown_as="itself").interval for each in estimates]
    values = np.array([each.value for each in intervals], float)
    errors = np.array([np.broadcast_to(each.std_error, values.shape[1:]) for each in intervals], float)
    combined = pooled(values, errors)
    half = combined.half_width(first.level)
    estimate = Estimate(combined.mean, combined.std_error, combined.mean - half, combined.mean + half)
    if first.scale != "plain":
        forwards, backwards, slope = _SCALES[first.scale]
        on_scale = pooled(forwards(values), errors * slope(values))
        mean, half, exists = on_scale.mean, on_scale.half_width(first.level), np.isfinite(on_scale.mean)
        value, ends = backwards(mean), np.sort([backwards(mean - half), backwards(mean + half)], 0)
        plain = Estimate(combined.mean) if first.scale == "log" else estimate
        estimate = Estimate(
            np.where(exists, value, plain.value),
            np.where(exists, on_scale.std_error / slope(value), plain.std_error),
            np.where(exists, ends[0], plain.lower),
            np.where(exists, ends[1], plain.upper),
        )
        combined = on_scale
    if first.test:
        p_value = 2 * stdtr(combined.degrees, -np.abs(combined.mean / combined.std_error))
        estimate = replace(estimate, p_value=np.where(combined.std_error > 0, p_value, np.nan))
    if first.clip:
        estimate = replace(estimate, lower=estimate.lower.clip(0, 1), upper=estimate.upper.clip(0, 1))
    return first.shown(estimate), combined


# To the scale, back from it, and the size of the first one's derivative.
_SCALES: dict[str, tuple[Callable[[np.ndarray], np.ndarray], ...]] = {
    "log": (np.log, np.exp, lambda x: 1 / x),
    "log-log": (lambda s: np.log(-np.log(s)), lambda x: np.exp(-np.exp(x)), lambda s: -1 / (s * np.log(s))),
    "risk": (lambda r: np.log(-np.log1p(-r)), lambda x: -np.expm1(-np.exp(x)), lambda r: -1 / ((1 - r) * np.log1p(-r))),
}


def pooled_test(tests: Sequence[ChiSquare]) -> Estimate:
    """By the rule of Li, Meng, Raghunathan and Rubin (1991), which needs only the statistics. It gives k x their F."""
    statistics, m, k = np.array([each.value for each in tests]).clip(0), len(tests), tests[0].degrees
    if not k or any(each.degrees != k for each in tests):
        return Estimate(np.nan)
    increase = (1 + 1 / m) * np.sqrt(statistics).var(ddof=1)
    f = np.maximum((statistics.mean() / k - (m + 1) / (m - 1) * increase) / (1 + increase), 0)
    degrees = np.minimum(k ** (-3 / m) * (m - 1) * (1 + 1 / increase) ** 2, _MOST_DEGREES)
    return Estimate(k * f, p_value=fdtrc(k, degrees, f))
