"""The findings of several imputed data sets, as one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dr_engine.inference.intervals import ChiSquare, Estimate, critical_value
from dr_engine.inference.rubin import pooled, pooled_estimate, pooled_test
from dr_engine.inference.uncertain import Uncertain
from dr_engine.results.figures import Curves, Figure, Forest, Line, Panels
from dr_engine.results.findings import LABELS, Rows, Series


def pooled_rows(sets: Sequence[Rows]) -> tuple[Rows, pd.DataFrame, list[Series]]:
    """The pooled rows; each one's share of variance from the imputation; and the series that only some sets have."""

    def name(series: Series) -> tuple[Any, ...]:
        return *(getattr(series, each) for each in LABELS), np.asarray(series.time, float).tobytes()

    by_name: dict[tuple[Any, ...], list[Series]] = {}
    for series in (series for rows in sets for series in rows.series):
        by_name.setdefault(name(series), []).append(series)
    rows, shares, partial = Rows(), Rows(), []
    for first, *others in by_name.values():
        if len(others) != len(sets) - 1:
            partial.append(first)
            continue
        values: list[Any] = [each.values for each in (first, *others)]
        if isinstance(first.values, Uncertain):
            estimate, combined = pooled_estimate(values)
            shares.series.append(replace(first, values=Estimate(combined.share, combined.degrees)))
        elif all(isinstance(each, ChiSquare) for each in values):
            estimate = pooled_test(values)
        elif all(np.array_equal(each.numbers(), first.numbers(), equal_nan=True) for each in others):
            estimate = first.values  # such as a crude rate, which no imputed value bears on
        else:  # a count, or a test that some set lacks
            estimate = Estimate(np.mean([each.value for each in values], 0))
        rows.series.append(replace(first, values=estimate))
    table = shares.frame().rename(columns={"estimate": "share_of_variance", "std_error": "degrees"})
    table = table.drop(columns=["lower", "upper", "p_value"]).dropna(subset="share_of_variance", ignore_index=True)
    return Rows(rows.frame()), table.assign(degrees=table.degrees.where(table.degrees < 1e6, np.inf)), partial


def pooled_figure(figures: Sequence[Any], level: float) -> Figure | None:
    """The mean of each line, with bounds that are pooled each on its own side. None unless all sets have the same x."""
    first = figures[0]
    if any(type(each) is not type(first) for each in figures):
        return None
    if isinstance(first, Panels):
        panels = [
            pooled_figure(of_each_set, level) for of_each_set in zip(*(each.panels for each in figures), strict=False)
        ]
        kept = [each for each in panels if isinstance(each, Curves)]
        return replace(first, panels=kept) if all(len(each.panels) == len(kept) for each in figures) else None
    if isinstance(first, Forest):
        if any(each.names != first.names for each in figures):
            return None
        series = {key: _bounded([each.series[key] for each in figures], level, log=first.log) for key in first.series}
        return replace(first, series=series)
    lines = list(zip(*(each.lines for each in figures), strict=False))
    is_alike = all(np.array_equal(line.x, of_each_set[0].x) for of_each_set in lines for line in of_each_set)
    if first.style == "points" or not is_alike or any(len(each.lines) != len(lines) for each in figures):
        return None
    return replace(first, lines=[_line(of_each_set, level, log=first.log) for of_each_set in lines])


def _line(lines: Sequence[Line], level: float, *, log: bool) -> Line:
    first, unknown = lines[0], np.full(len(lines[0].y), np.nan)
    given = [(each.y, *(unknown if end is None else end for end in (each.lower, each.upper))) for each in lines]
    y, lower, upper = _bounded(given, level, log=log)
    line = replace(first, y=y) if first.lower is None else replace(first, y=y, lower=lower, upper=upper)
    if first.bars is None:
        return line
    bars = [((low + high) / 2, low, high) for _, low, high in filter(None, (each.bars for each in lines))]
    return replace(line, bars=(first.bars[0], *_bounded(bars, level, log=log)[1:]))


def _bounded(sets: Sequence[Any], level: float, *, log: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each set has estimates, and their lower and upper bounds."""
    value, *ends = (np.log(np.array(sets, float)) if log else np.array(sets, float)).swapaxes(0, 1)
    below, above = (pooled(value, (value - end) / critical_value(level)).half_width(level) for end in ends)
    mean = value.mean(0)
    bounded = np.array([mean, mean - below, mean + above])
    bounded = np.exp(bounded) if log else bounded
    return bounded[0], bounded[1], bounded[2]
