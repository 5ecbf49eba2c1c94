"""Thin states, extreme weights and empty estimates in `landmark`."""

import numpy as np
import pandas as pd

from dr_engine.landmarks import estimators
from dr_engine.landmarks.computation import Computation, StateCurve
from dr_engine.sql.errors import listing
from dr_engine.sql.times import later

_FEW_SUBJECTS, _EXTREME_WEIGHT = 30, 20


def states(work: Computation) -> pd.DataFrame:
    arrived, events, every = work.arrivals, work.events, range(len(work.names))
    table = pd.DataFrame(
        {
            "state": work.names,
            "reaching": [arrived.subjects[arrived.state == s].sum() for s in every],
            "starting": [arrived.subjects[(arrived.state == s) & arrived.starter].sum() for s in every],
            "events": [events.events[events.state == s].sum() for s in every],
        }
    )
    for column, verb, users in (("reaching", "reach", {"smart"}), ("starting", "start in", {"km", "ipcw", "cox"})):
        few = [
            f"{name} ({count})" for name, count in zip(work.names, table[column], strict=True) if count < _FEW_SUBJECTS
        ]
        if few and (affected := [method for method in work.options.method if method in users]):
            work.executor.journal.warn(
                f"Few subjects {verb} state {listing(few)}, which makes {listing(affected)} unreliable there. "
                f"{work.merging}"
            )
    return table


def weights(work: Computation, at: np.ndarray) -> pd.DataFrame:
    """The weights of smart, or else of those who start in each state."""
    journal, method = work.executor.journal, "smart" if "smart" in work.options.method else "ipcw"
    tables, extreme = [], []
    for s, (name, times) in enumerate(zip(work.names, work.times, strict=True)):
        sums = {key: values[0] for key, values in estimators.population(work.counts[s], method).items()}
        wanted = ~later(times, work.horizon)
        usable = wanted & estimators.known(sums) & (sums["subjects"] > 0) & (sums["undefined"] == 0)
        table = pd.DataFrame(
            {
                "state": name,
                "time": times,
                "at_risk": sums["subjects"].astype(int),
                "mean": sums["weight"] / sums["subjects"],
                "maximum": sums["largest"],
                "effective_size": sums["weight"] ** 2 / sums["square"],
            }
        )
        tables.append(table.iloc[[p for p in work.position(s, at) if usable[p]]])
        if (largest := sums["largest"][usable].max(initial=0)) > _EXTREME_WEIGHT:
            extreme.append(f"{name} ({largest:.3g})")
        if len(undefined := times[wanted & (sums["undefined"] * sums["events"] > 0)]):
            journal.warn(
                f"In state {name}, a censoring curve is 0 for someone at risk at the event time {undefined[0]:g}; "
                "weighted estimates are empty from there on. --weight-at before avoids this."
            )
    if extreme:
        journal.warn(f"Weights are extreme in state {listing(extreme)}. Use an earlier --at.")
    return pd.concat(tables, ignore_index=True)


def warn_of_short_follow_up(work: Computation, method: str, curves: list[StateCurve], at: np.ndarray) -> None:
    over = [(np.isnan(c.survival[0]) & (c.at_risk[0] == 0))[work.position(s, at)].any() for s, c in enumerate(curves)]
    if any(over):
        work.executor.journal.warn(
            f"{method}: follow-up from state {listing(np.array(work.names)[over])} ends before {at[-1]:g}; "
            "estimates beyond it are empty."
        )
