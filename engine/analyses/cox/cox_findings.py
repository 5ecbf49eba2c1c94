"""The findings of `cox`: the rows of the result, the words and the plots."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dr_engine.analyses.cox.cox_evidence import Truncation
from dr_engine.analyses.cox.estimation import Regression, Solved
from dr_engine.analyses.cox.hypothesis_tests import chi_square, proportional_hazards
from dr_engine.analyses.cox.layout import Layout, last_exits, reported_times
from dr_engine.analyses.cox.options import CoxOptions
from dr_engine.analyses.cox.truncation import Windows, conditional_tau
from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import listing
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.option_fields import label
from dr_engine.conventions.times import later, reached
from dr_engine.inference.intervals import Estimate, critical_value, percentile, tail_shares, upper_tail, wald
from dr_engine.models.cox.cox_fitting import CoxModel
from dr_engine.results import citations
from dr_engine.results.figures import Curves, Figure, Forest, Line
from dr_engine.results.findings import Findings, add_clusters, add_weights
from dr_engine.results.reporter import Reporter, interval_fact
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.expressions import Column
from dr_engine.sql.risk_sets.cox_sums import time_pairs

# A run of `cox` in words and as plots.


def describe(options: CoxOptions, cohort: Cohort, model: CoxModel, method: str, robust: bool) -> Findings:
    allowing = ", allowing for events that came too late to be sampled" if options.truncation else ""
    question = f"How does the {'risk' if options.fine_gray else 'hazard'} of {{event}} depend on {{terms}}{allowing}?"
    findings = Findings(question, cohort.flow, cohort.exit_types, method)
    findings.terms = list(dict.fromkeys(column.term for column in model.design))
    findings.column_terms = {column.name: column.term for column in model.design}
    findings.references = list(dict.fromkeys(column.reference for column in model.design if column.reference))
    ties = "Efron" if model.efron else "Breslow"
    findings.facts.append(("Model", f"{model.formula}, with {ties}'s rule for ties"))
    kind = "subdistribution hazards model (Fine and Gray 1999)" if options.fine_gray else "hazards model (Cox 1972)"
    findings.methods.append(f"A proportional {kind} of {model.formula} was fitted with {ties}'s rule for ties.")
    findings.citations.append(citations.FINE_GRAY if options.fine_gray else citations.COX)
    if model.risk.competing:
        findings.facts.append(("Competing events", "stay in the risk set, so all hazards are subdistribution hazards"))
        findings.methods.append(
            "Subjects with a competing event stayed at risk, weighted by the Kaplan–Meier curve of censoring."
        )
    elif cohort.exit_types_with("competing"):
        findings.facts.append(("Competing events", "end time at risk, so the hazard is cause-specific"))
        findings.methods.append("Competing events ended time at risk, so the hazard ratios are cause-specific.")
    if varying := [name for name, variable in cohort.variables.items() if variable.varying]:
        findings.facts.append(("Time-varying", listing(varying)))
        findings.methods.append(f"The values of {listing(varying)} were updated over time.")
    if options.changing:
        change = f"{listing(options.changing)}, at {listing(map(label, options.change_at))}"
        findings.facts.append(("Coefficients change", change))
        findings.methods.append(f"Coefficients were allowed to change for {change}.")
    if cohort.delayed:
        findings.methods.append(f"Subjects were at risk only after {options.start}.")
    add_weights(findings, options.weights, options.weight_type)
    add_clusters(findings, options.cluster)
    variance = "Wald, with robust variance by subject" if robust else "Wald, with model-based variance"
    if options.cluster:
        variance = "Wald, with robust variance by cluster"
    if options.predict is not None:
        combined = cohort.exit_types_with("competing") and not options.fine_gray
        source = (
            "a model of each cause, with the same terms and a jackknife variance"
            if combined
            else "the model and its baseline"
        )
        held = ", with the covariates held constant" if varying else ""
        findings.facts.append(("Predictions", f"from {source}{held}; the group is the profile"))
        findings.methods.append(f"Absolute risks were predicted from {source}{held}.")
    if options.truncation:
        variance = "Wald, with the infinitesimal jackknife through the sampling probabilities"
        findings.facts.append(
            ("Right truncation", f"at {options.truncation}{'; the group is a0' if options.a0 else ''}")
        )
        findings.methods.append(
            f"Right truncation at {options.truncation} was corrected by inverse probability weighting "
            "(Vakulenko-Lagun et al. 2019), and independence of time and window was checked by the "
            "conditional Kendall's tau."
        )
        if options.a0:
            findings.methods.append(
                f"A sensitivity analysis took the chance of an event beyond the longest window to be "
                f"{listing(map(label, options.a0))}."
            )
        findings.citations.append(citations.VAKULENKO_LAGUN)
    findings.facts.append(interval_fact(options.level, options.bootstrap, options.seed, variance))
    return findings


def stratum_names(cohort: Cohort, model: CoxModel) -> list[str]:
    factors = model.formula.strata
    levels = [
        (cohort.variables[f.expression.name].levels or {}) if isinstance(f.expression, Column) else {} for f in factors
    ]
    return [
        ", ".join(
            f"{f.label}={names.get(value, label(value))}" for f, names, value in zip(factors, levels, row, strict=True)
        )
        for row in model.strata
    ]


def _forest(options: CoxOptions, model: CoxModel, estimate: Estimate, level: str, splines: Sequence[str]) -> Forest:
    """A factor's reference level stands at 1, before the others. `splines` have plots of their own."""
    finite = np.where(np.isfinite(estimate.std_error), 1, np.nan)
    ratios = np.exp([estimate.value * finite, estimate.lower, estimate.upper]).T
    rows: dict[str, np.ndarray] = {}
    for column, ratio in zip(model.design, ratios, strict=True):
        if column.term in splines:
            continue
        if column.reference:
            rows.setdefault(f"{column.reference} (reference)", np.array([1, np.nan, np.nan]))
        rows.setdefault(column.name, ratio)
    name = "Subdistribution hazard ratio" if options.fine_gray else "Hazard ratio"
    value, lower, upper = np.array(list(rows.values())).T
    return Forest(f"{name}s for {{event}}, with {level}", name, list(rows), {"": (value, lower, upper)}, 1.0, log=True)


