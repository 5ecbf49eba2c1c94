"""The bootstrap of the discrete-time analyses. A subject is drawn with all its units, and every model is refitted."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dr_engine.discrete_time.estimators import tmle
from dr_engine.discrete_time.estimators.km_and_ipcw import risk_by
from dr_engine.discrete_time.estimators.sums import Sums
from dr_engine.discrete_time.kernels import replicate_sums
from dr_engine.discrete_time.measures.sensitivity import Supposed, added_risks
from dr_engine.discrete_time.methods import Method
from dr_engine.discrete_time.options import PeriodOptions
from dr_engine.discrete_time.pooled_models import AnalysisPlan
from dr_engine.discrete_time.risks import Risks
from dr_engine.discrete_time.trial import Trial
from dr_engine.inference.bootstrap import Footprint, bootstrap
from dr_engine.models.pooled.panel import panels_of
from dr_engine.models.pooled.pooled_fitting import fit_replicates
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.resampling import Resample


@dataclass(frozen=True)
class Replicates:
    """Each method's risks as (replicates, groups, periods), with NaN where a model that it needs did not converge.

    `added` is from `added_risks`.
    """

    risks: dict[Method, np.ndarray]
    competing: dict[Method, np.ndarray]
    added: np.ndarray | None


def replicates_of(
    executor: Executor,
    trial: Trial,
    options: PeriodOptions,
    risks: Risks,
    competing: Risks | None,
    supposed: Supposed | None,
) -> Replicates:
    cohort, units, models = trial.cohort, trial.units, risks.plan.models

    def refit(resample: Resample) -> Replicates:
        panels = panels_of(executor, units, cohort.bootstrap_strata, models.all, resample)
        refitted = fit_replicates(panels, risks.fitted, models.all, resample.replicates)
        refits = [refitted.of_group(g) for g in trial.groups]

        def summed(plan: AnalysisPlan) -> list[Sums]:
            kernel = partial(replicate_sums, plan=plan, refits=refits, replicates=resample.replicates)
            sums = panels.reduce("Estimate in each replicate", kernel)
            return [sums[g] for g in trial.groups]

        def curves(sums: list[Sums]) -> dict[Method, np.ndarray]:
            by_method = {}
            for method in risks.plan.methods:
                needed = models.serving([method]).all
                by_group = [refitted.where_converged(g, needed, risk_by(method, sums[g])) for g in trial.groups]
                by_method[method] = np.stack(by_group, 1)
            return by_method

        sums = summed(risks.plan)
        added = added_risks(panels, risks.plan, refits, sums, supposed) if supposed else None
        return Replicates(curves(sums), curves(summed(competing.plan)) if competing else {}, added)

    regressions = len(trial.groups) * tmle.numbers_held(models) if risks.groups[0].steps else 0
    footprint = Footprint(cohort.size, max(risks.fitted.numbers_held, regressions, units.grid.periods))
    return bootstrap(
        executor, units.people.subjects, cohort.bootstrap_strata, options, footprint, refit, cohort.cluster_strata
    )
