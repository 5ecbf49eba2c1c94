"""`estimate`: running it, and putting the run in words."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from dr_engine.analyses.estimate.covariate_models import Formulas, covariate_models, read_formulas
from dr_engine.analyses.estimate.forward_simulation import Covariates
from dr_engine.analyses.estimate.options import EstimateOptions
from dr_engine.conventions.errors import plural
from dr_engine.discrete_time.measures.measure_rows import report_measures
from dr_engine.discrete_time.methods import AIPCW, DR, GFORMULA, ICE, IPCW, KM, TMLE, SumsOf, summing
from dr_engine.discrete_time.methods_text import (
    cap_sentence,
    intervals_fact,
    model_fact,
    model_sentence,
    period_fact,
    period_sentence,
    uncensored_sentences,
)
from dr_engine.discrete_time.pooled_formulas import read_columns
from dr_engine.discrete_time.pooled_model_form import adapted
from dr_engine.discrete_time.pooled_models import specify_models
from dr_engine.discrete_time.result_rows import report
from dr_engine.discrete_time.risk_curves import Estimates, estimate_curves
from dr_engine.discrete_time.timing import timing_of, with_late_leavers
from dr_engine.discrete_time.trial import Trial, grid_of, with_censoring_first
from dr_engine.model_form.adapted import Adapted
from dr_engine.models.pooled.model import Model
from dr_engine.results.findings import Comparison, Findings, add_weights, compared_as_they_are, with_sizes
from dr_engine.results.reporter import reference_position
from dr_engine.sql.cohort.cohort import Cohort, Needs, Shape
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.design import Designer
from dr_engine.sql.person_periods import expand
from dr_engine.sql.sources.opening import Sources
from dr_engine.sql.units import subjects_as_units

# A run of `estimate` in words.

_ANALYTIC = (
    f" for {KM}; influence function with the models held fixed for {IPCW}, {AIPCW} and {TMLE}, which needs the "
    f"censoring model to be right; {GFORMULA}, {DR} and {ICE} need --bootstrap"
)


def describe(options: EstimateOptions, estimates: Estimates) -> Findings:
    """The question, the facts of the heading, and the methods paragraph."""
    trial, plan, models = estimates.trial, estimates.risks.plan, estimates.models
    cohort, grid = trial.cohort, models.grid
    stated = estimates.stated([model for model in models.all if model not in models.late])
    by_group = f" in each group of {options.group}" if options.group else ""
    question = "What would the risk of {outcome} be by {times}"
    question += " in each group of {column}" * bool(options.group) + ", had nobody been censored?"
    comparison = Comparison(options.group or "", cohort.groups, cohort.group_codes, trial.reference)
    flow = [*cohort.flow, ("Person-periods", trial.units.count)]
    findings = Findings(question, flow, cohort.exit_types, estimates.headline.name, comparison)
    facts = findings.facts
    if options.group:
        facts.append(("Groups", with_sizes(cohort.groups, cohort.people)))
    facts += [period_fact(grid, options), *trial.timing.facts, *map(model_fact, stated)]
    if models.simulation:
        facts.append(("Simulation", f"{plural(plan.draws, 'draw')} per subject (seed {options.seed})"))
    if AIPCW in plan.methods and len(plan.methods) > 1:
        facts.append(("Headline", f"{AIPCW}, which is right if the censoring model or the other models are"))
    facts.append(intervals_fact(options, ("Greenwood" if cohort.independent else "the jackknife") + _ANALYTIC))

    findings.methods = [
        period_sentence(grid, options),
        *trial.timing.sentences,
        f"Risk was estimated{by_group} by {'; '.join(method.in_words for method in plan.methods)}.",
        *map(model_sentence, stated),
        *uncensored_sentences(estimates),
    ]
    add_weights(findings, options.weights, options.weight_type)
    if options.group:
        findings.methods.append("The groups were compared as they were, without adjustment for confounding.")
    if models.roles.competing:
        findings.methods.append("Competing events ended follow-up and were not treated as censoring.")
    if models.simulation:
        findings.methods.append(f"Time-varying covariates were simulated forward {plan.draws:,} times per subject.")
    if options.truncate_weights and models.censoring:
        findings.methods.append(cap_sentence(plan.caps))
    if len(cohort.groups) > 1:
        findings.caveat = compared_as_they_are(options.group or "")
    findings.citations = [method.citation for method in plan.methods]
    return findings


# `estimate`, from options to findings.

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
