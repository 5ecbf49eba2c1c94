"""`cox`, from options to findings."""

import numpy as np
import pandas as pd

from dr_engine.cox_regression import description
from dr_engine.cox_regression.computation import Computation, Solved
from dr_engine.cox_regression.hypothesis_tests import (
    chi_square,
    proportional_hazards,
    quadratic_form,
    warn_of_changing_ratios,
)
from dr_engine.cox_regression.kendall import conditional_tau
from dr_engine.inference.contrasts import Reporter
from dr_engine.inference.intervals import Estimate, critical_value, percentile, tail_shares, upper_tail, wald
from dr_engine.inference.newton import report_fit
from dr_engine.options import CoxOptions
from dr_engine.results.figures import round_times
from dr_engine.results.findings import Findings, Rows
from dr_engine.sql.cohort.cohort import Cohort, Needs
from dr_engine.sql.cohort.faults import Fault, present, refuse_faults
from dr_engine.sql.cohort.reading import read_cohort
from dr_engine.sql.errors import EstimationError, OptionError, counted
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.terms import parse_formula
from dr_engine.sql.option_fields import label
from dr_engine.sql.risk_sets import time_pairs
from dr_engine.sql.sources.opening import Sources
from dr_engine.sql.times import later, reached

_MOST_BASELINES = 12


def analyse(executor: Executor, sources: Sources, options: CoxOptions) -> Findings:
    formula = parse_formula(options.model or "", strata=True)
    if not formula.terms:
        raise OptionError("--model needs at least one covariate. For curves alone, use `curve`.")
    if options.a0 and formula.strata:
        raise OptionError("--a0 cannot be combined with strata(): a0 describes one baseline.")
    if options.bootstrap and options.weight_type == "frequency":
        raise OptionError("--bootstrap needs one row per subject instead of frequency weights.")
    given = {"weight": (options.weights, "--weights"), "window": (options.truncation, "--truncation")}
    needs = Needs(
        "cox",
        tuple(formula.columns),
        tuple(formula.categorical_columns),
        numbers={key: (name, flag) for key, (name, flag) in given.items() if name},
        status_optional=bool(options.truncation),
        time_varying=True,
        interrupted=True,
        recurrent=True,
        layout="lazy",
        frequencies=options.weight_type == "frequency",
    )
    cohort = read_cohort(executor, sources, options, needs)
    _check(executor, cohort, options)
    work = Computation(executor, cohort, formula, options, _needs_robust(executor, cohort, options))
    if cohort.recurrent and not (work.robust or options.bootstrap):
        executor.journal.warn(
            "A subject's recurrent events are counted as independent, which usually makes the intervals too narrow. "
            "Add --robust."
        )
    elif cohort.recurrent:
        executor.journal.note(
            "The likelihood-ratio and proportional-hazards tests count recurrent events as independent."
        )
    solver = work.fit.solver
    report_fit(executor.journal, "The Cox model", work.model.terms, solver.aliased[0], solver.diverging[0])
    if not work.free.any():
        raise EstimationError("No term of the model varies within a risk set, so there is nothing to estimate.")

    findings = description.describe(work)
    findings.shown = Rows() if options.baseline else None
    reporter = Reporter(findings.rows, options.level)
    replicates = work.replicate_coefficients() if options.bootstrap else [None] * len(work.solved)
    estimates = [_coefficients(work, reporter, *pair) for pair in zip(work.solved, replicates, strict=True)]
    _tests(work, findings, replicates[0])
    if findings.shown:
        findings.shown.extend(findings.rows)
    _baselines(work, findings)
    findings.figures = description.figures(work, estimates)
    reporter.warn(executor.journal, findings.diagnostics)
    return findings


