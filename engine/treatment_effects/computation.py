"""The order of work in `ate`: fit, check G, estimate, find the influence values, resample."""

from functools import partial
from typing import Any

import numpy as np
from ibis import Table

from dr_engine.cox_regression.fitting import RESAMPLED_ROWS, CoxFit, Fitter, Sample
from dr_engine.inference.design_matrix import row_copies
from dr_engine.inference.failures import MethodFailure
from dr_engine.options import AteOptions
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.execution.blocks import Block
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.resampling import resamples
from dr_engine.sql.times import passed, reached
from dr_engine.treatment_effects import diagnostics, support
from dr_engine.treatment_effects.estimators import BlockEstimates, Hazard, Nuisance
from dr_engine.treatment_effects.influence import Influence, ThroughCox
from dr_engine.treatment_effects.models import MODELLING, WEIGHTING, Models
from dr_engine.treatment_effects.propensity import Propensity, fit_propensity
from dr_engine.treatment_effects.subject_terms import Detail


class Computation:
    """Computes the estimate on construction. `risks` is (methods, levels, horizons); `curves` is by tick."""

    def __init__(self, executor: Executor, cohort: Cohort, models: Models, options: AteOptions) -> None:
        self.executor, self.cohort, self.models, self.options = executor, cohort, models, options
        self.ends = reached(models.times, options.at)
        # Censoring at the horizon itself hides nothing.
        self._last_ticks = [int(self.ends.max())] * len(models.causes) + [int(passed(models.times, options.at[-1]))]
        self.sample = self._sample()
        exits = support.first_exits(self.sample, models.propensity.key)
        first = exits.groupby("ending").tick.min()
        first_events = exits[exits.ending.isin(cohort.endings_with("event"))].groupby("level").tick.min()
        self.eventless = ~(first_events.reindex(models.propensity.levels).to_numpy()[:, None] <= self.ends)
        # A model with no event by the horizon has no jump that matters, so it is not fitted.
        self.fits: list[CoxFit | None] = [
            Fitter(self.sample, model).fit() if model and (first.reindex(model.risk.events) <= last).any() else None
            for model, last in zip(models.hazards, self._last_ticks, strict=True)
        ]
        self._strata = [
            models.strata_under(model) if model and fit else None
            for model, fit in zip(models.hazards, self.fits, strict=True)
        ]
        self.propensity, self.propensity_solver = fit_propensity(self.sample, models.propensity, cohort.size)
        solvers = [
            (model.name, fit.solver) for model, fit in zip(models.hazards, self.fits, strict=True) if model and fit
        ]
        for name, solver in (*solvers, ("treatment", self.propensity_solver)):
            if not solver.converged[0]:
                raise MethodFailure(
                    f"The {name} model did not converge. Simplify it, or transform extreme values.",
                    WEIGHTING if name in ("treatment", "censoring") else MODELLING,
                )
        self.nuisance = self._nuisance(self.fits, self.propensity)
        if (zero := support.first_zero(self.sample, self.nuisance)[0]) < np.inf:
            time = models.times[int(zero) - 1]
            raise MethodFailure(
                f"The chance of remaining uncensored, G, reaches 0 at time {time:.10g}, so later risks cannot be "
                f"weighted. The last usable horizon is {time:.10g}: lower --at, or simplify the censoring model.",
                WEIGHTING,
            )

        self.sums = self.sample.blocks.reduce("Estimate the risks", partial(_estimate, nuisance=self.nuisance))
        self.curves = np.cumsum(self.sums["curves"], -1) / cohort.size
        estimates = self.curves[:, :, self.ends]
        self.last = support.last_usable(self.sample, cohort, models, self.nuisance.causes)[0]
        self.risks = np.where(support.covered(self.last, options.at), estimates, np.nan)
        self.influence = self._influence(estimates.ravel())

    def covariance(self) -> np.ndarray:
        """Of the flattened `risks`."""
        return self.sample.blocks.reduce("Influence values", self.influence.covariance)

    def replicate_risks(self) -> np.ndarray:
        """(replicates, methods, levels, horizons); NaN where a replicate failed."""
        options, cohort, found = self.options, self.cohort, []
        widest = (
            max(len(model.design) if model else 1 for model in self.models.hazards) + self.propensity.coefficients.size
        )
        batch = min(RESAMPLED_ROWS // cohort.size, 2**22 // widest**2)
        for counts, size in resamples(
            self.executor, self.models.rows, cohort.pools, options.seed, options.bootstrap, batch
        ):
            sample = self._sample(counts, size)
            fits = [
                Fitter(sample, model).fit(fit) if model and fit else None
                for model, fit in zip(self.models.hazards, self.fits, strict=True)
            ]
            propensity, solver = fit_propensity(sample, self.propensity, cohort.size)
            nuisance = self._nuisance(fits, propensity)
            risks = (
                sample.blocks.reduce("Estimate in each replicate", partial(_replicates, nuisance=nuisance, count=size))
                / cohort.size
            )
            converged = [fit.solver.converged if fit else np.ones(size, bool) for fit in fits]
            modelled = np.all(converged[:-1], 0)
            weighted = converged[-1] & solver.converged & np.isinf(support.first_zero(sample, nuisance))
            sound = np.array([modelled, weighted, modelled & weighted]).T[:, :, None, None]
            last = support.last_usable(sample, cohort, self.models, nuisance.causes)
            found.append(np.where(sound & support.covered(last, options.at), risks, np.nan))
        return np.concatenate(found)

    def _sample(self, counts: Table | None = None, replicates: int = 1) -> Sample:
        # Each block repeats the recursions at the nodes, so many distinct times call for larger blocks.
        width = sum(len(model.design) for model in self.models.hazards if model) + 4 * len(self.models.names) * len(
            self.ends
        )
        block = int(np.clip(4 * self.ends.max(), 2**16, 2**18)) * 40 // max(width, 40)
        return Sample.of(
            self.executor,
            self.models.rows,
            len(self.models.times) + 1,
            self.cohort.size,
            max(block, 256),
            counts,
            replicates,
        )

    def _nuisance(self, fits: list[CoxFit | None], propensity: Propensity) -> Nuisance:
        *causes, censoring = (
            Hazard(fit.point, strata, last) if fit and strata is not None else None
            for fit, strata, last in zip(fits, self._strata, self._last_ticks, strict=True)
        )
        codes = self.cohort.endings_with("event"), self.cohort.endings_with("censored")
        return Nuisance(causes, censoring, propensity, self.ends, *codes, self.options.method)

    def _influence(self, estimates: np.ndarray) -> Influence:
        def flat(gradient: np.ndarray) -> np.ndarray:
            return gradient.reshape(len(estimates), gradient.shape[-1])

        through = [
            ThroughCox.of(
                hazard, fit.solver.covariance[0], flat(self.sums["by_coefficient"][m]), flat(self.sums["by_jump"][m])
            )
            for m, (hazard, fit) in enumerate(zip(self.nuisance.hazards, self.fits, strict=True))
            if hazard and fit
        ]
        propensity = flat(self.sums["by_propensity"]) @ self.propensity_solver.covariance[0]
        return Influence(self.nuisance, self.cohort.size, estimates, through, propensity)


def _estimate(block: Block, nuisance: Nuisance) -> dict[str, Any]:
    rows = block.tables["rows"]
    found = BlockEstimates(nuisance, rows, 0, np.ones(block.size), Detail.GRADIENTS)
    return {
        "curves": found.curves,
        "by_coefficient": tuple(found.by_coefficient),
        "by_jump": tuple(found.by_jump),
        "by_propensity": found.by_propensity,
        **diagnostics.block_sums(nuisance, rows, found),
    }


def _replicates(block: Block, nuisance: Nuisance, count: int) -> np.ndarray:
    rows, copies = block.tables["rows"], row_copies(block, count)
    curves = (BlockEstimates(nuisance, rows, b, copies[b], Detail.CURVES).curves for b in range(count))
    return np.array([np.cumsum(each, -1)[:, :, nuisance.ends] for each in curves])
