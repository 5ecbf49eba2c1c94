"""Plots described as data, so that a result can be drawn at any time, and needs no Matplotlib until then."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from dr_engine.conventions.disclosure import min_cell
from dr_engine.conventions.wording import placeholder


@dataclass(frozen=True)
class Line:
    """Lines of one `series` share a colour, and lines of one `variant` a dash pattern.

    A curve's `source` is its method, group and term, as in the table.
    """

    series: str
    x: np.ndarray
    y: np.ndarray
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None
    variant: str = ""
    marks: np.ndarray | None = None  # the x of each censoring
    bars: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None  # x, lower, upper
    source: tuple[str, str, str] | None = None


@dataclass(frozen=True)
class Curves:
    title: str
    x_label: str
    y_label: str
    lines: list[Line]
    style: str = "steps"  # or "points", or "stacked"
    at_risk: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)  # series: times, numbers
    at_risk_label: str = "At risk"
    x_names: list[str] | None = None
    baseline: float | None = None
    log: bool = False
    timed: bool = True  # whether x is a time
    fewest: int = 0  # a number at risk that is NaN is under this


@dataclass(frozen=True)
class Panels:
    """Plots side by side, with one legend and one y axis."""

    title: str
    panels: list[Curves]


@dataclass(frozen=True)
class Forest:
    """Each series has (estimate, lower, upper) for every name."""

    title: str
    x_label: str
    names: list[str]
    series: dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]]
    null: float | None
    log: bool = False
    headings: Sequence[int] = ()  # the positions of names that head the rows below them
    rows: Sequence[int] = ()  # of the diagnostic `balance`, if it is drawn from that


@dataclass(frozen=True)
class Surface:
    """A difference in points as (y, x), with its interval at `level` or else NaN. Both axes have these `factors`."""

    title: str
    x_label: str
    y_label: str
    factors: np.ndarray
    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    level: float


Figure = Curves | Forest | Panels | Surface
_MOST_PANELS = 12


def panels_of(title: str, panels: list[Curves]) -> Panels:
    cut = f" (the first {_MOST_PANELS})" if len(panels) > _MOST_PANELS else ""
    return Panels(title + cut, panels[:_MOST_PANELS])


def methods_side_by_side(main: Curves, lines: list[Line]) -> dict[str, Figure]:
    """A panel for each group, from every method's line with its `source`. Nothing if there is one method."""
    by_group: dict[str, list[Line]] = {}
    for line in lines:
        assert line.source
        by_group.setdefault(line.source[1], []).append(Line(line.source[0], line.x, line.y, source=line.source))
    if len(lines) == len(by_group):
        return {}
    panels = [
        Curves(placeholder("group", group), main.x_label, main.y_label, group_lines)
        for group, group_lines in by_group.items()
    ]
    return {"methods": panels_of("The methods side by side", panels)}


def round_times(last: float, first: float = 0.0, most: int = 6, unit: float = 1.0) -> np.ndarray:
    """A short grid of times from `first` to `last` that are round in a `unit` of this length."""
    if unit != 1:
        return unit * round_times(last / unit, first / unit, most)
    if last <= first:
        return np.array([last])
    rough = (last - first) / most
    decade = 10 ** np.floor(np.log10(rough))
    step = decade * next(size for size in (1, 2, 5, 10) if size * decade >= rough * (1 - 1e-9))
    grid = step * np.arange(np.ceil(first / step - 1e-9), np.floor(last / step + 1e-9) + 1)
    return np.array([float(f"{time:.12g}") + 0.0 for time in grid])


def thinned(count: int, most: int = 2_000, *, controlled: bool = False) -> np.ndarray:
    """Positions of enough of a curve's points to draw it. --min-cell needs them all, until they are `controlled`."""
    most = count if min_cell() and not controlled else most
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


# Every number that a figure draws, as a table.


def numbers_of(figure: Figure) -> pd.DataFrame:
    if isinstance(figure, Panels):
        table = pd.concat([_of_curves(each).assign(panel=each.title) for each in figure.panels], ignore_index=True)
        return table[["panel", *table.columns.drop("panel")]]
    if isinstance(figure, Curves):
        return _of_curves(figure)
    if isinstance(figure, Forest):
        parts = [
            pd.DataFrame({"series": name, "name": figure.names, "estimate": estimate, "lower": lower, "upper": upper})
            for name, (estimate, lower, upper) in figure.series.items()
        ]
        return pd.concat(parts, ignore_index=True)
    x, y = np.meshgrid(figure.factors, figure.factors)
    columns = {"x": x, "y": y, "difference": figure.values, "lower": figure.lower, "upper": figure.upper}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def _of_curves(figure: Curves) -> pd.DataFrame:
    table = pd.concat([pd.DataFrame(part) for part in _parts(figure)] or [pd.DataFrame()], ignore_index=True)
    table = table.reindex(columns=["drawn_as", "series", "variant", "x", "y", "lower", "upper"])
    if figure.x_names:
        table["x"] = [figure.x_names[int(x)] for x in table.x]
    return table


def _parts(figure: Curves) -> Iterator[dict[str, object]]:
    for line in figure.lines:
        whose = {"series": line.series, "variant": line.variant}
        band = {} if line.lower is None else {"lower": line.lower, "upper": line.upper}
        yield {"drawn_as": "curve", **whose, "x": line.x, "y": line.y, **band}
        if line.bars is not None:
            yield {"drawn_as": "interval", **whose, **dict(zip(("x", "lower", "upper"), line.bars, strict=True))}
        if line.marks is not None and len(line.marks):
            yield {"drawn_as": "censoring", **whose, "x": line.marks}
    for name, (times, numbers) in figure.at_risk.items():
        yield {"drawn_as": figure.at_risk_label.lower(), "series": name, "x": times, "y": numbers}
