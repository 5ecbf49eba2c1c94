"""The five estimators, from sums over subjects. Every array is (replicates, periods) unless noted."""

from collections.abc import Mapping, Sequence

import numpy as np

from dr_engine.inference.product_limit import incidence_of, just_before, ratio, reciprocal_of_staying, survival_of

Sums = Mapping[str, np.ndarray]


def hazards(sums: Sums, method: str) -> tuple[np.ndarray, np.ndarray]:
    """The hazards of the event and of competing events."""
    if method == "dr":
        # The sum over those at risk of (Y - p)/pi + p, and over those censored before of p.
        modelled = sums["unweighted_model"] + sums["of_censored"]
        competing = sums["weighted_competing"] + modelled[:, 1:].sum(1)
        size = sums["at_risk"] + sums["lost"]
        return ratio(sums["weighted_event"] + modelled[:, 0], size), ratio(competing, size)
    prefix = "weighted_" if method == "ipcw" else ""
    at_risk = sums[f"{prefix}at_risk"]
    return ratio(sums[f"{prefix}event"], at_risk), ratio(sums[f"{prefix}competing"], at_risk)


def risk(sums: Sums, method: str) -> np.ndarray:
    """Risk at each period's end. It is empty past the last follow-up, unless survival had reached zero."""
    if method == "gformula":
        curve = np.cumsum(sums["from_baseline"], -1) / sums["subjects"]
    elif method == "aipcw":
        curve = np.cumsum(sums["weighted_event"] + sums["augmentation"], -1) / sums["subjects"]
    else:
        event, competing = hazards(sums, method)
        curve = incidence_of(event, event + competing)
    followed = sums["at_risk"] > 0
    extinct = np.logical_or.accumulate(followed & (sums["event"] + sums["competing"] == sums["at_risk"]), -1)
    # A model-based curve that still moves then has not reached zero itself, and would be extrapolating.
    moved = np.cumsum(np.abs(np.diff(curve, prepend=0)) * ~followed, -1) > 1e-9
    return np.where(followed | (extinct & ~moved), curve, np.nan)


def area(curve: np.ndarray) -> np.ndarray:
    """The area under a curve that starts at 0 and jumps at period ends, in periods."""
    return np.cumsum(just_before(curve, 0.0), -1)


def influence(counts: Sums, method: str, weight: np.ndarray, events: Sequence[np.ndarray]) -> np.ndarray:
    """The derivative of km's or ipcw's risk in each subject's case weight, as (subjects, periods).

    The weights are held fixed. For km the squares add up to Greenwood's variance.
    """
    event, competing = (each[0] for each in hazards(counts, method))
    any_event = event + competing
    share = weight * ratio(1.0, counts["weighted_at_risk" if method == "ipcw" else "at_risk"][0])
    direct = share * (events[0] - event) * just_before(survival_of(any_event), 1.0)
    # A higher hazard in period k takes away the share 1/(1 - h(k)) of all the risk after k.
    later = share * ((events[0] | events[1]) - any_event) * reciprocal_of_staying(any_event)
    curve = incidence_of(event, any_event)
    return np.cumsum(direct + curve * later, 1) - curve * np.cumsum(later, 1)


def variances(sums: Sums, method: str) -> np.ndarray:
    """Analytic variances of the risk and of its area, as (2, periods). gformula and dr have none."""
    if method in ("gformula", "dr"):
        return np.full((2, sums["at_risk"].shape[1]), np.nan)
    squares = sums[f"{method}_squares"]
    if method != "aipcw":
        return squares
    mean, size = risk(sums, method)[0], sums["subjects"][0]
    return (squares - size * np.array([mean, area(mean)]) ** 2) / size**2


def monte_carlo_errors(sums: Sums, method: str) -> np.ndarray:
    """The simulation's standard error in the risk and in its area, as (2, periods)."""
    shaken = {name: sums[name] + sums[f"{name}_noise"] for name in ("from_baseline", "of_censored", "augmentation")}
    change = risk({**sums, **shaken}, method) - risk(sums, method)
    return np.sqrt(np.mean(np.array([change, area(change)]) ** 2, 1))
