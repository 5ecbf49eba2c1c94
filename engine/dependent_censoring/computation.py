"""The order of work in `estimate`: expand, fit, weight, count, simulate, resample."""

from dataclasses import replace
from functools import partial

import numpy as np
from ibis import Table

from dr_engine.dependent_censoring import estimators
from dr_engine.dependent_censoring.covariate_checks import failed_simulation
from dr_engine.dependent_censoring.fitting import Fitted, TimeEffect, fit_estimate, fit_replicates
from dr_engine.dependent_censoring.futures import Sums
from dr_engine.dependent_censoring.models import MODELLING, WEIGHTING, Models
from dr_engine.dependent_censoring.panel import panel_of
from dr_engine.dependent_censoring.subject_sums import SubjectSums
from dr_engine.dependent_censoring.transitions import with_settled_transitions
from dr_engine.inference.design_matrix import CELLS
from dr_engine.inference.failures import MethodFailure
from dr_engine.options import EstimateOptions
from dr_engine.sql.censoring_weights import LogOdds, weight_columns, weight_quantiles, weighted_counts
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.execution.blocks import Blocks
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.person_periods import PersonPeriods, exit_counts, patterns
from dr_engine.sql.resampling import resamples

# Under the promised tenth, to allow for the error of this estimate, and for gformula's smaller variance.
_NOISE_TARGET, _NOISE_AIM = 0.08, 0.07
_MOST_AUTOMATIC_DRAWS = 2_000
_RESAMPLED_ROWS = 4_000_000


