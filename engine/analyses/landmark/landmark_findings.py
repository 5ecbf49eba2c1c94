"""The findings of `landmark`: the rows of the result, the words and the plots."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from dr_engine.analyses.landmark.options import LandmarkOptions
from dr_engine.analyses.landmark.smart import StateCurve
from dr_engine.analyses.landmark.state_curves import StateRatios
from dr_engine.analyses.landmark.state_risk_sets import Clocks
from dr_engine.analyses.landmark.states import States
from dr_engine.conventions.errors import listing
from dr_engine.conventions.times import later
from dr_engine.conventions.wording import placeholder
from dr_engine.inference.contrasts import Grouped
from dr_engine.inference.intervals import critical_value, wald
from dr_engine.results import citations
from dr_engine.results.figures import Curves, Figure, Line, methods_side_by_side, thinned
from dr_engine.results.findings import Comparison, Events, Findings, add_clusters
from dr_engine.results.reporter import Reporter, interval_fact
from dr_engine.sql.cohort.cohort import Cohort

# A run of `landmark` in words and as plots.

_ESTIMATORS = {
    "smart": "a weighted Kaplan–Meier curve of all who ever reach the state (smart; Ruth et al. 2022)",
    "ipcw": "a weighted Kaplan–Meier curve of those who start in it (ipcw)",
    "cox": "a weighted Cox model of the starting state (cox)",
    "km": "an unweighted Kaplan–Meier curve of those who start in it (km)",
}
_ANALYTIC = "Xie and Liu's variance, which is too small at long horizons; cox and contrasts need --bootstrap"
_BY_CLUSTER = "the infinitesimal jackknife with the weights held fixed; cox and contrasts need --bootstrap"


def describe(
    options: LandmarkOptions, cohort: Cohort, states: States, reference: int, sojourns: int, working: Collection[str]
) -> Findings:
    informative, names = listing(options.informative), states.names
    question = (
        "From first reaching each value of {column}, what is the chance of staying free of {event}, had nobody been "
        "censored by {informative}?"
    )
    headline = next(method for method in _ESTIMATORS if method in working)
    comparison = Comparison(options.state or "", names, states.codes, reference, place="in state")
    findings = Findings(question, [*cohort.flow, ("Sojourns", sojourns)], cohort.exit_types, headline, comparison)
    findings.caveat = "The states are compared as they are: a difference is a prognosis, not the effect of a state."
    within = f" and by {listing(options.strata)}" if options.strata else ""
    read = "just before" if options.weight_at == "before" else "at"
    findings.facts += [
        ("States", listing(names)),
        ("Censoring curves", f"of status {informative}, by state{within}, read {read} each event time"),
        interval_fact(options.level, options.bootstrap, options.seed, _BY_CLUSTER if options.cluster else _ANALYTIC),
    ]
    findings.methods = [
        f"Survival from first reaching each value of {options.state} was estimated by "
        f"{'; '.join(_ESTIMATORS[method] for method in options.method)}.",
        f"Weights were the inverse of the chance of escaping censoring by status {informative}, from Kaplan–Meier "
        f"curves of sojourn length by state{within}, read {read} each event time.",
    ]
    if grid := options.time_grid:
        findings.facts.append(("Time grid", f"times since arrival are rounded up to multiples of {grid:g}"))
        findings.methods.append(
            f"Event times since arrival were rounded up to multiples of {grid:g}, with each step's risk set taken at "
            f"its start, and its weights at its {'start' if options.weight_at == 'before' else 'end'}."
        )
    findings.citations = [citations.SMART_KM, citations.KAPLAN_MEIER]
    add_clusters(findings, options.cluster)
    if not options.bootstrap and not options.cluster:
        findings.citations.append(citations.XIE_LIU)
    return findings


def events_of(names: list[str], clocks: Clocks) -> dict[tuple[str, str, str], list[Events]]:
    """smart counts all who reach a state, and the others those who start in it."""
    by_curve = {}
    for state, name in enumerate(names):
        for method in ("smart", ""):
            events, sizes = (
                t[(t.state == state) & (t.starts_in_state | bool(method))] for t in (clocks.events, clocks.sizes)
            )
            counts = events.groupby("time").events.sum()
            by_curve[method, name, ""] = [
                Events(counts.index.to_numpy(), counts.to_numpy(), max(sizes.longest, default=0))
            ]
    return by_curve


def figures(
    options: LandmarkOptions,
    names: list[str],
    clocks: Clocks,
    curves: dict[str, list[StateCurve]],
    table: pd.DataFrame,
    horizon: float,
) -> dict[str, Figure]:
    methods = [method for method in _ESTIMATORS if method in curves]
    lines, every, at_risk = [], [], {}
    for s, (name, times, curve) in enumerate(zip(names, clocks.times, curves[methods[0]], strict=True)):
        kept = thinned(int((~later(times, clocks.horizon)).sum()))
        band = wald(curve.survival[0, kept], np.sqrt(curve.variance[0, kept]), critical_value(options.level), "log-log")
        # Only Xie and Liu's variance exists at every time, and other intervals must not be drawn as narrow as that.
        lower, upper = (None, None) if options.bootstrap or options.cluster else (band.lower, band.upper)
        lines.append(Line(name, times[kept], band.value, lower, upper, source=(methods[0], name, "")))
        for method in methods:
            every.append(Line(name, times[kept], curves[method][s].survival[0, kept], source=(method, name, "")))
        at_risk[name] = clocks.marks, curve.at_risk[0, clocks.position(s, clocks.marks)]
    x_label = f"{options.time_label} since arrival"
    by_time = Curves(
        f"Survival from first reaching each {{column}} ({methods[0]})", x_label, "Survival", lines, at_risk=at_risk
    )

    points = []
    for i, method in enumerate(methods):
        rows = table[(table.method == method) & (table.quantity == "survival") & (table.time == horizon)]
        x = np.arange(len(rows)) + 0.06 * (i - (len(methods) - 1) / 2)
        points.append(Line(method, x, rows.estimate.to_numpy(), bars=(x, rows.lower.to_numpy(), rows.upper.to_numpy())))
    title = f"Survival at {placeholder('time', repr(float(horizon)))}, with {100 * options.level:g}% intervals"
    return {
        "survival": by_time,
        "by-state": Curves(title, options.state or "", "Survival", points, "points", x_names=names, timed=False),
    } | methods_side_by_side(by_time, every)


# From each state's curves to the rows of the result.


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
