"""`curve`, from options to findings."""

from dataclasses import replace
from functools import partial

import numpy as np

from dr_engine.analyses.curve import curve_findings
from dr_engine.analyses.curve.cluster_jackknife import Clusters
from dr_engine.analyses.curve.counts_by_time import Counted, count_by_time, exits_by, life_table_ends, table_of
from dr_engine.analyses.curve.counts_table import analyse_counts
from dr_engine.analyses.curve.curve_evidence import CurveEvidence
from dr_engine.analyses.curve.curve_findings import report
from dr_engine.analyses.curve.curve_summaries import Summariser, Summary
from dr_engine.analyses.curve.group_tests import report_gray, report_logrank
from dr_engine.analyses.curve.options import CurveOptions
from dr_engine.analyses.curve.uncertainty import covariance_of, replicate_summaries, variances_of
from dr_engine.conventions.errors import OptionError, listing
from dr_engine.conventions.times import JUST_BEFORE
from dr_engine.results.crude_figures import add_follow_up, report_rates
from dr_engine.results.figures import round_times
from dr_engine.results.findings import CRUDE, Findings, Rows
from dr_engine.results.reporter import Reporter, reference_position
from dr_engine.sql.cohort.clusters import clusters_by_group
from dr_engine.sql.cohort.cohort import Cohort, Needs, Shape
from dr_engine.sql.cohort.reading import read_cohort, stored
from dr_engine.sql.cohort.table_one_sums import members_of
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.person_time import NO_HORIZON
from dr_engine.sql.risk_sets.event_counts import at_risk_after
from dr_engine.sql.sources.opening import Sources


def curve(executor: Executor, sources: Sources, cohort: Cohort | None, options: CurveOptions) -> Findings:
    """Count entries and exits by time, and read each method's curves off each group's risk table. Then compare the
    groups, and report.
    """
    if cohort is None:
        return analyse_counts(executor, sources.subjects, options)
    counted = count_by_time(executor, cohort, options)
    end = cohort.whole_end or float(counted.counts.tied.max())  # subgroups are compared at the same times
    plotted = round_times(end, counted.start, unit=options.time_scale[1])
    # Where they can reach the table, the round times must not depend on the unit that people are shown.
    ticks = round_times(end, counted.start) if options.at or options.by or options.min_cell else plotted
    summariser = _summariser(cohort, options, counted)
    if options.min_cell:  # few other times will be left
        summariser = replace(summariser, marks=list(ticks[ticks > counted.start]))
    first = min(counted.start, 0.0) if options.from_time is None else options.from_time
    wanted = np.array([first, summariser.horizon, *options.at, *ticks, *summariser.breaks])
    groups = range(len(cohort.groups))
    tables = [table_of(counted.of_group(group), wanted, len(cohort.exit_types)) for group in groups]
    clusters = Clusters(executor, cohort, options, counted, tables) if options.cluster else None
    variances = [variances_of(executor, cohort, options, counted, group, clusters) for group in groups]

    def summaries(at: np.ndarray | None) -> list[list[Summary]]:
        return [summariser.summaries(tables[group], at, variances[group]) for group in groups]

    named = options.reference and cohort.spelled_out(options.reference)
    reference = reference_position(named, cohort.groups, cohort.group_codes)
    findings = curve_findings.describe(options, cohort, summariser, reference)
    findings.events = curve_findings.events_of(options, cohort, summariser, tables) if options.min_cell else {}
    if options.from_time is not None:
        followed = at_risk_after(cohort.spells, options.from_time)
        findings.members = partial(members_of, replace(cohort, spells=followed))
        if options.cluster:  # a late start can leave whole clusters out
            findings.evidence["clusters"] = clusters_by_group(executor, followed, cohort.places, options.cluster)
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
        report(shown, short, shared_times=bool(options.by), covariance=covariance)
    if len(groups) > 1:
        report_logrank(executor.journal, findings, cohort, options, counted.counts, summariser, clusters)

    # These come last, so that the other rows keep their places.
    quantiles = [summariser.incidence_quantiles(tables[group], variances[group]) for group in groups]
    report(
        reporter,
        quantiles,
        replicates and [resampled[-len(quantiles[0]) :] for resampled in replicates],
        shared_times=False,
    )
    if findings.shown:
        report(Reporter(findings.shown, options.level, cohort.groups), quantiles, shared_times=False)
    if len(groups) > 1:
        report_gray(executor.journal, findings, cohort, options, counted.counts, summariser)

    horizon = options.at[-1] if options.at else NO_HORIZON
    exits = exits_by(counted, cohort, options, horizon)
    add_follow_up(findings, exits, horizon, one_row_each=not (cohort.interrupted or cohort.recurrent))
    if options.rates:
        rows = counted.spells.rename(**{options.weight_type: "weight"}) if options.weight_type else counted.spells
        is_independent = not (options.robust or cohort.recurrent)
        report_rates(
            executor, findings, reporter, rows, cohort.exit_types_with("event"), options.at, independent=is_independent
        )
        if findings.shown:
            findings.shown.series += [each for each in findings.rows.series if each.method == CRUDE]

    findings.evidence["curve"] = CurveEvidence(cohort, counted, summariser, tables)
    findings.censors_competing = findings.headline != "aalen-johansen"
    if options.time_scale[1] != 1:
        tables = [table_of(counted.of_group(group), plotted, len(cohort.exit_types)) for group in groups]
    findings.figures = curve_findings.figures(options, cohort.groups, tables, whole, plotted, counted.start)
    return findings


def read(executor: Executor, sources: Sources, options: CurveOptions) -> Cohort | None:
    if options.events:
        return None
    if options.bootstrap and (not (options.at or options.intervals) or options.weight_type == "frequency"):
        raise OptionError("--bootstrap needs --at, and one row per subject instead of frequency weights.")
    if options.from_time is not None and min((*options.at, options.horizon or np.inf)) < options.from_time:
        raise OptionError("--at and --horizon cannot be before --from-time. Move one of them.")
    by_subject = options.bootstrap or options.cluster or options.by or options.describe or options.rates
    shape = Shape.SPELLS if by_subject else Shape.COUNTS
    needs = Needs("curve", shape, (), options.strata, options.group, options.weights, options.weight_type)
    needs = replace(
        needs, cluster=options.cluster, from_time=options.from_time, referenced=options.reference and options.group
    )
    cohort = read_cohort(executor, sources, options, needs)
    if options.describe and options.weight_type == "frequency":
        return replace(cohort, spells=cohort.spells.mutate(frequency=cohort.spells.weight))
    return stored(executor, cohort) if options.bootstrap else cohort


def _summariser(cohort: Cohort, options: CurveOptions, counted: Counted) -> Summariser:
    """Fill in the defaults that depend on the data."""
    events, competing = cohort.exit_types_with("event"), cohort.exit_types_with("competing")
    default = "life-table" if options.intervals else "aalen-johansen" if competing else "km"
    last_exits = counted.counts.groupby("group").tied.max()
    horizon = options.horizon or (options.at[-1] if options.at else float(last_exits.min()))
    if options.min_cell and not (options.horizon or options.at):  # that is someone's maximum
        horizon = float(round_times(horizon * JUST_BEFORE, counted.start)[-1])
    causes = {",".join(cohort.exit_types[e].code for e in events) or listing(options.cause or "1"): events}
    causes |= {cohort.exit_types[e].code: [e] for e in competing}
    return Summariser(
        options, options.method or (default,), causes, horizon, life_table_ends(cohort, options, last_exits.max())
    )