def figures(
    options: CoxOptions, model: CoxModel, estimates: Sequence[Estimate], splines: Sequence[str]
) -> dict[str, Figure]:
    """`estimates` has the coefficients for each a0, from 0."""
    level, terms = f"{100 * options.level:g}% intervals", model.terms
    # A program may ask for the forest of a model that is all splines.
    forest = _forest(
        options, model, estimates[0], level, splines if set(splines) < {c.term for c in model.design} else ()
    )
    plots: dict[str, Figure] = {"forest": forest}
    if options.a0:
        a0 = np.array(sorted({0.0, *options.a0}))
        value, lower, upper = (
            np.array([getattr(each, part) for each in estimates]) for part in ("value", "lower", "upper")
        )
        lines = [Line(term, a0, value[:, j], lower[:, j], upper[:, j]) for j, term in enumerate(terms)]
        x_label = "a0, the chance of an event beyond the longest window"
        plots = {
            "sensitivity": Curves(
                f"Sensitivity to positivity, with {level}",
                x_label,
                "Coefficient",
                lines,
                "points",
                baseline=0.0,
                timed=False,
            )
        } | plots
    return plots


# From a Cox fit to the rows of the result.


def report_coefficients(
    reporter: Reporter, regression: Regression, solved: Solved, replicates: np.ndarray | None
) -> Estimate:
    """Add each term's rows. An aliased term is empty, and one that runs to infinity has no interval."""
    method, group, level, rows = solved.method, solved.group, reporter.level, reporter.rows
    terms, settled = regression.fitter.model.terms, regression.finite & ~regression.lone
    values = np.where(regression.free, solved.point.coefficients[0], np.nan)
    variances = np.where(settled, np.diag(solved.covariance), np.nan)
    draws = [replicates[:, j] if replicates is not None and settled[j] else None for j in range(len(values))]
    estimates = [
        reporter.add(method, "coefficient", values[j], variances[j], draws[j], test=True, group=group, term=term)
        for j, term in enumerate(terms)
    ]
    for term, estimate, drawn in zip(terms, estimates, draws, strict=True):
        rows.add(method, "hazard_ratio", estimate.exponential(), group=group, term=term)
        if regression.windows:
            for quantity, one_sided in _one_sided(estimate.interval, drawn, level).items():
                rows.add(method, quantity, one_sided, group=group, term=term)
    return Estimate(*np.array([list(vars(estimate.interval).values()) for estimate in estimates], float).T)


def _one_sided(estimate: Estimate, drawn: np.ndarray | None, level: float) -> dict[str, Estimate]:
    """A one-sided bound is one end of the two-sided interval at twice the error rate."""
    if drawn is None:
        ends = wald(estimate.value, estimate.std_error, critical_value(2 * level - 1))
        z = estimate.value / estimate.std_error
        greater, less = upper_tail(z), upper_tail(-z)
    else:
        ends, (greater, less) = percentile(estimate.value, drawn, 2 * level - 1), tail_shares(drawn, 0.0)
    return {
        "coefficient_greater": Estimate(estimate.value, estimate.std_error, lower=ends.lower, p_value=greater),
        "coefficient_less": Estimate(estimate.value, estimate.std_error, upper=ends.upper, p_value=less),
    }


