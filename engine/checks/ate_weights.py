"""The weights of `ate`: whether everyone could have each treatment and remain uncensored, and how they behave."""

from collections.abc import Iterator

import numpy as np

from dr_engine.analyses.ate.ate_evidence import AteEvidence
from dr_engine.analyses.ate.nuisance_models import MODELLING, WEIGHTING
from dr_engine.analyses.ate.overlap_and_balance import RARE_TREATMENT, dominated
from dr_engine.analyses.ate.risk_estimators import AIPTW, IPTW
from dr_engine.checks.any_analysis import ONE_SUBJECT
from dr_engine.conventions.disclosure import count_text, from_data
from dr_engine.conventions.errors import counted, listing
from dr_engine.conventions.remarks import ADVICE, NOTE, SERIOUS, Remark
from dr_engine.results.population_words import better_overlap
from dr_engine.results.reporter import caps_text
from dr_engine.sql.formulas.expressions import Column, as_term

_LARGEST_SHORTFALL, _IMBALANCE, _BEYOND_CHANCE = 0.02, 0.1, 3
_FEWEST_RECIPIENTS = 5
_HEAVY, _UNEVEN = 20, 1 / 3


def _levels(run: AteEvidence) -> range:
    """None if nothing is weighted."""
    return range(len(run.treatment.names) * (run.headline in WEIGHTING))


def cannot_stay(run: AteEvidence) -> Iterator[Remark]:
    """Those who are not censored, weighted by 1/G, should add up to all who had the treatment.

    If they fall short, the event model fills in for the rest. Its weakest assumption is then that the treatment's
    hazard ratio stays the same over time.
    """
    sums, time = run.risks.answer_checks, run.options.at[run.answered]
    share, noise = (each / sums.moments[2, :, 0] for each in (sums.shortfall, np.sqrt(sums.shortfall_squares)))
    for g in _levels(run):
        if share[g] <= max(_LARGEST_SHORTFALL, _BEYOND_CHANCE * noise[g]):
            continue
        is_free = run.stratified and run.headline in MODELLING
        remedy = "To avoid that, use an earlier --at."
        if run.headline not in MODELLING:
            remedy = "Use an earlier --at, or add aiptw to --method."
        elif not is_free:
            remedy = (
                "That takes the treatment's hazard ratio to be the same at all times. To free it, put "
                f"strata({as_term(Column(run.options.treatment or ''))}) in --event-model in place of the treatment; "
                "or use an earlier --at."
            )
        if any(each.model.startswith("censoring") and each.differ for each in run.late_exits):
            remedy += f" The censoring model also changes after that time, so try --horizon {time:.10g} first."
        yield Remark(
            ADVICE if is_free or share[g] < run.answer_errors[g] else SERIOUS,
            f"Some subjects{run.under(g)} cannot remain uncensored to time {time:g}, as when the study closes on late "
            f"entrants, or else the censoring model is far off: the weights miss {share[g]:.0%} of them. iptw leaves "
            f"them out, and aiptw rests on the event model. {remedy}",
            run.under(g),
            "weights",
        )


def one_subject(run: AteEvidence) -> Iterator[Remark]:
    sums = run.risks.answer_checks
    for g in (g for g in _levels(run) if dominated(sums)[g]):
        share = from_data(-sums.least_negated_weight.value[g] / sums.reaching[g], ".0%")
        yield Remark(
            SERIOUS,
            f"Of those who reach time {run.options.at[run.answered]:g}{run.under(g)}, one subject holds {share} of the "
            "weight. The weighted estimates rest on that subject, and have no analytic interval. Use an earlier --at, "
            "or a narrower cohort, with --where.",
            run.under(g),
            "weights",
            ONE_SUBJECT,
        )


