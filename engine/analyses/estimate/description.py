"""A run of `estimate` in words."""

from dr_engine.analyses.estimate.kernels import Recipe
from dr_engine.analyses.estimate.options import EstimateOptions
from dr_engine.conventions.errors import plural
from dr_engine.discrete_time.description import (
    ESTIMATORS,
    cap_sentence,
    headline_of,
    intervals_fact,
    model_fact,
    model_sentence,
    period_fact,
    period_sentence,
)
from dr_engine.results.findings import Comparison, Findings, add_weights, compared_as_they_are, with_sizes
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.person_periods import PersonPeriods

_ANALYTIC = (
    "Greenwood for km; influence function with the models held fixed for ipcw, aipcw and tmle, which needs the "
    "censoring model to be right; gformula, dr and ice need --bootstrap"
)
_ROBUST = _ANALYTIC.replace("Greenwood for km", "the jackknife for km")


def describe(
    options: EstimateOptions, cohort: Cohort, periods: PersonPeriods, recipe: Recipe, reference: int
) -> Findings:
    """The question, the facts of the heading, and the methods paragraph."""
    models, grid = recipe.models, periods.grid
    by_group = f" in each group of {options.group}" if options.group else ""
    question = "What would the risk of {event} be by {times}"
    question += " in each group of {column}" * bool(options.group) + ", had nobody been censored?"
    comparison = Comparison(options.group or "", cohort.groups, cohort.group_codes, reference)
    flow = [*cohort.flow, ("Person-periods", periods.count)]
    findings = Findings(question, flow, cohort.endings, headline_of(recipe.methods), comparison)
    facts = findings.facts
    if options.group:
        facts.append(("Groups", with_sizes(cohort.groups, cohort.people)))
    facts += [period_fact(grid), *(model_fact(model, models.effect) for model in models.all)]
    if models.simulated:
        facts.append(("Simulation", f"{plural(recipe.draws, 'draw')} per subject (seed {options.seed})"))
    if "aipcw" in recipe.methods and len(recipe.methods) > 1:
        facts.append(("Headline", "aipcw, which is right if the censoring model or the other models are"))
    facts.append(intervals_fact(options, _ANALYTIC if cohort.independent else _ROBUST))

    findings.methods = [
        period_sentence(grid),
        f"Risk was estimated{by_group} by {'; '.join(ESTIMATORS[method][0] for method in recipe.methods)}.",
        *(model_sentence(model, models.effect) for model in models.all),
    ]
    add_weights(findings, options.weights, options.weight_type)
    if options.group:
        findings.methods.append("The groups were compared as they were, without adjustment for confounding.")
    if models.roles.competing:
        findings.methods.append("Competing events ended follow-up and were not treated as censoring.")
    if models.simulated:
        findings.methods.append(f"Time-varying covariates were simulated forward {recipe.draws:,} times per subject.")
    if options.truncate_weights and models.censoring:
        findings.methods.append(cap_sentence(recipe.caps))
    if len(cohort.groups) > 1:
        findings.caveat = compared_as_they_are(options.group or "")
    findings.citations = [ESTIMATORS[method][1] for method in recipe.methods]
    return findings