def report_likelihood(
    journal: Journal, findings: Findings, regression: Regression, *, sampled: bool
) -> dict[str, Estimate]:
    """The likelihood-ratio and, returned too, the proportional-hazards tests; unless rows are `sampled` by weights."""
    null, fitted, degrees = regression.fit.null_likelihood, regression.likelihood, int(regression.free.sum())
    findings.diagnostics["log_likelihood"] = pd.DataFrame({"null": [null], "fitted": [fitted], "degrees": [degrees]})
    if sampled or regression.fitter.model.risk.fine_gray:
        weights = "sampling weights" if sampled else "Fine and Gray's weights"
        journal.note(f"The likelihood-ratio and proportional-hazards tests are not valid under {weights}.")
        return {}
    findings.rows.add("cox", "likelihood_ratio", chi_square(2 * (fitted - null), degrees))
    tests = dict(
        proportional_hazards(regression.fitter, regression.fit.point, regression.inverse_information, regression.finite)
    )
    for term, test in tests.items():
        findings.rows.add("cox", "proportional_hazards", test, term=term)
    return tests


def report_truncation(executor: Executor, findings: Findings, layout: Layout, windows: Windows) -> Truncation:
    """What the data can say of the two assumptions: independence of time and window, and positivity."""
    pairs = time_pairs(executor, layout.rows)
    tau, error = conditional_tau(pairs, len(layout.times) + 1)
    test = wald(tau, error, 0, test=True)
    findings.rows.add("ipw-s", "kendall_tau", Estimate(tau, p_value=test.p_value))
    longest, smallest = (layout.times[pairs.window_rank.max() - 1], 1 / windows.tilt[0, pairs.exit_rank.max()])
    findings.diagnostics["truncation"] = pd.DataFrame(
        {"longest_window": [longest], "smallest_sampling_probability": [smallest]}
    )
    tied = int(pairs.subjects[pairs.exit_rank == pairs.window_rank].sum())
    return Truncation(longest, smallest, tau, float(test.p_value), tied)


# The baseline at covariates of 0: H0(t), the sum of the jumps up to t, and exp(-H0(t)).

_MOST_BASELINES = 12


def report_baselines(
    executor: Executor,
    findings: Findings,
    layout: Layout,
    solutions: list[Solved],
    names: list[str],
    options: CoxOptions,
) -> None:
    """`names` are the strata's."""
    model, journal = layout.model, executor.journal
    if len(model.strata) > _MOST_BASELINES and not (options.at or options.baseline):
        journal.note("With so many strata, the baseline is reported only for --at or --baseline.")
        return
    last = last_exits(executor, layout)
    grid = reported_times(layout, last, options)
    if options.at and later(grid, last.min()).any():
        journal.warn(
            f"Follow-up ends at {from_data(last.min(), 'g')}{' in a stratum' if len(last) > 1 else ''}; the baseline "
            "beyond it is empty."
        )
    for solved in solutions if options.at or options.baseline else solutions[:1]:
        times, method, group = solved.point.times, solved.method, solved.group
        shift = float(solved.point.coefficients[0] @ model.risk.centres)
        if abs(shift) > 300:
            journal.note("The baseline is left out: covariates of 0 are too far from the data. Centre them to get it.")
            return
        # Under truncation an event counts 1/w(X), which the offset model's own baseline ignores.
        jumps = (
            times.jump * solved.point.tilt[0, times.time_rank] if solved.point.tilt is not None else times.ties.first[0]
        )
        for s, name in enumerate(names):
            span = times.span(0, s)
            when = layout.times[times.time_rank[span] - 1]
            cumulative = np.append(0, np.cumsum(jumps[span])) * np.exp(-shift)
            on_grid = np.where(later(grid, last[s]), np.nan, cumulative[reached(when, grid)])
            tables = (
                [(findings.rows, when, cumulative[1:]), (findings.shown, grid, on_grid)]
                if findings.shown
                else [(findings.rows, grid, on_grid)]
            )
            for table, at, hazard in tables:
                table.add(method, "baseline_cumulative_hazard", hazard, group=group, term=name, time=at)
                table.add(method, "baseline_survival", np.exp(-hazard), group=group, term=name, time=at)
