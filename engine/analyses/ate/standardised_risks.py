"""Running the estimators over the cohort: the estimate, the competing risks, and bootstrap replicates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dr_engine.analyses.ate import support
from dr_engine.analyses.ate.nuisance import Nuisance
from dr_engine.analyses.ate.nuisance_fitting import Fitted, of_competing_cause, refit_models
from dr_engine.analyses.ate.nuisance_models import Models
from dr_engine.analyses.ate.options import AteOptions
from dr_engine.analyses.ate.overlap_and_balance import CheckSums, check_sums
from dr_engine.analyses.ate.risk_estimators import AIPTW, IPTW, METHODS, Gradients, block_estimates
from dr_engine.analyses.ate.standard_errors import Influence, influence_of
from dr_engine.analyses.ate.terms.by_subject import Detail
from dr_engine.analyses.ate.treatment_weights import divisors
from dr_engine.analyses.ate.weighted_hazard_ratio import replicate_log_ratios
from dr_engine.conventions.times import later, passed
from dr_engine.inference.bootstrap import Footprint, bootstrap
from dr_engine.models.design_matrix import case_weights, row_multiplicity
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.execution.blocks import Block
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.resampling import Resample


@dataclass(frozen=True)
class Risks:
    """`values` is (methods, levels, horizons), and empty for a method that was not computed, or past `last`.

    `last` (methods, levels) is the last time that the data reach, and `curves` has the risks at every time rank.
    `checks` are at the last horizon that is weighted. `answer_checks` are at the position `answered`, which is the
    last at which the most levels have the best method's estimate.
    """

    values: np.ndarray
    curves: np.ndarray
    last: np.ndarray
    influence: Influence
    checks: CheckSums
    answered: int
    answer_checks: CheckSums


def estimate_risks(cohort: Cohort, models: Models, fitted: Fitted, at: Sequence[float]) -> Risks:
    nuisance = fitted.nuisance
    increments, gradients, checks, totals = fitted.sample.blocks.reduce(
        "Estimate the risks", partial(_estimate, nuisance=nuisance)
    )
    curves = np.cumsum(increments, -1) / divisors(totals)[..., None]
    estimates = curves[:, :, nuisance.ends]
    last = support.last_usable(fitted.sample, cohort, models, nuisance.causes)[0]
    if fitted.weightable < np.inf:  # the weights are computed up to the last usable horizon
        last[[IPTW, AIPTW]] = last[[IPTW, AIPTW]].clip(max=max(t for t in at if not later(t, fitted.weightable)))
    known = support.covered(last, at) & np.isin(METHODS, models.methods)[:, None, None]
    levels_known = known[max(map(METHODS.index, models.methods))].sum(0)
    answered, answer_checks = int(np.flatnonzero(levels_known == levels_known.max())[-1]), checks
    if (last_rank := int(passed(models.times, at[answered]))) < nuisance.last_censoring:
        censoring = [hazard and replace(hazard, last_rank=last_rank) for hazard in nuisance.censoring]
        kernel = partial(_estimate, nuisance=replace(nuisance, censoring=censoring))
        answer_checks = fitted.sample.blocks.reduce("Check the weights at the answer's time", kernel)[2]
    influence = influence_of(fitted, gradients, estimates, totals)
    return Risks(np.where(known, estimates, np.nan), curves, last, influence, checks, answered, answer_checks)


def _estimate(block: Block, nuisance: Nuisance) -> tuple[np.ndarray, Gradients, CheckSums, np.ndarray]:
    rows = block.tables["rows"]
    estimates = block_estimates(nuisance, rows, 0, multiplicity := case_weights(rows), Detail.GRADIENTS)
    return (
        estimates.curves,
        estimates.gradients,
        check_sums(nuisance, rows, estimates),
        estimates.weights.totals @ multiplicity,
    )


def competing_risks(cohort: Cohort, models: Models, fitted: Fitted, at: Sequence[float]) -> list[Risks]:
    """The same estimators for each competing status, under the same fits."""
    causes = range(len(cohort.exit_types_with("competing")))
    return [estimate_risks(cohort, models, of_competing_cause(cohort, fitted, cause), at) for cause in causes]


@dataclass(frozen=True)
class Replicates:
    """The risks are (replicates, methods, levels, horizons), and the `log_ratios` (replicates, levels, horizons).

    They are NaN where a replicate failed, and None if they are not resampled.
    """

    risks: np.ndarray | None = None
    competing: np.ndarray | None = None
    log_ratios: np.ndarray | None = None


def replicates_of(
    executor: Executor, cohort: Cohort, models: Models, estimate: Fitted, options: AteOptions, reference: int
) -> Replicates:
    if not options.bootstrap:
        return Replicates()
    competing_causes = range(len(cohort.exit_types_with("competing")) * options.competing_risks)

    def refit(resample: Resample) -> Replicates:
        fitted = refit_models(executor, cohort, models, estimate, resample)
        sample, nuisance, count = fitted.sample, fitted.nuisance, resample.replicates
        converged = [fit.solver.converged if fit else np.ones(count, bool) for fit in fitted.fits]
        modelled = np.all(converged[: len(models.causes)], 0)
        modelled &= fitted.propensity_solver.converged | (models.population is None)
        weighted = np.all(converged[len(models.causes) :], 0) & fitted.propensity_solver.converged
        sound = np.array([modelled, weighted, modelled & weighted]).T[:, :, None, None]
        last = support.last_usable(sample, cohort, models, nuisance.causes)
        weightable = support.last_weightable(sample, nuisance, models.times)[:, None, None]
        last[:, [IPTW, AIPTW]] = np.minimum(last[:, [IPTW, AIPTW]], weightable)

        def risks_under(refitted: Nuisance) -> np.ndarray:
            kernel = partial(_replicates, nuisance=refitted, count=count)
            sums, totals = sample.blocks.reduce("Estimate in each replicate", kernel)
            return np.where(sound & support.covered(last, options.at), sums / divisors(totals)[..., None], np.nan)

        competing = [risks_under(of_competing_cause(cohort, fitted, cause).nuisance) for cause in competing_causes]
        log_ratios = None
        if options.hazard_ratio and METHODS[IPTW] in models.methods:
            log_ratios = replicate_log_ratios(fitted, reference, efron=options.ties == "efron")
        return Replicates(risks_under(nuisance), np.sum(competing, 0) if competing else None, log_ratios)

    widest = (
        max(len(model.design) if model else 1 for model in models.hazards)
        + estimate.nuisance.propensity.coefficients.size
    )
    by_time = 3 * len(models.propensity.levels) if options.hazard_ratio else 2
    footprint = Footprint(rows=cohort.size, numbers=max(widest**2, by_time * len(models.times)))
    return bootstrap(executor, models.rows, cohort.bootstrap_strata, options, footprint, refit, cohort.cluster_strata)


def _replicates(block: Block, nuisance: Nuisance, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The sums of the terms, and of `Weights.totals`."""
    rows, sums, totals = block.tables["rows"], [], []
    for b, multiplicity in enumerate(row_multiplicity(block, count) * case_weights(rows)):
        estimates = block_estimates(nuisance, rows, b, multiplicity, Detail.CURVES)
        sums.append(np.cumsum(estimates.curves, -1)[:, :, nuisance.ends])
        totals.append(estimates.weights.totals @ multiplicity)
    return np.array(sums), np.array(totals)
