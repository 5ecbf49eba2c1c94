"""The curves, from D(u) events among N(u) at risk. Each comes with its variance, as arrays by the table's times.

Kaplan–Meier    S(t) = prod over u <= t of (1 - D(u)/N(u))
Nelson–Aalen    the sum over u <= t of D(u)/N(u)
Aalen–Johansen  F(t) = sum over u <= t of S(u-) D(u, cause)/N(u)
life table      the product over intervals of 1 - D/(N - C/2)
"""

from dataclasses import dataclass

import numpy as np

from dr_engine.analyses.curve.risk_table import RiskTable
from dr_engine.analyses.curve.variance import Derivative, Variance
from dr_engine.inference.product_limit import incidence_of, just_before, ratio, reciprocal_of_staying, survival_of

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
