"""A run of `emulate` in words: the protocol, the facts of the heading, and the methods paragraph."""

from dr_engine.analyses.emulate.cloning import Trial
from dr_engine.analyses.emulate.kernels import Recipe
from dr_engine.analyses.emulate.models import WEIGHTING
from dr_engine.analyses.emulate.options import EmulateOptions
from dr_engine.conventions.errors import counted, listing, plural
from dr_engine.conventions.wording import placeholder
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
from dr_engine.results import citations
from dr_engine.results.findings import Comparison, Findings, add_weights

_ANALYTIC = (
    "from influence functions with the models held fixed, which needs the treatment and censoring models to be right; "
    "ice needs --bootstrap"
)


def describe(options: EmulateOptions, trial: Trial, recipe: Recipe) -> Findings:
    cohort, grid, models, treatment = trial.cohort, trial.periods.grid, recipe.models, trial.periods.treatment
    when = "by" if options.at else "up to"
    question = (
        f"What would the risk of {{event}} be {when} {{times}}, had everyone followed each strategy for {{column}}?"
    )
    headline = headline_of(recipe.methods)
    comparison = Comparison(treatment.name, cohort.groups, cohort.group_codes, trial.reference, causal=headline != "km")
    protocol = _protocol(options, trial, cohort.labels_of("event") or listing(options.cause or "1"))
    findings = Findings(question, cohort.flow, cohort.endings, headline, comparison, protocol=protocol)

    first, *others = treatment.names
    findings.facts += [("Treatment", f"{first} (the level before follow-up), {listing(others)}"), period_fact(grid)]
    if models.treatment:
        findings.facts.append(
            (
                "Model: treatment",
                f"{models.treatment[0].formula} + {models.effect.kind} time effect, by previous treatment",
            )
        )
    findings.facts += [model_fact(model, models.effect) for model in (*models.censoring, *models.hazards)]
    if "tmle" in recipe.methods and len(recipe.methods) > 1:
        findings.facts.append(
            ("Headline", "tmle, which is right if the treatment and censoring models are, or the outcome regressions")
        )
    findings.facts.append(intervals_fact(options, _ANALYTIC))
    if "km" in recipe.methods and len(cohort.groups) > 1:
        findings.caveat = "km compares those who happened to follow each strategy, with no adjustment for confounding."
    findings.methods = _methods(options, recipe)
    add_weights(findings, options.weights, options.weight_type)
    findings.citations = [citations.HERNAN_ROBINS, *(ESTIMATORS[method][1] for method in recipe.methods)]
    return findings


def _protocol(options: EmulateOptions, trial: Trial, event: str) -> list[tuple[str, str]]:
    cohort, grid = trial.cohort, trial.periods.grid
    conditions = [f"with {options.where}"] if options.where else []
    entrants = dict(cohort.flow).get("Eligible", sum(cohort.people))
    zero = f"The date in {options.origin}" if options.origin else "The start of each subject's follow-up"
    if trial.periods.trials > 1:
        treatment = trial.periods.treatment
        zero = (
            f"The start of each of a subject's first {trial.periods.trials} periods in which it is eligible and "
            f"{treatment.name} has only been {treatment.names[0]}. Each such person-trial counts once in the risk"
        )
    if options.eligible:
        conditions.append(f"with {options.eligible} at time zero")
    competing = cohort.labels_of("competing")
    ends = ["the event", *(["a competing event"] if competing else []), "censoring", "deviation from the strategy"]
    outcome = f"Status {event}" + (f". Status {competing} competes with it, and is not prevented" if competing else "")
    effect = "intention-to-treat" if options.itt else "per-protocol"
    reference = placeholder("group", cohort.groups[trial.reference])
    contrast = f"; and the {effect} effect, as its difference and ratio against {reference}"
    return [
        ("Eligibility", f"The {counted(entrants, 'subject')} {' and '.join(conditions) or 'in the data'}"),
        *((f"Strategy {placeholder('group', strategy.name)}", strategy.words) for strategy in trial.periods.strategies),
        ("Assignment", "Everyone is cloned into every strategy"),
        ("Time zero", zero),
        ("Follow-up", f"Until {', '.join(ends)}, or time {grid.periods * grid.length:g}"),
        ("Outcome", outcome),
        (
            "Estimand",
            "The risk had all the eligible followed a strategy, and nobody been censored"
            + (contrast if len(cohort.groups) > 1 else ""),
        ),
    ]


def _methods(options: EmulateOptions, recipe: Recipe) -> list[str]:
    models = recipe.models
    sentences = [
        "A target trial was emulated (Hernán and Robins 2016): each eligible subject was cloned into every strategy, "
        "and a clone left at the start of the first period that broke it.",
        period_sentence(models.grid),
        f"Risk under each strategy was estimated by {'; '.join(ESTIMATORS[method][0] for method in recipe.methods)}.",
    ]
    if options.trials:
        sentences.append(
            f"A trial started in each of the first {plural(options.trials, 'period')}, among the eligible who had not "
            "been treated during follow-up. The trials were pooled, and a subject's influence values were added up "
            "over them."
        )
    if models.treatment:
        sentences.append(
            f"The treatment model was a pooled logistic regression on {models.treatment[0].formula} with a "
            f"{models.effect.kind} time effect, fitted apart for first periods and for each previous treatment."
        )
    sentences += [model_sentence(model, models.effect) for model in (*models.censoring, *models.hazards)]
    if models.all:
        sentences.append("Every model was fitted separately for each strategy.")
    if models.roles.competing:
        sentences.append("Competing events ended follow-up and were not treated as censoring.")
    if options.truncate_weights and WEIGHTING & set(recipe.methods):
        sentences.append(cap_sentence(recipe.caps))
    if options.bands:
        sentences.append("Simultaneous bands used the largest standardised deviation over the horizons.")
    return sentences
