"""Running the kernels over the cohort: the estimate with enough draws, and its bootstrap replicates."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dr_engine.analyses.estimate.covariates.checks import failed_simulation
from dr_engine.analyses.estimate.estimators.by_method import noise_share, risk_by
from dr_engine.analyses.estimate.estimators.sums import GroupSums
from dr_engine.analyses.estimate.kernels import Recipe, estimate_sums, influences, replicate_sums, targeted_moments
from dr_engine.analyses.estimate.models import ANALYTIC, SIMULATING, Models
from dr_engine.discrete_time.sequential import numbers_held
from dr_engine.discrete_time.sequential_influence import solution_of
from dr_engine.inference.bootstrap import Footprint, bootstrap
from dr_engine.inference.clustered import Layout, clustered_moments
from dr_engine.inference.failures import MethodFailure
from dr_engine.inference.influence import Moments, Targets, of_independent_groups
from dr_engine.models.pooled.fitting import Fitted, fit_replicates
from dr_engine.models.pooled.panel import panel_blocks
from dr_engine.models.pooled.weights import RiskSets, Weights
from dr_engine.options import AnalysisOptions
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.execution.blocks import Blocks
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.person_periods import PersonPeriods
from dr_engine.sql.resampling import Resample

# Under the promised tenth, to allow for the error of this estimate, and for gformula's smaller variance.
_NOISE_TARGET, _NOISE_AIM = 0.08, 0.07
_FIRST_PATHS, _MOST_AUTOMATIC_DRAWS = 2_000, 2_000


def sum_over_subjects(
    blocks: Blocks,
    cohort: Cohort,
    models: Models,
    fitted: Fitted,
    weights: Weights,
    methods: Sequence[str],
    at: np.ndarray,
    draws: int | None,
    seed: int,
) -> tuple[Recipe, list[GroupSums]]:
    """Each group's sums. Without `draws`, they are added until the Monte Carlo error at the periods `at` is small."""
    fits = [fitted.of_group(group) for group in range(len(cohort.groups))]
    recipe = Recipe(methods, models, fits, weights.caps, draws or max(2, math.ceil(_FIRST_PATHS / cohort.size)), seed)
    while True:
        groups = _one_pass(blocks, cohort, recipe, weights.risk_sets)
        if (
            draws
            or recipe.draws >= _MOST_AUTOMATIC_DRAWS
            or (share := noise_share(methods, groups, at)) <= _NOISE_TARGET
        ):
            return recipe, groups
        recipe = replace(recipe, draws=min(math.ceil(recipe.draws * (share / _NOISE_AIM) ** 2), _MOST_AUTOMATIC_DRAWS))


def _one_pass(blocks: Blocks, cohort: Cohort, recipe: Recipe, risk_sets: list[RiskSets]) -> list[GroupSums]:
    step = "Simulate forward" if recipe.models.simulated else "Sum over subjects"
    by_group, groups = blocks.reduce(step, partial(estimate_sums, recipe=recipe, risk_sets=risk_sets)), []
    for g, counts in enumerate(risk_sets):
        sums = replace(by_group[g].sums, plain=counts.plain, weighted=counts.weighted)
        if recipe.models.simulated and np.isnan(sums.expected.from_baseline + sums.expected.augmentation).any():
            raise MethodFailure(failed_simulation(recipe.models, cohort.in_group(g)), SIMULATING)
        groups.append(replace(by_group[g], sums=sums))
    return groups


def influence_moments(
    executor: Executor,
    blocks: Blocks,
    cohort: Cohort,
    recipe: Recipe,
    groups: Sequence[GroupSums],
    targets: Targets,
    reference: int,
) -> dict[str, Moments]:
    """By method, for those whose variance the first pass could not give: tmle's, and all that are by cluster."""
    targeted = "tmle" in recipe.methods
    solutions = [solution_of(group.sums.sequential, targets) for group in groups if group.sums.sequential and targeted]
    if cohort.cluster_pools and (methods := [method for method in recipe.methods if method in ANALYTIC]):
        kernel = partial(influences, recipe=recipe, groups=groups, solutions=solutions, targets=targets)
        layout = Layout(methods, len(groups), targets.count, reference)
        return clustered_moments(executor, blocks, kernel, layout, sum(cohort.cluster_pools))
    if not targeted:
        return {}
    found = blocks.reduce("Influence values", partial(targeted_moments, recipe=recipe, solutions=solutions))
    return {"tmle": of_independent_groups([found[group] for group in range(len(groups))])}


def replicate_risks(
    executor: Executor, cohort: Cohort, periods: PersonPeriods, recipe: Recipe, fitted: Fitted, options: AnalysisOptions
) -> dict[str, np.ndarray]:
    """Each method's risks as (replicates, groups, periods); NaN where a model that it needs did not converge."""
    models, groups = recipe.models, range(len(cohort.groups))

    def refit(resample: Resample) -> dict[str, np.ndarray]:
        blocks = panel_blocks(executor, periods, cohort.pools, models.all, resample)
        refitted = fit_replicates(blocks, fitted, models.all, models.effect, resample.replicates)
        refits = [refitted.of_group(group) for group in groups]
        kernel = partial(replicate_sums, recipe=recipe, refits=refits, replicates=resample.replicates)
        sums, risks = blocks.reduce("Estimate in each replicate", kernel), {}
        for method in recipe.methods:
            needed = models.serving([method]).all
            curves = [refitted.where_converged(g, needed, risk_by(method, sums[g])) for g in groups]
            risks[method] = np.stack(curves, 1)
        return risks

    footprint = Footprint(cohort.size, max(fitted.numbers_held, numbers_held(models, recipe.methods)))
    return bootstrap(executor, periods.subjects, cohort.pools, options, footprint, refit, cohort.cluster_pools)
