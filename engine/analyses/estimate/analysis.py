"""`estimate`, from options to findings."""

from functools import partial

import numpy as np

from dr_engine.analyses.estimate.covariates.checks import MEAN_COLUMNS, covariate_means, mean_figures, warn_of_parting
from dr_engine.analyses.estimate.covariates.transitions import with_settled_transitions
from dr_engine.analyses.estimate.curve_checks import monte_carlo_table, warn_of_robust_curves
from dr_engine.analyses.estimate.curves import curves_by_method
from dr_engine.analyses.estimate.description import describe
from dr_engine.analyses.estimate.estimators.by_method import risk_by
from dr_engine.analyses.estimate.estimators.sums import GroupSums
from dr_engine.analyses.estimate.formulas import read_formulas
from dr_engine.analyses.estimate.kernels import Recipe
from dr_engine.analyses.estimate.models import Models, fit_models, specify_models
from dr_engine.analyses.estimate.options import EstimateOptions
from dr_engine.analyses.estimate.risks import influence_moments, replicate_risks, sum_over_subjects
from dr_engine.conventions import schedule
from dr_engine.conventions.journal import Journal
from dr_engine.discrete_time.curve_checks import warn_of_follow_up
from dr_engine.discrete_time.description import events_of, risk_figures
from dr_engine.discrete_time.formulas import read_columns, warn_of_idle_models
from dr_engine.discrete_time.heavy_weights import warn_of_heavy_weights
from dr_engine.discrete_time.periods import grid_of, warn_of_coarse_periods, with_censoring_first
from dr_engine.discrete_time.reporting import report_method, report_numbers
from dr_engine.discrete_time.sequential import SEQUENTIAL, require_room
from dr_engine.discrete_time.weight_checks import (
    unweightable_periods,
    warn_of_positivity,
    warn_of_time_effect,
    warn_of_unweightable,
    weights_by_period,
)
from dr_engine.inference.failures import with_working_methods
from dr_engine.inference.influence import Moments, targets_of
from dr_engine.models.pooled.coefficients import coefficient_table
from dr_engine.models.pooled.fitting import Fitted, time_effect
from dr_engine.models.pooled.panel import panel_blocks
from dr_engine.models.pooled.weights import Weights, fitted_weights, weights_table
from dr_engine.results.findings import Findings
from dr_engine.results.reporter import Reporter, reference_position
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.cohort.needs import Needs, Shape
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.person_periods import expand
from dr_engine.sql.resampling import ESTIMATE
from dr_engine.sql.sources.opening import Sources


def read(executor: Executor, sources: Sources, options: EstimateOptions) -> Cohort:
    time_effect(options.time_effect, options.knots, grid_of(options)[0])  # a mistake here should not wait for the data
    formulas = read_formulas(options, sources.has_column)
    modelled = [each.column for each in formulas.covariates]
    referenced = options.reference and options.group
    needs = Needs("estimate", Shape.HISTORY, modelled, formulas.declared_factors, options.group, referenced=referenced)
    return read_columns(executor, sources, options, needs, formulas.all)


