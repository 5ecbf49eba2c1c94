"""`landmark`, from options to findings."""

from functools import partial

import numpy as np

from dr_engine.inference.contrasts import Grouped, Reporter, reference_position
from dr_engine.inference.failures import with_working_methods
from dr_engine.landmarks import description, diagnostics
from dr_engine.landmarks.computation import Computation, StateCurve
from dr_engine.options import LandmarkOptions
from dr_engine.results.findings import Findings, Rows
from dr_engine.sql.cohort.cohort import Needs
from dr_engine.sql.cohort.reading import read_cohort
from dr_engine.sql.errors import DataError, OptionError, listing
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.sources.opening import Sources
from dr_engine.sql.times import later


def analyse(executor: Executor, sources: Sources, options: LandmarkOptions) -> Findings:
    assert options.state
    if options.bootstrap and not options.at:
        raise OptionError("--bootstrap needs --at.")
    labels = options.strata if options.bins else (options.state, *options.strata)
    needs = Needs(
        "landmark", (options.state,), labels, informative=options.informative, time_varying=True, carry_forward=True
    )
    cohort = read_cohort(executor, sources, options, needs)
    if competing := cohort.labels_of("competing"):
        raise DataError(
            f"Column {options.status!r} has the codes {competing}, which would be competing events, and `landmark` "
            "has none. List each under --cause, --censored or --informative."
        )
    work = Computation(executor, cohort, options)
    reference = reference_position(options.reference, work.names, work.codes)
    if options.reference and not (options.bootstrap or "cox" in options.method):
        raise OptionError("--reference has no meaning without --bootstrap, which gives the contrasts, or --method cox.")
    curves, log_ratios = with_working_methods(executor.journal, options.method, partial(_curves, work))

    findings = description.describe(work)
    at = np.array(options.at) if options.at else work.ticks[min(1, len(work.ticks) - 1) :]
    findings.shown = None if options.at else Rows()
    reporter = Reporter(findings.shown or findings.rows, options.level, work.names, reference)
    whole = Reporter(findings.rows, options.level, work.names, reference)
    replicates = work.replicates(at, curves) if options.bootstrap else {}
    for method in options.method:
        if method in curves:
            found = curves[method]
            diagnostics.warn_of_short_follow_up(work, method, found, at)
        else:
            found = [
                StateCurve(km.survival * np.nan, km.variance * np.nan, km.at_risk)
                for km in work.curves(work.counts, "km")
            ]
        _report(work, reporter, method, found, at, replicates.get(method))
        if not options.at:
            _report_whole(work, whole, method, found)
    if "cox" in options.method:
        for each in (reporter, whole)[: 1 if options.at else 2]:
            _report_ratios(work, each, log_ratios[0], replicates.get("log_ratios"))
    findings.diagnostics["states"] = diagnostics.states(work)
    if set(options.method) - {"km"}:
        findings.diagnostics["weights"] = diagnostics.weights(work, at)
    findings.figures = description.figures(work, curves, reporter.rows.frame(), at[-1])
    reporter.warn(executor.journal, findings.diagnostics)
    return findings


def _curves(work: Computation, methods: tuple[str, ...]) -> tuple[dict[str, list[StateCurve]], np.ndarray]:
    curves = {method: work.curves(work.counts, method) for method in methods if method != "cox"}
    log_ratios = np.full((1, len(work.names)), np.nan)
    if "cox" in methods:
        curves["cox"], log_ratios = work.cox(work.counts)
    return curves, log_ratios


def _report(
    work: Computation,
    reporter: Reporter,
    method: str,
    curves: list[StateCurve],
    at: np.ndarray,
    replicates: np.ndarray | None,
) -> None:
    survival, variance, at_risk = (
        np.array([getattr(curve, part)[0, work.position(s, at)] for s, curve in enumerate(curves)])
        for part in ("survival", "variance", "at_risk")
    )
    counted = work.events if method == "smart" else work.events[work.events.starter]
    first_events = counted.groupby("state").time.min().reindex(range(len(curves))).to_numpy()[:, None]
    grouped = Grouped(survival, variance, replicates, eventless=np.isnan(first_events) | later(first_events, at))
    reporter.by_group(method, "survival", grouped, at, "log-log")
    if replicates is not None:  # states share subjects, so only the bootstrap knows their covariance
        reporter.contrasts(method, "survival", grouped, at, ratio=False)
    for name, numbers in zip(work.names, at_risk, strict=True):
        reporter.rows.add(method, "at_risk", numbers, group=name, time=at)


def _report_whole(work: Computation, reporter: Reporter, method: str, curves: list[StateCurve]) -> None:
    for name, times, curve in zip(work.names, work.times, curves, strict=True):
        seen = curve.at_risk[0] > 0
        reporter.add(
            method,
            "survival",
            curve.survival[0, seen],
            curve.variance[0, seen],
            None,
            scale="log-log",
            group=name,
            time=times[seen],
        )
        reporter.rows.add(method, "at_risk", curve.at_risk[0, seen], group=name, time=times[seen])


def _report_ratios(
    work: Computation, reporter: Reporter, log_ratios: np.ndarray, replicates: np.ndarray | None
) -> None:
    r, with_events = reporter.reference, set(work.events.state[work.events.starter])
    for s, name in enumerate(work.names):
        if s != r:
            drawn = None if replicates is None else np.exp(replicates[:, s] - replicates[:, r])
            value = np.exp(log_ratios[s] - log_ratios[r])
            group = f"{name} vs {work.names[r]}"
            reporter.add(
                "cox",
                "hazard_ratio",
                value,
                np.nan,
                drawn,
                scale="log",
                test=True,
                group=group,
                withheld=not {s, r} <= with_events,
            )
    if len(work.cox_diverging):
        work.executor.journal.warn(
            f"cox: the hazard ratio of state {listing(work.cox_diverging)} runs to 0 or infinity, because a starting "
            f"state has no events. {work.merging}"
        )
