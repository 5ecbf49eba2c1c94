"""A run of `estimate` in words and as a plot."""

import numpy as np

from dr_engine.dependent_censoring.computation import Computation
from dr_engine.dependent_censoring.periods import still_at_risk
from dr_engine.inference.contrasts import Grouped, interval_fact
from dr_engine.inference.intervals import critical_value, percentile, wald
from dr_engine.results import citations
from dr_engine.results.figures import Curves, Line, round_times
from dr_engine.results.findings import Findings
from dr_engine.sql.errors import counted, listing

_ESTIMATORS = {
    "km": ("the unadjusted product-limit estimator (km; Kaplan and Meier 1958)", citations.KAPLAN_MEIER),
    "ipcw": (
        "the product-limit estimator with inverse probability of censoring weights (ipcw; Robins and Finkelstein 2000)",
        citations.ROBINS_FINKELSTEIN,
    ),
    "gformula": ("the parametric g-formula (gformula; Kawahara et al. 2020)", citations.KAWAHARA),
    "dr": ("the hazard estimator of Kawahara et al. 2020, doubly robust when events are rare (dr)", citations.KAWAHARA),
    "aipcw": (
        "augmented inverse probability of censoring weighting (aipcw; Tsiatis 2007), which is consistent if the "
        "censoring model is right or the event and covariate models are",
        citations.TSIATIS,
    ),
}
_ANALYTIC = (
    "Greenwood for km; influence function with the models held fixed for ipcw and aipcw, which needs the "
    "censoring model to be right; gformula and dr need --bootstrap"
)
_HEADLINE_FIRST = ("aipcw", "dr", "ipcw", "gformula", "km")


def describe(work: Computation) -> Findings:
    options, cohort, models, grid = work.options, work.cohort, work.models, work.models.grid
    event = cohort.labels_of("event") or listing(options.cause or "1")
    by_group = f" in each group of {options.group}" if options.group else ""
    question = (
        f"What would the risk of status {event} be by time {listing(f'{k * grid.length:g}' for k in work.at)}"
        f"{by_group}, had nobody been censored?"
    )
    person_periods = int((work.exits.subjects * work.exits["last"]).sum())
    findings = Findings(question, [*cohort.flow, ("Person-periods", person_periods)], cohort.endings)
    order = "censoring precedes the event" if grid.censoring_first else "the event precedes censoring"
    facts = findings.facts
    if options.group:
        facts.append(
            ("Groups", listing(f"{name} ({size:,})" for name, size in zip(cohort.groups, cohort.pools, strict=True)))
        )
    facts.append(("Periods", f"{grid.periods:,} of length {grid.length:g}; within a period {order}"))
    facts += [(f"Model: {model.name}", f"{model.formula} + {work.effect.kind} time effect") for model in models.all]
    if models.simulated:
        facts.append(("Simulation", f"{counted(work.draws, 'draw')} per subject (seed {options.seed})"))
    if "aipcw" in options.method and len(options.method) > 1:
        facts.append(("Headline", "aipcw, which is right if the censoring model or the other models are"))
    facts.append(interval_fact(options.level, options.bootstrap, options.seed, _ANALYTIC))

    findings.methods = [
        f"Follow-up was divided into {counted(grid.periods, 'period')} of length {grid.length:g}, within which "
        f"{order}; covariates took their last value at or before each period's start.",
        f"Risk was estimated{by_group} by {'; '.join(_ESTIMATORS[method][0] for method in options.method)}.",
        *(
            f"The {model.name} model was a pooled {'linear' if model.linear else 'logistic'} regression on "
            f"{model.formula} with a {work.effect.kind} time effect."
            for model in models.all
        ),
    ]
    if options.group:
        findings.methods.append("The groups were compared as they were, without adjustment for confounding.")
    if models.competing_codes:
        findings.methods.append("Competing events ended follow-up and were not treated as censoring.")
    if models.simulated:
        findings.methods.append(f"Time-varying covariates were simulated forward {work.draws:,} times per subject.")
    if options.truncate_weights and models.censoring:
        findings.methods.append(f"Weights were capped at {listing(dict.fromkeys(f'{cap:.4g}' for cap in work.caps))}.")
    findings.citations = [_ESTIMATORS[method][1] for method in options.method]
    return findings


def risk_figure(work: Computation, risks: dict[str, Grouped]) -> Curves:
    """Every method's curves, with a band around the headline's."""
    options, grid = work.options, work.models.grid
    methods = [method for method in _HEADLINE_FIRST if method in risks]
    top = risks[methods[0]]
    if top.replicates is None:
        band = wald(top.value, np.sqrt(np.maximum(top.variance, 0)), critical_value(options.level), "risk")
    else:
        band = percentile(top.value, top.replicates, options.level)
    times = np.arange(grid.periods + 1) * grid.length
    ticks = np.unique(np.floor(round_times(grid.periods)).astype(int))
    lines, at_risk = [], {}
    for g, group in enumerate(work.cohort.groups):
        for method in methods:
            bounds = [np.append(0, each[g]) if method == methods[0] else None for each in (band.lower, band.upper)]
            lines.append(Line(group, times, np.append(0, risks[method].value[g]), bounds[0], bounds[1], method))
        at_risk[group] = ticks * grid.length, still_at_risk(work.exits[work.exits.group == g], ticks)
    by_group = f" by {options.group}" if options.group else ""
    title = f"Risk{by_group}, with {100 * options.level:g}% intervals for {methods[0]}"
    return Curves(title, options.time_label, "Risk", lines, at_risk=at_risk, at_risk_label="Still at risk")
