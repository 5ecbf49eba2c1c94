"""From each state's curves to the rows of the result."""

import numpy as np

from dr_engine.analyses.landmark.counting import Clocks
from dr_engine.analyses.landmark.smart import StateCurve
from dr_engine.analyses.landmark.starting_state import StateRatios
from dr_engine.conventions.times import later
from dr_engine.inference.contrasts import Grouped
from dr_engine.results.reporter import Reporter


def report_at(
    reporter: Reporter,
    clocks: Clocks,
    method: str,
    curves: list[StateCurve],
    at: np.ndarray,
    replicates: np.ndarray | None,
    lone: np.ndarray,
    dominated: np.ndarray,
) -> None:
    """`lone` (states, 1) marks the states that rest on one cluster, and `dominated` where one rests on one subject."""
    picked = [(curve, clocks.position(state, at)) for state, curve in enumerate(curves)]
    survival = np.array([curve.survival[0, where] for curve, where in picked])
    variance = np.array([curve.variance[0, where] for curve, where in picked])
    events = clocks.events if method == "smart" else clocks.events[clocks.events.starts_in_state]
    first_events = events.groupby("state").time.min().reindex(range(len(curves))).to_numpy()[:, None]
    grouped = Grouped(
        survival,
        np.where(dominated, np.nan, variance),
        replicates,
        eventless=np.isnan(first_events) | later(first_events, at),
        withheld=np.broadcast_to(lone, survival.shape),
    )
    reporter.by_group(method, "survival", grouped, at, "log-log")
    if replicates is not None:  # states share subjects, so only the bootstrap knows their covariance
        reporter.contrasts(method, "survival", grouped, at, ratio=False)
    for name, (curve, where) in zip(reporter.groups, picked, strict=True):
        reporter.rows.add(method, "at_risk", curve.at_risk[0, where], group=name, time=at)


def report_whole(reporter: Reporter, clocks: Clocks, method: str, curves: list[StateCurve]) -> None:
    for name, times, curve in zip(reporter.groups, clocks.times, curves, strict=True):
        seen = curve.at_risk[0] > 0
        survival, variance = curve.survival[0, seen], curve.variance[0, seen]
        reporter.add(method, "survival", survival, variance, None, scale="log-log", group=name, time=times[seen])
        reporter.rows.add(method, "at_risk", curve.at_risk[0, seen], group=name, time=times[seen])


def report_ratios(
    reporter: Reporter, ratios: StateRatios | None, replicates: np.ndarray | None, lone: np.ndarray
) -> None:
    """Without `ratios`, the rows are empty."""
    names, r = reporter.groups, reporter.reference
    for s in (s for s in range(len(names)) if s != r):
        value = np.exp(ratios.log_ratios[0, s] - ratios.log_ratios[0, r]) if ratios else np.nan
        drawn = None if replicates is None else np.exp(replicates[:, s] - replicates[:, r])
        eventless = bool(ratios and ratios.eventless[0, [s, r]].any())
        reporter.add(
            "cox",
            "hazard_ratio",
            value,
            np.nan,
            drawn,
            scale="log",
            test=True,
            group=f"{names[s]} vs {names[r]}",
            withheld=eventless or lone[[s, r]].any(),
        )
