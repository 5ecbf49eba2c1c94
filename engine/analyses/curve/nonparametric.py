"""The nonparametric curves, and their variances."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dr_engine.analyses.curve.risk_table import RiskTable
from dr_engine.inference.product_limit import incidence_of, just_before, ratio, reciprocal_of_staying, survival_of
from dr_engine.sql.risk_sets.event_counts import ENTRY

# Variances of any curve that is a function of the hazards.
#
# For every curve here, the derivative of theta(t) in the hazard of cause j at u <= t has the form
# alpha_j(u) - theta(t) beta(u). So the variance at all times at once is a few running sums.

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
    exit_type_count = len(table.ended) - 1
    jumps, expected = np.zeros((2, exit_type_count, len(table.times))), np.zeros((2, len(table.times)))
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


# The curves, from D(u) events among N(u) at risk. Each comes with its variance, as arrays by the table's times.
#
# Kaplan–Meier    S(t) = prod over u <= t of (1 - D(u)/N(u))
# Nelson–Aalen    the sum over u <= t of D(u)/N(u)
# Aalen–Johansen  F(t) = sum over u <= t of S(u-) D(u, cause)/N(u)
# life table      the product over intervals of 1 - D/(N - C/2)

_ON_THE_LEVEL = 1.5e-8  # how near a curve must be to a level to sit on it


@dataclass(frozen=True)
class Curve:
    """The `derivative` that gave the variance also gives the covariance with another group's curve."""

    value: np.ndarray
    variance: np.ndarray
    derivative: Derivative | None = None


def kaplan_meier(table: RiskTable, events: list[int], variance: Variance) -> Curve:
    """S(t) = prod over u <= t of (1 - D(u)/N(u)). At S = 0 there is no variance."""
    hazard = table.hazard(events)
    survival = survival_of(hazard)
    derivative = Derivative([events], [0.0], reciprocal_of_staying(hazard), survival)
    return Curve(survival, np.where(survival > 0, variance(table, derivative), np.nan), derivative)


def nelson_aalen(table: RiskTable, events: list[int], variance: Variance | None) -> Curve:
    """The sum of D(u)/N(u); without a `variance`, Aalen's sum of D(u)/N(u)^2."""
    hazard = table.hazard(events)
    cumulative = np.cumsum(hazard)
    if variance is None:
        return Curve(cumulative, np.cumsum(ratio(hazard, table.at_risk)))
    return Curve(cumulative, variance(table, Derivative([events], [1.0], np.zeros_like(hazard), cumulative)))


def aalen_johansen(table: RiskTable, cause: list[int], others: list[int], variance: Variance) -> Curve:
    """F(t) = sum over u <= t of S(u-) D(u, cause)/N(u)."""
    any_event = table.hazard(cause + others)
    incidence, beta = incidence_of(table.hazard(cause), any_event), reciprocal_of_staying(any_event)
    alphas = [just_before(survival_of(any_event), 1.0) + incidence * beta, incidence * beta]
    derivative = Derivative([cause, others], alphas, beta, incidence)
    return Curve(incidence, variance(table, derivative), derivative)


def mean_after(table: RiskTable, events: list[int], variance: Variance, first: int | None = None) -> Curve:
    """The area under S from the table's first time, or under S/S(t) from the time at position `first`.

    The variance is that of the estimator, not of the survival times.
    """
    hazard, widths = table.hazard(events), np.diff(table.times, prepend=table.times[0])
    counts = np.arange(len(hazard)) > (-1 if first is None else first)
    area = np.cumsum(just_before(survival_of(hazard * counts), 1.0) * widths * counts)
    beta = reciprocal_of_staying(hazard) * counts
    derivative = Derivative([events], [area * beta], beta, area)
    return Curve(area, variance(table, derivative), derivative)


def quantile(times: np.ndarray, curve: np.ndarray, share: float) -> float:
    """When a falling curve reaches 1 - share; the midpoint where it sits exactly on that level."""
    reaches, passes = (np.flatnonzero(curve <= 1 - share + slack) for slack in (_ON_THE_LEVEL, -_ON_THE_LEVEL))
    if not len(reaches):
        return np.nan
    return float(times[reaches[0]] + times[passes[0] if len(passes) else -1]) / 2


def life_table(entering: np.ndarray, events: np.ndarray, withdrawn: np.ndarray) -> dict[str, Curve]:
    """Conditional survival 1 - D/(N - C/2) in each interval, and its product with Greenwood's variance."""
    effective = entering - withdrawn / 2
    hazard = np.minimum(ratio(events, effective), 1.0)
    survival = survival_of(hazard)
    spread = survival**2 * np.cumsum(ratio(hazard * reciprocal_of_staying(hazard), effective))
    empty = np.where(entering > 0, 0, np.nan)
    return {
        "survival": Curve(np.where(survival == 0, 0, survival + empty), np.where(survival > 0, spread, np.nan)),
        "conditional_survival": Curve(1 - hazard + empty, ratio(hazard * (1 - hazard), effective)),
    }
