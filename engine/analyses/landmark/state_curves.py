"""The curves of `landmark`, by each method."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from dr_engine.analyses.landmark.options import LandmarkOptions
from dr_engine.analyses.landmark.smart import StateCurve, is_known, weighted_kaplan_meier
from dr_engine.analyses.landmark.state_risk_sets import Clocks, StateSums, weighted_sums
from dr_engine.conventions.times import merge_ties, reached
from dr_engine.inference.bootstrap import Footprint, bootstrap
from dr_engine.models.cox.event_times import tie_terms
from dr_engine.models.newton import ESTIMATE_TOLERANCE, Derivatives, Newton
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.resampling import Resample
from dr_engine.sql.risk_sets.landmark_counts import LandmarkCounts

# cox: a Cox model with a level for each starting state z, under smart's time-varying weights.
#
# S(t | z) = exp(-exp(b_z) H0(t)), with Efron's rule for ties in both b and H0.


@dataclass(frozen=True)
class StateRatios:
    """`log_ratios` is (replicates, states): NaN where nobody starts in the state, or the fit did not converge.

    `eventless` and `diverging` have that shape too, and `converged` is (replicates,).
    """

    curves: list[StateCurve]
    log_ratios: np.ndarray
    eventless: np.ndarray
    diverging: np.ndarray
    converged: np.ndarray


def fit_starting_state(by_state: Sequence[StateSums], clocks: Clocks) -> StateRatios:
    starting_in_state = [sums.starting_in_state for sums in by_state]
    shared = merge_ties(np.append(0, clocks.events.time[clocks.events.starts_in_state]))[0]

    def on_shared_times(parts: Iterable[np.ndarray]) -> np.ndarray:
        """(replicates, states, times)."""
        return np.stack([part[:, clocks.position(state, shared)] for state, part in enumerate(parts)], 1)

    weight = on_shared_times(s.weight for s in starting_in_state)
    event_weight = on_shared_times(s.event_weight for s in starting_in_state)
    events, undefined = (
        on_shared_times(s.events for s in starting_in_state),
        on_shared_times(s.undefined for s in starting_in_state),
    )
    log_ratios, survival = np.full(weight.shape[:2], np.nan), np.full(weight.shape, np.nan)
    diverging, converged = np.zeros(weight.shape[:2], bool), np.zeros(len(weight), bool)
    for b in range(len(weight)):
        present, usable = np.flatnonzero(weight[b, :, 0] > 0), np.cumsum(undefined[b].sum(0)) == 0
        ratios, fitted, solver = _fit(*(sums[b, present] * usable for sums in (weight, event_weight, events)))
        converged[b], diverging[b, present[1:]] = solver.converged[0], solver.diverging[0]
        if converged[b]:
            log_ratios[b, present] = np.where(np.append(False, solver.aliased[0]), np.nan, ratios)
            survival[b, present] = np.where(usable, fitted, np.nan)
    curves = []
    for state, sums in enumerate(starting_in_state):
        values = np.where(is_known(sums), survival[:, state, reached(shared, clocks.times[state]) - 1], np.nan)
        curves.append(StateCurve(values, np.full(values.shape, np.nan), sums.subjects))
    return StateRatios(curves, log_ratios, events.sum(2) == 0, diverging, converged)


def _fit(weight: np.ndarray, event_weight: np.ndarray, events: np.ndarray) -> tuple[np.ndarray, np.ndarray, Newton]:
    """One fit, from (states, times) sums.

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
        score = failed.sum(1)[1:] - expected
        solver.update(Derivatives(np.array([likelihood]), score[None], information[None], expected[None]))
    baseline = np.zeros(weight.shape[1])
    baseline[failing] = ties.first[0]
    return log_ratios, np.exp(-scores * np.cumsum(baseline)), solver


# Every method's curves, for the estimate and for its bootstrap replicates alike.


@dataclass(frozen=True)
class StateCurves:
    """`by_method` has a curve for each state."""

    by_method: dict[str, list[StateCurve]]
    ratios: StateRatios | None


def state_curves(by_state: Sequence[StateSums], clocks: Clocks, methods: Collection[str]) -> StateCurves:
    ratios = fit_starting_state(by_state, clocks) if "cox" in methods else None
    by_method = {m: [weighted_kaplan_meier(sums.counted_by(m)) for sums in by_state] for m in methods if m != "cox"}
    return StateCurves(by_method | ({"cox": ratios.curves} if ratios else {}), ratios)


@dataclass(frozen=True)
class Replicates:
    """Each method's `survival` as (replicates, states, times), and cox's `log_ratios` as (replicates, states)."""

    survival: dict[str, np.ndarray]
    log_ratios: np.ndarray | None = None


def replicate_curves(
    executor: Executor,
    cohort: Cohort,
    counter: LandmarkCounts,
    clocks: Clocks,
    sojourns: int,
    methods: Collection[str],
    options: LandmarkOptions,
) -> Replicates:
    """At --at. The weights are refitted."""

    def refit(resample: Resample) -> Replicates:
        curves = state_curves(weighted_sums(counter, clocks, sojourns, resample), clocks, methods)
        at = np.array(options.at)
        survival = {
            method: np.stack(
                [curve.survival[:, clocks.position(state, at)] for state, curve in enumerate(of_states)], 1
            )
            for method, of_states in curves.by_method.items()
        }
        if not (ratios := curves.ratios):
            return Replicates(survival)
        # A state without events must rank below every finite ratio, wherever the fit stopped.
        return Replicates(
            survival, np.where(np.isfinite(ratios.log_ratios) & ratios.eventless, -np.inf, ratios.log_ratios)
        )

    # A replicate's sojourns are stored and sorted several times over.
    footprint = Footprint(rows=4 * sojourns, numbers=4 * sum(map(len, clocks.times)))
    return bootstrap(executor, cohort.spells, cohort.bootstrap_strata, options, footprint, refit, cohort.cluster_strata)
