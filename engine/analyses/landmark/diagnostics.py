"""Thin states, extreme weights and empty estimates in `landmark`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dr_engine.analyses.landmark.counting import Clocks, RiskSums, StateSums
from dr_engine.analyses.landmark.curves import StateCurves
from dr_engine.analyses.landmark.smart import is_known
from dr_engine.analyses.landmark.states import States
from dr_engine.conventions.disclosure import count_text, from_data
from dr_engine.conventions.errors import listing
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.times import later, reached

_FEW_SUBJECTS, _EXTREME_WEIGHT = 30, 20
_MOST_TIME_ADDED = 0.005


def state_sizes(journal: Journal, states: States, clocks: Clocks, methods: Sequence[str]) -> pd.DataFrame:
    arrived, events, every = clocks.sizes, clocks.events, range(len(states.names))
    table = pd.DataFrame(
        {
            "state": states.names,
            "reaching": [arrived.subjects[arrived.state == s].sum() for s in every],
            "starting": [arrived.subjects[(arrived.state == s) & arrived.starter].sum() for s in every],
            "events": [events.events[events.state == s].sum() for s in every],
        }
    )
    for column, verb, users in (("reaching", "reach", {"smart"}), ("starting", "start in", {"km", "ipcw", "cox"})):
        few = [
            f"{name} ({count_text(count)})"
            for name, count in zip(states.names, table[column], strict=True)
            if count < _FEW_SUBJECTS
        ]
        if few and (affected := [method for method in methods if method in users]):
            journal.warn(
                f"Few subjects {verb} state {listing(few)}, which makes {listing(affected)} unreliable there. "
                f"{states.merging}"
            )
    return table


def weights(
    journal: Journal,
    names: Sequence[str],
    clocks: Clocks,
    by_state: Sequence[StateSums],
    methods: Sequence[str],
    at: np.ndarray,
) -> pd.DataFrame:
    """The weights of smart, or else of those who start in each state."""
    method = "smart" if "smart" in methods else "ipcw"
    tables, extreme = [], []
    for s, (name, times) in enumerate(zip(names, clocks.times, strict=True)):
        sums = RiskSums(*(part[0] for part in vars(by_state[s].counted_by(method)).values()))
        wanted = ~later(times, clocks.horizon)
        usable = wanted & is_known(sums) & (sums.subjects > 0) & (sums.undefined == 0)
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
        if (largest := sums.largest[usable].max(initial=0)) > _EXTREME_WEIGHT:
            extreme.append(f"{name} ({from_data(largest, '.3g')})")
        if len(undefined := times[wanted & (sums.undefined * sums.events > 0)]):
            journal.warn(
                f"In state {name}, a censoring curve is 0 for someone at risk at the event time "
                f"{from_data(undefined[0], 'g')}; weighted estimates are empty from there on. --weight-at before "
                "avoids this."
            )
    if extreme:
        journal.warn(f"Weights are extreme in state {listing(extreme)}. Use an earlier --at.")
    return pd.concat(tables, ignore_index=True)


def warn_of_curves(journal: Journal, states: States, clocks: Clocks, curves: StateCurves, at: np.ndarray) -> None:
    names = np.array(states.names)
    for method, own in curves.by_method.items():
        over = [
            (np.isnan(c.survival[0]) & (c.at_risk[0] == 0))[clocks.position(s, at)].any() for s, c in enumerate(own)
        ]
        if any(over):
            journal.warn(
                f"{method}: follow-up from state {listing(names[over])} ends before {at[-1]:g}; estimates beyond it "
                "are empty."
            )
    if curves.ratios and curves.ratios.diverging[0].any():
        journal.warn(
            f"cox: the hazard ratio of state {listing(names[curves.ratios.diverging[0]])} runs to 0 or infinity, "
            f"because a starting state has no events. {states.merging}"
        )


def warn_of_coarse_grid(
    journal: Journal, names: Sequence[str], exits: pd.DataFrame, grid: float, at: np.ndarray
) -> None:
    """`exits` is SQL's `exits_by_step`. The share of a step's time at risk that is added counts once for each event."""
    share, state, time = 0.0, 0, 0.0
    for own_state, steps in exits.groupby("state"):
        at_risk = steps.exits[::-1].cumsum()[::-1]
        so_far = ((steps.events * steps.added / at_risk).cumsum() / steps.events.cumsum()).fillna(0)
        shares = np.append(0.0, so_far)[reached(steps.time.to_numpy(), at)]
        if shares.max() > share:
            share, state, time = shares.max(), own_state, at[shares.argmax()]
    if share > _MOST_TIME_ADDED:
        finer = grid / 10 ** np.ceil(np.log10(2 * share / _MOST_TIME_ADDED))
        journal.warn(
            f"--time-grid {grid:g} is coarse: it lowers the hazard from state {names[state]} up to time {time:g} by "
            f"about {from_data(share, '.1%')}. Use a finer one, such as {finer:.10g}."
        )
