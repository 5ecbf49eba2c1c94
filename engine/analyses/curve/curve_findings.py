"""The findings of `curve`: the rows of the result, the words and the plots."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dr_engine.analyses.curve.curve_summaries import Summariser, Summary
from dr_engine.analyses.curve.options import CurveOptions
from dr_engine.analyses.curve.risk_table import RiskTable
from dr_engine.conventions.wording import placeholder
from dr_engine.inference.contrasts import Grouped
from dr_engine.inference.intervals import Estimate, critical_value, wald
from dr_engine.results import citations
from dr_engine.results.figures import Curves, Figure, Line, thinned
from dr_engine.results.findings import Comparison, Events, Findings, add_clusters, add_weights, compared_as_they_are
from dr_engine.results.reporter import PROBABILITIES, Reporter, interval_fact
from dr_engine.sql.cohort.cohort import Cohort

# A run of `curve` in words and as plots.

_MOST_MARKS, _MOST_STACKS = 300, 6
_SENTENCES = {
    "km": "Survival was estimated by the method of Kaplan and Meier (1958), and the cumulative hazard by "
    "Nelson–Aalen. Quantiles have Brookmeyer–Crowley intervals; restricted means are areas under the curve.",
    "aalen-johansen": "The cumulative incidence of each cause was estimated by the method of Aalen and Johansen "
    "(1978), with infinitesimal-jackknife variance.",
    "life-table": "Survival was estimated by the actuarial method, with withdrawals at risk for half an interval.",
}


def describe(options: CurveOptions, cohort: Cohort, summariser: Summariser, reference: int) -> Findings:
    subject = "the risk of each kind of event" if "aalen-johansen" in summariser.methods else "survival"
    question = f"How does {subject} change over time{' in each group of {column}' if options.group else ''}?"
    headline = "aalen-johansen" if "aalen-johansen" in summariser.methods else summariser.methods[0]
    comparison = Comparison(options.group or "", cohort.groups, cohort.group_codes, reference)
    findings = Findings(question, cohort.flow, cohort.exit_types, headline, comparison)
    findings.main_plot = {"aalen-johansen": "incidence", "km": "survival"}.get(headline, headline)
    findings.counts_people = options.weight_type != "sampling"
    add_methods(findings, options, summariser.methods)
    if options.group:
        findings.caveat = compared_as_they_are(options.group)
    if "km" in summariser.methods:
        findings.facts.append(("Restriction", f"mean residual life runs to {summariser.horizon:g}"))
    return findings


def events_of(
    options: CurveOptions, cohort: Cohort, summariser: Summariser, tables: Sequence[RiskTable]
) -> dict[tuple[str, str, str], list[Events]]:
    """Survival from all causes would show, with the other curves, what any one cause adds."""
    by_curve: dict[tuple[str, str, str], list[Events]] = {}
    for group, table in zip(cohort.groups, tables, strict=True):
        ended = table.rows_ended if options.weight_type == "sampling" else table.ended
        last = table.times[table.rows_at_risk > 0].max(initial=-np.inf)
        causes = {
            term: Events(table.times, ended[exit_types].sum(0), last) for term, exit_types in summariser.causes.items()
        }
        by_curve |= {("", group, term): [events] for term, events in causes.items()}
        by_curve["", group, ""] = list(causes.values())[:1]
        by_curve["aalen-johansen", group, ""] = [events for events in causes.values() if events.counts.any()]
    return by_curve


def add_methods(findings: Findings, options: CurveOptions, methods: Sequence[str]) -> None:
    findings.methods += [_SENTENCES[method] for method in methods]
    cited = {"km": citations.KAPLAN_MEIER, "aalen-johansen": citations.AALEN_JOHANSEN}
    findings.citations += [cited[method] for method in methods if method in cited]
    add_weights(findings, options.weights, options.weight_type)
    if options.start and not options.events:
        findings.methods.append(f"Subjects were at risk only after {options.start}.")
    if options.from_time is not None:
        findings.facts.append(
            ("Curves start at", f"{placeholder('time', repr(options.from_time))}, among those who survive to it")
        )
        findings.methods.append(f"Estimates are conditional on survival to {options.from_time:g}.")
    add_clusters(findings, options.cluster)
    jackknife = options.robust or list(methods) == ["aalen-johansen"]
    analytic = f"{options.ci} scale, {'infinitesimal-jackknife' if jackknife else 'Greenwood'} variance"
    findings.facts.append(interval_fact(options.level, options.bootstrap, options.seed, analytic))


def line_of(
    series: str, summary: Summary, options: CurveOptions, start: float, marks: np.ndarray | None = None
) -> Line:
    """A curve from its start, with its pointwise band."""
    kept = thinned(len(summary.time))
    band = wald(summary.value[kept], np.sqrt(summary.variance[kept]), critical_value(options.level), summary.scale)
    first, top = (float(summary.quantity == "survival"), np.inf if summary.quantity == "cumulative_hazard" else 1)
    y, lower, upper = (np.append(first, each.clip(0, top)) for each in (band.value, band.lower, band.upper))
    return Line(
        series,
        np.append(start, summary.time[kept]),
        y,
        lower,
        upper,
        marks=marks,
        source=(summary.method, series, summary.term),
    )


def figures(
    options: CurveOptions,
    groups: Sequence[str],
    tables: Sequence[RiskTable],
    whole: Sequence[Sequence[Summary]],
    ticks: np.ndarray,
    start: float,
) -> dict[str, Figure]:
    x_label = options.time_label
    at_risk = {
        group: (ticks, table.number_at_risk()[table.position(ticks)])
        for group, table in zip(groups, tables, strict=True)
    }

    def curves(method: str, quantity: str, term: str = "") -> list[Summary]:
        return [next(s for s in each if (s.method, s.quantity, s.term) == (method, quantity, term)) for each in whole]

    def plot(title: str, y_label: str, chosen: list[Summary], marks: Sequence[np.ndarray | None] = ()) -> Curves:
        marks = marks or [None] * len(groups)
        lines = [line_of(g, s, options, start, m) for g, s, m in zip(groups, chosen, marks, strict=True)]
        return Curves(
            f"{title}{{compared}}, with {100 * options.level:g}% intervals",
            x_label,
            y_label,
            lines,
            "points" if chosen[0].method == "life-table" else "steps",
            at_risk,
        )

    plots: dict[str, Figure] = {}
    methods = {summary.method for summary in whole[0]}
    if "km" in methods:
        censorings = [each.time[each.value > 0] for each in curves("km", "censored")]
        marks = [times if len(times) <= _MOST_MARKS else None for times in censorings]
        plots["survival"] = plot("Kaplan–Meier survival", "Survival", curves("km", "survival"), marks)
    if "aalen-johansen" in methods:
        causes = [s.term for s in whole[0] if (s.method, s.quantity) == ("aalen-johansen", "risk")]
        for g, group in enumerate(groups[:_MOST_STACKS]):
            lines = [
                replace(
                    line_of(f"Status {term}", curves("aalen-johansen", "risk", term)[g], options, start), source=None
                )
                for term in causes
            ]
            title = "Stacked incidence" + (f", {placeholder('group', group)}" if group else "")
            plots[f"stacked {group}".strip()] = Curves(
                title, x_label, "Risk", lines, "stacked", {group: at_risk[group]}
            )
        plots["incidence"] = plot("Risk of {outcome}", "Risk", curves("aalen-johansen", "risk", causes[0]))
    if "life-table" in methods:
        plots["life-table"] = plot("Life table", "Survival", curves("life-table", "survival"))
    return plots


# From each group's summaries to result rows, with the contrasts between groups.


def report(
    reporter: Reporter,
    by_group: Sequence[Sequence[Summary]],
    replicates: Sequence[Sequence[np.ndarray]] | None = None,
    *,
    shared_times: bool,
    covariance: Callable[[Sequence[Summary]], Any] = lambda _: 0.0,
) -> None:
    """`replicates[g][i]` is (replicates, times) for the i-th summary of group g.

    `covariance` gives each group's with the reference, from the groups' summaries of one quantity.
    """
    for i, same in enumerate(zip(*by_group, strict=True)):
        first = same[0]
        draws = [None if replicates is None else replicates[g][i] for g in range(len(same))]
        for group, summary, drawn in zip(reporter.groups, same, draws, strict=True):
            _add(reporter, group, summary, drawn)
        if len(same) > 1 and (first.quantity == "rmst" or (shared_times and first.quantity in ("risk", "survival"))):
            variance = np.array([each.variance for each in same])
            stacked = None if replicates is None else np.stack([each[i] for each in replicates], 1)
            value = np.array([each.value for each in same])
            eventless = {"risk": value == 0, "survival": value == 1, "rmst": np.array([e.eventless for e in same])}
            exhausted = {"risk": value == 1, "survival": value == 0}.get(first.quantity, False)
            grouped = Grouped(value, variance, stacked, covariance(same), eventless[first.quantity], exhausted)
            if first.quantity != "survival":
                reporter.contrasts(
                    first.method, first.quantity, grouped, first.time, ratio=not first.signed, term=first.term
                )
            elif first.method != "aalen-johansen":
                risk = replace(grouped, value=1 - value, replicates=None if stacked is None else 1 - stacked)
                reporter.contrasts(first.method, "risk", risk, first.time)


def _add(reporter: Reporter, group: str, summary: Summary, drawn: np.ndarray | None) -> None:
    method, quantity, time, term = summary.method, summary.quantity, summary.time, summary.term
    if summary.variance is None or (summary.bounds and drawn is None):
        value = Estimate(summary.value, np.nan, *(summary.bounds or ()))
        reporter.rows.add(method, quantity, value, group=group, term=term, time=time)
        return
    if summary.bounds and drawn is not None:
        drawn = np.where(np.isnan(drawn), np.inf, drawn)  # a quantile that is not reached is later than all
    estimate = reporter.add(
        method,
        quantity,
        summary.value,
        summary.variance,
        drawn,
        scale=summary.scale,
        clip=quantity in PROBABILITIES,
        group=group,
        term=term,
        time=time,
    )
    if quantity == "survival" and method != "aalen-johansen":
        reporter.rows.add(method, "risk", estimate.complement(), group=group, time=time)
