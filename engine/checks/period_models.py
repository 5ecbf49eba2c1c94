"""The pooled models: whether they are used, whether they could be fitted, and whether their simulation behaves."""

import math
from collections.abc import Iterator

from dr_engine.checks.aliased_terms import DROP_THE_TERM, aliased, separated
from dr_engine.conventions import limits
from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import listing, plural
from dr_engine.conventions.remarks import ADVICE, NOTE, SERIOUS, Remark, unused
from dr_engine.discrete_time.methods import AIPCW, DR, GFORMULA, IPCW
from dr_engine.discrete_time.risk_curves import Estimates
from dr_engine.models.pooled.coefficients import aliased_terms, separated_terms


def idle_options(run: Estimates) -> Iterator[Remark]:
    options, models = run.options, run.specified
    used = {
        "--censoring-model": (options.censoring_model, models.censoring),
        "--truncate-weights": (options.truncate_weights, models.censoring or models.treatment),
        "--event-model": (options.event_model, models.hazards),
        "--competing-model": (options.competing_model, models.hazards[1:]),
    }
    yield from (unused(flag) for flag, (given, needed) in used.items() if given and not needed)


def no_covariates(run: Estimates) -> Iterator[Remark]:
    stated = [model for model in run.specified.all if model not in run.specified.late]
    if stated and not any(len(model.columns) > len(model.expendable) for model in stated):
        severity, what = (ADVICE, " confounding") if run.trial.units.cloning else (NOTE, "")
        yield Remark(
            severity, f"No model has a covariate, so nothing is adjusted for{what}. Name some with --covariates."
        )


def parting_means(run: Estimates) -> Iterator[Remark]:
    if not (simulation := run.models.simulation):
        return
    means, units = run.covariate_means, run.trial.units
    parted = means[(means.parting > 1) & (means.period <= run.trial.last)]
    if parted.empty:
        return
    worst = parted.loc[parted.parting.idxmax()]
    column, remedy = simulation.suspect(next(x for x, name in simulation.tracked.items() if name == worst.covariate))
    if not run.models.censoring:
        remedy += f" Censoring could also explain it; to weight for that, add {IPCW} to --method."
    yield Remark(
        SERIOUS if run.headline in (GFORMULA, DR) else ADVICE,
        f"The simulation is off. Simulated and observed means differ for {listing(parted.covariate.unique(), 6)}: in "
        f"period {worst.period}{units.in_group(units.groups.index(worst.group))}, {worst.covariate} is "
        f"{from_data(worst.simulated, '.3g')} where {from_data(worst.observed, '.3g')} is observed. So a model is "
        f"wrong, most likely that of {column}; if so, {GFORMULA} and {DR} are biased, and {AIPCW} rests on the "
        f"censoring model alone. {remedy}",
    )


def simulation_noise(run: Estimates) -> Iterator[Remark]:
    if not run.models.simulation:
        return
    draws, share = run.risks.plan.draws, run.risks.noise_share
    if draws == 1:
        yield Remark(ADVICE, "With --draws 1 the Monte Carlo error cannot be measured. Use 2 or more.")
    elif share > 0.1:
        enough = min(math.ceil(draws * (share / 0.09) ** 2), limits.DRAWS)
        text = f"The Monte Carlo error is up to {share:.2f} of the standard error. For a tenth, use --draws {enough}."
        yield Remark(SERIOUS if share > 1 and run.headline in (AIPCW, GFORMULA, DR) else ADVICE, text)


def separation(run: Estimates) -> Iterator[Remark]:
    """Only predictions are used, and they stay finite. Where one of 0 or 1 does harm, positivity has a check."""
    fitted, of_hazards, of_others = run.risks.fitted, dict[tuple[str, ...], list[str]](), dict[str, list[str]]()
    for (group, name), fit in fitted.fits.items():
        terms, model = (
            separated_terms(fit, fitted.solvers[group, name]),
            f"{name} model{run.trial.units.in_group(group)}",
        )
        if len(terms) and any(name == each.name for each in run.models.hazards):
            # --covariates adds the treatment and the trial by itself.
            advice = (
                f"Merge levels, or give --{name}-model without the term." if fit.model.expendable else DROP_THE_TERM
            )
            of_hazards.setdefault((advice, *terms), []).append(model)
        elif len(terms):
            of_others[model] = list(terms)
    for (advice, *names), models in of_hazards.items():
        yield Remark(ADVICE, separated(_models(models), names, advice))
    if of_others:
        advice = "That does no harm by itself. If some then have no chance of staying, a warning says so."
        named = dict.fromkeys(term for model_terms in of_others.values() for term in model_terms)
        yield Remark(NOTE, separated(_models(list(of_others)), named, advice))


def aliasing(run: Estimates) -> Iterator[Remark]:
    """A constant covariate is dropped from every model, and said once."""
    fitted, dropping = run.risks.fitted, dict[tuple[str, ...], list[str]]()
    for (group, name), fit in fitted.fits.items():
        if len(terms := aliased_terms(fit, fitted.solvers[group, name], group)):
            dropping.setdefault(tuple(terms), []).append(f"{name} model{run.trial.units.in_group(group)}")
    yield from (Remark(ADVICE, aliased(_models(models), names)) for names, models in dropping.items())


def _models(names: list[str]) -> str:
    return f"The {names[0]}" + f", and {plural(len(names) - 1, 'other model')}" * (len(names) > 1)