def estimate(executor: Executor, sources: Sources, cohort: Cohort, options: EstimateOptions) -> Findings:
    """Cut follow-up into periods, and model censoring, the hazards and the covariates in each group. Weight the
    person-periods, simulate forward, and combine the sums by each method. Then resample, check and report.
    """
    grid, at = grid_of(options)
    targets = targets_of(grid.periods, at, clustered=bool(options.cluster))
    effect = time_effect(options.time_effect, options.knots, grid)
    formulas = read_formulas(options, sources.has_column)
    named = options.reference and cohort.spelled_out(options.reference)
    reference = reference_position(named, cohort.groups, cohort.group_codes)
    if options.censoring_first:
        grid = with_censoring_first(executor, cohort, grid, options.completed)
    periods = expand(executor, cohort, grid)
    specified = specify_models(executor, cohort, periods, formulas, effect, options.method)
    _warn_of_idle_options(executor.journal, options, specified)

    def fit_and_sum(methods: tuple[str, ...]) -> tuple[Fitted, Weights, Recipe, list[GroupSums], dict[str, Moments]]:
        models = specified.serving(methods)
        if SEQUENTIAL & set(methods):
            require_room(models, targets)
        blocks = panel_blocks(executor, periods, cohort.pools, models.all, ESTIMATE)
        models = with_settled_transitions(blocks, models, cohort, executor.journal)
        fitted = fit_models(executor, cohort, periods, blocks, models)
        weights = fitted_weights(executor, cohort, periods, models.censoring, fitted, options.truncate_weights)
        executor.journal.begin(schedule.ESTIMATE)
        recipe, groups = sum_over_subjects(
            blocks, cohort, models, fitted, weights, methods, at, options.draws, options.seed
        )
        moments = influence_moments(executor, blocks, cohort, recipe, groups, targets, reference)
        return fitted, weights, recipe, groups, moments

    fitted, weights, recipe, groups, moments = with_working_methods(executor.journal, options.method, fit_and_sum)
    replicates = replicate_risks(executor, cohort, periods, recipe, fitted, options) if options.bootstrap else {}
    unweightable = unweightable_periods(grid, weights, [group.spread.shortfall for group in groups])
    curves = curves_by_method(recipe.methods, groups, moments, targets, replicates, weights, unweightable)

    findings = describe(options, cohort, periods, recipe, reference)
    reporter = Reporter(findings.rows, options.level, cohort.groups, reference)
    times = np.array(options.at or [options.horizon])
    # Programs may rely on the numbers at risk following the first five methods, so ice and tmle come after them.
    for method in (method for method in options.method if method not in SEQUENTIAL):
        report_method(reporter, method, curves.get(method), grid.length, at, times, bool(specified.roles.competing))
    report_numbers(reporter, weights.risk_sets, periods.exits, at, times)
    for method in (method for method in options.method if method in SEQUENTIAL):
        report_method(reporter, method, curves.get(method), grid.length, at, times, bool(specified.roles.competing))
    findings.figures = risk_figures(options, cohort.groups, periods, curves)
    findings.events = events_of(cohort.groups, grid, weights.risk_sets)
    if recipe.models.censoring or not specified.censoring:  # otherwise the weights were wanted, and failed
        findings.weights = partial(
            weights_table, cohort, grid, weights.rows, {"censoring_weight": weights.rows.weight}, {}
        )

    warn_of_unweightable(executor.journal, cohort, grid, unweightable, at, analytic=not options.bootstrap)
    warn_of_follow_up(executor.journal, cohort, periods, weights.risk_sets, curves, at)
    warn_of_robust_curves(executor.journal, cohort, grid, groups, curves, at)
    if "tmle" in moments:
        warn_of_heavy_weights(executor.journal, cohort, grid, weights, ["tmle"], moments["tmle"], targets)
    km = np.array([risk_by("km", group.sums)[0] for group in groups])
    warn_of_coarse_periods(executor, cohort, grid, at, km, np.array([group.spread.km[0] for group in groups]))
    _check_models(executor.journal, findings, options, cohort, recipe, fitted, weights, groups, at)
    reporter.warn(executor.journal, findings.diagnostics)
    return findings


def _check_models(
    journal: Journal,
    findings: Findings,
    options: EstimateOptions,
    cohort: Cohort,
    recipe: Recipe,
    fitted: Fitted,
    weights: Weights,
    groups: list[GroupSums],
    at: np.ndarray,
) -> None:
    """Add the diagnostics of whichever models were fitted."""
    models, tables = recipe.models, findings.diagnostics
    if models.censoring:
        warn_of_positivity(journal, cohort, models.grid, weights, at.max())
        warn_of_time_effect(journal, cohort, [group.spread.shortfall for group in groups], at.max())
        tables["weights"] = weights_by_period(journal, cohort, weights, truncating=options.truncate_weights is not None)
    if models.simulated:
        means = covariate_means(models, cohort.groups, groups, weights.risk_sets)
        warn_of_parting(journal, means, models, cohort, at.max())
        tables["covariate_means"] = means[MEAN_COLUMNS]
        findings.figures |= mean_figures(means, models.grid.length, options.time_label)
        tables["monte_carlo_error"] = monte_carlo_table(journal, cohort, recipe, groups, at)
    if models.all:
        tables["coefficients"] = coefficient_table(journal, cohort, fitted, models.effect)
    if findings.caveat and any(model.columns for model in models.all):
        journal.note(f"The covariates correct for censoring within each group, and for nothing else. {findings.caveat}")


def _warn_of_idle_options(journal: Journal, options: EstimateOptions, models: Models) -> None:
    warn_of_idle_models(journal, options, models)
    if options.draws and not models.simulated:
        journal.note("--draws is not used: no chosen method has a time-varying term to simulate.")
    if models.all and not any(model.columns for model in models.all):
        journal.note("No model has a covariate, so nothing is adjusted for. Name some with --covariates.")
