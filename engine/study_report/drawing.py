"""Drawing the flow diagram, and the forest plot of a study's analyses."""

import math
import textwrap
from collections.abc import Sequence
from itertools import groupby

from matplotlib.axes import Axes
from matplotlib.figure import Figure as Canvas
from matplotlib.patches import Rectangle

from dr_engine.conventions.errors import printable
from dr_engine.results.effects import MEASURES
from dr_engine.results.plots import COLOURS, log_ticks
from dr_engine.study_report.comparison import CONTROLS, MAIN, VARIANTS, Line, shared_by
from dr_engine.study_report.flow import Box, Flow

# The flow diagram is laid out in inches, from the top.
_WIDTH, _LINE, _PADDING, _GAP, _LETTER = 8.0, 0.19, 0.09, 0.22, 0.076
_TRUNK, _TRUNK_WIDTH, _SIDE, _ABREAST = 2.3, 3.0, 4.0, 3
_INK = "0.25"


def _text_lines(box: Box, width: float) -> list[tuple[str, str]]:
    """(count, words), wrapped. The title's come first, and have no count."""
    room = width - 2 * _PADDING
    heading = printable(box.title) + (f": {box.count}" if box.count else "")
    lines = [("", each) for each in textwrap.wrap(heading, int(room / (1.1 * _LETTER)))]
    room -= _counts_width(box)
    for words, count in box.lines:
        wrapped = textwrap.wrap(printable(words), max(8, int(room / _LETTER)))
        lines += [(count if i == 0 else " ", each) for i, each in enumerate(wrapped)]
    return lines


def _counts_width(box: Box) -> float:
    return 0.08 * max((len(count) for _, count in box.lines), default=0) + 0.1


def _height(box: Box, width: float) -> float:
    return _LINE * len(_text_lines(box, width)) + 2 * _PADDING


def _draw_box(axes: Axes, box: Box, left: float, top: float, width: float, *, shaded: bool = True) -> float:
    """Returns its bottom."""
    height, colour = _height(box, width), "#EAF3F9" if shaded else "white"
    axes.add_patch(Rectangle((left, top), width, height, facecolor=colour, edgecolor=_INK, linewidth=0.8))
    words_at = left + _PADDING + _counts_width(box)
    for i, (count, words) in enumerate(_text_lines(box, width)):
        y = top + _PADDING + _LINE * (i + 0.5)
        if count:
            axes.text(words_at - 0.1, y, count, ha="right", va="center", fontsize=9)
            axes.text(words_at, y, words, va="center", fontsize=9)
        else:
            x, side = (left + _PADDING, "left") if box.lines else (left + width / 2, "center")
            axes.text(x, y, words, ha=side, va="center", fontsize=9, weight="bold")
    return top + height


def _arrow(axes: Axes, start: tuple[float, float], end: tuple[float, float]) -> None:
    style = {"arrowstyle": "-|>", "color": _INK, "linewidth": 0.8, "shrinkA": 0, "shrinkB": 0}
    axes.annotate("", end, start, arrowprops=style)


def flow_diagram(flow: Flow) -> Canvas:
    canvas = Canvas()
    axes, y = canvas.add_axes((0, 0, 1, 1)), 0.05
    for position, (left_out, stage) in enumerate(flow.stages):
        start = y
        if left_out:
            y = _draw_box(axes, left_out, _SIDE, y + _GAP / 2, _WIDTH - _SIDE - 0.05, shaded=False)
            _arrow(axes, (_TRUNK, (start + y + _GAP / 2) / 2), (_SIDE, (start + y + _GAP / 2) / 2))
        if position:
            y += _GAP / 2 if left_out else 1.5 * _GAP
            _arrow(axes, (_TRUNK, start), (_TRUNK, y))
        y = _draw_box(axes, stage, _TRUNK - _TRUNK_WIDTH / 2, y, _TRUNK_WIDTH)
    y = _draw_groups(axes, flow.groups, y) + 0.05
    canvas.set_size_inches(_WIDTH, y)
    axes.set(xlim=(0, _WIDTH), ylim=(y, 0))
    axes.set_axis_off()
    return canvas


