"""A run of `estimate` in words."""

from dr_engine.analyses.estimate.options import EstimateOptions
from dr_engine.conventions.errors import plural
from dr_engine.discrete_time.description import (
    cap_sentence,
    intervals_fact,
    model_fact,
    model_sentence,
    period_fact,
    period_sentence,
    uncensored_sentences,
)
from dr_engine.discrete_time.estimates import Estimates
from dr_engine.discrete_time.methods import AIPCW, DR, GFORMULA, ICE, IPCW, KM, TMLE
from dr_engine.results.findings import Comparison, Findings, add_weights, compared_as_they_are, with_sizes

_ANALYTIC = (
    f" for {KM}; influence function with the models held fixed for {IPCW}, {AIPCW} and {TMLE}, which needs the "
    f"censoring model to be right; {GFORMULA}, {DR} and {ICE} need --bootstrap"
)


def describe(options: EstimateOptions, estimates: Estimates) -> Findings:
    """The question, the facts of the heading, and the methods paragraph."""
    trial, plan, models = estimates.trial, estimates.risks.plan, estimates.models
    cohort, grid = trial.cohort, models.grid
    stated = estimates.stated([model for model in models.all if model not in models.late])
    by_group = f" in each group of {options.group}" if options.group else ""
    question = "What would the risk of {outcome} be by {times}"
    question += " in each group of {column}" * bool(options.group) + ", had nobody been censored?"
    comparison = Comparison(options.group or "", cohort.groups, cohort.group_codes, trial.reference)
    flow = [*cohort.flow, ("Person-periods", trial.units.count)]
    findings = Findings(question, flow, cohort.exit_types, estimates.headline.name, comparison)
    facts = findings.facts
    if options.group:
        facts.append(("Groups", with_sizes(cohort.groups, cohort.people)))
    facts += [period_fact(grid, options), *trial.timing.facts, *map(model_fact, stated)]
    if models.simulation:
        facts.append(("Simulation", f"{plural(plan.draws, 'draw')} per subject (seed {options.seed})"))
    if AIPCW in plan.methods and len(plan.methods) > 1:
        facts.append(("Headline", f"{AIPCW}, which is right if the censoring model or the other models are"))
    facts.append(intervals_fact(options, ("Greenwood" if cohort.independent else "the jackknife") + _ANALYTIC))

    findings.methods = [
        period_sentence(grid, options),
        *trial.timing.sentences,
        f"Risk was estimated{by_group} by {'; '.join(method.in_words for method in plan.methods)}.",
        *map(model_sentence, stated),
        *uncensored_sentences(estimates),
    ]
    add_weights(findings, options.weights, options.weight_type)
    if options.group:
        findings.methods.append("The groups were compared as they were, without adjustment for confounding.")
    if models.roles.competing:
        findings.methods.append("Competing events ended follow-up and were not treated as censoring.")
    if models.simulation:
        findings.methods.append(f"Time-varying covariates were simulated forward {plan.draws:,} times per subject.")
    if options.truncate_weights and models.censoring:
        findings.methods.append(cap_sentence(plan.caps))
    if len(cohort.groups) > 1:
        findings.caveat = compared_as_they_are(options.group or "")
    findings.citations = [method.citation for method in plan.methods]
    return findings
