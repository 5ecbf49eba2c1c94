"""SmartKM and its comparators, from weighted counts. Time is the last axis."""

from collections.abc import Mapping

import numpy as np

from dr_engine.cox_regression.ties import tie_terms
from dr_engine.inference.newton import ESTIMATE_TOLERANCE, Newton
from dr_engine.inference.product_limit import ratio, reciprocal_of_staying, survival_of

# Each is (replicates, 2, times); the second axis is those who arrive later, then those who start in the state.
Counts = Mapping[str, np.ndarray]
SUMS = ("subjects", "weight", "square", "events", "event_weight", "largest", "undefined")


def population(counts: Counts, method: str) -> dict[str, np.ndarray]:
    """smart counts all who ever reach the state; the others, those who start in it. km has no weights."""
    if method == "smart":
        return {name: values.max(1) if name == "largest" else values.sum(1) for name, values in counts.items()}
    starters = {name: values[:, 1] for name, values in counts.items()}
    if method == "km":
        size = starters["subjects"]
        starters |= {"weight": size, "square": size, "event_weight": starters["events"], "undefined": 0 * size}
    return starters


def known(sums: Counts) -> np.ndarray:
    """Whether the curve exists: within follow-up, or at zero; and before an event meets an infinite weight."""
    extinct = np.logical_or.accumulate((sums["subjects"] > 0) & (sums["events"] == sums["subjects"]), -1)
    return ((sums["subjects"] > 0) | extinct) & (np.cumsum(sums["undefined"] * sums["events"], -1) == 0)


def weighted_kaplan_meier(sums: Counts) -> tuple[np.ndarray, np.ndarray]:
    """Survival, and Xie and Liu's variance S^2 x sum of (1 - s)/(M s), with M = (sum w)^2 / sum w^2."""
    everyone = (sums["subjects"] > 0) & (sums["events"] == sums["subjects"])
    hazard = np.where(everyone, 1.0, ratio(sums["event_weight"], sums["weight"]))
    survival = np.where(known(sums), survival_of(hazard), np.nan)
    terms = ratio(hazard * reciprocal_of_staying(hazard) * sums["square"], sums["weight"] ** 2)
    return survival, np.where(survival > 0, survival**2 * np.cumsum(terms, -1), np.nan)


def cox_on_starting_state(
    weight: np.ndarray, event_weight: np.ndarray, events: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Newton]:
    """A weighted Cox fit with a level per state, from (states, times) sums, with Efron's rule for ties.

    Returns the log hazard ratios against the first state, each state's survival, and the solver.
    """
    failing = events.sum(0) > 0
    at_risk, failed = weight[:, failing], event_weight[:, failing]
    solver = Newton(np.zeros((1, len(weight) - 1)), np.ones(len(weight) - 1), ESTIMATE_TOLERANCE)
    while True:
        log_ratios = np.append(0, solver.coefficients[0])
        scores = np.exp(log_ratios)[:, None]
        ties = tie_terms(
            (scores * at_risk).sum(0), (scores * failed).sum(0), events.sum(0)[failing], failed.sum(0), True
        )
        if solver.done:
            break
        expected = (scores * (at_risk * ties.first[0] - failed * ties.first[1])).sum(1)[1:]
        information = np.diag(expected) - ties.mean_products((scores * at_risk)[1:], (scores * failed)[1:])
        likelihood = failed.sum(1) @ log_ratios - ties.log.sum()
        solver.update(np.array([likelihood]), (failed.sum(1)[1:] - expected)[None], information[None], expected[None])
    baseline = np.zeros(weight.shape[1])
    baseline[failing] = ties.first[0]
    return log_ratios, np.exp(-scores * np.cumsum(baseline)), solver
