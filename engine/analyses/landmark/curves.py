"""Every method's curves, for the estimate and for its bootstrap replicates alike."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from dr_engine.analyses.landmark.counting import Clocks, StateSums, weighted_sums
from dr_engine.analyses.landmark.options import LandmarkOptions
from dr_engine.analyses.landmark.smart import StateCurve, weighted_kaplan_meier
from dr_engine.analyses.landmark.starting_state import StateRatios, fit_starting_state
from dr_engine.inference.bootstrap import Footprint, bootstrap
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.resampling import Resample
from dr_engine.sql.risk_sets.landmark_counts import LandmarkCounts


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
