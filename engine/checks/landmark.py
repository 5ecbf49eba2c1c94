"""Thin states, extreme weights and empty estimates in `landmark`."""

from collections.abc import Iterator

import numpy as np

from dr_engine.analyses.landmark.state_diagnostics import LandmarkEvidence, weighted_risk_sets
from dr_engine.checks.any_analysis import ONE_SUBJECT
from dr_engine.conventions.disclosure import count_text, from_data
from dr_engine.conventions.errors import listing
from dr_engine.conventions.remarks import ADVICE, NOTE, SERIOUS, Remark, by_size
from dr_engine.conventions.times import later, reached

_FEW_SUBJECTS, _EXTREME_WEIGHT, _UNEVEN = 30, 20, 1 / 3
_MOST_TIME_ADDED = 0.005


def coarse_grid(run: LandmarkEvidence) -> Iterator[Remark]:
    """The share of a step's time at risk that the grid adds counts once for each event."""
    if run.exits is None or not (grid := run.options.time_grid):
        return
    share, state, time, events = 0.0, 0, 0.0, 0
    for own_state, steps in run.exits.groupby("state"):
        at_risk = steps.exits[::-1].cumsum()[::-1]
        so_far = ((steps.events * steps.added / at_risk).cumsum() / steps.events.cumsum()).fillna(0)
        shares = np.append(0.0, so_far)[reached(steps.time.to_numpy(), run.at)]
        if shares.max() > share:
            share, state, time = shares.max(), own_state, run.at[shares.argmax()]
            events = steps.events[~later(steps.time, time)].sum()
    if share > _MOST_TIME_ADDED:
        finer = grid / 10 ** np.ceil(np.log10(2 * share / _MOST_TIME_ADDED))
        yield Remark(
            max(ADVICE, by_size(share * np.sqrt(events))),
            f"--time-grid {grid:g} is coarse: it lowers the hazard from state {run.states.names[state]} up to time "
            f"{time:g} by about {from_data(share, '.1%')}. Use a finer one, such as {finer:.10g}.",
        )


def follow_up(run: LandmarkEvidence) -> Iterator[Remark]:
    ended: dict[str, list[str]] = {}
    for method, of_states in run.curves.by_method.items():
        over = [
            name
            for s, (name, curve) in enumerate(zip(run.states.names, of_states, strict=True))
            if (np.isnan(curve.survival[0]) & (curve.at_risk[0] == 0))[run.clocks.position(s, run.at)].any()
        ]
        if over:
            ended.setdefault(listing(over), []).append(method)
    for states, methods in ended.items():
        yield Remark(
            ADVICE,
            f"{listing(methods)}: follow-up from state {states} ends before {run.at[-1]:g}; estimates beyond it "
            "are empty.",
        )


def diverging_ratios(run: LandmarkEvidence) -> Iterator[Remark]:
    if (ratios := run.curves.ratios) and ratios.diverging[0].any():
        yield Remark(
            ADVICE,
            f"cox: the hazard ratio of state {listing(np.array(run.states.names)[ratios.diverging[0]])} runs to 0 or "
            f"infinity, because a starting state has no events. {run.states.merging}",
        )


def one_subject(run: LandmarkEvidence) -> Iterator[Remark]:
    """Without --at, the answer is at a time when enough are left."""
    if not (run.options.at and run.dominated.any()):
        return
    curves = run.curves.by_method[run.headline]
    known = np.isfinite([curve.survival[0, run.clocks.position(s, run.at)] for s, curve in enumerate(curves)])
    answered = np.flatnonzero(known.sum(0) == known.sum(0).max())[-1]
    for s in np.flatnonzero((run.dominated & known).any(1)):
        in_answer, where = run.dominated[s, answered] and known[s, answered], f" in state {run.states.names[s]}"
        yield Remark(
            SERIOUS if in_answer else ADVICE,
            f"By time {run.at[run.dominated[s].argmax()]:g}{where}, one subject holds over half of the weight. The "
            f"estimate of {run.headline} rests on that subject, and has no analytic interval. Use an earlier --at.",
            where,
            "weights",
            ONE_SUBJECT if in_answer else "",
        )


def few_subjects(run: LandmarkEvidence) -> Iterator[Remark]:
    for column, verb, users in (("reaching", "reach", {"smart"}), ("starting", "start in", {"km", "ipcw", "cox"})):
        sizes = zip(run.states.names, run.sizes[column], strict=True)
        few = [f"{name} ({count_text(count)})" for name, count in sizes if count < _FEW_SUBJECTS]
        if few and (affected := [method for method in run.options.method if method in users]):
            yield Remark(
                ADVICE,
                f"Few subjects {verb} state {listing(few)}, which makes {listing(affected)} unreliable there. "
                f"{run.states.merging}",
            )


def undefined_weights(run: LandmarkEvidence) -> Iterator[Remark]:
    for s, times in enumerate(run.clocks.times if set(run.options.method) - {"km"} else ()):
        sums = weighted_risk_sets(run.clocks, s, run.sums[s], run.options.method)[0]
        if len(undefined := times[~later(times, run.clocks.horizon) & (sums.undefined * sums.events > 0)]):
            yield Remark(
                ADVICE,
                f"In state {run.states.names[s]}, a censoring curve is 0 for someone at risk at the event time "
                f"{from_data(undefined[0], 'g')}; weighted estimates are empty from there on. --weight-at before "
                "avoids this.",
            )


def extreme_weights(run: LandmarkEvidence) -> Iterator[Remark]:
    """An earlier horizon is advised only if the weights are uneven without the heaviest subject."""
    for s, name in enumerate(run.states.names if set(run.options.method) - {"km"} else ()):
        sums, usable = weighted_risk_sets(run.clocks, s, run.sums[s], run.options.method)
        if (largest := sums.largest[usable].max(initial=0)) > _EXTREME_WEIGHT:
            effective = (sums.weight - sums.largest) ** 2 / (sums.square - sums.largest**2)
            is_uneven = bool((effective < _UNEVEN * (sums.subjects - 1))[usable].any())
            text = f"Weights are extreme in state {name}, up to {from_data(largest, '.3g')}."
            yield Remark(
                ADVICE if is_uneven else NOTE,
                text + " Use an earlier --at." * is_uneven,
                f" in state {name}",
                "weights",
            )
