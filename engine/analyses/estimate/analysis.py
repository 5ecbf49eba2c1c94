"""`estimate`, from options to findings."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from dr_engine.analyses.estimate.covariates.models import covariate_models
from dr_engine.analyses.estimate.covariates.simulation import Covariates
from dr_engine.analyses.estimate.description import describe
from dr_engine.analyses.estimate.formulas import Formulas, read_formulas
from dr_engine.analyses.estimate.options import EstimateOptions
from dr_engine.discrete_time.estimates import estimate_curves
from dr_engine.discrete_time.form import adapted
from dr_engine.discrete_time.formulas import read_columns
from dr_engine.discrete_time.measures.reporting import report_measures
from dr_engine.discrete_time.methods import IPCW, KM, TMLE, SumsOf, summing
from dr_engine.discrete_time.models import specify_models
from dr_engine.discrete_time.periods import grid_of, with_censoring_first
from dr_engine.discrete_time.reporting import report
from dr_engine.discrete_time.timing import timing_of, with_late_leavers
from dr_engine.discrete_time.trial import Trial
from dr_engine.model_form.adapted import Adapted
from dr_engine.models.pooled.model import Model
from dr_engine.results.findings import Findings
from dr_engine.results.reporter import reference_position
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.cohort.needs import Needs, Shape
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.design import Designer
from dr_engine.sql.person_periods import expand
from dr_engine.sql.sources.opening import Sources
from dr_engine.sql.units import subjects_as_units

_MANY_COLUMNS, _SLOW_CELLS = 5, 30_000_000  # that are simulated, and their values: about ten seconds' work


def read(executor: Executor, sources: Sources, options: EstimateOptions) -> Cohort:
    formulas = read_formulas(options, sources.has_column)
    modelled = [each.column for each in formulas.covariates]
    referenced = options.reference and options.group
    needs = Needs("estimate", Shape.HISTORY, modelled, formulas.declared_factors, options.group, referenced=referenced)
    return read_columns(executor, sources, options, needs, formulas.all)


def estimate(executor: Executor, sources: Sources, cohort: Cohort, options: EstimateOptions) -> Findings:
    """Cut follow-up into periods, with each subject as one unit, and run the pipeline with simulated covariates."""
    journal, formulas = executor.journal, read_formulas(options, sources.has_column)
    trial = _trial(executor, cohort, options, formulas)
    cohort = trial.cohort

    def simulating(designer: Designer, hazards: Sequence[Model]) -> Covariates | None:
        columns = covariate_models(journal, designer, cohort, formulas, hazards)
        if len(columns) >= _MANY_COLUMNS and len(columns) * trial.units.extent.rows >= _SLOW_CELLS:
            journal.forewarn(
                f"Most of the work is modelling and simulating {len(columns)} time-varying columns. --method "
                f"{KM},{IPCW},{TMLE} needs neither, and {TMLE} is doubly robust too."
            )
        return Covariates(columns, hazards) if columns else None

    models = specify_models(executor, trial, options, formulas.pooled, simulating)
    if options.draws and not models.simulation:
        journal.note("--draws is not used: no chosen method has a time-varying term to simulate.")
    estimates = estimate_curves(executor, trial, formulas.pooled, models, options, draws=options.draws)

    findings = describe(options, estimates)
    # Programs may rely on the numbers at risk following the methods of the first release.
    report(journal, findings, estimates, after_numbers=summing(SumsOf.REGRESSIONS))
    report_measures(executor, findings, estimates)
    if findings.caveat and any(model.columns for model in estimates.models.all):
        journal.note(f"The covariates correct for censoring within each group, and for nothing else. {findings.caveat}")
    return findings


def adapt(executor: Executor, sources: Sources, cohort: Cohort, options: EstimateOptions) -> Adapted:
    set_up = partial(_trial, executor, cohort, options, read_formulas(options, sources.has_column))
    return adapted(executor, options, set_up, lambda given: read_formulas(given, sources.has_column).pooled)


def columns(sources: Sources, options: EstimateOptions) -> list[str]:
    formulas = read_formulas(options, sources.has_column)
    return [
        *(each.column for each in formulas.covariates),
        *(name for formula in formulas.all for name in formula.columns),
    ]


def _trial(executor: Executor, cohort: Cohort, options: EstimateOptions, formulas: Formulas) -> Trial:
    grid, at = grid_of(options)
    named = options.reference and cohort.spelled_out(options.reference)
    reference = reference_position(named, cohort.groups, cohort.group_codes)
    if options.censoring_first:
        grid = with_censoring_first(executor, cohort, grid, options.completed)
    units = subjects_as_units(cohort, expand(executor, cohort, grid))
    timing = timing_of(options, cohort, formulas.all, formulas.declared_factors)
    cohort, units, timing = with_late_leavers(executor, cohort, units, timing)
    return Trial(cohort, units, timing, reference, at, np.array(options.at or [options.horizon]))
