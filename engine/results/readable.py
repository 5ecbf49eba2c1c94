"""The result table as people read it: a small table per question, with rounded numbers.

The terminal, the report and the notebook view all show these same sections.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import pandas as pd

from dr_engine.conventions.errors import printable

# Quantities that share a section, with its title.
_SECTIONS = {
    "Survival": ("survival", "survival_difference"),
    "Survival within each interval": ("conditional_survival",),
    "Risk": ("risk", "risk_difference", "risk_ratio"),
    "Simultaneous bands": ("risk_band", "risk_difference_band"),
    "Restricted mean survival time": ("rmst", "rmst_difference", "rmst_ratio"),
    "Restricted mean time lost to the event": ("time_lost", "time_lost_difference"),
    "Median and quantiles of the time to the event": ("median", "quantile"),
    "Mean residual life": ("mean_residual_life",),
    "Cumulative hazard": ("cumulative_hazard",),
    "Hazard ratios": ("hazard_ratio",),
    "Hazard ratios along splines": ("spline_hazard_ratio",),
    "Coefficients": ("coefficient",),
    "One-sided bounds and tests": ("coefficient_greater", "coefficient_less"),
    "Baseline, with every covariate at 0": ("baseline_cumulative_hazard", "baseline_survival"),
    "Chi-square tests": (
        "logrank",
        "gray",
        "likelihood_ratio",
        "wald",
        "term_test",
        "change_test",
        "proportional_hazards",
    ),
    "Independence of event time and window": ("kendall_tau",),
}
_COUNTS = ("at_risk", "still_at_risk", "events", "censored")
_PERCENT = ("risk", "survival", "conditional_survival", "baseline_survival", "risk_band")
_POINTS = ("risk_difference", "survival_difference", "risk_difference_band")


@dataclass(frozen=True)
class Section:
    """`labels` is the number of leading columns that hold names, not numbers."""

    title: str
    header: list[str]
    rows: list[list[str]]
    labels: int
    footnote: str = ""


def number(value: Any, digits: int = 4) -> str:
    if isinstance(value, str | bool):
        return printable(value)
    if pd.isna(value):
        return ""
    if math.isfinite(value) and (value == int(value) or abs(value) >= 10 ** (digits - 1)) and abs(value) < 1e15:
        return f"{value:,.0f}"
    return f"{value:.{digits}g}"


def sections(table: pd.DataFrame, level: float, caveat: str) -> list[Section]:
    """`caveat` stands under each table that has a contrast."""
    # Survival and risk are complements, so only the one that each method gives first is shown.
    either = table[table.quantity.isin(("survival", "risk")) & (table.term == "")]
    table = table.drop(either.index[either.quantity != either.groupby("method").quantity.transform("first")])
    splines = tuple(f"{term}[" for term in table.term[table.quantity == "spline_hazard_ratio"])
    table = table[~((table.quantity == "hazard_ratio") & table.term.str.startswith(splines))]
    found = []
    for title, quantities in _SECTIONS.items():
        rows = table[table.quantity.isin(quantities)]
        if len(rows):
            contrasts = rows.quantity.str.endswith(("_difference", "_ratio")).any()
            found.append(replace(_estimates(title, rows, level), footnote=caveat if contrasts else ""))
    counts = table[table.quantity.isin(_COUNTS)]
    if len(counts):
        keys = [key for key in ("method", "group", "time") if key == "time" or counts[key].nunique() > 1]
        name = counts.quantity + counts.term.map(lambda term: f" ({term})" if term else "")
        wide = counts.assign(name=name).pivot_table("estimate", keys, "name", sort=False).reset_index()
        if "still_at_risk" in wide:
            wide = wide.rename(columns={"at_risk": "at_risk_in_the_period"})
        found.append(as_section("Numbers", wide))
    return found


def as_section(title: str, frame: pd.DataFrame, most: int | None = None) -> Section:
    """Any table as a section. Past `most` rows, evenly spaced ones stand for the rest."""
    if most and len(frame) > most:
        title += f" ({most} of {len(frame):,} rows; JSON output has them all)"
        frame = frame.iloc[[round(i * (len(frame) - 1) / (most - 1)) for i in range(most)]]
    frame = frame[[name for name in frame if not (frame[name].astype(str) == "").all()]]
    numeric = [pd.api.types.is_numeric_dtype(frame[name]) for name in frame]
    rows = [[number(cell) for cell in row] for row in frame.itertuples(index=False)]
    return Section(title, [heading(name) for name in frame], rows, [*numeric, True].index(True))


def heading(name: str) -> str:
    text = printable(name).replace("_", " ").replace("monte carlo", "Monte Carlo")
    return text[:1].upper() + text[1:]


def _quantity_name(quantity: str, term: str) -> str:
    if quantity == "logrank" and term:
        return "logrank, of cause-specific hazards"
    return "Gray's, of risks" if quantity == "gray" else quantity.replace("_", " ")


def _estimates(title: str, rows: pd.DataFrame, level: float) -> Section:
    if rows.time.notna().all() and rows.term.nunique() == 1:
        order = {name: pd.factorize(rows[name])[0] for name in ("quantity", "group")}
        rows = rows.assign(by_quantity=order["quantity"], by_group=order["group"])
        rows = rows.sort_values(["time", "by_quantity", "by_group"], kind="stable")
    shares = rows.estimate[rows.quantity.isin(_PERCENT) & (rows.estimate > 0)]
    rarest = min(shares.min(), (1 - shares[shares < 1]).min(), 1) if len(shares) else 1
    decimals = 1 if not rarest < 0.01 else min(6, 1 - math.floor(math.log10(100 * rarest)))

    def shown(quantity: str, value: float, unit: bool = False) -> str:
        if math.isnan(value):
            return "n/a"
        if quantity in _PERCENT:
            return f"{100 * value:.{decimals}f}%"
        if quantity in _POINTS:
            return f"{100 * value:+.{decimals}f}" + " pts" * unit
        return f"{value:.3f}" if quantity.endswith("ratio") and value < 1e4 else number(value)

    def interval(quantity: str, lower: float, upper: float) -> str:
        low, high = shown(quantity, lower), shown(quantity, upper)
        one_sided = {"coefficient_greater": f"above {low}", "coefficient_less": f"below {high}"}
        return "" if math.isnan(lower) and math.isnan(upper) else one_sided.get(quantity, f"{low} to {high}")

    by_cause = rows.method.eq("aalen-johansen").all() and not rows.quantity.isin(("median", "quantile")).any()
    cells: dict[str, list[str]] = {
        "Time": [number(time, 7) for time in rows.time],
        "Quantity": list(map(_quantity_name, rows.quantity, rows.term)),
        "Group": [printable(group) for group in rows.group],
        "Status" if by_cause else "Term": [printable(term) for term in rows.term],
        "Method": list(rows.method),
    }
    if rows.quantity.nunique() == 1 and title != "Chi-square tests":
        del cells["Quantity"]
    if rows.method.nunique() == 1:
        title += f" ({cells.pop('Method')[0]})"
    cells = {name: column for name, column in cells.items() if any(column)}
    labels, records = len(cells), list(rows.itertuples())
    figures = {
        "Estimate": [shown(row.quantity, row.estimate, unit=True) for row in records],
        f"{100 * level:g}% interval": [interval(row.quantity, row.lower, row.upper) for row in records],
        "p": ["" if math.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}" for p in rows.p_value],
    }
    cells |= {name: column for name, column in figures.items() if any(column)}
    lines = [list(row) for row in zip(*cells.values(), strict=True)]
    # A label that repeats the line above, like all those before it, is left blank, so that each run stands out.
    for above, line in reversed(list(pairwise(lines))):
        same = next((j for j in range(labels - 1) if line[j] != above[j]), labels - 1)
        line[:same] = [""] * same
    return Section(title, list(cells), lines, labels)
