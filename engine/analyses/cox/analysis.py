"""`cox`, from options to findings."""

from dataclasses import replace
from typing import Any

import numpy as np

from dr_engine.analyses.cox import cox_findings
from dr_engine.analyses.cox.coefficient_curves import drawn_splines, report_splines, schoenfeld_figures
from dr_engine.analyses.cox.cox_evidence import CoxEvidence, clusters_by_column, modifiers_of
from dr_engine.analyses.cox.cox_findings import (
    report_baselines,
    report_coefficients,
    report_likelihood,
    report_truncation,
)
from dr_engine.analyses.cox.estimation import Regression, fit_regression, refitted, solve_each
from dr_engine.analyses.cox.events_by_term import add_those_behind, count_follow_up
from dr_engine.analyses.cox.hypothesis_tests import WaldTests
from dr_engine.analyses.cox.layout import Layout, lay_out
from dr_engine.analyses.cox.options import CoxOptions
from dr_engine.analyses.cox.prediction import Prediction, prepare, report_predictions
from dr_engine.analyses.cox.profiles import read_profiles, with_design
from dr_engine.conventions.errors import DataError, EstimationError, OptionError
from dr_engine.conventions.times import later
from dr_engine.inference.bootstrap import Footprint, bootstrap
from dr_engine.inference.intervals import Estimate
from dr_engine.results.findings import Findings, Rows
from dr_engine.results.reporter import Reporter
from dr_engine.sql.cohort.case_weights import zero_weights
from dr_engine.sql.cohort.cohort import Clusters, Cohort, Needs, Shape
from dr_engine.sql.cohort.faults import Fault, present, refuse_faults
from dr_engine.sql.cohort.reading import read_cohort
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.terms import Formula, parse_formula
from dr_engine.sql.resampling import ESTIMATE, Resample
from dr_engine.sql.sources.opening import Sources


def cox(executor: Executor, sources: Sources, cohort: Cohort, options: CoxOptions) -> Findings:
    """Lay out the rows, maximise the partial likelihood, and find the variance; under right truncation, do so for each
    a0. Then resample, test the model, and add the baseline and any predictions.
    """
    journal, formula = executor.journal, _formula(options)
    if not any(cohort.exit_types[code].count for code in cohort.exit_types_with("event")):
        raise EstimationError("There are no events, so a Cox model cannot be fitted. Check --cause.")
    robust = _needs_robust(executor, cohort, options)
    if options.cluster and not options.fine_gray:
        unclustered = (
            "Kendall's tau counts"
            if options.truncation
            else "The likelihood-ratio and proportional-hazards tests count"
        )
        journal.note(f"{unclustered} a cluster's subjects as independent.")

    given = options.predict
    values = None if given is None else read_profiles(journal, given, formula, cohort, options)
    layout = lay_out(executor, cohort, formula, options)
    add_follow_up = count_follow_up(executor, cohort, layout.designer, formula.terms[0])
    profiles = None if values is None else with_design(journal, values, layout)
    regression = fit_regression(layout.sample(executor, ESTIMATE), layout.model, truncated=bool(options.truncation))
    clusters: list[Clusters] = []
    if options.cluster:
        lone, clusters = clusters_by_column(executor, layout)
        regression = replace(regression, lone=lone)
    solutions = solve_each(journal, regression, options.a0, robust=robust, clusters=layout.clusters)
    prediction = prepare(cohort, layout, regression, profiles, options) if profiles else None
    replicates, predicted = [None for _ in solutions], None
    if options.bootstrap:
        replicates, predicted = _replicates(executor, cohort, layout, regression, prediction, options)

    findings = cox_findings.describe(options, cohort, layout.model, solutions[0].method, robust)
    findings.knots = {each.label: layout.designer.knots(each) for each in formula.factors if each.knots is not None}
    reporter = Reporter(findings.rows, options.level)
    estimates = [report_coefficients(reporter, regression, *pair) for pair in zip(solutions, replicates, strict=True)]
    wald = WaldTests.of(journal, regression, solutions[0], replicates[0], layout.clusters)
    wald.report_all(findings)
    tests, truncation = {}, None
    if regression.windows:
        truncation = report_truncation(executor, findings, layout, regression.windows)
    else:
        sampled = bool(options.weights) and robust and options.weight_type != "frequency"
        tests = report_likelihood(journal, findings, regression, sampled=sampled)
    if options.baseline:  # people are shown it on a short grid
        findings.shown = Rows()
        findings.shown.extend(findings.rows)
    strata = cox_findings.stratum_names(cohort, layout.model)
    report_baselines(executor, findings, layout, solutions, strata, options)
    splines = {} if options.a0 else drawn_splines(layout, regression)
    findings.figures = cox_findings.figures(options, layout.model, estimates, [factor.label for factor in splines])
    # These come last, so that the other rows keep their places.
    wald.report_terms(findings)
    report_splines(findings, reporter, layout, splines, solutions[0], replicates[0])
    if prediction:
        report_predictions(
            journal, findings, reporter, prediction, predicted, robust=robust, time_label=options.time_label
        )
    if tests and not options.changing:
        findings.figures |= schoenfeld_figures(regression, layout.times, tests, options.level, options.time_label)
    add_follow_up(findings)
    if options.min_cell:
        add_those_behind(findings, regression.fitter.sample, layout, strata, profiles)
        # A warning would tell of a test that is withheld.
        tests = {t: test if findings.behind[t] >= options.min_cell else Estimate(np.nan) for t, test in tests.items()}
    modifiers = modifiers_of(layout)
    findings.conditions = {
        name: " " + " and ".join(each.at_zero for each in interacting) for name, interacting in modifiers.items()
    }
    competing = prediction.regressions[1:] if prediction else []
    evidence = CoxEvidence(options, regression, competing, tests, truncation, modifiers, cohort.recurrent, robust)
    findings.evidence = {"cox": evidence} | ({"clusters": clusters} if clusters else {})
    return findings


