"""`curve`, from options to findings."""

from dataclasses import replace

import numpy as np

from dr_engine.analyses.curve import description, diagnostics
from dr_engine.analyses.curve.clusters import Clusters
from dr_engine.analyses.curve.counting import Counted, count_by_time, life_table_ends, table_of
from dr_engine.analyses.curve.counts_table import analyse_counts
from dr_engine.analyses.curve.gray import report_gray
from dr_engine.analyses.curve.logrank import report_logrank
from dr_engine.analyses.curve.options import CurveOptions
from dr_engine.analyses.curve.reporting import report
from dr_engine.analyses.curve.summaries import Summariser, Summary
from dr_engine.analyses.curve.uncertainty import covariance_of, replicate_summaries, variances_of
from dr_engine.conventions.errors import OptionError, listing
from dr_engine.results.figures import round_times
from dr_engine.results.findings import Findings, Rows
from dr_engine.results.reporter import Reporter, reference_position
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.cohort.needs import Needs, Shape
from dr_engine.sql.cohort.reading import read_cohort, stored
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.sources.opening import Sources


def curve(executor: Executor, sources: Sources, options: CurveOptions) -> Findings:
    """Count entries and exits by time, and read each method's curves off each group's risk table. Then compare the
    groups, check and report.
    """
    if options.events:
        return analyse_counts(executor, sources.subjects, options)
    cohort = _read(executor, sources, options)
    counted = count_by_time(executor, cohort, options)
    summariser = _summariser(cohort, options, counted)
    ticks = round_times(float(counted.counts.tied.max()), counted.start)
    first = min(counted.start, 0.0) if options.from_time is None else options.from_time
    wanted = np.array([first, summariser.horizon, *options.at, *ticks, *summariser.breaks])
    groups = range(len(cohort.groups))
    tables = [table_of(counted.of_group(group), wanted, len(cohort.endings)) for group in groups]
    clusters = Clusters(executor, cohort, options, counted, tables) if options.cluster else None
    variances = [variances_of(executor, cohort, options, counted, group, clusters) for group in groups]

    def summaries(at: np.ndarray | None) -> list[list[Summary]]:
        return [summariser.summaries(tables[group], at, variances[group]) for group in groups]

    findings = description.describe(options, cohort, summariser)
    named = options.reference and cohort.spelled_out(options.reference)
    reference = reference_position(named, cohort.groups, cohort.group_codes)
    reporter = Reporter(findings.rows, options.level, cohort.groups, reference)
    whole, replicates = summaries(None), None
    covariance = covariance_of(cohort, options, clusters, reference)
    if options.at or options.bootstrap:
        at = np.array(options.at) if options.at else summariser.breaks
        if options.bootstrap:
            replicates = replicate_summaries(executor, cohort, options, counted, summariser, wanted, at)
        report(reporter, summaries(at), replicates, shared_times=True, covariance=covariance)
    else:
        report(reporter, whole, shared_times=False, covariance=covariance)
        short = summaries(ticks[ticks > counted.start] if len(ticks) > 1 else ticks)
        findings.shown = Rows()
        shown = Reporter(findings.shown, options.level, cohort.groups, reference)
        report(shown, short, shared_times=False, covariance=covariance)
    if len(groups) > 1:
        report_logrank(executor.journal, findings, cohort, options, counted.counts, summariser, clusters)

    # These come last, so that the other rows keep their places.
    quantiles = [summariser.incidence_quantiles(tables[group], variances[group]) for group in groups]
    report(reporter, quantiles, replicates and [own[-len(quantiles[0]) :] for own in replicates], shared_times=False)
    if findings.shown:
        report(Reporter(findings.shown, options.level, cohort.groups), quantiles, shared_times=False)
    if len(groups) > 1:
        report_gray(executor.journal, findings, cohort, options, counted.counts, summariser)

    diagnostics.warn_of_options(executor.journal, cohort, options, summariser.methods)
    diagnostics.warn_of_follow_up(executor.journal, cohort, counted, summariser, tables)
    reporter.warn(executor.journal, findings.diagnostics)
    findings.figures = description.figures(options, cohort.groups, tables, whole, ticks, counted.start)
    return findings


def _read(executor: Executor, sources: Sources, options: CurveOptions) -> Cohort:
    if options.bootstrap and (not (options.at or options.intervals) or options.weight_type == "frequency"):
        raise OptionError("--bootstrap needs --at, and one row per subject instead of frequency weights.")
    if options.from_time is not None and min((*options.at, options.horizon or np.inf)) < options.from_time:
        raise OptionError("--at and --horizon cannot be before --from-time. Move one of them.")
    shape = Shape.SPELLS if options.bootstrap or options.cluster else Shape.COUNTS
    needs = Needs("curve", shape, (), options.strata, options.group, options.weights, options.weight_type)
    needs = replace(needs, cluster=options.cluster, referenced=options.reference and options.group)
    cohort = read_cohort(executor, sources, options, needs)
    return stored(executor, cohort) if options.bootstrap else cohort


def _summariser(cohort: Cohort, options: CurveOptions, counted: Counted) -> Summariser:
    """Fill in the defaults that depend on the data."""
    events, competing = cohort.endings_with("event"), cohort.endings_with("competing")
    default = "life-table" if options.intervals else "aalen-johansen" if competing else "km"
    last_exits = counted.counts.groupby("group").tied.max()
    horizon = options.horizon or (options.at[-1] if options.at else float(last_exits.min()))
    causes = {",".join(cohort.endings[e].code for e in events) or listing(options.cause or "1"): events}
    causes |= {cohort.endings[e].code: [e] for e in competing}
    return Summariser(
        options, options.method or (default,), causes, horizon, life_table_ends(cohort, options, last_exits.max())
    )
