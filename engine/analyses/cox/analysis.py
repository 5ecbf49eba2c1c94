"""`cox`, from options to findings."""

import shlex
from collections.abc import Sequence

import numpy as np

from dr_engine.analyses.cox import description
from dr_engine.analyses.cox.baseline import report_baselines
from dr_engine.analyses.cox.estimation import fit_regression, replicate_coefficients, solve_each
from dr_engine.analyses.cox.layout import lay_out
from dr_engine.analyses.cox.options import CoxOptions
from dr_engine.analyses.cox.reporting import report_coefficients, report_likelihood, report_truncation, report_wald
from dr_engine.conventions.errors import EstimationError, OptionError
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.times import later
from dr_engine.results.findings import Findings, Rows
from dr_engine.results.reporter import Reporter
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.cohort.faults import Fault, present, refuse_faults
from dr_engine.sql.cohort.needs import Needs, Shape
from dr_engine.sql.cohort.reading import read_cohort
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.terms import Formula, parse_formula
from dr_engine.sql.resampling import ESTIMATE
from dr_engine.sql.sources.opening import Sources


def cox(executor: Executor, sources: Sources, options: CoxOptions) -> Findings:
    """Lay out the rows, maximise the partial likelihood, and find the variance; under right truncation, do so for each
    a0. Then resample, test the model, and add the baseline.
    """
    journal, formula = executor.journal, _formula(options)
    needs = Needs(
        "cox",
        Shape.RECURRENT,
        formula.columns,
        formula.categorical_columns,
        weights=options.weights,
        weight_type=options.weight_type,
        window=options.truncation,
    )
    cohort = read_cohort(executor, sources, options, needs)
    _check(executor, cohort, options)
    robust = _needs_robust(executor, cohort, options)
    _warn_of_recurrence(journal, cohort, allowed_for=robust or bool(options.bootstrap))

    layout = lay_out(executor, cohort, formula, options)
    regression = fit_regression(
        journal, layout.sample(executor, ESTIMATE), layout.model, truncated=bool(options.truncation)
    )
    solutions = solve_each(journal, regression, options.a0, robust=robust)
    replicates: Sequence[np.ndarray | None] = [None for _ in solutions]
    if options.bootstrap:
        replicates = replicate_coefficients(executor, cohort, layout, regression, options)

    findings = description.describe(options, cohort, layout.model, robust)
    reporter = Reporter(findings.rows, options.level)
    estimates = [report_coefficients(reporter, regression, *pair) for pair in zip(solutions, replicates, strict=True)]
    report_wald(findings.rows, regression, solutions[0], replicates[0])
    if regression.windows:
        report_truncation(executor, findings, layout, regression.windows, with_a0=bool(options.a0))
    else:
        sampled = bool(options.weights) and robust and options.weight_type != "frequency"
        report_likelihood(journal, findings, regression, sampled=sampled)
    if options.baseline:  # people are shown it on a short grid
        findings.shown = Rows()
        findings.shown.extend(findings.rows)
    report_baselines(executor, findings, layout, solutions, description.stratum_names(cohort, layout.model), options)
    findings.figures = description.figures(options, layout.model.terms, estimates)
    reporter.warn(journal, findings.diagnostics)
    return findings


def _formula(options: CoxOptions) -> Formula:
    formula = parse_formula(options.model or "", strata=True)
    if not formula.terms:
        raise OptionError("--model needs at least one covariate. For curves alone, use `curve`.")
    if options.a0 and formula.strata:
        raise OptionError("--a0 cannot be combined with strata(): a0 describes one baseline.")
    if options.bootstrap and options.weight_type == "frequency":
        raise OptionError("--bootstrap needs one row per subject instead of frequency weights.")
    return formula


def _check(executor: Executor, cohort: Cohort, options: CoxOptions) -> None:
    spells, faults = cohort.spells, []
    if options.weights:
        remedy = f"Leave them out with --where {shlex.quote(f'`{options.weights}` > 0')}."
        faults.append(Fault(spells.weight == 0, f"Column {options.weights!r} has weights of zero", remedy))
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
    if not any(cohort.endings[code].count for code in cohort.endings_with("event")):
        raise EstimationError("There are no events, so a Cox model cannot be fitted. Check --cause.")


def _needs_robust(executor: Executor, cohort: Cohort, options: CoxOptions) -> bool:
    if options.robust or options.truncation or options.weight_type == "sampling":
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


def _warn_of_recurrence(journal: Journal, cohort: Cohort, *, allowed_for: bool) -> None:
    if cohort.recurrent and allowed_for:
        journal.note("The likelihood-ratio and proportional-hazards tests count recurrent events as independent.")
    elif cohort.recurrent:
        journal.warn(
            "A subject's recurrent events are counted as independent, which usually makes the intervals too narrow. "
            "Add --robust."
        )
