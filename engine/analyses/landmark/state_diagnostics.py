"""The sizes of the states and the spread of the weights in `landmark`, and what it hands to the checks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dr_engine.analyses.landmark.options import LandmarkOptions
from dr_engine.analyses.landmark.smart import StateCurve, is_known
from dr_engine.analyses.landmark.state_curves import StateCurves
from dr_engine.analyses.landmark.state_risk_sets import Clocks, RiskSums, StateSums
from dr_engine.analyses.landmark.states import States
from dr_engine.conventions.times import later
from dr_engine.inference.product_limit import just_before, ratio


@dataclass(frozen=True)
class LandmarkEvidence:
    """`sizes` is from `state_sizes`, and `dominated` the headline's. `exits` is SQL's `exits_by_step`, on a grid."""

    options: LandmarkOptions
    headline: str
    states: States
    clocks: Clocks
    sums: Sequence[StateSums]
    curves: StateCurves
    at: np.ndarray
    sizes: pd.DataFrame
    dominated: np.ndarray
    exits: pd.DataFrame | None


def state_sizes(states: States, clocks: Clocks) -> pd.DataFrame:
    arrived, events, every = clocks.sizes, clocks.events, range(len(states.names))
    return pd.DataFrame(
        {
            "state": states.names,
            "reaching": [arrived.subjects[arrived.state == s].sum() for s in every],
            "starting": [arrived.subjects[(arrived.state == s) & arrived.starts_in_state].sum() for s in every],
            "events": [events.events[events.state == s].sum() for s in every],
        }
    )


def weighted_risk_sets(
    clocks: Clocks, state: int, sums: StateSums, methods: Sequence[str]
) -> tuple[RiskSums, np.ndarray]:
    """Those of smart, or else of those who start in the state; and at which times up to the horizon they are usable."""
    risk_sums = RiskSums(
        *(part[0] for part in vars(sums.counted_by("smart" if "smart" in methods else "ipcw")).values())
    )
    return risk_sums, ~later(clocks.times[state], clocks.horizon) & is_known(risk_sums) & (risk_sums.subjects > 0) & (
        risk_sums.undefined == 0
    )


def weights(
    names: Sequence[str], clocks: Clocks, by_state: Sequence[StateSums], methods: Sequence[str], at: np.ndarray
) -> pd.DataFrame:
    tables = []
    for s, (name, times) in enumerate(zip(names, clocks.times, strict=True)):
        sums, usable = weighted_risk_sets(clocks, s, by_state[s], methods)
        table = pd.DataFrame(
            {
                "state": name,
                "time": times,
                "at_risk": sums.subjects.astype(int),
                "mean": sums.weight / sums.subjects,
                "maximum": sums.largest,
                "effective_size": sums.weight**2 / sums.square,
            }
        )
        tables.append(table.iloc[[p for p in clocks.position(s, at) if usable[p]]])
    return pd.concat(tables, ignore_index=True)


def dominated(
    clocks: Clocks, by_state: Sequence[StateSums], method: str, curves: Sequence[StateCurve], at: np.ndarray
) -> np.ndarray:
    """As (states, times): whether one subject has held over half of the weight, and enough of the survival to move
    it by two standard errors of a proportion.
    """
    is_dominated = np.zeros((len(curves), len(at)), bool)
    for s, curve in enumerate(curves if method in ("smart", "ipcw") else ()):
        sums, usable = weighted_risk_sets(clocks, s, by_state[s], [method])
        share = np.where(usable, ratio(sums.largest, sums.weight), 0)
        swing = share * just_before(curve.survival[0], 1.0)
        heavy = (share > 0.5 + 1e-9) & (swing > 1 / np.sqrt(sums.subjects.max()))
        is_dominated[s] = np.logical_or.accumulate(heavy)[clocks.position(s, at)]
    return is_dominated
