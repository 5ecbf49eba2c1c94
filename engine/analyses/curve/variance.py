"""Variances of any curve that is a function of the hazards.

For every curve here, the derivative of theta(t) in the hazard of cause j at u <= t has the form
alpha_j(u) - theta(t) beta(u). So the variance at all times at once is a few running sums.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dr_engine.analyses.curve.risk_table import RiskTable
from dr_engine.inference.product_limit import ratio
from dr_engine.sql.risk_sets.event_counts import ENTRY

# From values (2, times) to their sums of squared weight x value at entry, as (2, exit types, times of exit).
EntrySums = Callable[[RiskTable, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Derivative:
    """`causes` lists each cause's exit types, and `alphas` its alpha."""

    causes: Sequence[list[int]]
    alphas: Sequence[np.ndarray | float]
    beta: np.ndarray
    theta: np.ndarray


Variance = Callable[[RiskTable, Derivative], np.ndarray]


def _combined(products: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """The sum of (a - theta b)^2, from the sums of aa, ab and bb."""
    return np.maximum(products[0] - 2 * theta * products[1] + theta**2 * products[2], 0)


def _products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.array([left[0] * right[0], (left[0] * right[1] + left[1] * right[0]) / 2, left[1] * right[1]])


def _slopes(derivative: Derivative) -> list[np.ndarray]:
    return [np.array(np.broadcast_arrays(alpha, derivative.beta)) for alpha in derivative.alphas]


def greenwood(table: RiskTable, derivative: Derivative) -> np.ndarray:
    """The delta method with multinomial counts in each risk set."""
    pairs = [(table.hazard(cause), slope) for cause, slope in zip(derivative.causes, _slopes(derivative), strict=True)]
    mean = np.sum([hazard * slope for hazard, slope in pairs], 0)
    spread = sum(hazard * _products(slope, slope) for hazard, slope in pairs) - _products(mean, mean)
    return _combined(np.cumsum(ratio(spread, table.at_risk), 1), derivative.theta)


def jumps_and_expected(table: RiskTable, derivative: Derivative) -> tuple[np.ndarray, np.ndarray]:
    """For alpha and beta: each event's slope / at risk (2, exit types, times), and `jackknife`'s G (2, times)."""
    exit_types = len(table.ended) - 1
    jumps, expected = np.zeros((2, exit_types, len(table.times))), np.zeros((2, len(table.times)))
    for cause, slope in zip(derivative.causes, _slopes(derivative), strict=True):
        jumps[:, cause] = ratio(slope, table.at_risk)[:, None]
        expected += np.cumsum(ratio(slope, table.at_risk) * table.hazard(cause), 1)
    return jumps, expected


def jackknife(table: RiskTable, derivative: Derivative, entry_sums: EntrySums | None = None) -> np.ndarray:
    """The infinitesimal jackknife: the sum over subjects of (weight x derivative in that weight)^2.

    With G the running sum of slope x hazard / at risk, that derivative is G(entry) - G(t) while the subject
    is at risk, and G(entry) - G(exit) + the slope of its event / at risk afterwards.
    """
    jumps, expected = jumps_and_expected(table, derivative)
    final, squares = jumps - expected[:, None], table.squares[:ENTRY]
    gone = (squares * _products(final, final)).sum(1)

    def still_in(at_exit: np.ndarray, at_entry: np.ndarray) -> np.ndarray:
        after = np.cumsum((at_exit - at_entry)[..., ::-1], -1)[..., ::-1]
        return after - (at_exit - at_entry)

    entered = table.squares[ENTRY]
    products = still_in(squares.sum(0), entered) * _products(expected, expected)
    if entry_sums is not None:
        at_entry = entry_sums(table, expected)
        gone += 2 * _products(final, at_entry).sum(1) + entered * _products(expected, expected)
        products -= 2 * _products(expected, still_in(at_entry.sum(1), entered * expected))
    return _combined(products + np.cumsum(gone, 1), derivative.theta)


@dataclass(frozen=True)
class Variances:
    """The variance of km's curves, of Aalen–Johansen's risks, and of its survival from all causes."""

    km: Variance = greenwood
    incidence: Variance = greenwood
    all_causes: Variance = greenwood
