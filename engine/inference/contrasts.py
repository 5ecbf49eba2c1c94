"""Estimates by group with their differences and ratios, under analytic or bootstrap uncertainty."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dr_engine.inference.intervals import settled


@dataclass(frozen=True)
class Grouped:
    """One quantity as (groups, times). `replicates` has a leading axis, and takes over from `variance`.

    `covariance` is each group's with the reference, where the groups are not independent. `eventless` marks the
    groups that have had no event by each time, and `exhausted` those whose crude risk has reached 1. Where `withheld`,
    a group and its contrasts have no interval, whatever the replicates say.
    """

    value: np.ndarray
    variance: Any = np.nan
    replicates: np.ndarray | None = None
    covariance: Any = 0.0
    eventless: Any = False
    exhausted: Any = False
    withheld: Any = False

    def at(self, times: np.ndarray) -> "Grouped":
        """At these positions in time."""
        return Grouped(*(part[..., times] if np.ndim(part) else part for part in vars(self).values()))

    @property
    def spread(self) -> Any:
        """The variance, from the replicates if there are any."""
        return self.variance if self.replicates is None else np.ma.masked_invalid(self.replicates).var(0).filled(np.nan)


@dataclass(frozen=True)
class Contrast:
    """Arrays by time; `replicates` has a leading axis."""

    value: np.ndarray
    variance: np.ndarray
    replicates: np.ndarray | None


def difference_of(grouped: Grouped, g: int, reference: int) -> Contrast:
    variance, other, shared = _moments(grouped, g, reference)
    draws = grouped.replicates
    replicates = None if draws is None else _difference(draws[:, g], draws[:, reference])
    return Contrast(_difference(grouped.value[g], grouped.value[reference]), variance + other - 2 * shared, replicates)


def ratio_of(grouped: Grouped, g: int, reference: int) -> Contrast:
    """The variance is by the delta method."""
    of_compared, other, shared = _moments(grouped, g, reference)
    divisor = grouped.value[reference]
    ratio = np.where(divisor > 0, grouped.value[g] / divisor, np.nan)
    variance = (of_compared + ratio**2 * other - 2 * ratio * shared) / divisor**2
    replicates = None
    if grouped.replicates is not None:
        # A replicate's risk below 0 ranks with those at 0; as it is, it would turn the ratio's sign.
        draws = np.where(grouped.replicates <= 0, 0.0, grouped.replicates)
        replicates = draws[:, g] / draws[:, reference]
    return Contrast(ratio, np.where(ratio > 0, variance, np.nan), replicates)


def _moments(grouped: Grouped, g: int, reference: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    variance, covariance = (
        np.broadcast_to(part, grouped.value.shape) for part in (grouped.variance, grouped.covariance)
    )
    return variance[g], variance[reference], covariance[g]


def without_variance(grouped: Grouped, pair: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Where a contrast would take a group's estimate for certain: it has had no event, or its subjects are all alike.

    Both are (2, times), for the pair of groups.
    """
    value, variance = grouped.value[pair], np.broadcast_to(grouped.spread, grouped.value.shape)[pair]
    eventless = np.broadcast_to(grouped.eventless, grouped.value.shape)[pair] & ~np.isnan(value).any(0)
    alike = (variance <= 1e-20 * value**2) | np.broadcast_to(grouped.exhausted, grouped.value.shape)[pair]
    return eventless, alike & (np.abs(_difference(*value)) > 0) & ~eventless


def settled_risks(grouped: Grouped) -> Grouped:
    """Without events, a model's risk stops just short of 0, wherever its fit stopped. That is no risk to divide by."""
    value = np.where(grouped.eventless & (np.abs(grouped.value) < 1e-7), 0, grouped.value)
    replicates = grouped.replicates
    if replicates is not None:
        replicates = np.where(np.abs(replicates) < 1e-4 * np.abs(value), 0, replicates)
    value, variance, replicates = without_noise(value, grouped.variance, replicates)
    return replace(grouped, value=value, variance=variance, replicates=replicates)


def without_noise(value: Any, variance: Any, replicates: np.ndarray | None) -> tuple[Any, Any, np.ndarray | None]:
    """Rounding error in a probability of 0 or 1 must not be tested, or divided by, as if it were data."""
    value = settled(value)
    variance = np.where(np.isin(value, (0, 1)) & (variance < 1e-14), 0.0, variance)
    return value, variance, None if replicates is None else settled(replicates)


def _difference(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.where(np.abs(one - other) <= 1e-12 * np.abs(other), 0.0, one - other)
