"""`ate`, from options to findings, with any trimming of the cohort."""

from dataclasses import replace
from functools import partial

import numpy as np

from dr_engine.analyses.ate import ate_findings, overlap_and_balance, support
from dr_engine.analyses.ate.ate_evidence import AteEvidence, late_exits
from dr_engine.analyses.ate.ate_findings import coefficient_table, report_risks, uncertainty_of
from dr_engine.analyses.ate.ate_measures import report_measures
from dr_engine.analyses.ate.ate_model_form import Form
from dr_engine.analyses.ate.nuisance_fitting import Fitted, fit_models, fitted_propensities
from dr_engine.analyses.ate.nuisance_models import (
    MODELLING,
    WEIGHTING,
    Formulas,
    Models,
    read_formulas,
    specify_models,
    treatment_of,
    uses,
)
from dr_engine.analyses.ate.options import AteOptions
from dr_engine.analyses.ate.overlap_and_balance import add_those_behind
from dr_engine.analyses.ate.risk_estimators import AIPTW, IPTW, METHODS
from dr_engine.analyses.ate.standardised_risks import Risks, estimate_risks, replicates_of
from dr_engine.analyses.ate.weights_table import members, weights_table
from dr_engine.conventions import schedule
from dr_engine.inference.failures import MethodFailure, with_working_methods
from dr_engine.model_form.form_check import add_form
from dr_engine.results.findings import Findings
from dr_engine.results.population_words import population_of, too_much_trimmed
from dr_engine.results.reporter import Reporter, reference_position
from dr_engine.sql.cohort.case_weights import with_case_weights
from dr_engine.sql.cohort.clusters import count_clusters, require_clusters
from dr_engine.sql.cohort.cohort import Cohort, Needs, Shape
from dr_engine.sql.cohort.reading import read_cohort, stored
from dr_engine.sql.cohort.subgroup_cohorts import subgroup_of
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.design import Designer
from dr_engine.sql.formulas.dialects import SQL
from dr_engine.sql.formulas.terms import Formula
from dr_engine.sql.sources.opening import Sources

# --trim: leaving out those who were all but certain of their treatment, before the models are fitted again.


def trimmed(executor: Executor, cohort: Cohort, formulas: Formulas, options: AteOptions, limit: float) -> Cohort:
    with executor.journal.quiet():
        designer = Designer(executor, cohort)
        treatment = treatment_of(designer, cohort, options.treatment or "", formulas)
        designer.check_domains(formulas.all, cohort.spells)
        models = specify_models(
            executor, designer, cohort, treatment, formulas, [METHODS[IPTW]], efron=False, horizon=None
        )
        rows = fitted_propensities(executor, cohort, models)
    rows = rows.filter(rows.least_chance >= SQL.constant(limit))
    left = executor.fetch("Levels that are left after trimming", rows.select("group").distinct()).group
    if gone := [name for g, name in enumerate(treatment.names) if g not in set(left)]:
        raise too_much_trimmed(limit, f"nobody with treatment {gone[0]}")
    spells = cohort.spells.semi_join(rows.select("subject"), "subject").mutate(subgroup=0)
    kept = subgroup_of(executor, replace(cohort, spells=spells), 0, options.weights, options.cluster)
    before, after = sum(cohort.people), sum(kept.people)
    return replace(kept, flow=[*cohort.flow, ("Left out by --trim", before - after), ("Left after trimming", after)])


# `ate`, from options to findings.


