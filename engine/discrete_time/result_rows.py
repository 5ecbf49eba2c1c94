"""From the estimates to the result's rows, diagnostics, plots and exported weights."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from dr_engine.conventions.disclosure import BEHIND
from dr_engine.conventions.journal import Journal
from dr_engine.discrete_time.diagnostics import simulated_means, strategy_balance
from dr_engine.discrete_time.diagnostics.sample_sizes import (
    BALANCE,
    DEVIATES_AT_FIRST,
    DEVIATES_LATER,
    FOLLOWS_AT_FIRST,
)
from dr_engine.discrete_time.diagnostics.weight_summaries import by_period
from dr_engine.discrete_time.methods import Method, named
from dr_engine.discrete_time.methods_text import events_of, risk_figures
from dr_engine.discrete_time.risk_curves import Estimates, RiskCurves
from dr_engine.discrete_time.trial import still_at_risk
from dr_engine.inference.contrasts import Grouped
from dr_engine.model_form.form_check import add_form
from dr_engine.models.pooled.coefficients import coefficient_table
from dr_engine.models.pooled.pooled_weights import weights_table
from dr_engine.results.findings import Findings, Rows
from dr_engine.results.reporter import Reporter, report_bands


def report(journal: Journal, findings: Findings, estimates: Estimates, after_numbers: Collection[Method] = ()) -> None:
    """Fill in the `findings`. The methods `after_numbers` follow the numbers at risk."""
    trial, options, weights = estimates.trial, estimates.options, estimates.risks.weights
    reporter = Reporter(findings.rows, options.level, trial.units.groups, trial.reference)
    _report_rows(reporter, estimates, slice(None), after_numbers, bands=bool(estimates.estimands.banded))
    findings.figures = risk_figures(estimates)
    findings.events = events_of(trial.units, weights.risk_sets)
    # There are none to write if they were wanted, and failed.
    if estimates.weighting or not (estimates.specified.censoring or estimates.specified.treatment):
        findings.weights = lambda: weights_table(trial.cohort, trial.units, weights.rows())
    _add_diagnostics(journal, findings, estimates)
    findings.evidence["periods"] = estimates
    answer = np.s_[:, estimates.answered - 1]
    add_form(findings, options, estimates.form, answer, estimates.answer_errors, trial.reference)
    if estimates.clusters:
        findings.evidence["clusters"] = estimates.clusters
    findings.adjustment_failed = not estimates.headline.safeguards and len(estimates.curves) < len(options.method)


def _add_diagnostics(journal: Journal, findings: Findings, run: Estimates) -> None:
    trial, risks, tables = run.trial, run.risks, findings.diagnostics
    if run.shortfalls or run.following:
        tables["weights"] = by_period(trial.units, risks.weights, run.options.truncate_weights is not None)
    if run.following:
        tables["overlap"] = strategy_balance.overlap(trial, run.following)
        tables["balance"] = run.balance.drop(columns="error")
        if risks.behind:
            tables["balance"] = _with_those_behind(tables["balance"], run)
    if run.models.simulation:
        tables["covariate_means"] = run.covariate_means[simulated_means.MEAN_COLUMNS]
        tables["monte_carlo_error"] = simulated_means.monte_carlo_table(
            trial, risks.plan.draws, risks.monte_carlo_errors
        )
        findings.figures |= simulated_means.mean_figures(
            run.covariate_means, trial.units.grid.length, run.options.time_label
        )
    if run.models.all:
        tables["coefficients"] = coefficient_table(journal, trial.cohort, trial.units, risks.fitted, risks.behind)


def _with_those_behind(balance: pd.DataFrame, run: Estimates) -> pd.DataFrame:
    """A shift is made by those who deviate. The later ones make the difference between a term's two rows."""
    terms, fewest, errors = [column.name for column in run.models.balanced], [], []
    for row in balance.itertuples():
        g = run.trial.units.groups.index(row.group)
        kinds = [FOLLOWS_AT_FIRST, DEVIATES_AT_FIRST, *[DEVIATES_LATER] * (row.periods != "1")]
        behind_balance = run.risks.behind[g, BALANCE]
        fewest.append(behind_balance.columns(kinds, but_zeros=True)[terms.index(row.term)])
        errors.append(behind_balance.subjects[0, [FOLLOWS_AT_FIRST, DEVIATES_AT_FIRST]].sum() ** -0.5)
    return balance.assign(**{BEHIND: fewest}, error=errors)


def last_rows(estimates: Estimates) -> Rows:
    """Those of the last reported time, which is what people see of a whole curve."""
    rows, trial = Rows(), estimates.trial
    reporter = Reporter(rows, estimates.options.level, trial.units.groups, trial.reference)
    _report_rows(reporter, estimates, slice(-1, None), (), bands=False)
    return rows


def _report_rows(
    reporter: Reporter, estimates: Estimates, which: slice, after_numbers: Collection[Method], *, bands: bool
) -> None:
    trial, methods = estimates.trial, named(estimates.options.method)
    at, times, exits = trial.at[which], trial.times[which], trial.units.exits

    def report_method(method: Method) -> None:
        empty = Grouped(np.full((len(reporter.groups), at.max()), np.nan))  # the rows of a method that failed
        curves = estimates.curves.get(method, RiskCurves(empty, empty))
        risk, area = curves.risk.at(at - 1), curves.area.at(at - 1)
        _report_risk(reporter, method.name, risk, times, competing=bool(trial.units.roles.competing))
        _report_mean(reporter, method.name, area, times, trial.units.grid.length, bool(trial.units.roles.competing))
        if bands and (moments := estimates.risks.moments.get(method)):
            within_groups, shared = moments.over_time
            spread = np.sqrt(np.broadcast_to(curves.widening, curves.risk.value.shape)[:, at - 1])
            within_groups = within_groups * spread[:, :, None] * spread[:, None, :]
            report_bands(reporter, method.name, risk, within_groups, shared, times, estimates.options.seed)

    for method in (method for method in methods if method not in after_numbers):
        report_method(method)
    for group, counts in zip(reporter.groups, estimates.risks.weights.risk_sets, strict=True):
        reporter.rows.add("", "at_risk", counts.people.at_risk[0, at - 1], group=group, time=times)
    for g, group in enumerate(reporter.groups):
        reporter.rows.add("", "still_at_risk", still_at_risk(exits[exits.group == g], at), group=group, time=times)
    for method in (method for method in methods if method in after_numbers):
        report_method(method)


def _report_risk(reporter: Reporter, method: str, risk: Grouped, times: np.ndarray, *, competing: bool) -> None:
    by_group = reporter.by_group(method, "risk", risk, times, "risk")
    reporter.contrasts(method, "risk", risk, times)
    if not competing:
        for group, estimate in zip(reporter.groups, by_group, strict=True):
            reporter.rows.add(method, "survival", estimate.complement(), group=group, time=times)


def _report_mean(
    reporter: Reporter, method: str, area: Grouped, times: np.ndarray, length: float, competing: bool
) -> None:
    """The time lost to the event if others compete with it, and otherwise the time free of it."""

    def in_time(periods: np.ndarray) -> np.ndarray:
        return length * periods if competing else times - length * periods

    mean = replace(
        area,
        value=in_time(area.value),
        variance=length**2 * area.variance,
        replicates=None if area.replicates is None else in_time(area.replicates),
        covariance=length**2 * area.covariance,
    )
    quantity = "time_lost" if competing else "rmst"
    reporter.by_group(method, quantity, mean, times)
    reporter.contrasts(method, quantity, mean, times, ratio=False)
