"""Running the kernels over the units: the estimate and its variance."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from dr_engine.conventions import schedule
from dr_engine.conventions.disclosure import min_cell
from dr_engine.discrete_time.diagnostics.sample_sizes import behind_the_models
from dr_engine.discrete_time.estimators import aipcw, tmle
from dr_engine.discrete_time.estimators.km_and_ipcw import risk_by
from dr_engine.discrete_time.estimators.monte_carlo import crude_squares, monte_carlo_errors, noise_share
from dr_engine.discrete_time.estimators.sums import Sums, WholeGroup
from dr_engine.discrete_time.kernels import Cause, FirstPass, first_pass, influences, moments_by_subject
from dr_engine.discrete_time.methods import AIPCW, TMLE, Method, ModelKind, SumsOf, named, names_of, needing, summing
from dr_engine.discrete_time.options import PeriodOptions
from dr_engine.discrete_time.pooled_models import AnalysisPlan, Models, fit_models, leaving_in_sql, settled_by_the_data
from dr_engine.discrete_time.trial import Trial
from dr_engine.inference.failures import MethodFailure
from dr_engine.inference.influence import Estimands, Layout, Moments, clustered_moments, moments_of, stacked_groups
from dr_engine.models.pooled.panel import Panels, panels_of
from dr_engine.models.pooled.pooled_fitting import Fitted, Key
from dr_engine.models.pooled.pooled_weights import caps_of
from dr_engine.models.pooled.risk_sets import Weights
from dr_engine.models.subjects_behind import Behind
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.resampling import ESTIMATE
from dr_engine.sql.weights.inverse_probability import weight_columns

# Under the promised tenth, to allow for the error of this estimate, and for gformula's smaller variance.
_NOISE_TARGET, _NOISE_AIM = 0.08, 0.07
_FIRST_PATHS, _MOST_AUTOMATIC_DRAWS = 2_000, 2_000
_MOST_CLUSTER_SUMS = 2**20


@dataclass(frozen=True)
class Risks:
    """The estimate. `passed` and `groups` have an entry for each group. `moments` are of the influence values.

    Under --min-cell, `behind` has the numbers of subjects that each model rests on. The `panels` are kept until the
    models have been checked.
    """

    plan: AnalysisPlan
    fitted: Fitted
    weights: Weights
    passed: Sequence[FirstPass]
    groups: Sequence[WholeGroup]
    moments: Mapping[Method, Moments]
    behind: Mapping[Key, Behind] = field(default_factory=dict)
    panels: Panels | None = None

    def curves(self, method: Method) -> np.ndarray:
        """(groups, periods)."""
        return np.vstack([risk_by(method, group.sums) for group in self.groups])

    @property
    def monte_carlo_errors(self) -> dict[tuple[Method, int], np.ndarray]:
        """By method and group, if anything is simulated."""
        return {
            (method, g): monte_carlo_errors(method, self.groups[g], passed.simulation.noise)
            for method in needing(ModelKind.COVARIATES, self.plan.methods)
            for g, passed in enumerate(self.passed)
            if passed.simulation
        }

    @property
    def noise_share(self) -> float:
        """The largest of those over a standard error that needs no bootstrap: aipcw's own, or else km's."""
        shares = [0.0]
        for (method, g), errors in self.monte_carlo_errors.items():
            passed, group = self.passed[g], self.groups[g]
            if method == AIPCW and passed.powers:
                squares = aipcw.moments(passed.powers, group).squares[0]
            else:
                squares = crude_squares(passed.by_exit or {}, self.plan.models.roles, group)
            shares.append(noise_share(method, group, errors, squares))
        return max(shares)


def estimate_risks(
    executor: Executor,
    trial: Trial,
    specified: Models,
    estimands: Estimands,
    options: PeriodOptions,
    draws: int | None,
    methods: Sequence[Method],
) -> Risks:
    """Fit the models. Then one pass gives the weighted counts and every horizon's risk, and another its variance.

    Without `draws`, they are added until the Monte Carlo error is small.
    """
    units, models = trial.units, specified.serving(methods)
    if summing(SumsOf.REGRESSIONS, methods):
        tmle.require_room(models, estimands)
    panels = panels_of(executor, units, trial.cohort.bootstrap_strata, models.all, ESTIMATE)
    models = settled_by_the_data(executor.journal, units, panels, models)
    models, fitted = fit_models(executor, units, panels, models, may_step=options.may_step)
    executor.journal.begin(schedule.WEIGH)
    leaving = leaving_in_sql(executor, models, fitted, units)
    caps = caps_of(executor, units, leaving, options.truncate_weights)
    weights = Weights(partial(weight_columns, executor, units, leaving, caps), caps, [])

    executor.journal.begin(schedule.ESTIMATE)
    fits, first_draws = [fitted.of_group(g) for g in trial.groups], max(2, math.ceil(_FIRST_PATHS / trial.cohort.size))
    plan = AnalysisPlan(methods, models, fits, list(weights.caps), draws or first_draws, options.seed)
    risks = _summed(trial, panels, plan, fitted, weights, estimands)
    while not draws and plan.draws < _MOST_AUTOMATIC_DRAWS and (share := risks.noise_share) > _NOISE_TARGET:
        enough = math.ceil(plan.draws * (share / _NOISE_AIM) ** 2)
        plan = replace(plan, draws=min(enough, _MOST_AUTOMATIC_DRAWS))
        risks = _summed(trial, panels, plan, fitted, weights, estimands)
    behind = behind_the_models(panels, models, fitted, trial.last) if min_cell() else {}
    return replace(risks, moments=_moments(executor, trial, panels, risks, estimands), behind=behind, panels=panels)


def competing_risks(executor: Executor, trial: Trial, risks: Risks, estimands: Estimands, *, variances: bool) -> Risks:
    """The same estimators under the same fits, with the roles of the event and the competing events exchanged."""
    assert risks.panels
    unchecked = replace(risks.plan.models, decisions=None)
    plan = replace(risks.plan, models=unchecked, exchanged=True)
    summed = _summed(trial, risks.panels, plan, risks.fitted, risks.weights, estimands)
    return replace(summed, moments=_moments(executor, trial, risks.panels, summed, estimands)) if variances else summed


def _summed(
    trial: Trial, panels: Panels, plan: AnalysisPlan, fitted: Fitted, weights: Weights, estimands: Estimands
) -> Risks:
    simulation, groups = plan.models.simulation, []
    clusters = sum(trial.cohort.cluster_strata)
    clusters *= clusters * estimands.count * len(trial.groups) <= _MOST_CLUSTER_SUMS  # or they are summed in SQL
    kernel = partial(first_pass, plan=plan, estimands=estimands, clusters=clusters)
    passed = panels.reduce("Simulate forward" if simulation else "Sum over the units", kernel)
    weights = replace(weights, risk_sets=[passed[g].counts.finished(plan.models.roles) for g in trial.groups])
    for g, counts in enumerate(weights.risk_sets):
        sums = Sums(counts.plain, counts.weighted, passed[g].expectations, passed[g].regressions)
        if simulation and sums.expectations:
            expected = sums.expectations.expected
            if np.isnan(expected.from_baseline + expected.augmentation).any():
                raise MethodFailure(simulation.failure(trial.units.in_group(g)), needing(ModelKind.COVARIATES))
        steps = tmle.steps_of(sums.regressions, targeted=TMLE in plan.methods) if sums.regressions else None
        shortfall, borrows = passed[g].shortfall, trial.borrowed[g].any()
        off_balance = bool(borrows and shortfall and (np.abs(shortfall.total) > shortfall.notable).any())
        groups.append(WholeGroup(passed[g].size, sums, steps, estimands.of_group(g), off_balance))
    return Risks(plan, fitted, weights, [passed[g] for g in trial.groups], groups, {})


def _moments(
    executor: Executor, trial: Trial, panels: Panels, risks: Risks, estimands: Estimands
) -> dict[Method, Moments]:
    methods = [method for method in risks.plan.methods if method.influence]
    moments, clusters = {}, sum(trial.cohort.cluster_strata)
    if AIPCW in methods and not clusters:  # the first pass has given these
        pairs = zip(risks.passed, risks.groups, strict=True)
        moments[AIPCW] = stacked_groups(
            [aipcw.moments(passed.powers, group) for passed, group in pairs if passed.powers]
        )
        methods.remove(AIPCW)
    elif AIPCW in methods and risks.passed[0].by_cluster is not None:
        pairs = zip(risks.passed, risks.groups, strict=True)
        values = [
            aipcw.influence_by_cluster(passed.by_cluster, group)
            for passed, group in pairs
            if passed.by_cluster is not None
        ]
        moments[AIPCW] = moments_of(np.array(values), trial.reference, estimands.banded)
        methods.remove(AIPCW)
    layout = Layout(names_of(methods), len(trial.groups), estimands.count, trial.reference, estimands.banded)
    return moments | influence_moments(executor, trial, panels, [Cause(risks.plan, risks.groups)], layout)


def influence_moments(
    executor: Executor, trial: Trial, panels: Panels, causes: Sequence[Cause], layout: Layout
) -> dict[Method, Moments]:
    """For the layout's methods, by cluster if there are any."""
    if not layout.methods:
        return {}
    if clusters := sum(trial.cohort.cluster_strata):
        kernel = partial(influences, causes=causes, layout=layout, by_cluster=True)
        by_cluster = clustered_moments(executor, panels.blocks, kernel, layout, clusters)
        return dict(zip(named(by_cluster), by_cluster.values(), strict=True))
    parts = panels.blocks.reduce("Influence values", partial(moments_by_subject, causes=causes, layout=layout))
    return {
        method: stacked_groups([parts[key] for key in sorted(parts) if key[0] == method.name])
        for method in named(layout.methods)
    }