def _draw_groups(axes: Axes, groups: Sequence[Box], y: float) -> float:
    """In rows. A line down the left margin leads to any further row."""
    if len(groups) == 1:
        _arrow(axes, (_TRUNK, y), (_TRUNK, y + 1.5 * _GAP))
        return _draw_box(axes, groups[0], _TRUNK - _TRUNK_WIDTH / 2, y + 1.5 * _GAP, _TRUNK_WIDTH)
    abreast, margin = 2 if len(groups) in (2, 4) else _ABREAST, 0.08
    pitch, fork = (_WIDTH - _GAP) / abreast, (_TRUNK, y)
    for first in range(0, len(groups), abreast):
        row, bar = groups[first : first + abreast], y + _GAP
        centres = [_GAP + pitch * (i + 0.5) - 0.05 for i in range(len(row))]
        ends = [*centres, fork[0], *[margin] * (first + abreast < len(groups))]
        axes.plot([fork[0]] * 2, [fork[1], bar], [min(ends), max(ends)], [bar] * 2, color=_INK, linewidth=0.8)
        for box, centre in zip(row, centres, strict=True):
            _arrow(axes, (centre, bar), (centre, bar + _GAP))
            y = max(y, _draw_box(axes, box, centre - (pitch - 0.15) / 2, bar + _GAP, pitch - 0.15))
        fork = margin, bar
    return y


def forest_plot(lines: Sequence[Line], measures: Sequence[str]) -> Canvas:
    """A panel for each measure. The main estimate runs as a dashed line through all but the negative controls."""
    rows: list[Line | str] = []
    for block, block_lines in groupby(lines, lambda line: line.block):
        rows += [block, *block_lines]
    shared = shared_by(lines)
    labels = [row if isinstance(row, str) else _label(row, shared) for row in rows]
    pitch = 0.14 + 0.15 * max(label.count("\n") + 1 for label in labels)
    canvas = Canvas(figsize=(8, 0.9 + pitch * len(rows)), layout="constrained")
    panels = canvas.subplots(1, len(measures), sharey=True, squeeze=False)[0]
    for axes, key in zip(panels, measures, strict=True):
        _draw_panel(axes, rows, key)
    panels[0].set_yticks(range(len(rows)), labels, fontsize=9)
    panels[0].set_ylim(len(rows) - 0.4, -0.6)
    for row, label in zip(rows, panels[0].get_yticklabels(), strict=True):
        label.set_fontweight("bold" if isinstance(row, str) else "normal")
    return canvas


def _label(line: Line, shared: Sequence[str]) -> str:
    """With whatever sets its comparison apart from the others'."""
    details = ", ".join(each for each in line.comparison if each not in shared)
    name = line.name if len(line.name) <= 44 else f"{line.name[:30]}…{line.name[-12:]}"
    return "\n".join([printable(name), *textwrap.wrap(printable(details), 44, max_lines=3, placeholder="…")])


def _draw_panel(axes: Axes, rows: Sequence[Line | str], key: str) -> None:
    measure = MEASURES[key]
    apart = rows.index(CONTROLS) - 0.5 if CONTROLS in rows else len(rows)
    drawn = {y: row for y, row in enumerate(rows) if isinstance(row, Line)}
    of_main = [row.measures[key] for row in drawn.values() if row.block == MAIN and key in row.measures]
    for y, row in drawn.items():
        each = row.measures.get(key)
        if each is None or (measure.is_ratio and each.estimate <= 0):
            lack = row.lack or ("" if each is None else "0")
            axes.text(0.02, y, lack, transform=axes.get_yaxis_transform(), va="center", fontsize=8, style="italic")
            continue
        colour = COLOURS[0] if row.block in (MAIN, VARIANTS) else _INK
        if math.isfinite(each.lower + each.upper):
            axes.hlines(y, measure.scale * each.lower, measure.scale * each.upper, color=colour)
        axes.plot(measure.scale * each.estimate, y, "D" if row.block == MAIN else "o", color=colour)
    if len(of_main) == 1 and (of_main[0].estimate > 0 or not measure.is_ratio):
        axes.vlines(measure.scale * of_main[0].estimate, 0.5, apart, color=COLOURS[0], linestyles="--", linewidth=0.8)
    if CONTROLS in rows:
        axes.axhspan(apart, len(rows), color="0.95", zorder=0)
    if measure.null is not None:
        axes.axvline(measure.null, color="0.3", linewidth=0.8)
    if measure.is_ratio:
        axes.set_xscale("log")
        log_ticks(axes.xaxis)
    axes.set_xlabel(measure.name)
    axes.tick_params(axis="y", length=0)
    axes.tick_params(axis="x", labelsize=9)
    axes.spines[["top", "right", "left"]].set_visible(False)
