"""Confidence intervals and tests, from a standard error or from bootstrap replicates."""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Estimate:
    """Numbers, or arrays of one shape. NaN is an empty cell."""

    value: Any
    std_error: Any = np.nan
    lower: Any = np.nan
    upper: Any = np.nan
    p_value: Any = np.nan

    def __getitem__(self, index: Any) -> "Estimate":
        return Estimate(*(np.broadcast_to(part, np.shape(self.value))[index] for part in vars(self).values()))

    def complement(self) -> "Estimate":
        return Estimate(1 - self.value, self.std_error, 1 - self.upper, 1 - self.lower)


@dataclass(frozen=True)
class ChiSquare(Estimate):
    degrees: int = 0


def critical_value(level: float) -> float:
    return NormalDist().inv_cdf((1 + level) / 2)


def simultaneous_value(covariance: np.ndarray, level: float, seed: int) -> float:
    """The `level` quantile of the largest absolute standardised deviation, from 100,000 normal draws."""
    varies = np.diag(covariance) > 0
    if varies.sum() < 2:
        return critical_value(level)
    deviation = np.sqrt(np.diag(covariance)[varies])
    sizes, axes = np.linalg.eigh(np.nan_to_num(covariance[np.ix_(varies, varies)] / np.outer(deviation, deviation)))
    # The symmetric root, because the signs of eigenvectors are arbitrary.
    root = (axes * np.sqrt(np.where(sizes > 1e-10, sizes, 0))) @ axes.T
    generator = np.random.default_rng(seed)
    largest = [np.abs(generator.standard_normal((10_000, len(root))) @ root).max(1) for _ in range(10)]
    return max(float(np.quantile(largest, level)), critical_value(level))


def upper_tail(z: Any) -> Any:
    """P(Z > z)."""
    return np.vectorize(math.erfc, otypes=[float])(np.asarray(z) / math.sqrt(2)) / 2


def chi_square_tail(statistic: float, degrees: int) -> float:
    """P(X > statistic); empty without degrees of freedom."""
    from scipy.special import chdtrc  # most runs make no such test

    return float(chdtrc(degrees, max(statistic, 0))) if degrees and math.isfinite(statistic) else math.nan


def wald(value: Any, std_error: Any, z: float, scale: str = "plain", *, test: bool = False) -> Estimate:
    """An interval of `z` standard errors, symmetric on `scale`: plain, log, log-log (survival) or risk.

    `std_error` is always that of `value` itself. `test` adds the p-value against 0, or against 1 on the
    log scale. Where the scale does not exist, as for a risk below 0, the interval is plain.
    """
    value, std_error = np.asarray(value, float), np.asarray(std_error, float)
    std_error = np.where(np.isfinite(value), std_error, np.nan)
    if scale == "risk":
        flipped = wald(1 - value, std_error, z, "log-log")
        return Estimate(value, std_error, 1 - flipped.upper, 1 - flipped.lower)
    lower, upper, statistic = value - z * std_error, value + z * std_error, value / std_error
    if scale == "log":
        spread = np.where(std_error == 0, 1, np.exp(z * std_error / np.where(value > 0, value, np.nan)))
        lower, upper, statistic = value / spread, value * spread, np.log(value) * value / std_error
    elif scale == "log-log":
        inside = (value > 0) & (value < 1)
        power = np.exp(z * std_error / np.abs(value * np.log(value)))
        lower, upper = np.where(inside, value**power, lower), np.where(inside, value ** (1 / power), upper)
    p_value = np.where(std_error > 0, 2 * upper_tail(np.abs(statistic)), np.nan) if test else np.nan
    return Estimate(value, std_error, lower, upper, p_value)


def percentile(
    value: Any, replicates: np.ndarray, level: float, scale: str = "plain", *, test: bool = False
) -> Estimate:
    """Percentile intervals from replicates along the first axis, and the test that agrees with them.

    A failed (NaN) replicate is left out. An infinite one keeps its rank, so a bound can be infinite.
    A cell in which most replicates failed gets no interval.
    """
    value = np.asarray(value, float)
    defined = (~np.isnan(replicates)).sum(0)
    usable = ~np.isnan(value) & (2 * defined >= len(replicates)) & (defined > 1)
    ordered = np.sort(replicates, axis=0)

    def quantile(share: float) -> np.ndarray:
        # The (B + 1)p-th of B, as R's boot takes it; NumPy's default would cover a point too little at B = 200.
        position = np.clip(share * (defined + 1) - 1, 0, np.maximum(defined - 1, 0))
        below, above = (np.take_along_axis(ordered, f(position).astype(int)[None], 0)[0] for f in (np.floor, np.ceil))
        with np.errstate(invalid="ignore"):
            between = np.where((below == above) | np.isinf(below), below, below + (position % 1) * (above - below))
        return np.where(usable, between, np.nan)

    # The spread of the finite replicates alone would leave out the most extreme ones.
    spread = np.ma.filled(np.ma.masked_invalid(replicates).std(0, ddof=1), np.nan)
    std_error = np.where(usable & ~np.isinf(replicates).any(0), spread, np.nan)
    p_value: Any = np.nan
    if test:
        p_value = np.where(
            usable, np.minimum(1, 2 * np.minimum(*tail_shares(replicates, float(scale == "log")))), np.nan
        )
    return Estimate(value, std_error, quantile((1 - level) / 2), quantile((1 + level) / 2), p_value)


def tail_shares(replicates: np.ndarray, null: float) -> tuple[np.ndarray, np.ndarray]:
    """One-sided p-values that agree with the percentile bounds: against a greater value, and a lesser."""
    defined = (~np.isnan(replicates)).sum(0)
    return ((replicates <= null).sum(0) + 1) / (defined + 1), ((replicates >= null).sum(0) + 1) / (defined + 1)


def settled(probability: Any) -> np.ndarray:
    """Exactly 0 or 1 where only rounding, or a coefficient on its way to infinity, keeps it from that."""
    nearest = np.clip(np.rint(probability), 0, 1)
    return np.where(np.abs(probability - nearest) < 1e-10, nearest + 0.0, probability)
