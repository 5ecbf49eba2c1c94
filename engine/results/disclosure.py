"""--min-cell for what a run has found. Whatever has no rule here is withheld."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from dr_engine.conventions.disclosure import WITHHELD, min_cell, released
from dr_engine.conventions.errors import listing
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.times import later, reached
from dr_engine.results.event_spacing import Spacing, events_by, is_among
from dr_engine.results.figures import Curves, Figure, Forest, Line, Panels, thinned
from dr_engine.results.findings import COUNTS, NUMBERS, Findings, Rows

# The diagnostics that may be shown, with their columns of counts.
COUNT_COLUMNS = {
    "logrank": ("observed", "expected"),
    "weights": ("at_risk", "effective_size", "truncated"),
    "adherence": ("arrived", "deviated", "following", "event", "competing", "censored"),
    "trials": ("entrants", "initiators", "events"),
    "overlap": ("subjects", "effective_size", "bound", "below_1_percent"),
    "states": ("reaching", "starting", "events"),
    "subgroups": ("count",),
    "balance": (),
    "coefficients": (),
    "covariance": (),
    "monte_carlo_error": (),
    "failed_replicates": (),
}
_EXTREMES = ["maximum", "least_propensity", "greatest_propensity", "largest_weight", "smallest_g", "least_chance"]
_INCREMENTS = ("hazard", "mass", "conditional_survival")  # these tell of the events since the time before
_ESTIMATES = list(NUMBERS[1:])


def protected(journal: Journal, findings: Findings, at: Sequence[float]) -> Findings:
    """`at` are the times that the user asked for."""
    spacing = Spacing(findings, at, min_cell())
    rows = _table(findings.rows.frame(), findings, spacing)
    shown = _table(findings.shown.frame(), findings, spacing) if findings.shown else None
    _report_gaps(journal, findings, rows if shown is None else shown, at)
    diagnostics = {
        name: _diagnostic(name, each) for name, each in findings.diagnostics.items() if name in COUNT_COLUMNS
    }
    figures = {name: _figure(figure, findings, spacing) for name, figure in findings.figures.items()}
    gone = [f"the table {name}" for name in findings.diagnostics if name not in diagnostics]
    gone += [f"the plot {name}" for name, figure in figures.items() if not figure]
    gone += [] if findings.counts_people else ["the weighted numbers at risk and of events"]
    if gone:
        journal.note(f"--min-cell withholds {listing(gone)}.")
    return replace(
        with_released_counts(findings),
        rows=Rows(rows.reset_index(drop=True)),
        shown=None if shown is None else Rows(shown.reset_index(drop=True)),
        diagnostics=diagnostics,
        figures={name: figure for name, figure in figures.items() if figure and WITHHELD not in name},
        weights=None,
    )


def _report_gaps(journal: Journal, findings: Findings, after: pd.DataFrame, at: Sequence[float]) -> None:
    """Only the event of interest gets a warning: no choice of times may help a rare competing cause."""
    before = findings.for_people
    emptied = after.index[after.estimate.isna() & after.time.isin(at) & ~after.quantity.isin(COUNTS)]
    lost = before.loc[emptied].dropna(subset="estimate")
    if (is_residual := lost.quantity == "mean_residual_life").any():
        journal.note("--min-cell withholds the mean residual life where few events come before or after.")
    lost = lost[~is_residual]
    is_competing = lost.term.isin([each.code for each in findings.endings if each.role == "competing"])
    is_competing |= (lost.method == "aalen-johansen") & (lost.quantity == "survival")
    if len(times := sorted(set(lost.time[~is_competing]))):
        journal.warn(
            f"--min-cell withholds some estimates at time {listing((f'{t:g}' for t in times), 6)}: they come under "
            f"{min_cell()} events after the start, or after the time before. Choose later --at, further apart."
        )
    elif not (at or findings.terms or after.quantity.isin(("risk", "survival")).any()):
        journal.warn(f"--min-cell leaves no curve: there are under {min_cell()} events before the last exit.")
    if is_competing.any():
        journal.note("--min-cell withholds some estimates that rest on too few competing events.")


def with_released_counts(findings: Findings) -> Findings:
    flow = [(stage, released(count)) for stage, count in findings.flow]
    return replace(findings, flow=flow, endings=[replace(e, count=released(e.count)) for e in findings.endings])


def _named(table: pd.DataFrame) -> pd.DataFrame:
    """Without the rows and columns of levels whose names are withheld."""
    texts = [name for name in table if not pd.api.types.is_numeric_dtype(table[name])]
    hidden = np.any([table[name].astype(str).str.contains(WITHHELD, regex=False) for name in texts], 0)
    return table.loc[~hidden if texts else slice(None), [name for name in table if WITHHELD not in name]]


def _table(table: pd.DataFrame, findings: Findings, spacing: Spacing) -> pd.DataFrame:
    """At a time in --at, a withheld estimate is empty. At any other, it has no row."""
    table = _named(table if findings.counts_people else table[~table.quantity.isin(COUNTS)]).copy()
    keep = pd.Series(True, table.index)
    timed = table[table.time.notna() | table.quantity.isin(("median", "quantile"))]
    for (method, quantity, group, term), rows in timed.groupby(["method", "quantity", "group", "term"], sort=False):
        times, events = rows.time.to_numpy(), spacing.events(method, group, term)
        if quantity in ("median", "quantile"):  # each is someone's time, so it must be neither early nor the last
            for name in ("estimate", "lower", "upper"):
                values = rows[name].to_numpy()
                safe = [(events_by(each, values) >= min_cell()) & later(each.last, values) for each in events]
                table.loc[rows.index, name] = np.where(np.all(safe, 0) & bool(events), values, np.nan)
            continue
        if quantity in COUNTS:
            events = spacing.events("", group, "") or events
        allowed = spacing.allowed(events, times)
        if quantity.startswith("rmst") and len(times) == 1 and events:  # one area shows no point of the curve
            allowed = np.all([events_by(each, times) >= min_cell() * each.repeats for each in events], 0)
        if quantity in _INCREMENTS:
            for each in events:
                allowed &= np.diff(events_by(each, times), prepend=0) >= min_cell()
        if quantity == "mean_residual_life":  # which is about those who are left
            for each in events:
                allowed &= each.counts.sum() - events_by(each, times) >= min_cell()
        if quantity in ("events", "censored"):  # since the time before, of the times that are left
            keep[rows.index] = allowed
            table.loc[rows.index[allowed], "estimate"] = np.diff(rows.estimate.cumsum()[allowed], prepend=0)
            continue
        keep[rows.index] = allowed | (is_among(times, spacing.at) & bool(events))
        if quantity not in COUNTS:
            table.loc[rows.index[~allowed], _ESTIMATES] = np.nan
    counts = keep & table.quantity.isin(COUNTS)
    table.loc[counts, "estimate"] = table.estimate[counts].map(released)
    return table[keep]


def _diagnostic(name: str, table: pd.DataFrame) -> pd.DataFrame:
    table = _named(table).drop(columns=_EXTREMES, errors="ignore")
    if name == "coefficients":  # a step time effect is the hazard in each period
        table = table[~table.term.str.contains("period")]
    for column in {"at_risk", "arrived", "bound"} & set(table):  # the last rows would show the longest follow-up
        table = table[table[column] >= min_cell()]
    counts = {c: table[c].map(released).astype(float).astype("Int64") for c in COUNT_COLUMNS[name] if c in table}
    return table.assign(**counts).reset_index(drop=True)


def _figure(figure: Figure, findings: Findings, spacing: Spacing) -> Figure | None:
    if isinstance(figure, Forest):
        kept = [i for i, name in enumerate(figure.names) if WITHHELD not in name]
        series = {name: (each[0][kept], each[1][kept], each[2][kept]) for name, each in figure.series.items()}
        return replace(figure, names=[figure.names[i] for i in kept], series=series) if kept else None
    if isinstance(figure, Panels):
        panels = [_curves(panel, findings, spacing) for panel in figure.panels]
        return replace(figure, panels=list(filter(None, panels))) if any(panels) else None
    if figure.baseline is not None and not figure.timed:  # a fitted effect, along a spline or a0
        return replace(figure, lines=[line for line in figure.lines if WITHHELD not in line.series])
    return _curves(figure, findings, spacing)


def _curves(figure: Curves, findings: Findings, spacing: Spacing) -> Curves | None:
    """Points joined by lines, since steps would suggest that nothing happens between them."""
    lines = [_line(line, spacing) for line in figure.lines if line.source and WITHHELD not in line.source[1]]
    if not any(len(line.x) > 1 for line in lines):
        return None
    at_risk = {
        name: (times, np.array(list(map(released, numbers))))
        for name, (times, numbers) in figure.at_risk.items()
        if findings.counts_people and WITHHELD not in name
    }
    return replace(figure, lines=lines, style="points", at_risk=at_risk, fewest=min_cell())


def _line(line: Line, spacing: Spacing) -> Line:
    assert line.source
    events = spacing.events(*line.source)
    times = spacing.times(events[0]) if events else np.empty(0)
    times = times[spacing.allowed(events, times) & ~later(times, line.x[-1]) & ~later(line.x[0], times)]
    times = times[thinned(len(times), controlled=True)]
    where = reached(line.x, times) - 1
    if line.x[0] == 0:  # any other start is the earliest entry
        times, where = np.append(0.0, times), np.append(0, where)
    lower, upper = (None if each is None else each[where] for each in (line.lower, line.upper))
    bars = line.bars
    if bars is not None:
        kept = spacing.allowed(events, bars[0])
        bars = bars[0][kept], bars[1][kept], bars[2][kept]
    return replace(line, x=times, y=line.y[where], lower=lower, upper=upper, marks=None, bars=bars)