def _check(executor: Executor, cohort: Cohort, options: CoxOptions) -> None:
    spells, faults = cohort.spells, []
    if options.weights:
        remedy = f"Leave them out with --where '`{options.weights}` > 0'."
        faults.append(Fault(spells.weight == 0, f"Column {options.weights!r} has weights of zero", remedy))
    if options.truncation:
        faults += [
            Fault(
                later(spells.exit, spells.window),
                f"Column {options.time!r} is past its window {options.truncation!r}",
                "Such an event could not have been sampled. Check both columns.",
            ),
            Fault(
                ~cohort.ended(spells, "event"),
                f"Column {options.status!r} has rows that are censored, or end in another event",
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


def _method_and_group(work: Computation, solved: Solved) -> tuple[str, str]:
    method = "cox" if not work.windows else "ipw-sa" if solved.a0 else "ipw-s"
    return method, label(solved.a0) if work.options.a0 else ""


def _coefficients(work: Computation, reporter: Reporter, solved: Solved, replicates: np.ndarray | None) -> Estimate:
    """Add each term's rows. An aliased term is empty, and one that runs to infinity has no interval."""
    (method, group), level, rows = _method_and_group(work, solved), work.options.level, reporter.rows
    settled = work.free & ~work.fit.solver.diverging[0]
    values = np.where(work.free, solved.point.coefficients[0], np.nan)
    variances = np.where(settled, np.diag(solved.covariance), np.nan)
    draws = [replicates[:, j] if replicates is not None and settled[j] else None for j in range(len(values))]
    found = [
        reporter.add(method, "coefficient", values[j], variances[j], draws[j], test=True, group=group, term=term)
        for j, term in enumerate(work.model.terms)
    ]
    for term, each, drawn in zip(work.model.terms, found, draws, strict=True):
        ratio = np.exp(each.value)
        hazard_ratio = Estimate(ratio, ratio * each.std_error, np.exp(each.lower), np.exp(each.upper), each.p_value)
        rows.add(method, "hazard_ratio", hazard_ratio, group=group, term=term)
        if work.windows:
            for quantity, one_sided in _one_sided(each, drawn, level).items():
                rows.add(method, quantity, one_sided, group=group, term=term)
    return Estimate(*np.array([list(vars(each).values()) for each in found], float).T)


def _one_sided(each: Estimate, drawn: np.ndarray | None, level: float) -> dict[str, Estimate]:
    """A one-sided bound is one end of the two-sided interval at twice the error rate."""
    if drawn is None:
        ends, z = wald(each.value, each.std_error, critical_value(2 * level - 1)), each.value / each.std_error
        greater, less = upper_tail(z), upper_tail(-z)
    else:
        ends, (greater, less) = percentile(each.value, drawn, 2 * level - 1), tail_shares(drawn, 0.0)
    return {
        "coefficient_greater": Estimate(each.value, each.std_error, lower=ends.lower, p_value=greater),
        "coefficient_less": Estimate(each.value, each.std_error, upper=ends.upper, p_value=less),
    }


def _tests(work: Computation, findings: Findings, replicates: np.ndarray | None) -> None:
    solved, rows, journal = work.solved[0], findings.rows, work.executor.journal
    method, group = _method_and_group(work, solved)
    settled = work.free & ~work.fit.solver.diverging[0]
    if (settled == work.free).all():
        covariance = solved.covariance[np.ix_(settled, settled)]
        finite = (
            np.empty((0, 0))
            if replicates is None
            else replicates[:, settled][np.isfinite(replicates[:, settled]).all(1)]
        )
        covariance = np.atleast_2d(np.cov(finite.T)) if len(finite) > 1 else covariance
        rows.add(method, "wald", quadratic_form(solved.point.coefficients[0, settled], covariance), group=group)
    if work.windows:
        _truncation_checks(work, findings)
        return
    likelihoods = {"null": [work.fit.null_likelihood], "fitted": [work.likelihood], "degrees": [int(work.free.sum())]}
    findings.diagnostics["log_likelihood"] = pd.DataFrame(likelihoods)
    if work.options.weights and work.robust and work.options.weight_type != "frequency":
        journal.note("The likelihood-ratio and proportional-hazards tests are not valid under sampling weights.")
        return
    rows.add(
        method, "likelihood_ratio", chi_square(2 * (work.likelihood - work.fit.null_likelihood), int(work.free.sum()))
    )
    tests = dict(proportional_hazards(work.fitter, solved.point, work.inverse_information, settled))
    for term, test in tests.items():
        rows.add(method, "proportional_hazards", test, term=term)
    warn_of_changing_ratios(journal, tests)


def _truncation_checks(work: Computation, findings: Findings) -> None:
    assert work.windows
    journal, pairs = work.executor.journal, time_pairs(work.executor, work.rows)
    tau, error = conditional_tau(pairs, work.sample.ticks)
    test = wald(tau, error, 0, test=True)
    findings.rows.add("ipw-s", "kendall_tau", Estimate(tau, p_value=test.p_value))
    longest, smallest = (work.times[pairs.window_tick.max() - 1], 1 / work.windows.tilt[0, pairs.exit_tick.max()])
    findings.diagnostics["truncation"] = pd.DataFrame(
        {"longest_window": [longest], "smallest_sampling_probability": [smallest]}
    )
    unstratified = ", in a model without strata()" if work.model.formula.strata else ""
    journal.warn(
        f"Positivity cannot be tested: no event later than the longest window, {longest:g}, could be sampled, "
        f"and the smallest sampling probability is {smallest:.3g}. If such late events occur, the estimate "
        f"{'at a0 = 0 is biased' if work.options.a0 else f'is biased; see by how much with --a0{unstratified}'}."
    )
    if test.p_value < 0.05:
        journal.warn(
            f"Event time and window look dependent (Kendall's tau {tau:.3g}), but the method assumes they are not."
        )
    if tied := pairs.subjects[pairs.exit_tick == pairs.window_tick].sum():
        journal.warn(
            f"The event time equals the window for {counted(tied, 'subject')}. The sampling probability is that of "
            "a window beyond the time, which is off on so coarse a grid; use finer times if you have them."
        )


def _baselines(work: Computation, findings: Findings) -> None:
    options, model, journal = work.options, work.model, work.executor.journal
    if len(model.strata) > _MOST_BASELINES and not (options.at or options.baseline):
        journal.note("With so many strata, the baseline is reported only for --at or --baseline.")
        return
    rows = work.rows
    stratum = rows[model.risk.stratum] if model.risk.stratum else rows.exit_tick * 0
    ends = rows.group_by(stratum=stratum).aggregate(last=rows.exit_tick.max())
    last = work.times[work.executor.fetch("Last exits", ends).sort_values("stratum")["last"].to_numpy() - 1]
    names, grid = description.stratum_names(work), np.array(options.at or round_times(last.max())[1:])
    if options.at and later(grid, last.min()).any():
        journal.warn(
            f"Follow-up ends at {last.min():g}{' in a stratum' * (len(last) > 1)}; the baseline beyond it is empty."
        )
    for solved in work.solved if options.at or options.baseline else work.solved[:1]:
        times, (method, group) = solved.point.times, _method_and_group(work, solved)
        shift = float(solved.point.coefficients[0] @ model.risk.centres)
        if abs(shift) > 300:
            journal.note("The baseline is left out: covariates of 0 are too far from the data. Centre them to get it.")
            return
        # Under truncation an event counts 1/w(X), which the offset model's own baseline ignores.
        jumps = times.jump * solved.point.tilt[0, times.tick] if solved.point.tilt is not None else times.ties.first[0]
        for s, name in enumerate(names):
            span = times.span(0, s)
            when, cumulative = (work.times[times.tick[span] - 1], np.append(0, np.cumsum(jumps[span])) * np.exp(-shift))
            on_grid = np.where(later(grid, last[s]), np.nan, cumulative[reached(when, grid)])
            tables = (
                [(findings.rows, when, cumulative[1:]), (findings.shown, grid, on_grid)]
                if findings.shown
                else [(findings.rows, grid, on_grid)]
            )
            for table, at, hazard in tables:
                table.add(method, "baseline_cumulative_hazard", hazard, group=group, term=name, time=at)
                table.add(method, "baseline_survival", np.exp(-hazard), group=group, term=name, time=at)
