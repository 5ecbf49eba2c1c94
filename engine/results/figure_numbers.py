"""Every number that a figure draws, as a table."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from dr_engine.results.figures import Curves, Figure, Forest, Panels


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
