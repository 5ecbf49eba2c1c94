"""A run of `landmark` in words and as plots."""

import numpy as np
import pandas as pd

from dr_engine.inference.contrasts import interval_fact
from dr_engine.inference.intervals import critical_value, wald
from dr_engine.landmarks.computation import Computation, StateCurve
from dr_engine.results import citations
from dr_engine.results.figures import Curves, Figure, Line, thinned
from dr_engine.results.findings import Findings
from dr_engine.sql.errors import listing
from dr_engine.sql.times import later

_ESTIMATORS = {
    "smart": "a weighted Kaplan–Meier curve of all who ever reach the state (smart; Ruth et al. 2022)",
    "ipcw": "a weighted Kaplan–Meier curve of those who start in it (ipcw)",
    "cox": "a weighted Cox model of the starting state (cox)",
    "km": "an unweighted Kaplan–Meier curve of those who start in it (km)",
}
_ANALYTIC = "Xie and Liu's variance, which is too small at long horizons; cox and contrasts need --bootstrap"


def describe(work: Computation) -> Findings:
    options, cohort = work.options, work.cohort
    informative = listing(options.informative)
    question = (
        f"From first reaching each value of {options.state}, what is the chance of staying free of the event, had "
        f"nobody been censored by status {informative}?"
    )
    findings = Findings(question, [*cohort.flow, ("Sojourns", work.sojourns)], cohort.endings)
    findings.caveat = "The states are compared as they are: a difference is a prognosis, not the effect of a state."
    within = f" and by {listing(options.strata)}" if options.strata else ""
    read = "just before" if options.weight_at == "before" else "at"
    findings.facts += [
        ("States", listing(work.names)),
        ("Censoring curves", f"of status {informative}, by state{within}, read {read} each event time"),
        interval_fact(options.level, options.bootstrap, options.seed, _ANALYTIC),
    ]
    findings.methods = [
        f"Survival from first reaching each value of {options.state} was estimated by "
        f"{'; '.join(_ESTIMATORS[method] for method in options.method)}.",
        f"Weights were the inverse of the chance of escaping censoring by status {informative}, from Kaplan–Meier "
        f"curves of sojourn length by state{within}, read {read} each event time.",
    ]
    findings.citations = [citations.SMART_KM, citations.KAPLAN_MEIER, *[citations.XIE_LIU] * (not options.bootstrap)]
    return findings


def figures(
    work: Computation, curves: dict[str, list[StateCurve]], table: pd.DataFrame, horizon: float
) -> dict[str, Figure]:
    options = work.options
    methods = [method for method in _ESTIMATORS if method in curves]
    lines, at_risk = [], {}
    for s, (name, times, curve) in enumerate(zip(work.names, work.times, curves[methods[0]], strict=True)):
        kept = thinned(int((~later(times, work.horizon)).sum()))
        band = wald(curve.survival[0, kept], np.sqrt(curve.variance[0, kept]), critical_value(options.level), "log-log")
        # A bootstrap run must not be drawn with the narrower analytic band.
        lines.append(Line(name, times[kept], band.value, *(() if options.bootstrap else (band.lower, band.upper))))
        at_risk[name] = work.ticks, curve.at_risk[0, work.position(s, work.ticks)]
    x_label = f"{options.time_label} since arrival"
    by_time = Curves(
        f"Survival from first reaching each {options.state} ({methods[0]})", x_label, "Survival", lines, at_risk=at_risk
    )

    points = []
    for i, method in enumerate(methods):
        rows = table[(table.method == method) & (table.quantity == "survival") & (table.time == horizon)]
        x = np.arange(len(rows)) + 0.06 * (i - (len(methods) - 1) / 2)
        points.append(Line(method, x, rows.estimate.to_numpy(), bars=(x, rows.lower.to_numpy(), rows.upper.to_numpy())))
    title = f"Survival at {horizon:g}, with {100 * options.level:g}% intervals"
    return {
        "survival": by_time,
        "by-state": Curves(title, options.state or "", "Survival", points, "points", x_names=work.names),
    }
