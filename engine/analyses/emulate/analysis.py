"""`emulate`, from options to findings."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from dr_engine.analyses.emulate.adherence import adherence, check_followers
from dr_engine.analyses.emulate.cloning import Trial, set_up_trial
from dr_engine.analyses.emulate.clusters import check_clusters
from dr_engine.analyses.emulate.description import describe
from dr_engine.analyses.emulate.figures import diagnostic_figures
from dr_engine.analyses.emulate.following import balance, overlap, stranded_periods, warn_of_lost_weight
from dr_engine.analyses.emulate.formulas import read_formulas
from dr_engine.analyses.emulate.models import WEIGHTING, Models, specify_models
from dr_engine.analyses.emulate.options import EmulateOptions
from dr_engine.analyses.emulate.reporting import curves_by_method, exported_weights, first_followers, report_risks
from dr_engine.analyses.emulate.risks import Risks, estimate_risks, replicate_risks
from dr_engine.analyses.emulate.trials import subjects_grid
from dr_engine.conventions.journal import Journal
from dr_engine.discrete_time.curve_checks import warn_of_follow_up, warn_of_lapses, yardstick
from dr_engine.discrete_time.description import events_of, risk_figures
from dr_engine.discrete_time.formulas import read_columns, warn_of_idle_models
from dr_engine.discrete_time.heavy_weights import dominated_periods, warn_of_heavy_weights
from dr_engine.discrete_time.periods import grid_of
from dr_engine.discrete_time.reporting import RiskCurves
from dr_engine.discrete_time.sequential import SEQUENTIAL
from dr_engine.discrete_time.weight_checks import (
    unweightable_periods,
    warn_of_positivity,
    warn_of_time_effect,
    warn_of_unweightable,
    weights_by_period,
)
from dr_engine.inference.failures import with_working_methods
from dr_engine.inference.influence import Targets, targets_of
from dr_engine.models.pooled.coefficients import coefficient_table
from dr_engine.models.pooled.fitting import time_effect
from dr_engine.results.findings import Findings, Rows
from dr_engine.results.reporter import Reporter
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.cohort.needs import Needs, Shape
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.expressions import TRIAL
from dr_engine.sql.sources.opening import Sources


def read(executor: Executor, sources: Sources, options: EmulateOptions) -> Cohort:
    grid, name = grid_of(options)[0], options.treatment or ""
    time_effect(options.time_effect, options.knots, grid)  # a mistake in these should not wait for the data
    subjects_grid(grid, options.trials or 1)
    needs = Needs("emulate", Shape.HISTORY, labels=[name], referenced=options.untreated and name)
    derived = [TRIAL.name] if options.trials else []
    return read_columns(executor, sources, options, needs, read_formulas(options, sources.has_column).all, derived)


def emulate(executor: Executor, sources: Sources, cohort: Cohort, options: EmulateOptions) -> Findings:
    """Cut follow-up into periods, and clone each eligible subject into every strategy until it deviates. Model the
    treatment, censoring and the hazards under each, and weight the clones. Then resample, check and report.
    """
    journal, (grid, at) = executor.journal, grid_of(options)
    at = at if options.at else np.arange(1, grid.periods + 1)
    targets = targets_of(grid.periods, at, clustered=bool(options.cluster))
    effect = time_effect(options.time_effect, options.knots, grid)
    formulas = read_formulas(options, sources.has_column)
    trial, designer = set_up_trial(executor, cohort, options, formulas, grid, at)
    grid = trial.periods.grid
    followers = adherence(trial.cohort, trial.periods)
    check_followers(journal, followers, grid.length, at.max(), trial.periods.unit_name)
    one_cluster = check_clusters(executor, trial, options.cluster, at.max()) if options.cluster else False
    models = specify_models(executor, designer, trial.cohort, trial.periods, formulas, effect, options.method)
    _warn_of_idle_options(journal, options, models)

    risks = with_working_methods(
        journal, options.method, partial(estimate_risks, executor, trial, models, targets, options)
    )
    replicates = replicate_risks(executor, trial, risks, options) if options.bootstrap else {}
    unweightable = unweightable_periods(grid, risks.weights, risks.shortfalls)
    dominated = np.array([dominated_periods(counts) for counts in risks.weights.risk_sets])
    withheld = unweightable | trial.beyond | one_cluster | dominated
    if risks.following:
        withheld |= stranded_periods(risks.following)
    curves = curves_by_method(risks, targets, replicates, withheld)

    findings, groups = describe(options, trial, risks.recipe), trial.cohort.groups
    reporter = Reporter(findings.rows, options.level, groups, trial.reference)
    report_risks(reporter, options, trial, risks, curves, at)
    if not options.at:  # people see the end of the whole curve
        findings.shown = Rows()
        report_risks(
            Reporter(findings.shown, options.level, groups, trial.reference),
            replace(options, bands=False),
            trial,
            risks,
            curves,
            at[-1:],
        )
    if trial.by_trial is not None:
        findings.diagnostics["trials"] = trial.by_trial
    findings.diagnostics["adherence"] = followers
    if risks.following:
        findings.weights = partial(exported_weights, trial, risks.weights.rows)
        warn_of_unweightable(
            journal, trial.cohort, grid, unweightable & ~trial.beyond, at, analytic=not options.bootstrap
        )
        findings.diagnostics |= _check_weights(journal, options, trial, risks, targets)
    _check_curves(journal, trial, risks, curves, at)
    if risks.recipe.models.all:
        coefficients = coefficient_table(journal, trial.cohort, risks.fitted, effect, trial.periods.trials)
        findings.diagnostics["coefficients"] = coefficients
    findings.members = partial(first_followers, trial, risks.weights.rows if risks.following else None)
    if options.describe:
        of = " of the first trial" if trial.periods.trials > 1 else ""
        journal.note(f"Table 1 has those who follow each strategy in the first period{of}, with its treatment weights.")
    findings.events = events_of(groups, grid, risks.weights.risk_sets, trial.periods.trials)
    findings.figures = risk_figures(options, groups, trial.periods, curves)
    findings.figures |= diagnostic_figures(
        findings.diagnostics, groups, risks.following, grid.length, options.time_label
    )
    reporter.warn(journal, findings.diagnostics)
    return findings


def _check_weights(
    journal: Journal, options: EmulateOptions, trial: Trial, risks: Risks, targets: Targets
) -> dict[str, pd.DataFrame]:
    cohort, grid, weights, last = trial.cohort, trial.periods.grid, risks.weights, targets.at.max()
    methods = sorted(WEIGHTING.intersection(risks.recipe.methods))
    warn_of_heavy_weights(journal, cohort, grid, weights, methods, risks.moments[methods[-1]], targets)
    warn_of_positivity(journal, cohort, grid, weights, last)
    warn_of_time_effect(journal, cohort, risks.shortfalls, last)
    step_would_help = trial.periods.trials == 1 and risks.recipe.models.effect.kind != "step"
    remedy = "--time-effect step" if step_would_help else "a --period as long as the time between them"
    warn_of_lost_weight(journal, cohort, risks.following, last, remedy)
    return {
        "weights": weights_by_period(journal, cohort, weights, truncating=options.truncate_weights is not None),
        "overlap": overlap(journal, cohort, trial.periods, risks.following, last),
        "balance": balance(journal, cohort, risks.recipe.models.balanced, risks.following, last),
    }


def _check_curves(
    journal: Journal, trial: Trial, risks: Risks, curves: Mapping[str, RiskCurves], at: np.ndarray
) -> None:
    warn_of_follow_up(journal, trial.cohort, trial.periods, risks.weights.risk_sets, curves, at)
    for method in (method for method in curves if method in SEQUENTIAL):
        risk = curves[method].risk
        binomial = [
            np.abs(own * (1 - own)) / counts.people.at_risk[0, 0]
            for own, counts in zip(risk.value, risks.weights.risk_sets, strict=True)
        ]
        error = yardstick(np.fmax(risk.spread, binomial), trial.cohort.people)
        warn_of_lapses(journal, trial.cohort, trial.periods.grid, method, risk.value, error, at)


def _warn_of_idle_options(journal: Journal, options: EmulateOptions, models: Models) -> None:
    warn_of_idle_models(journal, options, models)
    if options.treatment_model and not models.treatment:
        journal.warn("--treatment-model is not used: no chosen method needs it, or no strategy binds the treatment.")
    if options.bands and "ice" in options.method:
        journal.note("ice has no band, since bands come from influence values.")
    if models.all and not any(len(model.columns) > len(model.expendable) for model in models.all):
        journal.warn("No model has a covariate, so nothing is adjusted for confounding. Name some with --covariates.")