def overlap(run: AteEvidence) -> Iterator[Remark]:
    """Those with a small propensity matter by their share, and are lost if too few of them can have had the level."""
    sums = run.risks.answer_checks
    for g in (g for g in _levels(run) if sums.rare[g]):
        in_errors = sums.rare[g] / sums.members / run.answer_errors[g]
        is_lost = sums.rare_recipients[g] < _FEWEST_RECIPIENTS and in_errors > 2
        is_uneven = sums.moments[2, g, 0] ** 2 / sums.weight_squares[g] < _UNEVEN * sums.sizes[g]
        severity = SERIOUS if is_lost else ADVICE if in_errors > 0.5 or is_uneven else NOTE
        text = (
            f"Overlap is poor: treatment {run.treatment.names[g]} has a propensity below {RARE_TREATMENT} for "
            f"{counted(sums.rare[g], 'subject')}, and its largest weight is "
            f"{from_data(-sums.least_negated_w.value[g], '.3g')}."
        )
        if is_lost:
            text += " Almost nobody stands for them, so their risk under it is an extrapolation."
        is_alone = np.count_nonzero(sums.rare) == 1 and run.options.among is None  # or its recipients may lack another
        choices = better_overlap(run.options, run.treatment.codes[g] if is_alone else None)
        instead = " in place of --among" * (run.options.among is not None)
        remedy = (
            f"To estimate in those who could have had it, use {choices}{instead}; or narrow the cohort with --where."
        )
        yield Remark(severity, text if severity is NOTE else f"{text} {remedy}", run.under(g), "weights")


def truncation(run: AteEvidence) -> Iterator[Remark]:
    """What a cap costs shows in the balance, which has a check of its own."""
    sums, caps = run.risks.checks, run.fitted.nuisance.weighting.caps
    if caps is not None and run.headline in WEIGHTING:
        changed = f"{count_text(sums.truncated.sum())} of {counted(sums.sizes.sum(), 'treatment weight')}"
        yield Remark(
            ADVICE if sums.truncated.any() else NOTE,
            f"--truncate-weights changed {changed}, capping them at {caps_text(caps)}.",
        )


def imbalance(run: AteEvidence) -> Iterator[Remark]:
    """The event model is a second safeguard, unless there is none, or the answer already depends on it."""
    if run.balance is None:
        return
    sums, names = run.risks.answer_checks, run.treatment.names
    inverse_size = sums.weight_squares / sums.moments[2, :, 0] ** 2
    errors = np.sqrt(inverse_size + inverse_size[run.reference])
    error = run.balance.group.map({f"{name} vs {names[run.reference]}": errors[g] for g, name in enumerate(names)})
    # That error ignores the balance that fitting the propensity brings, so two of them are well beyond chance.
    if len(uneven := run.balance.term[run.balance.after.abs() > np.maximum(_IMBALANCE, 2 * error)].unique()):
        risks = run.risks.values[:, :, run.answered]
        agree = (np.abs(risks[AIPTW] - risks[IPTW]) <= run.answer_errors).all()
        yield Remark(
            ADVICE if agree else SERIOUS,
            f"After weighting, the standardised difference in {listing(uneven)} is still above {_IMBALANCE}, and "
            "beyond chance. Give such terms rcs() or interactions in --treatment-model"
            f"{', or use a higher cap' * bool(sums.truncated.any())}.",
            run.under(int(inverse_size.argmax())),  # whose weights are the most uneven
            "weights",
        )


def uneven(run: AteEvidence) -> Iterator[Remark]:
    """Censoring weights are judged by what they do to the effective size."""
    sums = run.risks.answer_checks
    for g in (g for g in _levels(run) if sums.least_g.value[g] < 1 / _HEAVY):
        text = f"Censoring weights are extreme{run.under(g)}: G falls to {from_data(sums.least_g.value[g], '.2g')}."
        without_heaviest = sums.known_squares[g] - sums.least_negated_weight.value[g] ** 2
        if sums.weight_squares[g] < _UNEVEN * without_heaviest:
            yield Remark(ADVICE, f"{text} Consider an earlier --at.", run.under(g), "weights")
        else:
            yield Remark(NOTE, text, run.under(g), "weights")
