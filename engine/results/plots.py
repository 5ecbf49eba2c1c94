"""Drawing figures with Matplotlib, in one colour-blind-safe style."""

import logging
import textwrap
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from io import BytesIO
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import Normalize
from matplotlib.figure import Figure as Canvas
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter, NullLocator

from dr_engine.conventions.errors import printable
from dr_engine.results.figures import Curves, Figure, Forest, Panels, Surface

# Okabe and Ito's palette, without its yellow, which is faint on white.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES: tuple[Any, ...] = ("-", (0, (4, 2)), (0, (1, 1.5)), (0, (5, 1.5, 1, 1.5)), (0, (8, 3)))
_MARKERS = "osD^v"
# Users' labels stay text: a dollar sign must not start mathematics.
_STYLE: dict[Any, Any] = {"text.parse_math": False, "text.usetex": False, "svg.hashsalt": "dr-engine"}
_MOST_LABELLED = 12


def draw(figure: Figure, axes: Axes) -> None:
    """Panels are drawn inside the caller's axes."""
    with matplotlib.rc_context(_STYLE):
        if isinstance(figure, Panels):
            rows, columns = _grid(figure)
            places = [
                [(i % columns + 0.12) / columns, (rows - i // columns - 0.85) / rows] for i in range(len(figure.panels))
            ]
            _draw_panels(figure, [axes.inset_axes((x, y, 0.85 / columns, 0.72 / rows)) for x, y in places])
            axes.set_axis_off()
        elif isinstance(figure, Forest):
            _draw_forest(figure, axes)
        elif isinstance(figure, Surface):
            _draw_surface(figure, axes)
        else:
            _draw_curves(figure, axes)
        axes.set_title(_title(figure.title), loc="left", fontsize=11)


def canvas_of(figures: Sequence[Figure]) -> Canvas:
    """The figures one above the other."""
    heights = [_height(figure) for figure in figures]
    canvas = Canvas(figsize=(8, sum(heights)), layout="constrained")
    grid = canvas.subfigures(len(figures), 1, height_ratios=heights, squeeze=False)
    for figure, part in zip(figures, grid[:, 0], strict=True):
        if isinstance(figure, Panels):
            with matplotlib.rc_context(_STYLE):
                _draw_panels(figure, [part.add_subplot(*_grid(figure), i + 1) for i in range(len(figure.panels))])
                part.suptitle(_title(figure.title), fontsize=11)
        else:
            draw(figure, part.subplots())
    return canvas


def _grid(figure: Panels) -> tuple[int, int]:
    columns = len(figure.panels) if len(figure.panels) <= 3 else 2 if len(figure.panels) == 4 else 3
    return -(-len(figure.panels) // columns), columns


def _draw_panels(figure: Panels, each_axes: Sequence[Axes]) -> None:
    colours = _palette(list(dict.fromkeys(line.series for panel in figure.panels for line in panel.lines)))
    columns = _grid(figure)[1]
    for i, (panel, axes) in enumerate(zip(figure.panels, each_axes, strict=True)):
        _draw_curves(replace(panel, at_risk={}), axes, colours, legend=i == columns - 1)
        axes.set_title(_short(panel.title), fontsize=10)
        if i % columns:
            axes.set_ylabel("")
    low, high = min(axes.get_ylim()[0] for axes in each_axes), max(axes.get_ylim()[1] for axes in each_axes)
    for axes in each_axes:
        axes.set_ylim(low, high)


def _frame(axes: Axes, x_label: str) -> None:
    axes.set_xlabel(_short(x_label, 70))
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_axisbelow(True)


def _title(text: str) -> str:
    return textwrap.fill(_short(text, 140), 72)


def render(figures: Sequence[Figure], kind: str) -> bytes:
    """The figures as a PNG, SVG or PDF file."""
    return saved(lambda: canvas_of(figures), kind)


def saved(drawn: Callable[[], Canvas], kind: str) -> bytes:
    """Any canvas, which is drawn in our style."""
    stream = BytesIO()
    with matplotlib.rc_context(_STYLE), _logged_warnings():
        drawn().savefig(stream, format=kind, dpi=150)
    return stream.getvalue()


@contextmanager
def _logged_warnings() -> Iterator[None]:
    """Send complaints, such as a glyph that the font lacks, to the log."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    for message in dict.fromkeys(str(each.message) for each in caught):
        logging.getLogger("dr_engine").warning("Plot: %s", message)


def _short(text: str, most: int = 32) -> str:
    text = printable(text)
    return text if len(text) <= most else text[: most - 1] + "…"


def _height(figure: Figure) -> float:
    if isinstance(figure, Forest):
        return min(1.4 + (0.4 if figure.headings else 0.32) * len(figure.names), 60)
    if isinstance(figure, Panels):
        return 0.9 + 2.7 * _grid(figure)[0]
    if isinstance(figure, Surface):
        return 6.2
    return 4.4 + 0.2 * (len(figure.at_risk) + 1) * (0 < len(figure.at_risk) <= _MOST_LABELLED)


def _palette(names: Sequence[str]) -> dict[str, Any]:
    if len(names) <= len(COLOURS):
        return dict(zip(names, COLOURS, strict=False))
    return dict(zip(names, matplotlib.colormaps["viridis"](np.linspace(0, 0.9, len(names))), strict=True))


def _draw_curves(figure: Curves, axes: Axes, colours: dict[str, Any] | None = None, legend: bool = True) -> None:
    colours = colours or _palette(list(dict.fromkeys(line.series for line in figure.lines)))
    variants = list(dict.fromkeys(line.variant for line in figure.lines))
    steps, floor = figure.style != "points", 0.0
    for line in figure.lines:
        colour, variant = colours[line.series], variants.index(line.variant)
        if figure.style == "stacked":
            axes.fill_between(line.x, floor, floor + line.y, step="post", color=colour, alpha=0.85, linewidth=0)
            floor = floor + line.y
            continue
        axes.plot(
            line.x,
            line.y,
            color=colour,
            linestyle=_DASHES[variant % len(_DASHES)],
            linewidth=1.1 if variant else 1.8,
            drawstyle="steps-post" if steps else "default",
            marker=None if steps or len(line.x) > 40 else "o",
            markersize=4,
            zorder=2 + 1 / (2 + list(colours).index(line.series)),  # the first is the headline, or the reference
        )
        if line.lower is not None and line.upper is not None and len(colours) <= len(COLOURS):
            step: Any = "post" if steps else None
            axes.fill_between(line.x, line.lower, line.upper, step=step, color=colour, alpha=0.13, linewidth=0)
        if line.marks is not None and len(line.marks):
            heights = line.y[np.searchsorted(line.x, line.marks, side="right") - 1]
            axes.plot(line.marks, heights, "|", color=colour, markersize=6)
        if line.bars is not None:
            axes.vlines(*line.bars, color=colour, linewidth=4, alpha=0.35)
    if figure.baseline is not None:
        axes.axhline(figure.baseline, color="0.4", linewidth=0.8)
    elif axes.dataLim.y0 >= 0:
        axes.set_ylim(bottom=0)
    if figure.log:
        axes.set_yscale("log")
        log_ticks(axes.yaxis)
    if figure.x_names:
        every = -(-len(figure.x_names) // _MOST_LABELLED)
        axes.set_xticks(range(0, len(figure.x_names), every), [_short(n, 12) for n in figure.x_names[::every]])
    axes.set_ylabel(_short(figure.y_label, 50))
    axes.grid(axis="y", color="0.92")
    if figure.y_label.startswith(("Risk", "Survival", "Share")):
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:.6g}%"))
    _frame(axes, figure.x_label)
    if legend:
        _legend(axes, colours, variants, filled=figure.style == "stacked")
    if 0 < len(figure.at_risk) <= _MOST_LABELLED:
        _numbers_at_risk(figure, axes, colours)


def _legend(axes: Axes, colours: dict[str, Any], variants: list[str], *, filled: bool) -> None:
    named = [name for name in colours if name]
    entries: list[tuple[Any, str]] = [
        (Patch(color=colours[name]) if filled else Line2D([], [], color=colours[name], linewidth=2), name)
        for name in named[:: -(-len(named) // 16) or 1]
    ]
    entries += [
        (Line2D([], [], color="0.3", linestyle=_DASHES[i % len(_DASHES)]), name)
        for i, name in enumerate(variants)
        if name
    ]
    if entries:
        _place_legend(axes, entries)


def _place_legend(axes: Axes, entries: Sequence[tuple[Any, str]]) -> None:
    handles, names = [handle for handle, _ in entries], [_short(name) for _, name in entries]
    axes.legend(handles, names, frameon=False, fontsize=9, loc="upper left", bbox_to_anchor=(1.01, 1))


def _numbers_at_risk(figure: Curves, axes: Axes, colours: dict[str, Any]) -> None:
    """Text hung below the axes, so that it also works on a caller's single axes."""
    ticks = next(iter(figure.at_risk.values()))[0]
    axes.set_xticks(ticks, [f"{round(tick, 2) if abs(tick) > 1 else tick:.7g}" for tick in ticks])
    placed: dict[str, Any] = {"textcoords": "offset points", "va": "top", "fontsize": 9, "annotation_clip": False}
    axes.annotate(
        figure.at_risk_label, (0, 0), (-18, -32), xycoords="axes fraction", ha="right", weight="bold", **placed
    )
    for row, (name, (times, numbers)) in enumerate(figure.at_risk.items()):
        drop, colour = -46 - 13 * row, colours.get(name, "0.2")
        axes.annotate(
            _short(name, 18), (0, 0), (-18, drop), xycoords="axes fraction", ha="right", color=colour, **placed
        )
        for time, number in zip(times, numbers, strict=True):
            axes.annotate(
                f"<{figure.fewest}" if np.isnan(number) else f"{number:,.0f}",
                (time, 0),
                (0, drop),
                xycoords=("data", "axes fraction"),
                ha="center",
                **placed,
            )


def _draw_forest(figure: Forest, axes: Axes) -> None:
    entries = []
    for i, (name, (estimate, lower, upper)) in enumerate(figure.series.items()):
        rows, colour = np.arange(len(figure.names)), COLOURS[i % len(COLOURS)]
        axes.hlines(rows, lower, upper, color=colour)
        entries.append((axes.plot(estimate, rows, _MARKERS[i % len(_MARKERS)], color=colour)[0], name))
    if figure.null is not None:
        axes.axvline(figure.null, color="0.4", linewidth=0.8)
    if figure.log:
        axes.set_xscale("log")
        log_ticks(axes.xaxis)
    lines = [name.rsplit("\n", 1) if i in figure.headings else [name] for i, name in enumerate(figure.names)]
    axes.set_yticks(range(len(lines)), ["\n".join(_short(line, 40) for line in label_lines) for label_lines in lines])
    for position, tick in enumerate(axes.yaxis.get_major_ticks()):
        if position in figure.headings:
            tick.label1.set_fontweight("bold")
            tick.tick1line.set_visible(False)
    _frame(axes, figure.x_label)
    axes.set_ylim(len(figure.names) - 0.5, -0.5)
    axes.grid(axis="x", color="0.92")
    if len(entries) > 1:
        _place_legend(axes, entries)


def _draw_surface(figure: Surface, axes: Axes) -> None:
    grid, reach = (figure.factors, figure.factors), max(np.abs(figure.values).max(), 1e-6)
    levels = MaxNLocator(14).tick_values(figure.values.min() - reach / 1e3, figure.values.max() + reach / 1e3)
    colours = Normalize(-1.4 * reach, 1.4 * reach)  # pale enough for the lines to show
    filled = axes.contourf(*grid, figure.values, levels, cmap="RdBu_r", norm=colours)
    axes.figure.colorbar(filled, ax=axes, label="Difference, points")
    entries = [(axes.plot(1, 1, "o", color="black")[0], "As estimated")]
    reaching = {
        "The difference is 0": [figure.values],
        f"Its {100 * figure.level:g}% interval reaches 0": [figure.lower, figure.upper],
    }
    for (name, surfaces), dashes in zip(reaching.items(), _DASHES, strict=False):
        crossing = [each for each in surfaces if each.min() < 0 < each.max()]
        for each in crossing:
            axes.contour(*grid, each, [0], colors="black", linestyles=[dashes], linewidths=1.5)
        entries += [(Line2D([], [], color="black", linestyle=dashes), name)] if crossing else []
    axes.set(xscale="log", yscale="log", ylabel=_short(figure.y_label, 60))
    for axis in (axes.xaxis, axes.yaxis):
        log_ticks(axis)
    _frame(axes, figure.x_label)
    handles, names = zip(*entries, strict=True)
    axes.legend(handles, names, frameon=False, fontsize=9, ncols=3, loc="upper center", bbox_to_anchor=(0.5, -0.11))


def log_ticks(axis: Axis) -> None:
    low, high = axis.get_view_interval()
    ticks = (1, 2, 5) if high / low > 4 else (1, 1.25, 1.5, 2, 3, 4, 5, 6, 7, 8, 9)
    axis.set_major_locator(LogLocator(subs=ticks if high / low < 1e3 else (1,)))
    if high / low < 2:  # so narrow a range may hold none of those
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())
