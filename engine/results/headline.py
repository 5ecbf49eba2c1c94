"""The estimates to report: one method's, beside their contrasts; and the other methods' beside those."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from dr_engine.options import AnalysisOptions
from dr_engine.results.findings import Findings
from dr_engine.results.names import Names
from dr_engine.results.readable import Digits, Section, labelled_section, number, p_text

CONTRASTS = ("risk_difference", "survival_difference", "risk_ratio")
_FEWEST_AT_RISK = 10


class Headline:
    """`rows` are the headline method's, with a subgroup. Of curves, `levels` has each group's risk or survival."""

    def __init__(self, findings: Findings, options: AnalysisOptions) -> None:
        table = findings.for_people
        self.table = table if "subgroup" in table else table.assign(subgroup="")
        self.method, self.comparison = findings.headline, findings.comparison
        self.rows = self.table[self.table.method == self.method]
        self.no_answer, self.is_crude, self.conditions = (
            findings.no_answer,
            findings.adjustment_failed,
            findings.conditions,
        )
        self.is_regression = bool(findings.terms)
        curves = self.rows[self.rows.quantity.isin(("risk", "survival"))]
        self.quantity = curves.quantity.iloc[0] if len(curves) else "risk"
        self.levels = curves[curves.quantity == self.quantity]
        self.term = self.levels.term.iloc[0] if len(curves) else ""  # the event of interest
        self.time = self._time(asked=bool(getattr(options, "at", ())))
        self.digits = Digits(self.levels)

    def _time(self, asked: bool) -> float:
        """The last at which the most groups have an estimate; of our own times, one at which enough are left."""
        of_event = self.levels[self.levels.term == self.term]
        known = of_event.dropna(subset="estimate").groupby("time").size()
        if known.empty:
            return of_event.time.max()
        times = known.index[known == known.max()]
        left = self.rows[self.rows.quantity == "at_risk"].fillna({"estimate": 0}).groupby("time").estimate.min()
        enough = [time for time in times if asked or left.get(time, math.inf) >= _FEWEST_AT_RISK]
        return enough[-1] if enough else times[0]

    @property
    def answers(self) -> pd.DataFrame:
        """The `levels` that the answer gives."""
        return self.levels[(self.levels.time == self.time) & (self.levels.term == self.term)]

    @property
    def plain_ratios(self) -> pd.DataFrame:
        """A regression's hazard ratios, but for those of a spline's basis."""
        return without_splines(self.rows[self.rows.quantity == "hazard_ratio"])

    @property
    def numbers(self) -> pd.DataFrame:
        """The rows that the answer is about. There are none where it says that the data gives no answer."""
        if self.is_regression:
            rows = self.plain_ratios
            rows = rows.assign(estimate=[math.nan if runs_away(row) else row.estimate for row in rows.itertuples()])
        else:
            rows = self.rows[self.rows.quantity.isin((self.quantity, *CONTRASTS))]
            rows = rows[(rows.time == self.time) & (rows.term == self.term)]
        rows = rows[~rows.subgroup.isin(list(self.no_answer))]
        return rows.head(0) if self.is_crude or rows.estimate.isna().all() else rows

    def contrasts(self, row: Any, quantities: Sequence[str] = CONTRASTS) -> dict[str, Any]:
        """A level's against the reference, by quantity; or whichever `quantities` it has."""
        rows = self.rows[self.rows.quantity.isin(quantities)]
        rows = rows[(rows.subgroup == row.subgroup) & (rows.time == row.time) & (rows.term == row.term)]
        rows = rows[rows.group.str.startswith(row.group)]
        return {each.quantity: each for each in rows.itertuples() if self.comparison.pair(each.group)[0] == row.group}


