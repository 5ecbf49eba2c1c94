"""Fitting the Cox models and the propensity, for the estimate or for a batch of replicates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dr_engine.analyses.ate import support
from dr_engine.analyses.ate.models import MODELLING, WEIGHTING, Models, Treatment, strata_under
from dr_engine.analyses.ate.nuisance import Hazard, Nuisance
from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.times import passed, reached
from dr_engine.inference.failures import MethodFailure
from dr_engine.models.cox.fitting import CoxFit, Fitter
from dr_engine.models.newton import Newton
from dr_engine.models.propensity import fit_propensity
from dr_engine.models.sample import Sample, sample_of
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.design import Designer
from dr_engine.sql.resampling import ESTIMATE, Resample


@dataclass(frozen=True)
class Fitted:
    """`fits` follows `Models.hazards`, with None for a model that is not needed or has no event by the horizon."""

    sample: Sample
    fits: list[CoxFit | None]
    propensity_solver: Newton
    nuisance: Nuisance
    exits: pd.DataFrame  # the estimate's `exit_ranges`


def fit_models(
    executor: Executor, designer: Designer, cohort: Cohort, treatment: Treatment, models: Models, at: Sequence[float]
) -> Fitted:
    ends = reached(models.times, at)
    sample = _sample(executor, cohort, models, ends, ESTIMATE)
    exits = support.exit_ranges(executor, models.rows, treatment.key)
    fits: list[CoxFit | None] = []
    hazards: list[Hazard | None] = []
    for model in models.hazards:
        # Censoring at the horizon itself hides nothing.
        last_tick = int(passed(models.times, at[-1]) if model is models.censoring else ends.max())
        if model is None or not (exits.earliest[exits.ending.isin(model.risk.events)] <= last_tick).any():
            fits.append(None)
            hazards.append(None)
            continue
        strata = strata_under(designer, treatment, model, needed=model is not models.censoring)
        fit = Fitter(sample, model).fit()
        _require_convergence(model.name, fit.solver, WEIGHTING if model is models.censoring else MODELLING)
        fits.append(fit)
        hazards.append(Hazard(fit.point, strata, last_tick))
    propensity, solver = fit_propensity(sample, models.propensity, cohort.size)
    _require_convergence("treatment", solver, WEIGHTING)

    codes = cohort.endings_with("event"), cohort.endings_with("censored")
    nuisance = Nuisance(hazards[:-1], hazards[-1], propensity, ends, *codes, models.methods)
    if (zero := support.first_zero(sample, nuisance)[0]) < np.inf:
        time = models.times[int(zero) - 1]
        raise MethodFailure(
            f"The chance of remaining uncensored, G, reaches 0 at time {from_data(time, '.10g')}, so later risks "
            f"cannot be weighted. The last usable horizon is {from_data(time, '.10g')}: lower --at, or simplify the "
            "censoring model.",
            WEIGHTING,
        )
    return Fitted(sample, fits, solver, nuisance, exits)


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
    nuisance = replace(before, causes=hazards[:-1], censoring=hazards[-1], propensity=propensity)
    return Fitted(sample, fits, solver, nuisance, estimate.exits)


def _require_convergence(name: str, solver: Newton, methods: set[str]) -> None:
    if not solver.converged[0]:
        raise MethodFailure(f"The {name} model did not converge. Simplify it, or transform extreme values.", methods)


def _sample(executor: Executor, cohort: Cohort, models: Models, ends: np.ndarray, resample: Resample) -> Sample:
    # Each block repeats the recursions at the nodes, so many distinct times call for larger blocks; wide ones, smaller.
    columns = sum(len(model.design) for model in models.hazards if model)
    width = columns + 4 * len(models.propensity.levels) * len(ends)
    size = int(np.clip(4 * ends.max(), 2**16, 2**18)) * 40 // max(width, 40)
    return sample_of(executor, models.rows, len(models.times) + 1, cohort.size, max(size, 256), resample)
