"""The crude figures, competing risks and hazard ratios of `ate`."""

import numpy as np

from dr_engine.analyses.ate import ate_findings, support
from dr_engine.analyses.ate.ate_evidence import AteEvidence
from dr_engine.analyses.ate.ate_findings import uncertainty_of
from dr_engine.analyses.ate.risk_estimators import IPTW, METHODS
from dr_engine.analyses.ate.standardised_risks import Replicates, competing_risks
from dr_engine.analyses.ate.weighted_hazard_ratio import log_ratios
from dr_engine.inference.contrasts import Contrast
from dr_engine.results.crude_figures import add_follow_up, report_rates
from dr_engine.results.figures import Curves
from dr_engine.results.findings import COMPETING, Findings
from dr_engine.results.further_measures import beside_competing, lacks_competing_events, report_competing, report_ratio
from dr_engine.results.reporter import Reporter
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.person_time import episodes, exits_by


def report_measures(
    executor: Executor,
    findings: Findings,
    reporter: Reporter,
    cohort: Cohort,
    run: AteEvidence,
    replicates: Replicates,
    dominated: np.ndarray,
) -> None:
    options, fitted, at = run.options, run.fitted, np.array(run.options.at)
    if options.competing_risks and not lacks_competing_events(executor.journal, cohort):
        parts = competing_risks(cohort, run.models, fitted, options.at)
        uncertainty = uncertainty_of(cohort, fitted, parts, replicates.competing, dominated, "competing")
        for method in options.method:
            report_competing(reporter, method, uncertainty.grouped(method, reporter.reference), at)
        curves, main = np.sum([part.curves for part in parts], 0), findings.figures["risk"]
        lines = ate_findings.lines_of(run.headline, run.models, curves, run.risks.last, findings, options, COMPETING)
        assert isinstance(main, Curves)
        findings.figures["risk"] = beside_competing(main, lines)
        if options.min_cell:
            findings.events |= support.events_by_level(
                executor, cohort, run.models, run.treatment, fitted.exits, "competing"
            )
    if options.hazard_ratio:
        _report_ratios(executor, findings, reporter, cohort, run, replicates.log_ratios)

    rows = episodes(cohort.spells, run.treatment.position(cohort.spells))
    add_follow_up(findings, exits_by(executor, cohort, rows, at[-1]), at[-1])
    if options.rates:
        events = cohort.exit_types_with("event")
        report_rates(executor, findings, reporter, rows, events, options.at, independent=cohort.independent)


def _report_ratios(
    executor: Executor,
    findings: Findings,
    reporter: Reporter,
    cohort: Cohort,
    run: AteEvidence,
    drawn: np.ndarray | None,
) -> None:
    if METHODS[IPTW] not in run.models.methods:
        executor.journal.warn(f"There is no hazard ratio, since {METHODS[IPTW]} has failed.")
        return
    values, variances = log_ratios(cohort, run.fitted, run.reference, efron=run.options.ties == "efron")
    for g in (g for g in range(len(values)) if g != run.reference):
        is_reached = np.isfinite(run.risks.values[IPTW, [g, run.reference]]).all(0)
        contrast = Contrast(
            np.where(is_reached, values[g], np.nan), variances[g], None if drawn is None else drawn[:, g]
        )
        report_ratio(reporter, METHODS[IPTW], g, contrast, np.array(run.options.at))
    executor.journal.note(
        "The hazard ratio has the treatment weights alone. Unlike the risks, it needs censoring to be independent "
        "within each level, and has no second safeguard."
    )
    variance = "" if run.options.bootstrap else ", and a robust variance that took them as known"
    findings.methods.append(
        f"The hazard ratio came from a Cox model of the treatment alone, with the treatment weights{variance}. It is "
        "an average over the follow-up."
    )
