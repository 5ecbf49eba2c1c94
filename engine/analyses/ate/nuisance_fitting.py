"""Fitting the Cox models and the propensity, for the estimate or for a batch of replicates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from ibis import Table

from dr_engine.analyses.ate import support
from dr_engine.analyses.ate.nuisance import Hazard, Nuisance
from dr_engine.analyses.ate.nuisance_models import MODELLING, WEIGHTING, Models, Treatment, strata_under
from dr_engine.analyses.ate.treatment_weights import Weighting, weighting_of, with_weights
from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import EstimationError
from dr_engine.conventions.times import later, passed, reached
from dr_engine.inference.failures import MethodFailure
from dr_engine.models.cox.cox_fitting import CoxFit, Fitter
from dr_engine.models.newton import Newton
from dr_engine.models.propensity import fit_propensity
from dr_engine.models.sample import Sample, sample_of
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.design import Designer
from dr_engine.sql.resampling import ESTIMATE, Resample


@dataclass(frozen=True)
class Fitted:
    """`fits` follows `Models.hazards`, with None for a model that is not needed or has no event by the horizon.

    Past the time `weightable`, the chance of remaining uncensored is 0 for someone.
    """

    sample: Sample
    fits: list[CoxFit | None]
    propensity_solver: Newton
    nuisance: Nuisance
    exits: pd.DataFrame  # the estimate's `exit_ranges`
    weightable: float = np.inf


def fit_models(
    executor: Executor,
    designer: Designer,
    cohort: Cohort,
    treatment: Treatment,
    models: Models,
    at: Sequence[float],
    limit: float | None = None,
) -> Fitted:
    """`limit` is that of --truncate-weights."""
    ends = reached(models.times, at)
    sample = _sample(executor, cohort, models, ends, ESTIMATE)
    exits = support.exit_ranges(executor, models.rows, treatment.key)
    causes = len(models.causes)
    fits: list[CoxFit | None] = []
    hazards: list[Hazard | None] = []
    for position, model in enumerate(models.hazards):
        is_cause = position < causes
        # Censoring at the horizon itself hides nothing.
        last_rank = int(ends.max() if is_cause else passed(models.times, at[-1]))
        if model is None or not (exits.earliest[exits.exit_type.isin(model.risk.events)] <= last_rank).any():
            fits.append(None)
            hazards.append(None)
            continue
        strata = strata_under(designer, treatment, model, needed=is_cause)
        fit = Fitter(sample, model).fit()
        _require_convergence(model.name, fit.solver, MODELLING if is_cause else WEIGHTING)
        fits.append(fit)
        hazards.append(Hazard(fit.point, strata, last_rank))
    propensity, solver = fit_propensity(sample, models.propensity, cohort.size)
    _require_convergence("treatment", solver, WEIGHTING | models.weighing)
    weighting = weighting_of(sample, propensity, models.population, limit)

    codes = cohort.exit_types_with("event"), cohort.exit_types_with("censored")
    nuisance = Nuisance(hazards[:causes], hazards[causes:], propensity, ends, *codes, models.methods, weighting)
    weightable = float(support.last_weightable(sample, nuisance, models.times)[0])
    if weightable < np.inf:
        if not (usable := [time for time in at if not later(time, weightable)]):
            raise MethodFailure(unweightable_words(weightable), WEIGHTING)
        # The earlier horizons need none of the later jumps.
        last_rank = int(passed(models.times, usable[-1]))
        censoring = [hazard and replace(hazard, last_rank=last_rank) for hazard in nuisance.censoring]
        nuisance = replace(nuisance, censoring=censoring)
    return Fitted(sample, fits, solver, nuisance, exits, weightable)


def fitted_propensities(executor: Executor, cohort: Cohort, models: Models) -> Table:
    """`with_weights`, without fitting anything else."""
    sample = _sample(executor, cohort, models, np.ones(1, int), ESTIMATE)
    propensity, solver = fit_propensity(sample, models.propensity, cohort.size)
    if not solver.converged[0]:
        raise EstimationError("--trim needs the treatment model, which did not converge. Simplify it.")
    return with_weights(sample, propensity, Weighting())


def of_competing_cause(cohort: Cohort, fitted: Fitted, position: int) -> Fitted:
    """With the competing status at this `position` among them as the cause of interest."""
    nuisance, fits, causes = fitted.nuisance, list(fitted.fits), list(fitted.nuisance.causes)
    if len(causes) > 1:
        fits.insert(0, fits.pop(position + 1))
        causes.insert(0, causes.pop(position + 1))
    exit_type = cohort.exit_types_with("competing")[position]
    return replace(fitted, fits=fits, nuisance=replace(nuisance, causes=causes, event_codes=[exit_type]))


def unweightable_words(time: float) -> str:
    return (
        f"The chance of remaining uncensored, G, reaches 0 at time {from_data(time, '.10g')}, so later risks cannot be "
        "weighted. Lower --at or --horizon to a time when enough are left, or simplify the censoring model."
    )


def refit_models(executor: Executor, cohort: Cohort, models: Models, estimate: Fitted, resample: Resample) -> Fitted:
    """Replicates start from the `estimate`."""
    before = estimate.nuisance
    sample = _sample(executor, cohort, models, before.ends, resample)
    fits = [
        Fitter(sample, model).fit(fit) if model and fit else None
        for model, fit in zip(models.hazards, estimate.fits, strict=True)
    ]
    hazards = [
        replace(hazard, point=fit.point) if hazard and fit else None
        for hazard, fit in zip(before.hazards, fits, strict=True)
    ]
    propensity, solver = fit_propensity(sample, before.propensity, cohort.size)
    causes = len(before.causes)
    nuisance = replace(before, causes=hazards[:causes], censoring=hazards[causes:], propensity=propensity)
    return Fitted(sample, fits, solver, nuisance, estimate.exits)


def _require_convergence(name: str, solver: Newton, methods: set[str]) -> None:
    if not solver.converged[0]:
        raise MethodFailure(f"The {name} model did not converge. Simplify it, or transform extreme values.", methods)


def _sample(executor: Executor, cohort: Cohort, models: Models, ends: np.ndarray, resample: Resample) -> Sample:
    # Each block repeats the recursions at the nodes, so many distinct times call for larger blocks; wide ones, smaller.
    columns = sum(len(model.design) for model in models.hazards if model)
    width = columns + 4 * len(models.propensity.levels) * len(ends)
    size = int(np.clip(4 * ends.max(), 2**16, 2**18)) * 40 // max(width, 40)
    size = max(size, min(2**13, 2**23 // width))  # or building their columns would be mostly Python's calls
    return sample_of(executor, models.rows, len(models.times) + 1, cohort.size, max(size, 256), resample)
