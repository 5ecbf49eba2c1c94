"""Any method's risk, variance and Monte Carlo error, by its name."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dr_engine.analyses.estimate.estimators import aipcw, dr, gformula
from dr_engine.analyses.estimate.estimators.sums import GroupSums, Sums
from dr_engine.analyses.estimate.models import SIMULATING
from dr_engine.discrete_time import product_limit, sequential
from dr_engine.inference.product_limit import area_under
from dr_engine.sql.execution.blocks import add

_RISKS: dict[str, Callable[[Sums], np.ndarray]] = {
    "km": lambda sums: product_limit.risk(sums.plain),
    "ipcw": lambda sums: product_limit.risk(sums.weighted),
    "gformula": gformula.risk,
    "dr": dr.risk,
    "aipcw": aipcw.risk,
}


def risk_by(method: str, sums: Sums) -> np.ndarray:
    """As (replicates, periods)."""
    if method in sequential.SEQUENTIAL:
        assert sums.sequential
        return product_limit.within_follow_up(sequential.risk(sums.sequential, method), sums.plain)
    return product_limit.within_follow_up(_RISKS[method](sums), sums.plain)


def variances_by(method: str, group: GroupSums) -> np.ndarray:
    """Analytic variances of the risk and of its area, as (2, periods). tmle's need a pass of their own."""
    if method == "aipcw":
        return aipcw.variances(risk_by(method, group.sums)[0], group.spread.aipcw, group.sums.subjects[0])
    return {"km": group.spread.km, "ipcw": group.spread.ipcw}.get(method, np.full(group.spread.km.shape, np.nan))


def monte_carlo_errors(method: str, group: GroupSums) -> np.ndarray:
    """The simulation's standard error in the risk and in its area, as (2, periods)."""
    assert group.simulation
    shaken = replace(group.sums, expected=add(group.sums.expected, group.simulation.noise))
    change = risk_by(method, shaken) - risk_by(method, group.sums)
    return np.sqrt(np.mean(np.array([change, area_under(change)]) ** 2, 1))


def noise_share(methods: Sequence[str], groups: Sequence[GroupSums], at: np.ndarray) -> float:
    """The largest Monte Carlo error of a reported estimate, as a share of its standard error.

    The yardstick is km's standard error, or aipcw's own, so that it needs no bootstrap.
    """
    shares = [0.0]
    for group in (group for group in groups if group.simulation):
        for method in SIMULATING.intersection(methods):
            risk = risk_by(method, group.sums)[0]
            binomial = np.abs(risk * (1 - risk)) / group.sums.subjects[0]
            variance = np.maximum(
                variances_by("aipcw" if method == "aipcw" else "km", group), [binomial, area_under(binomial)]
            )
            share = (monte_carlo_errors(method, group) / np.sqrt(variance))[:, at - 1]
            shares += list(share[np.isfinite(share)])
    return float(max(shares))
