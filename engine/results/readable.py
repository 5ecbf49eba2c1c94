"""The result table as people read it: a small table per question, with rounded numbers.

The terminal, the report and the notebook view all show these same sections.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import pandas as pd

from dr_engine.conventions.errors import printable
from dr_engine.results.findings import COUNTS, is_average_ratio

# Quantities that share a section, with its title.
_SECTIONS = {
    "Survival": ("survival", "survival_difference"),
    "Survival within each interval": ("conditional_survival",),
    "Risk": ("risk", "risk_difference", "risk_ratio"),
    "Risk of a competing event": ("competing_risk", "competing_risk_difference"),
    "Simultaneous bands": ("risk_band", "risk_difference_band"),
    "Restricted mean survival time": ("rmst", "rmst_difference", "rmst_ratio"),
    "Restricted mean time lost to the event": ("time_lost", "time_lost_difference"),
    "Median and quantiles of the time to the event": ("median", "quantile"),
    "Mean residual life": ("mean_residual_life",),
    "Cumulative hazard": ("cumulative_hazard",),
    "Hazard ratios": ("hazard_ratio",),
    "Rates of the event, per 1,000 units of time": ("rate", "rate_ratio"),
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
    "Chi-square tests of heterogeneity between subgroups": (
        "heterogeneity",
        "heterogeneity_of_ratios",
        "heterogeneity_of_hazard_ratios",
    ),
    "Independence of event time and window": ("kendall_tau",),
}
_PERCENT = (
    "risk",
    "survival",
    "conditional_survival",
    "baseline_survival",
    "risk_band",
    "competing_risk",
    "sensitivity_risk",
)
_POINTS = (
    "risk_difference",
    "survival_difference",
    "risk_difference_band",
    "competing_risk_difference",
    "sensitivity_difference",
)
_AVERAGE = (
    "A hazard ratio here is an average over the follow-up to that time. Unless the ratio is constant, another time "
    "gives another value."
)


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


class Digits:
    """How the estimates of one table are written. Percentages get the decimals that the rarest needs."""

    def __init__(self, rows: pd.DataFrame) -> None:
        shares = rows.estimate[rows.quantity.isin(_PERCENT) & (rows.estimate > 0)]
        rarest = min(shares.min(), (1 - shares[shares < 1]).min(), 1) if len(shares) else 1
        self._decimals = 1 if not rarest < 0.01 else min(6, 1 - math.floor(math.log10(100 * rarest)))

    def value(self, quantity: str, value: float, unit: str = "") -> str:
        """`unit` follows a difference in percentage points."""
        if math.isnan(value):
            return "n/a"
        if quantity in _PERCENT:
            return f"{100 * value:.{self._decimals}f}%"
        if quantity in _POINTS:
            return f"{100 * value:+.{self._decimals}f}{unit}"
        if quantity == "rate":
            return number(1000 * value, 3)
        return f"{value:.3f}" if quantity.endswith("ratio") and value < 1e4 else number(value)

    def interval(self, row: Any) -> str:
        low, high = self.value(row.quantity, row.lower), self.value(row.quantity, row.upper)
        one_sided = {"coefficient_greater": f"above {low}", "coefficient_less": f"below {high}"}
        return (
            "" if math.isnan(row.lower) and math.isnan(row.upper) else one_sided.get(row.quantity, f"{low} to {high}")
        )

    def both(self, row: Any, unit: str = "", lead: str = "") -> str:
        """Such as "12.0% (9.1 to 15.6)"."""
        interval = self.interval(row).replace("%", "")
        return self.value(row.quantity, row.estimate, unit) + (f" ({lead}{interval})" if interval else "")


def p_text(p: float) -> str:
    return "" if math.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"


def p_phrase(p: float) -> str:
    return f"p = {p_text(p)}".replace("= <", "< ")


def labelled_section(title: str, labels: dict[str, list[str]], figures: dict[str, list[str]]) -> Section:
    """Without its empty columns. A label that repeats the line above, like all before it, is left blank."""
    labels, figures = ({name: cells for name, cells in each.items() if any(cells)} for each in (labels, figures))
    lines = [list(map(printable, row)) for row in zip(*labels.values(), *figures.values(), strict=True)]
    for above, line in reversed(list(pairwise(lines))):
        same = next((j for j in range(len(labels) - 1) if line[j] != above[j]), max(len(labels) - 1, 0))
        line[:same] = [""] * same
    return Section(title, list(map(printable, [*labels, *figures])), lines, len(labels))


def sections(table: pd.DataFrame, level: float, time: str = "Time", small: str = "") -> list[Section]:
    """`time` heads the times, and `small` is an empty count."""
    table = table if "subgroup" in table else table.assign(subgroup="")
    # Survival and risk are complements, so only the one that each method gives first is shown.
    either = table[table.quantity.isin(("survival", "risk")) & (table.term == "")]
    table = table.drop(either.index[either.quantity != either.groupby("method").quantity.transform("first")])
    splines = tuple(f"{term}[" for term in table.term[table.quantity == "spline_hazard_ratio"])
    table = table[~((table.quantity == "hazard_ratio") & table.term.str.startswith(splines))]
    tables = []
    for title, quantities in _SECTIONS.items():
        rows = table[table.quantity.isin(quantities)]
        if len(rows):
            title = title.replace("units of time", "units of time" if time == "Time" else f"person-{time.lower()}")
            is_average = is_average_ratio(rows).any()
            tables.append(replace(_estimates(title, rows, level, time), footnote=_AVERAGE if is_average else ""))
    counts = table[table.quantity.isin(COUNTS)]
    if len(counts):
        keys = [key for key in ("subgroup", "method", "group", "time") if key == "time" or counts[key].nunique() > 1]
        name = counts.quantity + counts.term.map(lambda term: f" ({term})" if term else "")
        counts = counts.assign(name=name, estimate=counts.estimate.fillna(-1) if small else counts.estimate)
        wide = counts.pivot_table("estimate", keys, "name", sort=False).reset_index().rename(columns={"time": time})
        if "still_at_risk" in wide:
            wide = wide.rename(columns={"at_risk": "at_risk_in_the_period"})
        section = as_section("Numbers", wide)
        tables.append(
            replace(
                section,
                rows=[
                    [*row[: len(keys)], *(small if cell == "-1" else cell for cell in row[len(keys) :])]
                    for row in section.rows
                ],
            )
        )
    return tables


def as_section(
    title: str, frame: pd.DataFrame, most: int | None = None, empty: Mapping[str, str] | None = None
) -> Section:
    """Any table as a section. `empty` has, by column, what an empty cell means.

    If there are periods, times or trials, `most` evenly spaced ones stand for the rest.
    """
    if most and (key := next((name for name in ("period", "time", "trial") if name in frame), None)):
        values = sorted(frame[key].dropna().unique())
        if len(values) > most:
            title += f" ({most} of {len(values):,} {key}s; JSON output has them all)"
            frame = frame[frame[key].isin([values[round(i * (len(values) - 1) / (most - 1))] for i in range(most)])]
    names = [name for name in frame if not (frame[name].astype(str) == "").all()]
    frame = frame[sorted(names, key=lambda name: name != "subgroup")]
    numeric, blanks = [pd.api.types.is_numeric_dtype(frame[name]) for name in frame], empty or {}
    rows = [
        [number(cell) or blanks.get(name, "") for name, cell in zip(frame, row, strict=True)]
        for row in frame.itertuples(index=False)
    ]
    return Section(title, [heading(name) for name in frame], rows, [*numeric, True].index(True))


def heading(name: str) -> str:
    text = printable(name).replace("_", " ").replace("monte carlo", "Monte Carlo")
    return text[:1].upper() + text[1:]


def _quantity_name(quantity: str, term: str) -> str:
    if quantity == "logrank" and term:
        return "logrank, of cause-specific hazards"
    return "Gray's, of risks" if quantity == "gray" else quantity.replace("_", " ")


def _estimates(title: str, rows: pd.DataFrame, level: float, time: str) -> Section:
    if rows.time.notna().all() and rows.term.nunique() == 1:
        order = {f"by_{name}": pd.factorize(rows[name])[0] for name in ("subgroup", "quantity", "group")}
        rows = rows.assign(**order).sort_values(["by_subgroup", "time", "by_quantity", "by_group"], kind="stable")
    by_cause = rows.method.eq("aalen-johansen").all() and not rows.quantity.isin(("median", "quantile")).any()
    labels = {
        "Subgroup": list(rows.subgroup),
        time: [number(each, 7) for each in rows.time],
        "Quantity": list(map(_quantity_name, rows.quantity, rows.term)),
        "Group": list(rows.group),
        "Status" if by_cause else "Term": list(rows.term),
        "Method": list(rows.method),
    }
    if rows.quantity.nunique() == 1 and title != "Chi-square tests":
        del labels["Quantity"]
    if rows.method.nunique() == 1:
        title += f" ({labels.pop('Method')[0]})"
    digits, records = Digits(rows), list(rows.itertuples())
    figures = {
        "Estimate": [digits.value(row.quantity, row.estimate, " pts") for row in records],
        f"{100 * level:g}% interval": list(map(digits.interval, records)),
        "p": list(map(p_text, rows.p_value)),
    }
    return labelled_section(title, labels, figures)


def shown_count(count: float, small: str) -> str:
    """`small` stands for one that is withheld."""
    return small if pd.isna(count) else f"{count:,.0f}"
