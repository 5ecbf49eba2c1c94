"""Plots described as data, so that a result can be drawn at any time, and needs no Matplotlib until then."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Line:
    """Lines of one `series` share a colour, and lines of one `variant` a dash pattern."""

    series: str
    x: np.ndarray
    y: np.ndarray
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None
    variant: str = ""
    marks: np.ndarray | None = None  # the x of each censoring
    bars: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None  # x, lower, upper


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


@dataclass(frozen=True)
class Forest:
    """Each series has (estimate, lower, upper) for every name."""

    title: str
    x_label: str
    names: list[str]
    series: dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]]
    null: float
    log: bool = False


Figure = Curves | Forest


def round_times(last: float, first: float = 0.0, most: int = 6) -> np.ndarray:
    """A short grid of round times from `first` to `last`."""
    if last <= first:
        return np.array([last])
    rough = (last - first) / most
    decade = 10 ** np.floor(np.log10(rough))
    step = decade * next(size for size in (1, 2, 5, 10) if size * decade >= rough * (1 - 1e-9))
    grid = step * np.arange(np.ceil(first / step - 1e-9), np.floor(last / step + 1e-9) + 1)
    return np.array([float(f"{time:.12g}") + 0.0 for time in grid])


def thinned(count: int, most: int = 2_000) -> np.ndarray:
    """Positions of enough of a curve's points to draw it."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))