def headline_table(headline: Headline, names: Names, level: float, most: int | None = None) -> Section:
    """Past `most` rows, only the answer's time is shown."""
    levels = headline.levels
    if cut := bool(most and len(levels) > most):
        levels = headline.answers.head(most)
    order = {f"by_{name}": pd.factorize(levels[name])[0] for name in ("term", "subgroup", "group")}
    levels = levels.assign(**order).sort_values(["by_term", "by_subgroup", "time", "by_group"], kind="stable")
    contrasts, shown, digits = list(map(headline.contrasts, levels.itertuples())), names.table(levels), headline.digits
    labels = {
        "Status": list(shown.term) if levels.term.nunique() > 1 else [],
        "Subgroup": list(shown.subgroup),
        names.time_heading: [number(time, 7) for time in shown.time],
        "Group": list(shown.group),
    }
    against = [headline.comparison.pair(next(iter(each.values())).group)[-1] if each else "" for each in contrasts]
    if len(set(against) - {""}) > 1:  # a subgroup lacks the reference
        labels["Against"] = list(map(names.group, against))
    figures = {
        f"{headline.quantity.capitalize()} ({100 * level:g}% interval)": list(map(digits.both, levels.itertuples()))
    }
    difference = "Difference, points" if headline.quantity == "risk" else "Risk difference, points"
    for quantity, name in zip(CONTRASTS, (difference, "Difference, points", "Risk ratio"), strict=True):
        if any(quantity in each for each in contrasts):
            figures[name] = [digits.both(each[quantity]) if quantity in each else "" for each in contrasts]
            figures.setdefault("p", [p_text(each[quantity].p_value) if quantity in each else "" for each in contrasts])
    title = (
        f"Risk of {names.outcome}"
        if headline.quantity == "risk" and not labels["Status"]
        else headline.quantity.capitalize()
    )
    section = labelled_section(f"{title} ({headline.method}{', not adjusted' * headline.is_crude})", labels, figures)
    return replace(section, footnote="--details has the rest." if cut else "")


def competing_table(headline: Headline, names: Names, level: float, most: int | None = None) -> Section | None:
    """At the times that `headline_table` has, to stand right below it."""
    levels = headline.rows[headline.rows.quantity == "competing_risk"]
    if levels.empty:
        return None
    if most and len(levels) > most:
        levels = levels[levels.time == headline.time].head(most)
    levels = levels.assign(order=pd.factorize(levels.subgroup)[0]).sort_values(["order", "time"], kind="stable")
    shown, digits, quantity = names.table(levels), Digits(levels), "competing_risk_difference"
    differences = [headline.contrasts(row, [quantity]).get(quantity) for row in levels.itertuples()]
    labels = {
        "Subgroup": list(shown.subgroup),
        names.time_heading: [number(time, 7) for time in shown.time],
        "Group": list(shown.group),
    }
    figures = {
        f"Risk ({100 * level:g}% interval)": list(map(digits.both, levels.itertuples())),
        "Difference, points": [digits.both(each) if each else "" for each in differences],
        "p": [p_text(each.p_value) if each else "" for each in differences],
    }
    return labelled_section(
        names.filled(f"Risk of {{competing}} before {{event}} ({headline.method})"), labels, figures
    )


def methods_table(headline: Headline, names: Names) -> Section | None:
    """Every method's estimates at the answer's time."""
    table = headline.table
    rows = table[table.quantity.isin((headline.quantity, *CONTRASTS[:2])) & (table.time == headline.time)]
    rows = rows[rows.term.isin(("", headline.term))]
    methods = list(dict.fromkeys(rows.method[rows.quantity == headline.quantity]))
    if len(methods) < 2:
        return None
    rows = names.labelled(rows)
    cells = {
        (r.subgroup, r.group, r.method): headline.digits.value(r.quantity, r.estimate, " pts")
        for r in rows.itertuples()
    }
    keys = list(dict.fromkeys(key[:2] for key in cells))
    starred = "" if "" in headline.no_answer or headline.is_crude else headline.method
    figures = {
        method + " *" * (method == starred): [cells.get((*key, method), "") for key in keys] for method in methods
    }
    labels = {"Subgroup": [key[0] for key in keys], "Group": [key[1] for key in keys]}
    return labelled_section(
        f"Each method at {names.time(headline.time)}{' (* the one to report)' * bool(starred)}", labels, figures
    )


def without_splines(rows: pd.DataFrame) -> pd.DataFrame:
    """A spline's coefficients mean nothing one by one."""
    return rows[~rows.term.str.contains(r"rcs\(")]


def runs_away(row: Any) -> bool:
    """Whether a hazard ratio is only where the fit stopped, on its way to 0 or infinity."""
    return bool(row.quantity == "hazard_ratio" and math.isnan(row.lower) and not 1e-3 < row.estimate < 1e3)
