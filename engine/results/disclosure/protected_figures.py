"""Plots that show no more than the tables do."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dr_engine.conventions.disclosure import WITHHELD, min_cell, released
from dr_engine.conventions.times import later, reached
from dr_engine.inference.intervals import Estimate
from dr_engine.results.disclosure.event_spacing import Spacing, events_by
from dr_engine.results.disclosure.rounding import rounded_curve, significant
from dr_engine.results.figures import Curves, Figure, Forest, Line, Panels, Surface, thinned
from dr_engine.results.findings import COMPETING, Findings


def protected_figure(
    figure: Figure, findings: Findings, spacing: Spacing, rows: pd.DataFrame, balance: pd.DataFrame | None
) -> Figure | None:
    """`rows` and `balance` are the protected tables."""
    if isinstance(figure, Surface):
        return None
    if isinstance(figure, Forest):
        return _of_balance(figure, balance) if balance is not None else _of_ratios(figure, rows)
    if isinstance(figure, Panels):
        panels = [_curves(panel, spacing, findings, rows) for panel in figure.panels]
        return replace(figure, panels=list(filter(None, panels))) if any(panels) else None
    if figure.baseline is None or figure.timed:
        return _curves(figure, spacing, findings, rows)
    if figure.log:  # along a spline, whose ratios are no arithmetic on counts
        return figure
    lines = [line for line in figure.lines if findings.behind[line.series] >= min_cell()]  # coefficients, along a0
    lines = [_along_a0(line, rows) for line in lines if WITHHELD not in line.series]
    return replace(figure, lines=lines) if lines else None


def _of_balance(figure: Forest, balance: pd.DataFrame) -> Forest | None:
    table = balance.reindex(figure.rows).assign(name=figure.names).dropna(subset=["before", "after"], how="all")
    empty = np.full(len(table), np.nan)
    series = {name: (table[name.split()[0]].to_numpy(), empty, empty) for name in figure.series}
    return replace(figure, names=list(table.name), series=series, rows=()) if len(table) else None


def _of_ratios(figure: Forest, rows: pd.DataFrame) -> Forest | None:
    ratios = rows[rows.quantity == "hazard_ratio"].drop_duplicates("term").set_index("term")
    ratios = ratios.reindex(figure.names)[["estimate", "lower", "upper"]]
    if ratios.lower.isna().all():
        return None
    ratios.loc[ratios.lower.isna(), "estimate"] = np.nan
    ratios.loc[ratios.index.str.endswith(" (reference)"), "estimate"] = 1.0
    ratios = ratios[ratios.estimate.notna() & ~ratios.index.str.contains(WITHHELD, regex=False)]
    value, lower, upper = ratios.to_numpy().T
    return replace(figure, names=list(ratios.index), series={"": (value, lower, upper)})


def _along_a0(line: Line, rows: pd.DataFrame) -> Line:
    of_term = rows[(rows.quantity == "coefficient") & (rows.term == line.series)]
    return replace(line, y=of_term.estimate.to_numpy(), lower=of_term.lower.to_numpy(), upper=of_term.upper.to_numpy())


def _curves(figure: Curves, spacing: Spacing, findings: Findings, rows: pd.DataFrame) -> Curves | None:
    """Points joined by lines, since steps would suggest that nothing happens between them."""
    lines = [_line(line, spacing, rows) for line in figure.lines if line.source and WITHHELD not in line.source[1]]
    if not any(len(line.x) > 1 for line in lines):
        return None
    at_risk = {
        name: (times, np.array(list(map(released, numbers))))
        for name, (times, numbers) in figure.at_risk.items()
        if findings.counts_people and WITHHELD not in name
    }
    return replace(figure, lines=lines, style="points", at_risk=at_risk, fewest=min_cell())


def _line(line: Line, spacing: Spacing, rows: pd.DataFrame) -> Line:
    assert line.source
    events = spacing.events(*line.source)
    times = spacing.times(events[0]) if events else np.empty(0)
    times = times[spacing.allowed(events, times) & ~later(times, line.x[-1]) & ~later(line.x[0], times)]
    times = times[thinned(len(times), controlled=True)]
    where = reached(line.x, times) - 1
    if line.x[0] == 0:  # any other start is the earliest entry
        times, where = np.append(0.0, times), np.append(0, where)
    known = line.y[np.isfinite(line.y)]
    start = float(len(known) > 0 and known[-1] < known[0])  # survival falls from 1
    labels = [*line.source, "survival" if start else "risk"]
    labels[2:] = ["", "competing_risk"] if labels[2] == COMPETING else labels[2:]
    of_line = rows[(rows[["method", "group", "term", "quantity"]] == labels).all(axis=1)]
    of_line = of_line[["estimate", "lower", "upper"]].groupby(significant(of_line.time, 10)).first()

    def shown(x: np.ndarray, lower: np.ndarray | float, upper: np.ndarray | float) -> Estimate:
        behind = sum((events_by(each, x) / each.repeats for each in events), np.zeros(len(x)))
        exact = Estimate(line.y[reached(line.x, x) - 1], np.nan, lower, upper)
        rounded = rounded_curve(exact, behind, start, is_share=True)
        tabled = of_line.reindex(significant(x, 10))  # two roundings of one number would narrow it down
        pairs = zip((rounded.value, rounded.lower, rounded.upper), tabled.to_numpy().T, strict=True)
        value, lower, upper = (np.where(np.isnan(theirs), ours, theirs) for ours, theirs in pairs)
        return Estimate(value, np.nan, lower, upper)

    has_band = line.lower is not None and line.upper is not None
    points = shown(times, *(np.nan if each is None else each[where] for each in (line.lower, line.upper)))
    lower, upper = (points.lower, points.upper) if has_band else (None, None)
    bars = line.bars
    if bars is not None:
        kept = spacing.allowed(events, bars[0])
        ends = shown(*(each[kept] for each in bars))
        bars = bars[0][kept], ends.lower, ends.upper
    return replace(line, x=times, y=points.value, lower=lower, upper=upper, marks=None, bars=bars)
