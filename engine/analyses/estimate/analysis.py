"""`estimate`, from options to findings."""

from dataclasses import replace
from functools import partial

import numpy as np

from dr_engine.analyses.estimate.covariates.checks import MEAN_COLUMNS, covariate_means, mean_figures, warn_of_parting
from dr_engine.analyses.estimate.covariates.transitions import with_settled_transitions
from dr_engine.analyses.estimate.curve_checks import monte_carlo_table, warn_of_follow_up, warn_of_robust_curves
from dr_engine.analyses.estimate.description import describe, risk_figure
from dr_engine.analyses.estimate.estimators.sums import GroupSums
from dr_engine.analyses.estimate.formulas import Formulas, read_formulas
from dr_engine.analyses.estimate.kernels import Recipe
from dr_engine.analyses.estimate.models import Models, fit_models, specify_models
from dr_engine.analyses.estimate.options import EstimateOptions
from dr_engine.analyses.estimate.periods import grid_of, warn_of_coarse_periods, with_censoring_first
from dr_engine.analyses.estimate.reporting import report_method, report_numbers, risk_curves
from dr_engine.analyses.estimate.risks import replicate_risks, sum_over_subjects
from dr_engine.analyses.estimate.weight_checks import (
    unweightable_periods,
    warn_of_positivity,
    warn_of_time_effect,
    warn_of_unweightable,
    weights_by_period,
)
from dr_engine.conventions.journal import Journal
from dr_engine.inference.failures import with_working_methods
from dr_engine.models.pooled.coefficients import coefficient_table
from dr_engine.models.pooled.fitting import Fitted, time_effect
from dr_engine.models.pooled.panel import panel_blocks
from dr_engine.models.pooled.weights import Weights, censoring_weights, weights_table
from dr_engine.models.starting_values import load_ahead
from dr_engine.results.findings import Findings
from dr_engine.results.reporter import Reporter, reference_position
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.cohort.needs import Needs, Shape
from dr_engine.sql.cohort.reading import read_cohort, stored
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.expressions import Period, walk
from dr_engine.sql.person_periods import expand
from dr_engine.sql.resampling import ESTIMATE
from dr_engine.sql.sources.opening import Sources


def estimate(executor: Executor, sources: Sources, options: EstimateOptions) -> Findings:
    """Cut follow-up into periods, and model censoring, the hazards and the covariates in each group. Weight the
    person-periods, simulate forward, and combine the sums by each method. Then resample, check and report.
    """
    grid, at = grid_of(options)
    effect = time_effect(options.time_effect, options.knots, grid)
    formulas = read_formulas(options, sources.has_column)
    cohort = _read(executor, sources, options, formulas)
    reference = reference_position(options.reference, cohort.groups, cohort.group_codes)
    if options.censoring_first:
        grid = with_censoring_first(executor, cohort, grid, options.completed)
    periods = expand(executor, cohort, grid)
    specified = specify_models(executor, cohort, periods, formulas, effect, options.method)
    _warn_of_idle_options(executor.journal, options, specified, formulas, sources)

    def fit_and_sum(methods: tuple[str, ...]) -> tuple[Fitted, Weights, Recipe, list[GroupSums]]:
        models = specified.serving(methods)
        blocks = panel_blocks(executor, periods, cohort.pools, models.all, ESTIMATE)
        models = with_settled_transitions(blocks, models, cohort, executor.journal)
        fitted = fit_models(executor, cohort, periods, blocks, models)
        weights = censoring_weights(executor, cohort, periods, models.censoring, fitted, options.truncate_weights)
        recipe, groups = sum_over_subjects(
            blocks, cohort, models, fitted, weights, methods, at, options.draws, options.seed
        )
        return fitted, weights, recipe, groups

    fitted, weights, recipe, groups = with_working_methods(executor.journal, options.method, fit_and_sum)
    replicates = replicate_risks(executor, cohort, periods, recipe, fitted, options) if options.bootstrap else {}
    unweightable = unweightable_periods(grid, weights, groups)
    curves = {method: risk_curves(method, groups, replicates.get(method), unweightable) for method in recipe.methods}

    findings = describe(options, cohort, periods, recipe, at)
    reporter = Reporter(findings.rows, options.level, cohort.groups, reference)
    times = np.array(options.at or [options.horizon])
    for method in options.method:
        report_method(reporter, method, curves.get(method), grid.length, at, times, bool(specified.roles.competing))
    report_numbers(reporter, weights.risk_sets, periods.exits, at, times)
    findings.figures["risk"] = risk_figure(options, cohort, periods, curves)
    if recipe.models.censoring or not specified.censoring:  # otherwise the weights were wanted, and failed
        findings.weights = partial(weights_table, cohort, grid, weights.rows)

    warn_of_unweightable(executor.journal, cohort, grid, unweightable, at, analytic=not options.bootstrap)
    warn_of_follow_up(executor.journal, cohort, grid, groups, curves, at)
    warn_of_robust_curves(executor.journal, cohort, grid, groups, curves, at)
    warn_of_coarse_periods(executor, cohort, grid, at, groups)
    _check_models(executor.journal, findings, options, cohort, recipe, fitted, weights, groups, at)
    reporter.warn(executor.journal, findings.diagnostics)
    return findings


def _read(executor: Executor, sources: Sources, options: EstimateOptions, formulas: Formulas) -> Cohort:
    if options.method != ("km",):
        load_ahead()
    if options.completed:
        options = replace(options, censored=(*(options.censored or ("0",)), *options.completed))
    needs = Needs("estimate", Shape.HISTORY, formulas.columns, formulas.categorical_columns, options.group)
    return stored(executor, read_cohort(executor, sources, options, needs))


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
        warn_of_time_effect(journal, cohort, groups, at.max())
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


def _warn_of_idle_options(
    journal: Journal, options: EstimateOptions, models: Models, formulas: Formulas, sources: Sources
) -> None:
    used = {
        "censoring-model": (options.censoring_model, models.censoring),
        "truncate-weights": (options.truncate_weights, models.censoring),
        "event-model": (options.event_model, models.hazards),
        "competing-model": (options.competing_model, models.hazards[1:]),
    }
    for name, (given, needed) in used.items():
        if given and not needed:
            journal.warn_unused(f"--{name}")
    if options.draws and not models.simulated:
        journal.note("--draws is not used: no event model has a time-varying term, so nothing is simulated.")
    if models.all and not any(model.columns for model in models.all):
        journal.note("No model has a covariate, so nothing is adjusted for. Name some with --covariates.")
    parts = [part for formula in formulas.all for factor in formula.factors for part in walk(factor.expression)]
    if any(isinstance(part, Period) for part in parts) and sources.has_column("period"):
        journal.warn("In formulas, period is the period's number. For the column of that name write `period`.")
