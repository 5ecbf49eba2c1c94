"""The rows, plots and sentences of the crude figures, competing risks, hazard ratios and sensitivity analysis."""

import ibis
import numpy as np

from dr_engine.conventions.errors import listing
from dr_engine.discrete_time.measures.hazard_ratio import arms_of
from dr_engine.discrete_time.measures.sensitivity import GRID
from dr_engine.discrete_time.methods import TMLE, Method
from dr_engine.discrete_time.methods_text import events_of
from dr_engine.discrete_time.risk_curves import Estimates
from dr_engine.inference.contrasts import Contrast, Grouped
from dr_engine.results.crude_figures import add_follow_up, report_rates
from dr_engine.results.findings import CENSORED, COMPETING, Events, Findings
from dr_engine.results.further_measures import (
    Scenarios,
    lacks_a_contrast,
    lacks_competing_events,
    report_competing,
    report_ratio,
    report_sensitivity,
)
from dr_engine.results.reporter import Reporter
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.person_time import count_twice, episodes, exits_by
from dr_engine.sql.units import DEVIATED, first_followers


def report_measures(executor: Executor, findings: Findings, run: Estimates) -> None:
    """Their rows come after all the others."""
    journal, options, trial, units = executor.journal, run.options, run.trial, run.trial.units
    reporter, first_row = (
        Reporter(findings.rows, options.level, units.groups, trial.reference),
        len(findings.rows.series),
    )
    times = trial.times[np.searchsorted(trial.at, run.extras.at)]
    if options.competing_risks and not lacks_competing_events(journal, trial.cohort):
        for method, curves in run.competing.items():
            report_competing(reporter, method.name, curves.risk.at(trial.at - 1), trial.times)
        exchanged = [counts.exchanged for counts in run.risks.weights.risk_sets]
        findings.events |= events_of(units, exchanged, COMPETING)
    if options.hazard_ratio and not lacks_a_contrast(journal, units.groups):
        for method in run.curves:
            _report_ratios(reporter, run, method, times)
        findings.methods.append(
            "The hazard ratio was the one that a Cox model would find in equal arms with the estimated risk curves. It "
            "is an average over the follow-up."
        )
    if options.sensitivity:
        _report_sensitivity(executor, findings, reporter, run, times)
    _report_follow_up(executor, findings, reporter, run, times)
    if findings.shown:
        findings.shown.series += [each.at_last_time() for each in findings.rows.series[first_row:]]


def _report_ratios(reporter: Reporter, run: Estimates, method: Method, times: np.ndarray) -> None:
    """A group's part in the variance is widened, or withheld, as its risk's variance is."""
    risk, at, reference = run.curves[method].risk, run.extras.at, reporter.reference
    competing = run.competing[method].risk if run.competing else None
    widening = np.where(np.isnan(risk.variance), np.nan, run.curves[method].widening)[:, at - 1]

    def log_ratios(of_group: np.ndarray, other: np.ndarray | None, g: int) -> np.ndarray:
        return np.stack([arms_of(of_group, other, [reference, g], horizon).log_ratio() for horizon in at], -1)

    for i, g in enumerate(g for g in run.trial.groups if g != reference):
        value, variance, drawn = log_ratios(risk.value, competing.value if competing else None, g), np.nan * at, None
        if moments := run.extras.of_ratios.get(method):
            of_group = np.s_[:, i * len(at) : (i + 1) * len(at)]
            variance = (moments.squares[of_group] * widening)[[reference, g]].sum(0) + 2 * moments.with_reference[
                of_group
            ][g]
        if risk.replicates is not None:
            drawn = log_ratios(risk.replicates, competing.replicates if competing else None, g)
        value = np.where(risk.eventless[[reference, g]][:, at - 1].any(0), np.nan, value)
        report_ratio(reporter, method.name, g, Contrast(value, variance, drawn), times)


def _report_sensitivity(
    executor: Executor, findings: Findings, reporter: Reporter, run: Estimates, times: np.ndarray
) -> None:
    supposed, added, units = run.extras.supposed, run.extras.added, run.trial.units
    if supposed is None or added is None:
        executor.journal.warn(f"There is no sensitivity analysis, since {TMLE} has failed.")
        return
    if not run.options.bootstrap:
        executor.journal.note("The sensitivity analysis has no intervals. To get them, add --bootstrap.")
    risk, drawn = run.curves[TMLE].risk.at(run.extras.at - 1), None
    if risk.replicates is not None and run.replicates.added is not None:
        drawn = risk.replicates[:, :, None] + run.replicates.added
    risks = Grouped(risk.value[:, None] + added, replicates=drawn, eventless=risk.eventless)
    answer = int(np.searchsorted(run.extras.at, run.answered))
    report_sensitivity(findings, reporter, TMLE.name, Scenarios(supposed.reported, GRID, risks, times, answer))

    ends = np.arange(1, units.grid.periods + 1) * units.grid.length
    censored = units.exits[units.exits.exit_type.isin(supposed.exit_types)]
    for g, group in enumerate(units.groups):
        of_group = censored[censored.group == g]
        first_missed = of_group["last"] - units.roles.censoring_first
        counts = np.bincount(first_missed, of_group.subjects, len(ends) + 1)[: len(ends)]
        events = findings.events["", group, ""]
        findings.events["", group, CENSORED] = [*events, Events(ends, counts, repeats=units.trials)]
    codes = listing(run.trial.cohort.exit_types[exit_type].label for exit_type in supposed.exit_types)
    whose = f" with status {codes}" if run.options.sensitive_to else ""
    hazard = "subdistribution hazard" if units.roles.competing else "hazard"
    findings.methods.append(
        f"In a sensitivity analysis of {TMLE}, those who were censored{whose} were given a multiple of the {hazard} of "
        "those like them who stayed."
    )


def _report_follow_up(
    executor: Executor, findings: Findings, reporter: Reporter, run: Estimates, times: np.ndarray
) -> None:
    """A clone that deviates at once has had no follow-up under its strategy, and is not counted."""
    cohort, units, roles = run.trial.cohort, run.trial.units, run.trial.units.roles
    # The periods move some exits, and take the censored of the last one to complete it. Here each keeps its status.
    rows = first_followers(units).join(cohort.spells.select("subject", as_observed="exit_type"), "subject")
    rows = episodes(rows, "group", ibis.ifelse(rows.exit_type == DEVIATED, DEVIATED, rows.as_observed))
    horizon = float(times[-1])
    add_follow_up(findings, exits_by(executor, cohort, rows, horizon), horizon, clones=bool(units.cloning))
    if run.options.rates:
        independent = cohort.independent and not (units.cloning and count_twice(executor, rows))
        report_rates(executor, findings, reporter, rows, roles.event, list(times), independent=independent)