class Computation:
    """Computes the estimate on construction. `sums` has an entry per group; `at` holds period numbers."""

    def __init__(
        self,
        executor: Executor,
        cohort: Cohort,
        periods: PersonPeriods,
        models: Models,
        effect: TimeEffect,
        at: np.ndarray,
        options: EstimateOptions,
    ) -> None:
        self.executor, self.cohort, self.periods, self.models = executor, cohort, periods, models
        self.effect, self.at, self.options = effect, at, options
        self.groups = range(len(cohort.groups))
        self.exits = exit_counts(executor, periods.subjects, models.grid)
        blocks = self._blocks()
        self.models = models = with_settled_transitions(blocks, models, cohort, executor.journal)
        self.fitted = Fitted({}, {})
        if models.all:
            self.fitted = fit_estimate(
                blocks, models.all, effect, patterns(executor, periods, self.exits, models.inputs)
            )
        for (group, name), solver in self.fitted.solvers.items():
            if not solver.converged[0]:
                raise MethodFailure(
                    f"The {name} model did not converge{self.cohort.in_group(group)}. Simplify it, rescale extreme "
                    "values, or use a smoother --time-effect.",
                    WEIGHTING if any(name == model.name for model in models.censoring) else MODELLING,
                )
        self.caps = self._caps()
        self.weighted_rows = self._weighted_rows(self.caps)
        self.counts = self._counts()
        self.draws = options.draws or max(2, -(-2_000 // cohort.size))
        self.sums = self._sums(blocks)
        while options.draws is None and self.draws < _MOST_AUTOMATIC_DRAWS and self.noise_share() > _NOISE_TARGET:
            self.draws = int(min(np.ceil(self.draws * (self.noise_share() / _NOISE_AIM) ** 2), _MOST_AUTOMATIC_DRAWS))
            self.sums = self._sums(blocks)

    @property
    def simulating(self) -> list[str]:
        return [method for method in self.options.method if method in MODELLING and self.models.simulated]

    def noise_share(self) -> float:
        """The largest Monte Carlo error of a reported estimate, as a share of its standard error.

        The yardstick is km's standard error, or aipcw's own, so that it needs no bootstrap.
        """
        shares = [0.0]
        for sums in self.sums:
            for method in self.simulating:
                risk = estimators.risk(sums, method)[0]
                binomial = np.abs(risk * (1 - risk)) / sums["subjects"][0]
                floor = np.array([binomial, estimators.area(binomial)])
                variance = np.maximum(estimators.variances(sums, "aipcw" if method == "aipcw" else "km"), floor)
                share = (estimators.monte_carlo_errors(sums, method) / np.sqrt(variance))[:, self.at - 1]
                shares += list(share[np.isfinite(share)])
        return float(max(shares))

    def replicate_risks(self) -> dict[str, np.ndarray]:
        """Each method's risks as (replicates, groups, periods); NaN where a replicate failed."""
        options, models = self.options, self.models
        widest = max((fit.coefficients.size for fit in self.fitted.fits.values()), default=1)
        batch = min(_RESAMPLED_ROWS // self.cohort.size, 2**22 // (widest * max(widest, models.grid.periods)))
        subjects = self.periods.subjects
        risks: dict[str, list[np.ndarray]] = {method: [] for method in options.method}
        for counts, size in resamples(
            self.executor, subjects, self.cohort.pools, options.seed, options.bootstrap, batch
        ):
            blocks = self._blocks(counts)
            fitted = fit_replicates(blocks, self.fitted, models.all, self.effect, size)
            task = replace(self._task(), fits=[fitted.of_group(g) for g in self.groups], replicates=size, counts=None)
            sums = blocks.reduce("Estimate in each replicate", task)
            for method, found in risks.items():
                used = {"km": [], "ipcw": models.censoring, "gformula": models.all[len(models.censoring) :]}
                curves = [
                    np.where(
                        fitted.converged(g, used.get(method, models.all)), estimators.risk(sums[g], method).T, np.nan
                    ).T
                    for g in self.groups
                ]
                found.append(np.stack(curves, 1))
        return {method: np.concatenate(found) for method, found in risks.items()}

    def _blocks(self, resampled: Table | None = None) -> Blocks:
        subjects, measured = self.periods.subjects, self.periods.measured
        keys = list(dict.fromkeys(column.name for column in self.models.inputs))
        tables = {
            "subjects": subjects.select(
                "subject", "group", "last", "ending", *(k for k in keys if k in subjects.columns)
            )
        }
        if measured is not None and (varying := [key for key in keys if key in measured.columns]):
            tables["measured"] = measured.select("subject", "period", *varying)
        if resampled is not None:
            tables["resampled"] = resampled
        count, widest = (self.models.grid.periods, max((len(model.varying) for model in self.models.all), default=0))
        size = max(1, min(CELLS // count, 32 * CELLS // (count * max(widest, 1)), 2**14))
        return self.executor.blocks(tables, self.cohort.pools, size, partial(panel_of, periods=count))

    def _weighted_rows(self, caps: np.ndarray) -> Table:
        """Join the censoring models' coefficients back to the person-periods."""
        log_odds = []
        for model in self.models.censoring:
            fits = [self.fitted.fits[g, model.name] for g in self.groups]
            log_odds.append(
                LogOdds(
                    [column.expression for column in model.columns],
                    np.array([fit.by_period()[0] for fit in fits]),
                    np.array([fit.coefficients[0, fit.time.shape[1] :] for fit in fits]),
                    np.array([fit.centres for fit in fits]),
                )
            )
        return weight_columns(self.executor, self.periods, self.models.grid, log_odds, caps)

    def _caps(self) -> np.ndarray:
        limit, uncapped = self.options.truncate_weights, np.full(len(self.groups), np.inf)
        if limit is None or limit >= 1:
            return np.minimum(uncapped, limit or np.inf)
        return weight_quantiles(self.executor, self._weighted_rows(uncapped), self.cohort, self.models.grid, limit)

    def _counts(self) -> list[Sums]:
        table = weighted_counts(self.executor, self.weighted_rows, self.cohort, self.models.grid)
        every = range(1, self.models.grid.periods + 1)
        tables = [table[table.group == g].set_index("period").reindex(every, fill_value=0) for g in self.groups]
        return [{name: each[name].to_numpy(float)[None] for name in each} for each in tables]

    def _task(self) -> SubjectSums:
        fits, options = [self.fitted.of_group(g) for g in self.groups], self.options
        return SubjectSums(self.models, options.method, fits, fits, self.caps, self.draws, options.seed, 1, self.counts)

    def _sums(self, blocks: Blocks) -> list[Sums]:
        found = blocks.reduce("Simulate forward" if self.models.simulated else "Sum over subjects", self._task())
        for group, sums in found.items():
            if self.models.simulated and np.isnan(sums["from_baseline"] + sums["augmentation"]).any():
                raise MethodFailure(failed_simulation(self.models, self.cohort.in_group(group)), MODELLING)
        return [self.counts[g] | found[g] for g in self.groups]
