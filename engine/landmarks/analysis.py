"""`landmark`, from options to findings."""

import numpy as np
import pandas as pd

from dr_engine.inference.contrasts import Grouped, Reporter, reference_position
from dr_engine.landmarks import description, estimators
from dr_engine.landmarks.computation import Computation, StateCurve
from dr_engine.options import LandmarkOptions
from dr_engine.results.findings import Findings, Rows
from dr_engine.sql.cohort.cohort import Needs
from dr_engine.sql.cohort.reading import read_cohort
from dr_engine.sql.errors import DataError, OptionError, listing
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.sources.opening import Sources
from dr_engine.sql.times import later

_FEW_SUBJECTS, _EXTREME_WEIGHT = 30, 20


def analyse(executor: Executor, sources: Sources, options: LandmarkOptions) -> Findings:
    assert options.state
    if options.bootstrap and not options.at:
        raise OptionError("--bootstrap needs --at.")
    labels = options.strata if options.bins else (options.state, *options.strata)
    needs = Needs(
        "landmark", (options.state,), labels, informative=options.informative, time_varying=True, carry_forward=True
    )
    cohort = read_cohort(executor, sources, options, needs)
    if competing := cohort.endings_with("competing"):
        raise DataError(
            f"Column {options.status!r} has the codes {listing(cohort.endings[code].label for code in competing)}, which "
            "would be competing events, and `landmark` has none. List each under --cause, --censored or --informative."
        )
    work = Computation(executor, cohort, options)
    reference = reference_position(options.reference, work.names, work.codes)
    if options.reference and not (options.bootstrap or "cox" in options.method):
        raise OptionError("--reference has no meaning without --bootstrap, which gives the contrasts, or --method cox.")
    curves = {method: work.curves(work.counts, method) for method in options.method if method != "cox"}
    if "cox" in options.method:
        curves["cox"], log_ratios = work.cox(work.counts)

    findings = description.describe(work)
    at = np.array(options.at) if options.at else work.ticks[min(1, len(work.ticks) - 1) :]
    findings.shown = None if options.at else Rows()
    reporter = Reporter(findings.shown or findings.rows, options.level, work.names, reference)
    replicates = work.replicates(at) if options.bootstrap else {}
    for method in options.method:
        _report(work, reporter, method, curves[method], at, replicates.get(method))
        if not options.at:
            _report_whole(work, Reporter(findings.rows, options.level), method, curves[method])
    if "cox" in options.method:
        for rows in filter(None, (findings.rows, findings.shown)):
            _report_ratios(
                work,
                reporter if rows is reporter.rows else Reporter(rows, options.level, work.names, reference),
                log_ratios[0],
                replicates.get("log_ratios"),
            )
    _diagnose(work, findings, curves, at)
    findings.figures = description.figures(work, curves, reporter.rows.frame(), at[-1])
    reporter.report_failures(executor.journal, findings.diagnostics)
    return findings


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
    grouped = Grouped(survival, variance, replicates)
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
    r = reporter.reference
    for s, name in enumerate(work.names):
        if s != r:
            drawn = None if replicates is None else np.exp(replicates[:, s] - replicates[:, r])
            value = np.exp(log_ratios[s] - log_ratios[r])
            reporter.add(
                "cox", "hazard_ratio", value, np.nan, drawn, scale="log", test=True, group=f"{name} vs {work.names[r]}"
            )
    if len(work.cox_diverging):
        work.executor.journal.warn(
            f"cox: the hazard ratio of state {listing(work.cox_diverging)} runs to 0 or infinity, because a starting "
            "state has no events. Merge states with --bins."
        )


def _diagnose(work: Computation, findings: Findings, curves: dict[str, list[StateCurve]], at: np.ndarray) -> None:
    journal, methods, every = work.executor.journal, work.options.method, range(len(work.names))
    arrived, events = work.arrivals, work.events
    states = pd.DataFrame(
        {
            "state": work.names,
            "reaching": [arrived.subjects[arrived.state == s].sum() for s in every],
            "starting": [arrived.subjects[(arrived.state == s) & arrived.starter].sum() for s in every],
            "events": [events.events[events.state == s].sum() for s in every],
        }
    )
    findings.diagnostics["states"] = states
    for column, users in (("reaching", {"smart"}), ("starting", {"km", "ipcw", "cox"})):
        few, affected = (states[states[column] < _FEW_SUBJECTS], [method for method in methods if method in users])
        if len(few) and affected:
            journal.warn(
                f"Few subjects are {column} in state {listing(f'{row.state} ({getattr(row, column)})' for row in few.itertuples())}, "
                f"so {listing(affected)} is unreliable there. Merge states with --bins.".replace(
                    "reaching in", "reaching"
                )
            )

    weighting = "smart" if "smart" in methods else "ipcw"
    sums = [estimators.population(counts, weighting) for counts in work.counts]
    if set(methods) - {"km"}:
        rows = [
            (
                name,
                time,
                int(each["subjects"][0, p]),
                each["weight"][0, p] / each["subjects"][0, p],
                each["largest"][0, p],
                each["weight"][0, p] ** 2 / each["square"][0, p],
            )
            for s, (name, each) in enumerate(zip(work.names, sums, strict=True))
            for time, p in zip(at, work.position(s, at), strict=True)
            if each["subjects"][0, p] and estimators.known(each)[0, p]
        ]
        findings.diagnostics["weights"] = pd.DataFrame(
            rows, columns=["state", "time", "at_risk", "mean", "maximum", "effective_size"]
        )
        for name, times, each in zip(work.names, work.times, sums, strict=True):
            wanted = ~later(times, work.horizon)
            if (undefined := wanted & (each["undefined"][0] > 0)).any():
                journal.warn(
                    f"In state {name}, a censoring curve is 0 for someone at risk at time {times[undefined][0]:g}; weighted "
                    "estimates are empty from there on. --weight-at before avoids this."
                )
        largest = [
            each["largest"][0, estimators.known(each)[0] & ~later(t, work.horizon)].max(initial=0)
            for t, each in zip(work.times, sums, strict=True)
        ]
        if extreme := [
            f"{name} ({weight:.3g})"
            for name, weight in zip(work.names, largest, strict=True)
            if weight > _EXTREME_WEIGHT
        ]:
            journal.warn(
                f"Weights are extreme in state {listing(extreme)}. Consider an earlier --at, and --bootstrap for the intervals."
            )
    for method, by_state in curves.items():
        ended = [
            name
            for s, (name, c) in enumerate(zip(work.names, by_state, strict=True))
            if (np.isnan(c.survival[0]) & (c.at_risk[0] == 0))[work.position(s, at)].any()
        ]
        if ended and work.options.at:
            journal.warn(
                f"{method}: follow-up from state {listing(ended)} ends before {at[-1]:g}; estimates beyond it are empty."
            )
