"""From a Cox fit to the rows of the result."""

import numpy as np
import pandas as pd

from dr_engine.analyses.cox.estimation import Regression, Solved
from dr_engine.analyses.cox.evidence import Truncation
from dr_engine.analyses.cox.hypothesis_tests import chi_square, proportional_hazards
from dr_engine.analyses.cox.kendall import conditional_tau
from dr_engine.analyses.cox.layout import Layout
from dr_engine.analyses.cox.truncation import Windows
from dr_engine.conventions.journal import Journal
from dr_engine.inference.intervals import Estimate, critical_value, percentile, tail_shares, upper_tail, wald
from dr_engine.results.findings import Findings
from dr_engine.results.reporter import Reporter
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.risk_sets.cox_sums import time_pairs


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
