"""`landmark`, from options to findings."""

from dataclasses import replace
from functools import partial

import numpy as np

from dr_engine.analyses.landmark import landmark_findings, state_diagnostics
from dr_engine.analyses.landmark.landmark_findings import report_at, report_ratios, report_whole
from dr_engine.analyses.landmark.options import LandmarkOptions
from dr_engine.analyses.landmark.smart import StateCurve
from dr_engine.analyses.landmark.smart_by_cluster import lone_states, with_cluster_variances
from dr_engine.analyses.landmark.state_curves import Replicates, StateCurves, replicate_curves, state_curves
from dr_engine.analyses.landmark.state_risk_sets import Clocks, StateSums, set_clocks, weighted_sums
from dr_engine.analyses.landmark.states import States, place_sojourns, read_states, starting_in_state
from dr_engine.conventions import schedule
from dr_engine.conventions.errors import DataError, OptionError
from dr_engine.inference.failures import MethodFailure, with_working_methods
from dr_engine.results.crude_figures import add_follow_up
from dr_engine.results.findings import Findings, Rows
from dr_engine.results.reporter import Reporter, reference_position
from dr_engine.sql.cohort.cohort import Cohort, Needs, Shape
from dr_engine.sql.cohort.reading import read_cohort, stored
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.person_time import episodes, exits_by
from dr_engine.sql.resampling import ESTIMATE
from dr_engine.sql.risk_sets.landmark_counts import LandmarkCounts, exits_by_step
from dr_engine.sql.sources.opening import Sources


def landmark(executor: Executor, sources: Sources, cohort: Cohort, options: LandmarkOptions) -> Findings:
    """Cut follow-up into sojourns, whose lengths give each state's censoring curve. Restart the clock at each first
    arrival, weight the risk sets, and take their product-limit. Then resample, and report.
    """
    journal = executor.journal
    states = read_states(executor, cohort, options.state or "", options.bins)
    reference = reference_position(options.reference, states.names, states.codes)
    steps, sojourns = place_sojourns(executor, cohort, states, options)
    clocks = set_clocks(executor, cohort, steps, len(states.names), options)
    times, read_before = dict(enumerate(clocks.times)), options.weight_at == "before"
    counter = LandmarkCounts(executor, cohort, steps, times, read_before=read_before, grid=options.time_grid)
    journal.begin(schedule.ESTIMATE)
    sums = weighted_sums(counter, clocks, sojourns, ESTIMATE)
    curves = with_working_methods(journal, options.method, partial(_converged_curves, sums, clocks, states))
    replicates = Replicates({})
    if options.bootstrap:
        replicates = replicate_curves(executor, cohort, counter, clocks, sojourns, curves.by_method, options)
    elif options.cluster:
        curves = with_cluster_variances(executor, cohort, counter, clocks, sojourns, sums, curves, options.at)
    lone, clusters = lone_states(executor, cohort, steps, states.names, options)

    findings = landmark_findings.describe(options, cohort, states, reference, sojourns, curves.by_method)
    by_start = starting_in_state(cohort, steps)
    findings.members = partial(by_start.select, "id", "group")
    findings.events = landmark_findings.events_of(states.names, clocks)
    at = np.array(options.at) if options.at else clocks.marks[min(1, len(clocks.marks) - 1) :]
    findings.shown = None if options.at else Rows()
    reporter = Reporter(findings.shown or findings.rows, options.level, states.names, reference)
    whole = None if options.at else Reporter(findings.rows, options.level, states.names, reference)
    dominated = {}
    for method in options.method:
        of_states = curves.by_method.get(method) or [_empty(state.starting_in_state.subjects) for state in sums]
        dominated[method] = state_diagnostics.dominated(clocks, sums, method, of_states, at)
        report_at(
            reporter, clocks, method, of_states, at, replicates.survival.get(method), lone[method], dominated[method]
        )
        if whole:
            report_whole(whole, clocks, method, of_states)
    if "cox" in options.method:
        for rows in filter(None, (reporter, whole)):
            report_ratios(rows, curves.ratios, replicates.log_ratios, lone["cox"][:, 0])
    if options.describe:
        journal.note("Table 1 is by the state in which subjects start.")
    findings.figures = landmark_findings.figures(
        options, states.names, clocks, curves.by_method, reporter.rows.frame(), at[-1]
    )

    findings.diagnostics["states"] = sizes = state_diagnostics.state_sizes(states, clocks)
    if set(options.method) - {"km"}:
        findings.diagnostics["weights"] = state_diagnostics.weights(states.names, clocks, sums, options.method, at)
    add_follow_up(findings, exits_by(executor, cohort, episodes(by_start, "group"), at[-1]), at[-1])
    exits = exits_by_step(executor, cohort, steps.sojourns, options.time_grid) if options.time_grid else None
    evidence = state_diagnostics.LandmarkEvidence(
        options, findings.headline, states, clocks, sums, curves, at, sizes, dominated[findings.headline], exits
    )
    findings.evidence = {"landmark": evidence} | ({"clusters": clusters} if clusters else {})
    return findings


def read(executor: Executor, sources: Sources, options: LandmarkOptions) -> Cohort:
    assert options.state
    for name in ("bootstrap", "cluster", "by"):
        if options.is_set(name) and not options.at:
            raise OptionError(f"--{name} needs --at.")
    if options.reference and not (options.bootstrap or "cox" in options.method):
        raise OptionError("--reference has no meaning without --bootstrap, which gives the contrasts, or --method cox.")
    labels = options.strata if options.bins else (options.state, *options.strata)
    referenced = options.reference and options.state
    needs = Needs(
        "landmark", Shape.HISTORY, (options.state,), labels, informative=options.informative, referenced=referenced
    )
    cohort = read_cohort(executor, sources, options, replace(needs, compared=options.state, cluster=options.cluster))
    if competing := cohort.labels_of("competing"):
        raise DataError(
            f"{options.status_name} has the codes {competing}, which would be competing events, and `landmark` "
            "has none. List each under --cause, --censored or --informative."
        )
    return stored(executor, cohort)


def _converged_curves(sums: list[StateSums], clocks: Clocks, states: States, methods: tuple[str, ...]) -> StateCurves:
    curves = state_curves(sums, clocks, methods)
    if curves.ratios and not curves.ratios.converged[0]:
        raise MethodFailure(f"The Cox model of the starting state did not converge. {states.merging}", ["cox"])
    return curves


def _empty(at_risk: np.ndarray) -> StateCurve:
    return StateCurve(at_risk * np.nan, at_risk * np.nan, at_risk)