def _replicates(
    executor: Executor,
    cohort: Cohort,
    layout: Layout,
    regression: Regression,
    prediction: Prediction | None,
    options: CoxOptions,
) -> tuple[Any, np.ndarray | None]:
    """The coefficients for each a0 from 0, and any predictions."""

    def refit(resample: Resample) -> tuple[list[np.ndarray], np.ndarray | None]:
        sample = layout.sample(executor, resample)
        point, by_a0 = refitted(regression, sample, options.a0)
        return by_a0, prediction.replicates(sample, point, by_a0[0]) if prediction else None

    footprint = Footprint(rows=cohort.size, numbers=max(len(layout.model.design) ** 2, 2 * len(layout.times)))
    return bootstrap(executor, layout.rows, cohort.bootstrap_strata, options, footprint, refit, cohort.cluster_strata)


def _formula(options: CoxOptions) -> Formula:
    formula = parse_formula(options.model or "", strata=True)
    if not formula.terms:
        raise OptionError("--model needs at least one covariate. For curves alone, use `curve`.")
    if options.a0 and formula.strata:
        raise OptionError("--a0 cannot be combined with strata(): a0 describes one baseline.")
    if options.bootstrap and options.weight_type == "frequency":
        raise OptionError("--bootstrap needs one row per subject instead of frequency weights.")
    return formula


def columns(sources: Sources, options: CoxOptions) -> list[str]:
    return _formula(options).columns


def read(executor: Executor, sources: Sources, options: CoxOptions) -> Cohort:
    formula = _formula(options)
    needs = Needs(
        "cox",
        Shape.RECURRENT,
        formula.columns,
        formula.categorical_columns,
        weights=options.weights,
        weight_type=options.weight_type,
        window=options.truncation,
        cluster=options.cluster,
        references=formula.referenced_columns,
        modelled=formula.columns,
    )
    cohort = read_cohort(executor, sources, options, needs)
    _check(executor, cohort, options)
    if options.weight_type == "frequency":  # which a spline's knots follow
        return replace(cohort, spells=cohort.spells.mutate(frequency=cohort.spells.weight))
    return cohort


def _check(executor: Executor, cohort: Cohort, options: CoxOptions) -> None:
    spells, faults = cohort.spells, []
    if options.weights:
        faults.append(zero_weights(spells, options.weights))
    if options.truncation:
        faults += [
            Fault(
                later(spells.exit, spells.window),
                f"Column {','.join(options.exit_columns)!r} is past its window {options.truncation!r}",
                "Such an event could not have been sampled. Check both columns.",
            ),
            Fault(
                ~cohort.ended(spells, "event"),
                f"{options.status_name} has rows that are censored, or end in another event",
                "Under right truncation every subject is sampled by its event. Remove them, or drop --truncation.",
            ),
        ]
    refuse_faults(executor, "Check the rows", spells, faults)
    if options.fine_gray and (cohort.delayed or cohort.interrupted or cohort.history is not None):
        raise DataError(
            "--fine-gray needs one unbroken spell from time 0 for each subject, with covariates that do not change. "
            "Leave it out for the cause-specific model, which has no such limit."
        )
    if options.fine_gray and not cohort.exit_types_with("competing"):
        executor.journal.note("No event competes, so --fine-gray gives the Cox model with its robust variance.")
    if options.predict is not None and cohort.delayed:
        executor.journal.note("Predictions are for those still free of events at the earliest entry of their stratum.")
    if options.predict is not None and cohort.recurrent:
        raise DataError("--predict gives the risk of a first event, but events recur here. End follow-up at the first.")


def _needs_robust(executor: Executor, cohort: Cohort, options: CoxOptions) -> bool:
    if (
        options.robust
        or options.truncation
        or options.cluster
        or options.fine_gray
        or options.weight_type == "sampling"
    ):
        return True
    if not options.weights or options.weight_type:
        return False
    fractions = Fault(cohort.spells.weight != cohort.spells.weight.floor(), "A weight is not a whole number")
    if present(executor, "Look for fractional weights", cohort.spells, [fractions]):
        executor.journal.note("The weights are not whole numbers, so the variance is robust, as in R.")
        return True
    executor.journal.note(
        "The weights are whole numbers, so the variance counts them as repeats. If they are sampling weights, "
        "give --weight-type sampling."
    )
    return False
