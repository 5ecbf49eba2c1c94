"""A run of `estimate` in words and as a plot."""

from collections.abc import Mapping

import numpy as np

from dr_engine.analyses.estimate.kernels import Recipe
from dr_engine.analyses.estimate.options import EstimateOptions
from dr_engine.analyses.estimate.periods import still_at_risk
from dr_engine.analyses.estimate.reporting import RiskCurves
from dr_engine.conventions.errors import counted, listing
from dr_engine.inference.intervals import critical_value, percentile, wald
from dr_engine.results import citations
from dr_engine.results.figures import Curves, Line, round_times
from dr_engine.results.findings import Findings, compared_as_they_are
from dr_engine.results.reporter import interval_fact
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.person_periods import PersonPeriods

_ESTIMATORS = {
    "km": ("the unadjusted product-limit estimator (km; Kaplan and Meier 1958)", citations.KAPLAN_MEIER),
    "ipcw": (
        "the product-limit estimator with inverse probability of censoring weights (ipcw; Robins and Finkelstein 2000)",
        citations.ROBINS_FINKELSTEIN,
    ),
    "gformula": ("the parametric g-formula (gformula; Kawahara et al. 2020)", citations.KAWAHARA),
    "dr": ("the hazard estimator of Kawahara et al. 2020, their equation 7 (dr)", citations.KAWAHARA),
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


def describe(
    options: EstimateOptions, cohort: Cohort, periods: PersonPeriods, recipe: Recipe, at: np.ndarray
) -> Findings:
    """The question, the facts of the heading, and the methods paragraph."""
    models, grid = recipe.models, periods.grid
    event = cohort.labels_of("event") or listing(options.cause or "1")
    by_group = f" in each group of {options.group}" if options.group else ""
    question = (
        f"What would the risk of status {event} be by time {listing(f'{k * grid.length:g}' for k in at)}"
        f"{by_group}, had nobody been censored?"
    )
    person_periods = int((periods.exits.subjects * periods.exits["last"]).sum())
    findings = Findings(question, [*cohort.flow, ("Person-periods", person_periods)], cohort.endings)
    order = "censoring precedes the event" if grid.censoring_first else "the event precedes censoring"
    facts = findings.facts
    if options.group:
        facts.append(
            ("Groups", listing(f"{name} ({size:,})" for name, size in zip(cohort.groups, cohort.pools, strict=True)))
        )
    facts.append(("Periods", f"{grid.periods:,} of length {grid.length:g}; within a period {order}"))
    facts += [(f"Model: {model.name}", f"{model.formula} + {models.effect.kind} time effect") for model in models.all]
    if models.simulated:
        facts.append(("Simulation", f"{counted(recipe.draws, 'draw')} per subject (seed {options.seed})"))
    if "aipcw" in recipe.methods and len(recipe.methods) > 1:
        facts.append(("Headline", "aipcw, which is right if the censoring model or the other models are"))
    facts.append(interval_fact(options.level, options.bootstrap, options.seed, _ANALYTIC))

    findings.methods = [
        f"Follow-up was divided into {counted(grid.periods, 'period')} of length {grid.length:g}, within which "
        f"{order}; covariates took their last value at or before each period's start.",
        f"Risk was estimated{by_group} by {'; '.join(_ESTIMATORS[method][0] for method in recipe.methods)}.",
        *(
            f"The {model.name} model was a pooled {'linear' if model.linear else 'logistic'} regression on "
            f"{model.formula} with a {models.effect.kind} time effect."
            for model in models.all
        ),
    ]
    if options.group:
        findings.methods.append("The groups were compared as they were, without adjustment for confounding.")
    if models.roles.competing:
        findings.methods.append("Competing events ended follow-up and were not treated as censoring.")
    if models.simulated:
        findings.methods.append(f"Time-varying covariates were simulated forward {recipe.draws:,} times per subject.")
    if options.truncate_weights and models.censoring:
        findings.methods.append(
            f"Weights were capped at {listing(dict.fromkeys(f'{cap:.4g}' for cap in recipe.caps))}."
        )
    if len(cohort.groups) > 1:
        findings.caveat = compared_as_they_are(options.group or "")
    findings.citations = [_ESTIMATORS[method][1] for method in recipe.methods]
    return findings


def risk_figure(
    options: EstimateOptions, cohort: Cohort, periods: PersonPeriods, curves: Mapping[str, RiskCurves]
) -> Curves:
    """Every method's curves, with a band around the headline's."""
    grid, risks = periods.grid, {method: own.risk for method, own in curves.items()}
    methods = [method for method in _HEADLINE_FIRST if method in risks]
    top = risks[methods[0]]
    if top.replicates is None:
        band = wald(top.value, np.sqrt(np.maximum(top.variance, 0)), critical_value(options.level), "risk")
    else:
        band = percentile(top.value, top.replicates, options.level)
    times = np.arange(grid.periods + 1) * grid.length
    ticks = np.unique(np.floor(round_times(grid.periods)).astype(int))
    lines, at_risk = [], {}
    for g, group in enumerate(cohort.groups):
        for method in methods:
            bounds = [np.append(0, each[g]) if method == methods[0] else None for each in (band.lower, band.upper)]
            lines.append(Line(group, times, np.append(0, risks[method].value[g]), bounds[0], bounds[1], method))
        at_risk[group] = ticks * grid.length, still_at_risk(periods.exits[periods.exits.group == g], ticks)
    by_group = f" by {options.group}" if options.group else ""
    title = f"Risk{by_group}, with {100 * options.level:g}% intervals for {methods[0]}"
    return Curves(title, options.time_label, "Risk", lines, at_risk=at_risk, at_risk_label="Still at risk")
