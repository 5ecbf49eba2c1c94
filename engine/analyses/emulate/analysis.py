"""`emulate`, from options to findings."""

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce

from ibis import Table

from dr_engine.analyses.emulate.cloning import set_up_trial
from dr_engine.analyses.emulate.eligibility import dated_columns
from dr_engine.analyses.emulate.emulate_findings import describe, diagnostic_figures
from dr_engine.analyses.emulate.options import EmulateOptions
from dr_engine.analyses.emulate.protocol import read_formulas
from dr_engine.analyses.emulate.sequential_trials import subjects_grid
from dr_engine.analyses.emulate.target_population import set_up_in_population
from dr_engine.conventions.errors import listing
from dr_engine.discrete_time.measures.measure_rows import report_measures
from dr_engine.discrete_time.methods import named
from dr_engine.discrete_time.pooled_formulas import read_columns
from dr_engine.discrete_time.pooled_model_form import adapted
from dr_engine.discrete_time.pooled_models import specify_models
from dr_engine.discrete_time.result_rows import last_rows, report
from dr_engine.discrete_time.risk_curves import estimate_curves
from dr_engine.discrete_time.trial import Trial, grid_of
from dr_engine.model_form.adapted import Adapted
from dr_engine.results.findings import Findings
from dr_engine.sql.cohort.cohort import Cohort, Needs, Shape
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.expressions import TRIAL, Column
from dr_engine.sql.formulas.terms import Factor, Formula
from dr_engine.sql.sources.opening import Sources
from dr_engine.sql.units import DEVIATED


def read(executor: Executor, sources: Sources, options: EmulateOptions) -> Cohort:
    name = options.treatment or ""
    subjects_grid(grid_of(options)[0], options.trials or 1)  # a mistake here should not wait for the data
    formulas = read_formulas(options, sources.has_column)
    needs = Needs(
        "emulate",
        Shape.HISTORY,
        labels=[name],
        group=options.group,
        compared=name,
        referenced=options.untreated and name,
        earlier=True,
        late_entry=bool(options.trials),
        dates=dated_columns(executor, sources, formulas),
    )
    derived = [TRIAL.name] if options.trials else []
    return read_columns(
        executor, sources, options, needs, formulas.all, derived, [formulas.conditions, formulas.eligibility]
    )


def emulate(executor: Executor, sources: Sources, cohort: Cohort, options: EmulateOptions) -> Findings:
    """Clone each eligible subject into every strategy until it deviates, and run the pipeline on the clones."""
    journal, formulas = executor.journal, read_formulas(options, sources.has_column)
    emulation = set_up_in_population(executor, cohort, options, formulas)
    trial, clones = emulation.trial, emulation.trial.units
    models = specify_models(executor, trial, options, formulas.pooled)
    if options.treatment_model and not (models.treatment or models.propensity or options.trim):
        journal.warn("--treatment-model is not used: no chosen method needs it, or no strategy binds the treatment.")
    if options.bands and (bandless := [method for method in named(options.method) if not method.influence]):
        journal.note(f"{listing(bandless)} has no band, since bands come from influence values.")
    estimates = estimate_curves(executor, trial, formulas.pooled, models, options, bands=options.bands)

    findings = describe(options, emulation, estimates)
    if emulation.entrants.by_trial is not None:
        findings.diagnostics["trials"] = emulation.entrants.by_trial
    findings.diagnostics["adherence"] = emulation.followers
    findings.evidence["emulation"] = emulation
    report(journal, findings, estimates)
    if len(left := emulation.eligibility.table) > 1:
        findings.diagnostics["eligibility"] = left if options.trials else left.drop(columns="person_trials")
    if not options.at:
        findings.shown = last_rows(estimates)
    report_measures(executor, findings, estimates)
    if findings.weights and options.trials:
        findings.weights = partial(_with_trial_after_id, findings.weights)
    rows = estimates.risks.weights.rows if estimates.weighting else clones.rows
    first_trial = int(emulation.entrants.analysed.trial.min())
    findings.members = lambda: _first_followers(rows(), first_trial)
    findings.entrants = lambda: trial.cohort.spells.semi_join(emulation.entrants.table.view(), "subject")
    if options.describe:
        of = f" of {'the first trial' if first_trial == 1 else f'trial {first_trial}'}" if clones.trials > 1 else ""
        journal.note(f"Table 1 has those who follow each strategy in the first period{of}, with its treatment weights.")
    findings.figures |= diagnostic_figures(
        findings.diagnostics, clones.groups, estimates.following, clones.grid.length, options.time_label
    )
    return findings


def adapt(executor: Executor, sources: Sources, cohort: Cohort, options: EmulateOptions) -> Adapted:
    def set_up() -> Trial:
        formulas = read_formulas(options, sources.has_column)
        # The lags of a later trial reach back before it, so they are stored now in case a model comes to need them.
        varying = [name for name, each in cohort.variables.items() if each.varying and options.trials]
        lags = Formula(tuple((Factor(name, Column(name, 1)),) for name in varying))
        pooled = replace(formulas.pooled, candidates=formulas.pooled.candidates + lags)
        return set_up_trial(executor, cohort, options, replace(formulas, pooled=pooled)).trial

    return adapted(executor, options, set_up, lambda given: read_formulas(given, sources.has_column).pooled)


def columns(sources: Sources, options: EmulateOptions) -> list[str]:
    formulas = read_formulas(options, sources.has_column)
    return [options.treatment or "", *(name for formula in formulas.all for name in formula.columns)]


def _with_trial_after_id(weights: Callable[[], Table]) -> Table:
    table = weights()
    return table.mutate(trial=table.trial.cast("int64")).relocate("trial", after="id")


def _first_followers(rows: Table, trial: int) -> Table:
    """`Findings.members`, from the clones' rows with their weights, if there are any."""
    rows = rows.filter(rows.period == 1, rows.trial == trial, rows.exit_type != DEVIATED)
    factors = [rows[name] for name in ("following", "sampling") if name in rows.columns]
    weight = {"weight": reduce(operator.mul, factors)} if factors else {}
    return rows.select("id", "group", *{"frequency"} & set(rows.columns), **weight)
