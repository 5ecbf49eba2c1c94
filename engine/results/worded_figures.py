"""The figures under people's names, and in their unit of time."""

from dataclasses import replace

from dr_engine.results.figures import Curves, Figure, Forest, Line, Panels, Surface
from dr_engine.results.findings import Findings
from dr_engine.results.names import Names


def worded(findings: Findings, names: Names) -> Findings:
    figures = {name: _figure(figure, names) for name, figure in findings.figures.items()}
    if names.options.title and (main := findings.main_figure):
        figures[main] = replace(figures[main], title=names.options.title)
    return replace(findings, figures=figures)


def _figure(figure: Figure, names: Names) -> Figure:
    title = names.filled(figure.title)
    if isinstance(figure, Forest):
        return replace(figure, title=title, names=list(map(names.term, figure.names)))
    if isinstance(figure, Surface):
        return replace(figure, title=title, x_label=names.filled(figure.x_label), y_label=names.filled(figure.y_label))
    if isinstance(figure, Curves):
        return _curves(figure, title, names)
    return Panels(title, [_curves(panel, names.filled(panel.title), names) for panel in figure.panels])


def _curves(figure: Curves, title: str, names: Names) -> Curves:
    length = names.options.time_scale[1] if figure.timed else 1.0

    def series(name: str) -> str:
        if name.startswith("Status "):
            return names.status([name.removeprefix("Status ")])
        return names.group(name)

    def line(drawn: Line) -> Line:
        marks = None if drawn.marks is None else drawn.marks / length
        bars = None if drawn.bars is None else (drawn.bars[0] / length, *drawn.bars[1:])
        drawn = replace(drawn, series=series(drawn.series), variant=names.filled(drawn.variant))
        return replace(drawn, x=drawn.x / length, marks=marks, bars=bars)

    column = names.findings.comparison.column
    return replace(
        figure,
        title=title,
        x_label=figure.x_label if figure.timed else names.column(figure.x_label),
        y_label=names.filled(figure.y_label),
        lines=list(map(line, figure.lines)),
        at_risk={names.group(name): (times / length, numbers) for name, (times, numbers) in figure.at_risk.items()},
        x_names=figure.x_names and [names.level(column, name) for name in figure.x_names],
    )
