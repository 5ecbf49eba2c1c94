"""The models of `ate`: what they are fitted to, how far they reach, and whether they could be fitted."""

from collections.abc import Iterator

import numpy as np

from dr_engine.analyses.ate.ate_evidence import AteEvidence
from dr_engine.analyses.ate.ate_findings import solvers_of
from dr_engine.analyses.ate.nuisance_fitting import unweightable_words
from dr_engine.analyses.ate.nuisance_models import WEIGHTING
from dr_engine.analyses.ate.risk_estimators import GFORMULA, IPTW, METHODS
from dr_engine.checks.aliased_terms import DROP_THE_TERM, aliased, separated
from dr_engine.checks.any_analysis import ROUNDING
from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import counted, listing
from dr_engine.conventions.option_fields import flag_name
from dr_engine.conventions.remarks import ADVICE, NOTE, SERIOUS, Remark, by_size, unused
from dr_engine.conventions.times import later

_NO_CHOICE = (
    "Some subjects could not have had another treatment. Leave them out with --where; dropping a confounder hides this."
)


def late_exits(run: AteEvidence) -> Iterator[Remark]:
    """Judged by the move in each level's risk, and in each difference from the reference."""
    changed = [each for each in run.late_exits if each.differ]
    if not changed:
        return
    outputs = run.answers(np.arange(len(run.covariance)))
    levels = np.eye(len(outputs))
    contrasts = np.vstack([levels, np.delete(levels - levels[run.reference], run.reference, 0)])
    errors = np.sqrt(np.diag(contrasts @ run.covariance[np.ix_(outputs, outputs)] @ contrasts.T))
    moves = np.abs(contrasts @ sum(each.moves[outputs] for each in changed))
    in_errors, time = np.nan_to_num(moves / errors, posinf=0), run.options.at[-1]
    if (severity := by_size(in_errors.max())) > NOTE:
        is_censoring = any(each.model.startswith("censoring") for each in changed)
        example = ", as when the end of a study passes for dropout" * is_censoring
        yield Remark(
            severity,
            f"In the {listing(each.model for each in changed)} model, exits after time {time:g} follow other "
            f"coefficients than those before it{example}. One fit serves both, which moves the answer by about "
            f"{100 * moves[in_errors.argmax()]:.2g} points, or {in_errors.max():.1f} standard errors. Use --horizon "
            f"{time:.10g}.",
        )


def follow_up(run: AteEvidence) -> Iterator[Remark]:
    at, weightable, last = np.array(run.options.at), run.fitted.weightable, run.risks.last
    if weightable < np.inf:
        methods = listing(method for method in run.models.methods if method in WEIGHTING)
        yield Remark(ADVICE, f"No estimate by {methods} at the later times. {unweightable_words(weightable)}")
    for m in sorted(map(METHODS.index, run.models.methods)):
        wanted = (m == GFORMULA) | ~later(at, weightable)
        for g in np.flatnonzero((np.isnan(run.risks.values[m]) & wanted).any(1)).tolist():
            stratum = " in a stratum of the outcome models" * bool(last[m, g] < last[IPTW, g])
            yield Remark(
                ADVICE,
                f"Follow-up{run.under(g)} ends at {from_data(last[m, g], 'g')}{stratum}; estimates that need it beyond "
                "that are empty.",
                run.under(g),
                "follow-up",
            )


def without_treatment(run: AteEvidence) -> Iterator[Remark]:
    if METHODS[GFORMULA] in run.models.methods and not run.with_treatment:
        yield Remark(
            SERIOUS if run.headline == METHODS[GFORMULA] else ADVICE,
            "The event model leaves out the treatment, so gformula assumes that it has no direct effect. Add it to "
            "--event-model.",
        )


def outside_the_bounds(run: AteEvidence) -> Iterator[Remark]:
    """Predictions that cannot be matter by their share of the cohort. The answer has a check of its own."""
    sums, risks = run.risks.answer_checks, run.risks.values
    counts = dict(zip(("steep", "outside", "censored"), sums.out_of_bounds, strict=True))
    kinds = {
        "steep": f"a hazard jump is above 1 for {counted(counts['steep'], 'predicted event curve')}",
        "outside": f"a predicted risk is outside [0, 1] for {counted(counts['outside'], 'subject')} and treatment",
        "censored": f"a hazard jump is above 1 for {counted(counts['censored'], 'censored subject')}",
    }
    if troubles := [words for kind, words in kinds.items() if counts[kind]]:
        matters = sums.out_of_bounds.max() / sums.sizes.sum() > run.answer_errors.min() / 2
        yield Remark(
            ADVICE if matters else NOTE,
            f"In the Cox models, {', and '.join(troubles)}. These are not clipped. They come of extreme covariates, "
            "small risk sets or coarse times." + " Use an earlier --at or a simpler model." * bool(matters),
        )
    outside = (risks < -ROUNDING) | (risks > 1 + ROUNDING)
    if not run.answers(outside).any() and (methods := np.array(METHODS)[outside.any((1, 2))]).size:
        yield Remark(ADVICE, f"An {listing(methods)} risk is outside [0, 1]; it is not clipped. Check the weights.")


def separation(run: AteEvidence) -> Iterator[Remark]:
    """A censoring model's predictions stay finite, and a G of 0 has a check of its own."""
    dropping: dict[tuple[str, ...], list[str]] = {}
    for name, terms, solver in solvers_of(run.treatment.names, run.models, run.fitted):
        if len(dropped := terms[solver.aliased[0]]):
            dropping.setdefault(tuple(dropped), []).append(name)
        if not len(running := terms[solver.diverging[0]]):
            continue
        if name.startswith("censoring"):
            advice = "That is harmless where it means that such people are never censored."
            yield Remark(NOTE, separated(f"The {name} model", running, advice))
        else:
            yield Remark(
                ADVICE, separated(f"The {name} model", running, _NO_CHOICE if name == "treatment" else DROP_THE_TERM)
            )
    for dropped_terms, names in dropping.items():
        yield Remark(ADVICE, aliased(f"The {listing(names)} model{'s' * (len(names) > 1)}", dropped_terms))


def idle_models(run: AteEvidence) -> Iterator[Remark]:
    options, models = run.options, run.models
    for model, fit in zip(models.hazards, run.fitted.fits, strict=True):
        if model and not fit:
            text = f"The {model.name} model is not fitted: nobody's follow-up ends that way before the horizon."
            yield Remark(NOTE, text)
    if models.methods != options.method:  # a model that failed was needed
        return
    used = {
        "event_model": models.causes[0],
        "competing_model": models.causes[1:],
        "censoring_model": models.censoring[0],
        "treatment_model": models.weighing or options.trim,
    }
    yield from (unused(flag_name(name)) for name, needed in used.items() if options.is_set(name) and not needed)
