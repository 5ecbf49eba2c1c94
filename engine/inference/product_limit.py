"""From discrete hazards to survival and cumulative incidence. Time is the last axis."""

import numpy as np


def ratio(numerator: np.ndarray | float, denominator: np.ndarray) -> np.ndarray:
    """A quotient that is 0 where nobody is at risk."""
    return numerator / np.where(denominator > 0, denominator, np.inf)


def just_before(curve: np.ndarray, start: float) -> np.ndarray:
    return np.concatenate([np.full((*curve.shape[:-1], 1), start), curve], -1)[..., :-1]


def survival_of(hazard: np.ndarray) -> np.ndarray:
    """S(t) = prod over u <= t of (1 - h(u)), for the hazard of any event."""
    return np.cumprod(1 - hazard, -1)


def incidence_of(cause: np.ndarray, any_event: np.ndarray) -> np.ndarray:
    """F(t) = sum over u <= t of S(u-) h_cause(u)."""
    return np.cumsum(just_before(survival_of(any_event), 1.0) * cause, -1)


def reciprocal_of_staying(hazard: np.ndarray) -> np.ndarray:
    """1/(1 - h), or 0 where everyone has an event, since nothing after that can change."""
    return ratio(1.0, np.where(hazard < 1 - 1e-12, 1 - hazard, 0))


def area_under(curve: np.ndarray) -> np.ndarray:
    """The area, in periods, under a curve that starts at 0 and jumps at period ends."""
    return np.cumsum(just_before(curve, 0.0), -1)
