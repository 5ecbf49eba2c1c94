"""Running the kernels over the clones: the estimate, its variance, and its bootstrap replicates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dr_engine.analyses.emulate.cloning import Trial
from dr_engine.analyses.emulate.following import FollowingSums
from dr_engine.analyses.emulate.kernels import (
    InfluencePlan,
    Recipe,
    Sums,
    estimate_sums,
    influences,
    moments_by_subject,
    replicate_sums,
)
from dr_engine.analyses.emulate.models import WEIGHTING, Models, fit_models
from dr_engine.analyses.emulate.options import EmulateOptions
from dr_engine.analyses.emulate.panels import clone_panels
from dr_engine.conventions import schedule
from dr_engine.discrete_time.sequential import SEQUENTIAL, numbers_held, require_room
from dr_engine.discrete_time.sequential_influence import solution_of
from dr_engine.discrete_time.weight_checks import Shortfall
from dr_engine.inference.bootstrap import Footprint, bootstrap
from dr_engine.inference.clustered import Layout, clustered_moments
from dr_engine.inference.influence import Moments, Targets
from dr_engine.models.pooled.fitting import Fitted, fit_replicates
from dr_engine.models.pooled.treatment import deviating_in_sql
from dr_engine.models.pooled.weights import Weights, fitted_weights
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.execution.blocks import Blocks
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.resampling import ESTIMATE, Resample


@dataclass(frozen=True)
class Risks:
    """The estimate. `curves` are (strategies, periods) by method, and the lists have an entry for each strategy."""

    recipe: Recipe
    fitted: Fitted
    weights: Weights
    curves: Mapping[str, np.ndarray]
    moments: Mapping[str, Moments]
    shortfalls: list[Shortfall]
    following: list[FollowingSums]  # empty without weights


def estimate_risks(
    executor: Executor,
    trial: Trial,
    specified: Models,
    targets: Targets,
    options: EmulateOptions,
    methods: Sequence[str],
) -> Risks:
    """Fit the models and weight the clones. Then one pass gives every horizon's risk, and another its variance."""
    cohort, periods, models = trial.cohort, trial.periods, specified.serving(methods)
    if SEQUENTIAL & set(methods):
        require_room(models, targets)
    panels = clone_panels(executor, periods, cohort.pools, trial.inputs, models.all, ESTIMATE)
    fitted = fit_models(executor, cohort, periods, panels, models)
    of_treatment = [fitted.fits[model.group or 0, model.name] for model in models.treatment]
    deviating = deviating_in_sql(of_treatment, models.decisions) if of_treatment else None
    weights = fitted_weights(executor, cohort, periods, models.censoring, fitted, options.truncate_weights, deviating)

    executor.journal.begin(schedule.ESTIMATE)
    groups = range(len(cohort.groups))
    recipe = Recipe(methods, models, [fitted.of_group(g) for g in groups], weights.caps)
    found = panels.reduce("Sum over clones", partial(estimate_sums, recipe=recipe))
    sums = [Sums(own.plain, own.weighted, found[g].sequential) for g, own in enumerate(weights.risk_sets)]
    solutions = [solution_of(own.sequential, targets) for own in sums if own.sequential and "tmle" in methods]
    analytic = [method for method in methods if method != "ice"]
    banded = list(targets.reported) if options.bands else []
    layout = Layout(analytic, len(groups), targets.count, trial.reference, banded)
    plan = InfluencePlan(targets, weights.risk_sets, solutions, layout)
    return Risks(
        recipe,
        fitted,
        weights,
        curves={method: np.vstack([own.risk_by(method) for own in sums]) for method in methods},
        moments=_moments(executor, cohort, panels.blocks, recipe, plan) if analytic else {},
        shortfalls=[found[g].shortfall for g in groups],
        following=[found[g].following for g in groups if WEIGHTING & set(methods)],
    )


def _moments(
    executor: Executor, cohort: Cohort, blocks: Blocks, recipe: Recipe, plan: InfluencePlan
) -> dict[str, Moments]:
    if cohort.cluster_pools:
        kernel = partial(influences, recipe=recipe, plan=plan, by_cluster=True)
        return clustered_moments(executor, blocks, kernel, plan.layout, sum(cohort.cluster_pools))
    return blocks.reduce("Influence values", partial(moments_by_subject, recipe=recipe, plan=plan))


def replicate_risks(executor: Executor, trial: Trial, risks: Risks, options: EmulateOptions) -> dict[str, np.ndarray]:
    """Each method's risks as (replicates, strategies, periods). A subject is drawn with all its clones."""
    cohort, recipe, models = trial.cohort, risks.recipe, risks.recipe.models
    groups = range(len(cohort.groups))

    def refit(resample: Resample) -> dict[str, np.ndarray]:
        panels = clone_panels(executor, trial.periods, cohort.pools, trial.inputs, models.all, resample)
        refitted = fit_replicates(panels, risks.fitted, models.all, models.effect, resample.replicates)
        refits = [refitted.of_group(g) for g in groups]
        kernel = partial(replicate_sums, recipe=recipe, refits=refits, replicates=resample.replicates)
        sums, curves = panels.reduce("Estimate in each replicate", kernel), {}
        for method in recipe.methods:
            needed = models.serving([method]).all
            curves[method] = np.stack([refitted.where_converged(g, needed, sums[g].risk_by(method)) for g in groups], 1)
        return curves

    numbers = max(risks.fitted.numbers_held, len(groups) * numbers_held(models, recipe.methods), models.grid.periods)
    footprint = Footprint(cohort.size, numbers)
    return bootstrap(executor, trial.periods.subjects, cohort.pools, options, footprint, refit, cohort.cluster_pools)
