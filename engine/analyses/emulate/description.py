"""A run of `emulate` in words: the protocol, the facts of the heading, and the methods paragraph."""

from dr_engine.analyses.emulate.cloning import Emulation
from dr_engine.analyses.emulate.options import EmulateOptions
from dr_engine.conventions.errors import counted, listing, plural
from dr_engine.conventions.wording import placeholder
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
from dr_engine.discrete_time.methods import ICE, KM, TMLE
from dr_engine.results import citations
from dr_engine.results.findings import Comparison, Findings, add_weights

_ANALYTIC = (
    "from influence functions with the models held fixed, which needs the treatment and censoring models to be right; "
    f"{ICE} needs --bootstrap"
)


def describe(options: EmulateOptions, emulation: Emulation, estimates: Estimates) -> Findings:
    trial, recipe, models, headline = emulation.trial, estimates.risks.recipe, estimates.models, estimates.headline
    cohort, grid, groups, treatment = trial.cohort, models.grid, trial.units.groups, emulation.protocol.treatment
    when = "by" if options.at else "up to"
    question = (
        f"What would the risk of {{outcome}} be {when} {{times}}, had everyone followed each strategy for {{column}}?"
    )
    comparison = Comparison(
        treatment.name, groups, emulation.protocol.codes, trial.reference, causal=headline != KM, place="under strategy"
    )
    protocol = _protocol(options, emulation)
    findings = Findings(question, emulation.flow, cohort.endings, headline.name, comparison, protocol=protocol)

    first, *others = (placeholder("treatment", name) for name in treatment.names)
    findings.facts += [("Treatment", f"{first} (the level before follow-up), {listing(others)}"), period_fact(grid)]
    findings.facts += trial.timing.facts
    if models.treatment:
        findings.facts.append(
            (
                "Model: treatment",
                f"{models.treatment[0].formula} + {models.treatment[0].effect.kind} time effect, by previous treatment",
            )
        )
    findings.facts += [model_fact(model) for model in estimates.stated([*models.censoring, *models.hazards])]
    if TMLE in recipe.methods and len(recipe.methods) > 1:
        findings.facts.append(
            (
                "Headline",
                f"{TMLE}, which is right if the treatment and censoring models are, or the outcome regressions",
            )
        )
    findings.facts.append(intervals_fact(options, _ANALYTIC))
    if KM in recipe.methods and len(groups) > 1:
        findings.caveat = (
            f"{KM} compares those who happened to follow each strategy, with no adjustment for confounding."
        )
    findings.methods = _methods(options, estimates)
    add_weights(findings, options.weights, options.weight_type)
    findings.citations = [citations.HERNAN_ROBINS, *(method.citation for method in recipe.methods)]
    return findings


def _protocol(options: EmulateOptions, emulation: Emulation) -> list[tuple[str, str]]:
    cohort, clones, treatment = emulation.trial.cohort, emulation.trial.units, emulation.protocol.treatment
    grid = clones.grid
    conditions = [f"with {options.where}"] if options.where else []
    entrants = dict(emulation.flow).get("Eligible", sum(cohort.people))
    zero = f"The date in {options.origin}" if options.origin else "The start of each subject's follow-up"
    if clones.trials > 1:
        zero = (
            f"The start of each of a subject's first {clones.trials} periods in which it is eligible and "
            f"{{column}} has only been {placeholder('treatment', treatment.names[0])}. "
            "Each such person-trial counts once in the risk"
        )
    if options.eligible:
        conditions.append(f"with {options.eligible} at time zero")
    competing = cohort.labels_of("competing")
    ends = ["the event", *(["a competing event"] if competing else []), "censoring", "deviation from the strategy"]
    outcome = "The time to {event}" + (", with which {competing} competes, and is not prevented" if competing else "")
    effect = "intention-to-treat" if options.itt else "per-protocol"
    reference = placeholder("group", clones.groups[emulation.trial.reference])
    contrast = f"; and the {effect} effect, as its difference and ratio against {reference}"
    return [
        ("Eligibility", f"The {counted(entrants, 'subject')} {' and '.join(conditions) or 'in the data'}"),
        *((f"Strategy {placeholder('group', each.name)}", each.words) for each in emulation.protocol.strategies),
        ("Assignment", "Everyone is cloned into every strategy"),
        ("Time zero", zero),
        ("Follow-up", f"Until {', '.join(ends)}, or {placeholder('time', f'{grid.periods * grid.length:.15g}')}"),
        ("Outcome", outcome),
        (
            "Estimand",
            "The risk had all the eligible followed a strategy, and nobody been censored"
            + (contrast if len(clones.groups) > 1 else ""),
        ),
    ]


def _methods(options: EmulateOptions, estimates: Estimates) -> list[str]:
    recipe, models = estimates.risks.recipe, estimates.models
    sentences = [
        "A target trial was emulated (Hernán and Robins 2016): each eligible subject was cloned into every strategy, "
        "and a clone left at the start of the first period that broke it.",
        period_sentence(models.grid),
        *estimates.trial.timing.sentences,
        f"Risk under each strategy was estimated by {'; '.join(method.in_words for method in recipe.methods)}.",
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
            f"{models.treatment[0].effect.kind} time effect, fitted apart for first periods and for each previous "
            "treatment."
        )
    sentences += [model_sentence(model) for model in estimates.stated([*models.censoring, *models.hazards])]
    sentences += uncensored_sentences(estimates)
    if models.all:
        sentences.append("Every model was fitted separately for each strategy.")
    if models.roles.competing:
        sentences.append("Competing events ended follow-up and were not treated as censoring.")
    if options.truncate_weights and estimates.weighting:
        sentences.append(cap_sentence(recipe.caps))
    if options.bands:
        sentences.append("Simultaneous bands used the largest standardised deviation over the horizons.")
    return sentences
