"""Whether subgroups differ: Cochran's Q, and the forest plot.

Q = sum over subgroups of (estimate - their inverse-variance mean)^2 / variance, on the log scale for a ratio. It is the
Wald test that independent estimates are equal, with one degree of freedom fewer than there are subgroups.
"""

import numpy as np
import pandas as pd

from dr_engine.inference.intervals import chi_square_tail
from dr_engine.results.figures import Forest
from dr_engine.results.findings import LABELS, NUMBERS, is_average_ratio
from dr_engine.results.headline import Headline, without_splines
from dr_engine.results.names import Names
from dr_engine.results.readable import p_phrase

_TESTED = ("risk_difference", "survival_difference", "hazard_ratio", "risk", "survival")  # the first that there is
_KEYS = ["method", "group", "term", "time"]
_MOST_ROWS = 120


def tested_quantity(rows: pd.DataFrame) -> str:
    """Contrasts if there are any. Of risk and survival, the one that comes first."""
    present = list(dict.fromkeys(rows.quantity))
    return next((q for q in _TESTED[:3] if q in present), next((q for q in present if q in _TESTED), ""))


def heterogeneity(table: pd.DataFrame) -> pd.DataFrame:
    """Rows for the result, from those that can be compared. Splines' columns cannot, since their knots differ."""
    table, test_rows = without_splines(table), []
    for _, of_method in table.groupby("method", sort=False):
        tests = {"heterogeneity": tested_quantity(of_method), "heterogeneity_of_ratios": "risk_ratio"}
        if is_average_ratio(of_method).any():
            tests["heterogeneity_of_hazard_ratios"] = "hazard_ratio"
        for name, quantity in tests.items():
            for key, rows in of_method[of_method.quantity == quantity].groupby(_KEYS, sort=False, dropna=False):
                value, error = rows.estimate.to_numpy(), rows.std_error.to_numpy()
                if quantity.endswith("ratio"):
                    value, error = np.log(value), error / value
                usable = np.isfinite(value) & np.isfinite(error) & (error > 0)
                if usable.sum() > 1:
                    value, weight = value[usable], error[usable] ** -2.0
                    q = float(weight @ (value - np.average(value, weights=weight)) ** 2)
                    test = {"quantity": name, "estimate": q, "p_value": chi_square_tail(q, len(value) - 1)}
                    test_rows.append(dict(zip(_KEYS, key, strict=True)) | test | {"subgroups": len(value)})
    columns = [*LABELS, *NUMBERS, "subgroups"]
    return pd.DataFrame(test_rows, columns=columns).astype(dict.fromkeys(NUMBERS, float))


def forest(headline: Headline, names: Names, level: float) -> Forest | None:
    """Each subgroup's estimate of what is tested, at the answer's time."""
    rows, quantity = without_splines(headline.rows), tested_quantity(headline.rows)
    if not headline.is_regression:
        rows = rows[(rows.time == headline.time) & (rows.term == headline.term)]
    tests = {(row.group, row.term): row.p_value for row in rows[rows.quantity == "heterogeneity"].itertuples()}
    labels: list[str] = []
    values: list[np.ndarray] = []
    headings, scale = [], 1 if headline.is_regression else 100
    for (group, term), of_contrast in rows[rows.quantity == quantity].groupby(["group", "term"], sort=False):
        what = ", ".join(filter(None, [names.group(group), names.term(term) if headline.is_regression else ""]))
        p = f"heterogeneity {p_phrase(tests[group, term])}" if (group, term) in tests else ""
        labels += ["\n".join(filter(None, [what, p])), *map(names.subgroup, of_contrast.subgroup)]
        if headline.is_regression:  # a ratio that runs to infinity has no interval, and would flatten the rest
            of_contrast = of_contrast.assign(estimate=of_contrast.estimate.where(of_contrast.std_error.notna()))
        headings.append(len(values))
        values += [np.full(3, np.nan), *scale * of_contrast[["estimate", "lower", "upper"]].to_numpy()]
    if not labels:
        return None
    axes = {
        "hazard_ratio": "Hazard ratio for {event}",
        "risk_difference": "Difference in risk of {outcome} by {when}, points",
        "survival_difference": "Difference in survival at {when}, points",
        "risk": "Risk of {outcome} by {when}, %",
        "survival": "Survival at {when}, %",
    }
    when = "" if headline.is_regression else names.time(headline.time)
    x_label = axes[quantity].format(event=names.event, outcome=names.outcome, when=when)
    title = f"Subgroups of {names.column(names.options.by or '')} ({headline.method}, {100 * level:g}% intervals)"
    null = 1.0 if headline.is_regression else 0.0 if quantity.endswith("difference") else None
    estimate, lower, upper = np.array(values[:_MOST_ROWS]).T
    return Forest(
        title, x_label, labels[:_MOST_ROWS], {"": (estimate, lower, upper)}, null, headline.is_regression, headings
    )
