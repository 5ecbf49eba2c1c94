"""The diagnostic plots of `emulate`."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from dr_engine.conventions.wording import placeholder
from dr_engine.discrete_time.diagnostics.following import BINS, FollowingSums
from dr_engine.results.figures import Curves, Figure, Forest, Line

_MOST_STRATEGIES = 6  # with a plot of their own
_WAYS_OF_LEAVING = {"deviated": "deviated", "censored": "censored", "competing": "competing event", "event": "event"}


def diagnostic_figures(
    tables: Mapping[str, pd.DataFrame],
    groups: Sequence[str],
    following: Sequence[FollowingSums],
    length: float,
    time_label: str,
) -> dict[str, Figure]:
    figures: dict[str, Figure] = {}
    for name in groups[:_MOST_STRATEGIES]:
        figures[f"adherence {name}"] = _adherence(name, tables["adherence"], length, time_label)
    if following:
        figures["weights"] = _effective_sizes(tables["weights"], length, time_label)
        if lines := _overlap(groups, following):
            title = "Overlap, in each strategy's first bound period"
            figures["overlap"] = Curves(
                title, "Chance of following the strategy", "Share of clones", lines, timed=False
            )
        if len(tables["balance"]):
            figures["balance"] = _balance(tables["balance"])
    return figures


def _adherence(name: str, table: pd.DataFrame, length: float, time_label: str) -> Curves:
    """A clone deviates at a period's start, and leaves in any other way at its end.

    Those that deviate at once were never in the arm, so the shares are of the rest, if there are any.
    """
    if table.following[(table.group == name) & (table.period == 1)].any():
        is_first = table.period == 1
        table = table.assign(arrived=table.arrived.mask(is_first, table.following), deviated=table.deviated * ~is_first)
    rows, gone = table[table.group == name], {}
    for column, way in _WAYS_OF_LEAVING.items():
        counts = np.append(rows[column], 0) if column == "deviated" else np.append(0, rows[column])
        if table[column].any():  # under any strategy, so that their plots share colours
            gone[way] = np.cumsum(counts) / rows.arrived.iloc[0]
    times = np.arange(len(rows) + 1) * length
    shares = {"following": np.ones(len(times)) - sum(gone.values()), **gone}
    lines = [Line(way, times, share) for way, share in shares.items()]
    return Curves(
        f"Who follows {placeholder('group', name)}, and why the rest leave",
        time_label,
        "Share of those who follow at time zero",
        lines,
        "stacked",
    )


def _effective_sizes(weights: pd.DataFrame, length: float, time_label: str) -> Curves:
    lines = [
        Line(str(name), rows.period.to_numpy() * length, rows[column].to_numpy(), variant=variant)
        for name, rows in weights.groupby("group", sort=False)
        for column, variant in (("effective_size", "effective size"), ("at_risk", "following"))
    ]
    return Curves("What the weights leave of those who follow", time_label, "Clones", lines, "points")


def _overlap(groups: Sequence[str], following: Sequence[FollowingSums]) -> list[Line]:
    lines = []
    for name, sums in zip(groups, following, strict=True):
        first = sums.histogram.any((0, 1)).argmax()
        for variant, counts in zip(("followed", "deviated"), sums.histogram[..., first], strict=True):
            if counts.any():
                shares = np.append(counts, counts[-1]) / counts.sum()
                lines.append(Line(name, np.linspace(0, 1, BINS + 1), shares, variant=variant))
    return lines


def _balance(table: pd.DataFrame) -> Forest:
    table = table.drop_duplicates(["group", "term"], keep="last")
    empty = np.full(len(table), np.nan)
    series = {f"{when} weighting": (table[when].to_numpy(), empty, empty) for when in ("after", "before")}
    names = list(table.term + ", strategy " + table.group)
    return Forest(
        "How far deviations move each term's mean, over all periods",
        "Standardised difference",
        names,
        series,
        0.0,
        rows=list(table.index),
    )