def ate(executor: Executor, sources: Sources, cohort: Cohort, options: AteOptions) -> Findings:
    """Fit a Cox model to each cause and to censoring, and the propensity. Average each method's terms with the
    treatment set to each level. Take the covariance from the influence values or the bootstrap, and report.
    """
    journal, formulas = executor.journal, read_formulas(options, sources.has_column)
    cohort = trimmed(executor, cohort, formulas, options, options.trim) if options.trim else cohort
    designer = Designer(executor, cohort)
    treatment = treatment_of(designer, cohort, options.treatment or "", formulas)
    designer.check_domains(formulas.all, cohort.spells)
    reference = reference_position(options.reference, treatment.names, treatment.codes)
    population = population_of(options, treatment.names, treatment.codes, range(len(treatment.names)))
    clusters = []
    if options.cluster:  # if hospitals choose the treatment, a level can rest on few of them
        places = {
            level: f" with treatment {name}" for level, name in zip(treatment.levels, treatment.names, strict=True)
        }
        clusters = count_clusters(executor, cohort.spells, treatment.key, places)
        require_clusters(options.cluster, clusters)

    def fit_and_estimate(methods: tuple[str, ...]) -> tuple[Models, Fitted, Risks]:
        efron, horizon = options.ties == "efron", options.horizon
        models = specify_models(
            executor,
            designer,
            cohort,
            treatment,
            formulas,
            methods,
            efron=efron,
            horizon=horizon,
            population=population,
        )
        fitted = fit_models(executor, designer, cohort, treatment, models, options.at, options.truncate_weights)
        journal.begin(schedule.ESTIMATE)
        risks = estimate_risks(cohort, models, fitted, options.at)
        if methods != options.method and np.isnan(risks.values).all():
            raise MethodFailure("No other method reaches that far either.", methods)
        return models, fitted, risks

    models, fitted, risks = with_working_methods(journal, options.method, fit_and_estimate, _safeguards)
    form = None
    if not options.no_check and METHODS[AIPTW] in models.methods:
        form = Form(executor, sources, cohort, designer, treatment).checked(options, models, fitted, risks)
    replicates = replicates_of(executor, cohort, models, fitted, options, reference)
    weighting, balance = bool(WEIGHTING & set(models.methods)), None
    dominated = _dominated(risks, weighting)
    uncertainty = uncertainty_of(cohort, fitted, [risks], replicates.risks, dominated, "event")

    findings = ate_findings.describe(options, cohort, treatment, reference, models, fitted, risks.checks.sizes)
    reporter = Reporter(findings.rows, options.level, treatment.names, reference)
    report_risks(reporter, options, uncertainty)

    if weighting:
        terms = [column.name for column in models.propensity.columns]
        findings.diagnostics["overlap"] = overlap_and_balance.overlap(
            risks.checks, treatment.names, truncating=bool(options.truncate_weights)
        )
        findings.diagnostics["balance"] = balance = overlap_and_balance.balance(
            risks.checks, terms, treatment.names, reference
        )
        findings.weights = partial(weights_table, treatment, fitted, risks, options.at)
    findings.diagnostics["coefficients"] = coefficient_table(treatment.names, models, fitted)
    if not cohort.independent:
        journal.note("The models' coefficients have no standard errors under clusters or sampling weights.")
        findings.diagnostics["coefficients"]["std_error"] = np.nan
    findings.members = partial(members, cohort, treatment, models, fitted)
    if options.min_cell:
        findings.events = support.events_by_level(executor, cohort, models, treatment, fitted.exits)
        add_those_behind(findings.diagnostics, models, fitted, reference)
    findings.figures = ate_findings.figures(options, treatment.names, models, risks, findings)
    evidence = AteEvidence(
        options,
        treatment,
        reference,
        findings.headline,
        models,
        fitted,
        risks,
        uncertainty.covariance,
        balance,
        list(late_exits(models, fitted, risks.influence)),
        with_treatment=uses(designer, formulas.event, treatment.key),
        stratified=uses(designer, Formula((formulas.event.strata,)), treatment.key),
    )
    report_measures(executor, findings, reporter, cohort, evidence, replicates, dominated)
    findings.evidence = {"ate": evidence} | ({"clusters": clusters} if clusters else {})
    add_form(findings, options, form, np.s_[:, risks.answered], evidence.answer_errors, reference)
    return findings


def _safeguards(method: str) -> int:
    return (method in MODELLING) + (method in WEIGHTING)


def columns(sources: Sources, options: AteOptions) -> list[str]:
    formulas = read_formulas(options, sources.has_column)
    return [options.treatment or "", *(name for formula in formulas.all for name in formula.columns)]


def read(executor: Executor, sources: Sources, options: AteOptions) -> Cohort:
    """The treatment is a factor, whatever it looks like."""
    assert options.treatment
    formulas = read_formulas(options, sources.has_column)
    labels = [options.treatment, *(name for formula in formulas.all for name in formula.categorical_columns)]
    needs = Needs(
        "ate", Shape.BASELINE, columns(sources, options), labels, referenced=options.reference and options.treatment
    )
    references = [name for formula in formulas.all for name in formula.referenced_columns]
    needs = replace(
        needs,
        compared=options.treatment,
        modelled=needs.covariates,
        weights=options.weights,
        weight_type=options.weight_type,
        cluster=options.cluster,
    )
    cohort = read_cohort(executor, sources, options, replace(needs, references=references))
    cohort = stored(executor, cohort) if options.adapts or options.trim else cohort
    cohort = with_case_weights(executor, cohort, options.weights, options.weight_type)
    key = cohort.variables[options.treatment].key
    variables = {name: replace(v, is_factor=True) if v.key == key else v for name, v in cohort.variables.items()}
    return replace(cohort, variables=variables)


def _dominated(risks: Risks, weighting: bool) -> np.ndarray:
    """(levels, horizons). The weights are known at the answer's horizon, and at the last that has any."""
    known = np.isfinite(risks.values[IPTW:]).any((0, 1))
    horizon = np.arange(len(known))
    is_dominated = np.outer(
        overlap_and_balance.dominated(risks.checks), horizon == np.flatnonzero(known).max(initial=-1)
    )
    return (
        is_dominated | np.outer(overlap_and_balance.dominated(risks.answer_checks), horizon >= risks.answered)
    ) & weighting
