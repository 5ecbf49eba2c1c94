"""A run of `emulate` in words and plots: the protocol, the heading, the methods paragraph and the diagnostics."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from dr_engine.analyses.emulate.cloning import Emulation
from dr_engine.analyses.emulate.options import EmulateOptions
from dr_engine.conventions.errors import counted, listing, plural
from dr_engine.conventions.wording import placeholder
from dr_engine.discrete_time.diagnostics.strategy_balance import BINS, FollowingSums
from dr_engine.discrete_time.methods import ICE, KM, TMLE
from dr_engine.discrete_time.methods_text import (
    cap_sentence,
    intervals_fact,
    model_fact,
    model_sentence,
    period_fact,
    period_sentence,
    uncensored_sentences,
)
from dr_engine.discrete_time.risk_curves import Estimates
from dr_engine.results import citations
from dr_engine.results.figures import Curves, Figure, Forest, Line
from dr_engine.results.findings import Comparison, Findings, add_weights, with_sizes
from dr_engine.results.population_words import add_population
from dr_engine.sql.formulas.criteria import criteria_of

# A run of `emulate` in words: the protocol, the facts of the heading, and the methods paragraph.

_ANALYTIC = (
    "from influence functions with the models held fixed, which needs the treatment and censoring models to be right; "
    f"{ICE} needs --bootstrap"
)


def describe(options: EmulateOptions, emulation: Emulation, estimates: Estimates) -> Findings:
    trial, plan, models, headline = emulation.trial, estimates.risks.plan, estimates.models, estimates.headline
    cohort, grid, groups, treatment = trial.cohort, models.grid, trial.units.groups, emulation.protocol.treatment
    when = "by" if options.at else "up to"
    which = "each strategy" if len(emulation.protocol.strategies) > 1 or not options.group else "the strategy"
    question = f"What would the risk of {{outcome}} be {when} {{times}}"
    question += " in each group of {column}" * bool(options.group)
    question += f", had everyone followed {which} for {placeholder('column', treatment.name)}?"
    if options.group:
        comparison = Comparison(options.group, groups, emulation.codes, trial.reference, treatment=treatment.name)
    else:
        comparison = Comparison(
            treatment.name, groups, emulation.codes, trial.reference, headline != KM, "under strategy"
        )
    findings = Findings(question, emulation.flow, cohort.exit_types, headline.name, comparison)

    first, *others = (placeholder("treatment", name) for name in treatment.names)
    if options.group:
        findings.facts.append(("Groups", with_sizes(cohort.groups, cohort.people)))
    findings.facts += [("Treatment", f"{first} (the level before follow-up), {listing(others)}")]
    findings.facts.append(period_fact(grid, options))
    findings.facts += trial.timing.facts
    if models.treatment:
        findings.facts.append(
            (
                "Model: treatment",
                f"{models.treatment[0].formula} + {models.treatment[0].effect.kind} time effect, by previous treatment",
            )
        )
    findings.facts += [model_fact(model) for model in estimates.stated([*models.censoring, *models.hazards])]
    if TMLE in plan.methods and len(plan.methods) > 1:
        findings.facts.append(
            (
                "Headline",
                f"{TMLE}, which is right if the treatment and censoring models are, or the outcome regressions",
            )
        )
    findings.facts.append(intervals_fact(options, _ANALYTIC))
    if KM in plan.methods and len(groups) > 1:
        findings.caveat = (
            f"{KM} compares those who happened to follow each strategy, with no adjustment for confounding."
        )
    if len(cohort.groups) > 1:
        findings.caveat = (
            f"The groups of {options.group} are compared as they are. The weights allow for deviation and censoring "
            "within each, so a contrast between groups is causal only if they were assigned at random."
        )
    findings.methods = _methods(options, emulation, estimates)
    add_weights(findings, options.weights, options.weight_type)
    findings.citations = [citations.HERNAN_ROBINS, *(method.citation for method in plan.methods)]
    add_population(findings, options, models.population, treatment.name, treatment.names)
    findings.protocol = _protocol(options, emulation, findings.population)
    return findings


def _protocol(options: EmulateOptions, emulation: Emulation, population: str) -> list[tuple[str, str]]:
    cohort, clones, entrants = emulation.trial.cohort, emulation.trial.units, emulation.eligibility.subjects
    grid = clones.grid
    conditions = [f"with {' and '.join(map(str, criteria_of('--where', options.where)))}"] * bool(options.where)
    if options.eligible:
        conditions.append(f"with {' and '.join(map(str, criteria_of('--eligible', options.eligible)))} at time zero")
    if options.trim:
        conditions.append(f"with a propensity of at least {options.trim:g} for each level")
    everyone = "in the data" if entrants == sum(cohort.people) else "who enter a trial"
    competing = cohort.labels_of("competing")
    ends = ["the event", *(["a competing event"] if competing else []), "censoring", "deviation from the strategy"]
    outcome = "The time to {event}" + (", with which {competing} competes, and is not prevented" if competing else "")
    effect = "intention-to-treat" if options.itt else "per-protocol"
    reference = placeholder("group", clones.groups[emulation.trial.reference])
    contrast = f"; and the {effect} effect, as its difference and ratio against {reference}"
    return [
        ("Eligibility", f"The {counted(entrants, 'subject')} {' and '.join(conditions) or everyone}"),
        *(
            (f"Strategy {placeholder('treatment' if options.group else 'group', each.name)}", each.words)
            for each in emulation.protocol.strategies
        ),
        (
            "Assignment",
            "Everyone is cloned into every strategy" + ", within their own group of {column}" * bool(options.group),
        ),
        ("Time zero", _time_zero(options, emulation)),
        ("Follow-up", f"Until {', '.join(ends)}, or {placeholder('time', f'{grid.periods * grid.length:.15g}')}"),
        ("Outcome", outcome),
        (
            "Estimand",
            f"The risk{population} had all {'of them' if population else 'the eligible'} followed a strategy, and "
            "nobody been censored" + (contrast if len(clones.groups) > 1 else ""),
        ),
    ]


def _time_zero(options: EmulateOptions, emulation: Emulation) -> str:
    treatment, trials = emulation.protocol.treatment, options.trials or 1
    if trials == 1 and not emulation.trial.cohort.delayed:
        return f"The date in {options.origin}" if options.origin else "The start of each subject's follow-up"
    untreated = placeholder("treatment", treatment.names[0])
    history = f" and {placeholder('column', treatment.name)} has only been {untreated}" * (options.washout != 0)
    if options.washout:
        history += f" for the last {plural(options.washout, 'period')}"
    if options.observed_before:
        history += f", once it has been followed for {plural(options.observed_before, 'period')}"
    if emulation.trial.cohort.delayed:
        periods = f"the calendar's first {plural(trials, 'period')} in which a subject is followed and eligible"
    else:
        periods = f"a subject's first {trials} periods in which it is eligible"
    return f"The start of each of {periods}{history}. Each such person-trial counts once in the risk"


def _of_trials(options: EmulateOptions, emulation: Emulation) -> list[str]:
    among = "the eligible"
    if options.washout != 0:
        when = f"in the previous {plural(options.washout, 'period')}" if options.washout else "during follow-up"
        among += f" who had not been treated {when}"
    if options.observed_before:
        among += f", once they had been followed for {plural(options.observed_before, 'period')}"
    calendar = " of a calendar that all shared" * emulation.trial.cohort.delayed
    sentences = [
        f"A trial started in each of the first {plural(options.trials or 1, 'period')}{calendar}, among {among}. The "
        "trials were pooled, and a subject's influence values were added up over them."
    ]
    if left_out := emulation.entrants.first.trial.nunique() - emulation.entrants.analysed.trial.nunique():
        sentences.append(f"We left out {plural(left_out, 'trial')} in which nobody followed some strategy.")
    if options.pool_trials:
        sentences.append(
            "Calendar time was assumed to bear on the outcome and on censoring only through the covariates."
        )
    return sentences


def _methods(options: EmulateOptions, emulation: Emulation, estimates: Estimates) -> list[str]:
    plan, models = estimates.risks.plan, estimates.models
    sentences = [
        "A target trial was emulated (Hernán and Robins 2016): each eligible subject was cloned into every strategy, "
        "and a clone left at the start of the first period that broke it.",
        period_sentence(models.grid, options),
        *estimates.trial.timing.sentences,
        f"Risk under each strategy was estimated by {'; '.join(method.in_words for method in plan.methods)}.",
    ]
    if options.trials:
        sentences += _of_trials(options, emulation)
    if options.grace_start == "observed":
        sentences.append(
            "Within the grace period, treatment started at random, with the product-limit timing of the observed "
            "starts, which was held fixed."
        )
    elif (options.grace or 1) > 1:
        sentences.append("Within the grace period, treatment started when it naturally did, and otherwise at its end.")
    if options.group:
        sentences.append("The strategies were run within each group, and the groups were compared as they were.")
    if models.treatment:
        sentences.append(
            f"The treatment model was a pooled logistic regression on {models.treatment[0].formula} with a "
            f"{models.treatment[0].effect.kind} time effect, fitted apart for first periods and for each previous "
            "treatment."
        )
    sentences += [model_sentence(model) for model in estimates.stated([*models.censoring, *models.hazards])]
    sentences += uncensored_sentences(estimates)
    if models.all:
        sentences.append(f"Every model was fitted separately for each strategy{' and group' * bool(options.group)}.")
    if models.roles.competing:
        sentences.append("Competing events ended follow-up and were not treated as censoring.")
    if options.truncate_weights and estimates.weighting:
        sentences.append(cap_sentence(plan.caps))
    if options.bands:
        sentences.append("Simultaneous bands used the largest standardised deviation over the horizons.")
    return sentences


# The diagnostic plots of `emulate`.

_MOST_STRATEGIES = 6  # with a plot of their own
_WAYS_OF_LEAVING = {"deviated": "deviated", "censored": "censored", "competing": "competing event", "event": "event"}


def diagnostic_figures(
    tables: Mapping[str, pd.DataFrame],
    groups: Sequence[str],
    following: Sequence[FollowingSums],
    length: float,
    time_label: str,
) -> dict[str, Figure]:
    figures: dict[str, Figure] = {}
    for name in groups[:_MOST_STRATEGIES]:
        figures[f"adherence {name}"] = _adherence(name, tables["adherence"], length, time_label)
    if following:
        figures["weights"] = _effective_sizes(tables["weights"], length, time_label)
        if lines := _overlap(groups, following):
            title = "Overlap, in each strategy's first bound period"
            figures["overlap"] = Curves(
                title, "Chance of following the strategy", "Share of clones", lines, timed=False
            )
        if len(tables["balance"]):
            figures["balance"] = _balance(tables["balance"])
    return figures


def _adherence(name: str, table: pd.DataFrame, length: float, time_label: str) -> Curves:
    """A clone deviates at a period's start, and leaves in any other way at its end.

    Those that deviate at once were never in the arm, so the shares are of the rest, if there are any.
    """
    if table.following[(table.group == name) & (table.period == 1)].any():
        is_first = table.period == 1
        table = table.assign(arrived=table.arrived.mask(is_first, table.following), deviated=table.deviated * ~is_first)
    rows, gone = table[table.group == name], {}
    for column, way in _WAYS_OF_LEAVING.items():
        counts = np.append(rows[column], 0) if column == "deviated" else np.append(0, rows[column])
        if table[column].any():  # under any strategy, so that their plots share colours
            gone[way] = np.cumsum(counts) / rows.arrived.iloc[0]
    times = np.arange(len(rows) + 1) * length
    shares = {"following": np.ones(len(times)) - sum(gone.values()), **gone}
    lines = [Line(way, times, share) for way, share in shares.items()]
    return Curves(
        f"Who follows {placeholder('group', name)}, and why the rest leave",
        time_label,
        "Share of those who follow at time zero",
        lines,
        "stacked",
    )


def _effective_sizes(weights: pd.DataFrame, length: float, time_label: str) -> Curves:
    lines = [
        Line(str(name), rows.period.to_numpy() * length, rows[column].to_numpy(), variant=variant)
        for name, rows in weights.groupby("group", sort=False)
        for column, variant in (("effective_size", "effective size"), ("at_risk", "following"))
    ]
    return Curves("What the weights leave of those who follow", time_label, "Clones", lines, "points")


def _overlap(groups: Sequence[str], following: Sequence[FollowingSums]) -> list[Line]:
    lines = []
    for name, sums in zip(groups, following, strict=True):
        first = sums.histogram.any((0, 1)).argmax()
        for variant, counts in zip(("followed", "deviated"), sums.histogram[..., first], strict=True):
            if counts.any():
                shares = np.append(counts, counts[-1]) / counts.sum()
                lines.append(Line(name, np.linspace(0, 1, BINS + 1), shares, variant=variant))
    return lines


def _balance(table: pd.DataFrame) -> Forest:
    table = table.drop_duplicates(["group", "term"], keep="last")
    empty = np.full(len(table), np.nan)
    series = {f"{when} weighting": (table[when].to_numpy(), empty, empty) for when in ("after", "before")}
    names = list(table.term + ", strategy " + table.group)
    return Forest(
        "How far deviations move each term's mean, over all periods",
        "Standardised difference",
        names,
        series,
        0.0,
        rows=list(table.index),
    )
