"""The diagnostic tables that may be shown, without their extremes and the rows that rest on too few."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from dr_engine.conventions.disclosure import BEHIND, min_cell, released
from dr_engine.inference.intervals import Estimate
from dr_engine.results.disclosure.estimates import named
from dr_engine.results.disclosure.rounding import rounded, significant, spread, step_of, to_step

# The diagnostics that may be shown, with their columns of counts.
COUNT_COLUMNS = {
    "logrank": ("observed", "expected"),
    "weights": ("at_risk", "effective_size", "truncated"),
    "adherence": ("arrived", "deviated", "following", "event", "competing", "censored"),
    "trials": ("entrants", "initiators", "events"),
    "overlap": ("subjects", "effective_size", "bound", "below_1_percent", "truncated"),
    "follow_up": ("followed", "events", "competing", "censored", "deviated", "completed"),
    "reasons_for_leaving": ("count",),
    "states": ("reaching", "starting", "events"),
    "subgroups": ("count",),
    "attrition": ("people",),
    "eligibility": ("subjects", "person_trials"),
    "balance": (),
    "coefficients": (),
    "covariance": (),
    "formulas": (),
    "monte_carlo_error": (),
}
_EXTREMES = ["maximum", "least_propensity", "greatest_propensity", "largest_weight", "smallest_g", "least_chance"]


def protected_diagnostic(name: str, table: pd.DataFrame, behind_terms: Mapping[str, float]) -> pd.DataFrame:
    """The rows keep their index."""
    table = named(table).drop(columns=_EXTREMES, errors="ignore")
    for column in {"at_risk", "arrived", "bound"} & set(table):  # the last rows would show the longest follow-up
        table = table[table[column] >= min_cell()]
    if name == "coefficients":
        table = _coefficients(table)
    elif name == "balance":
        step = step_of(table.error, table[BEHIND])
        table = _emptied(table, {when: to_step(table[when], step) for when in ("before", "after")}).drop(
            columns="error"
        )
    elif name == "covariance":
        table = _covariance(table, behind_terms)
    elif name == "weights":
        table = table.assign(mean=spread(table["mean"], table.at_risk))
    elif name == "follow_up":
        table = table.assign(person_time=significant(table.person_time, 2))
    elif name == "monte_carlo_error":
        table = table.assign(**{key: significant(table[key], 2) for key in ("risk", "restricted_mean")})
    counts = {c: table[c].map(released).astype(float).astype("Int64") for c in COUNT_COLUMNS[name] if c in table}
    return table.assign(**counts)


def _emptied(table: pd.DataFrame, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """With these columns, in the rows that rest on enough."""
    is_shown = table[BEHIND] >= min_cell()
    return table.assign(**{key: np.where(is_shown, each, np.nan) for key, each in columns.items()}).drop(columns=BEHIND)


def _coefficients(table: pd.DataFrame) -> pd.DataFrame:
    table = table[~table.term.astype(str).str.contains("period")]  # a step time effect is the hazard in each period
    shown = rounded(Estimate(table.estimate.to_numpy(float), table.std_error.to_numpy(float)), table[BEHIND])
    return _emptied(table, {"estimate": shown.value, "std_error": shown.std_error})


def _covariance(table: pd.DataFrame, behind_terms: Mapping[str, float]) -> pd.DataFrame:
    """From the rounded standard errors. Close correlations, as of a spline's columns, keep their distance from 1."""
    matrix, behind = table.iloc[:, 1:].to_numpy(float), np.array([behind_terms[term] for term in table.term], float)
    errors = np.sqrt(np.diag(matrix))
    correlation = np.round(matrix / np.outer(errors, errors), 12)
    correlation = np.sign(correlation) * (1 - significant(1 - np.abs(correlation), 2))
    errors = np.where(behind >= min_cell(), spread(errors, behind), np.nan)
    shown = significant(correlation * np.outer(errors, errors), 6)
    return table.assign(**dict(zip(table.columns[1:], shown.T, strict=True)))
