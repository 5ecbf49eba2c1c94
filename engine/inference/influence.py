"""Influence values in discrete time. An estimate's variance is the sum of their squares over subjects."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dr_engine.inference.product_limit import (
    area_under,
    incidence_of,
    just_before,
    ratio,
    reciprocal_of_staying,
    survival_of,
)

_PLOTTED_HORIZONS, _PLOTTED_BY_CLUSTER = 100, 24  # by cluster, every value passes through a table


def product_limit_influence(
    weight: np.ndarray, event: np.ndarray, competing: np.ndarray, at_risk: np.ndarray, hazards: Sequence[np.ndarray]
) -> np.ndarray:
    """The derivative of a weighted product-limit risk in each subject's case weight, with the weights held fixed.

    `weight`, `event`, `competing` and the result are (subjects, periods). `at_risk`, the sum of all weights, and the
    two `hazards` are (periods,). With equal weights, the squares add up to Greenwood's variance.
    """
    cause, any_event = hazards[0], hazards[0] + hazards[1]
    share = weight * ratio(1.0, at_risk)
    direct = share * (event - cause) * just_before(survival_of(any_event), 1.0)
    # A higher hazard in period k takes away the share 1/(1 - h(k)) of all the risk after k.
    later = share * ((event | competing) - any_event) * reciprocal_of_staying(any_event)
    curve = incidence_of(cause, any_event)
    return np.cumsum(direct + curve * later, 1) - curve * np.cumsum(later, 1)


def squares_with_area(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """From (subjects, periods) to weighted sums of squares (2, periods), of the values and of the area under them."""
    return np.array([weight @ (curves * curves) for curves in (values, area_under(values))])


@dataclass(frozen=True)
class Targets:
    """The estimates that get influence values: the risk at the periods `horizons`, then the area under it at `at`."""

    periods: int
    at: np.ndarray
    horizons: np.ndarray

    @property
    def count(self) -> int:
        return len(self.horizons) + len(self.at)

    @property
    def reported(self) -> np.ndarray:
        """The positions of the risks at `at`."""
        return np.searchsorted(self.horizons, self.at)

    @property
    def loadings(self) -> np.ndarray:
        """How much of what each period adds to the risk goes into each target, as (periods, targets)."""
        period = np.arange(1.0, self.periods + 1)[:, None]
        return np.hstack([period <= self.horizons, np.maximum(self.at - period, 0)])

    def of_curves(self, values: np.ndarray) -> np.ndarray:
        """From risks (subjects, periods) to (subjects, targets)."""
        return np.hstack([values[:, self.horizons - 1], area_under(values)[:, self.at - 1]])

    def by_period(self, values: np.ndarray) -> np.ndarray:
        """From (groups, targets) to (groups, 2, periods). Risks between horizons, only plotted, are filled in."""
        laid = np.full((len(values), 2, self.periods), np.nan)
        for own, row in zip(laid, values, strict=True):
            own[0] = np.interp(np.arange(1, self.periods + 1), self.horizons, row[: len(self.horizons)])
            own[1, self.at - 1] = row[len(self.horizons) :]
        return laid


def targets_of(periods: int, at: np.ndarray, *, clustered: bool) -> Targets:
    plotted = np.linspace(1, periods, _PLOTTED_BY_CLUSTER if clustered else _PLOTTED_HORIZONS)
    return Targets(periods, at, np.union1d(at, plotted.round().astype(int)))


def summed_by(keys: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys, and the sums of `values` (..., units, targets) for each."""
    if (np.diff(keys) > 0).all():
        return keys, values
    order = np.argsort(keys, kind="stable")
    distinct, starts = np.unique(keys[order], return_index=True)
    return distinct, np.add.reduceat(values.take(order, -2), starts, -2)


@dataclass(frozen=True)
class Moments:
    """Sums over subjects of products of influence values, as (groups, targets)."""

    squares: np.ndarray
    fourth_powers: np.ndarray
    with_reference: np.ndarray
    over_time: np.ndarray  # (2, groups, banded, banded): between targets, within a group and then with the reference

    @property
    def carriers(self) -> np.ndarray:
        """How many subjects of equal influence would carry each variance. NaN where there is only rounding error."""
        return np.where(self.squares > 1e-20, self.squares**2 / self.fourth_powers, np.nan)


def moments_of(
    influence: np.ndarray, reference: int = 0, banded: Sequence[int] = (), frequency: np.ndarray | None = None
) -> Moments:
    """`influence` is (groups, subjects, targets), and `banded` are the targets that a band joins."""
    repeated = influence if frequency is None else influence * frequency[:, None]
    joined, joined_repeated = influence[:, :, list(banded)], repeated[:, :, list(banded)].mT
    squares = influence * repeated
    return Moments(
        squares.sum(1),
        np.einsum("git,git,git->gt", squares, influence, influence),
        np.einsum("git,it->gt", repeated, influence[reference]),
        np.array([joined_repeated @ joined, joined_repeated @ joined[reference]]),
    )


def of_independent_groups(groups: Sequence[Moments]) -> Moments:
    """From each group's own, without bands."""
    squares, fourth_powers = np.vstack([g.squares for g in groups]), np.vstack([g.fourth_powers for g in groups])
    return Moments(squares, fourth_powers, np.zeros(squares.shape), np.empty((2, len(groups), 0, 0)))
