"""The result table and the diagnostic tables, as --min-cell lets them be shown."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from dr_engine.conventions.disclosure import BEHIND, WITHHELD, min_cell, released
from dr_engine.conventions.times import later
from dr_engine.inference.intervals import Estimate
from dr_engine.results.disclosure.event_spacing import Spacing, events_by, is_among
from dr_engine.results.disclosure.rounding import (
    around,
    rounded,
    rounded_chi_square,
    rounded_curve,
    rounded_ratio,
    significant,
    spread,
    step_of,
    to_step,
)
from dr_engine.results.findings import CENSORED, COMPETING, COUNTS, LABELS, NUMBERS, Findings

# The result table: the rows that rest on enough events, rounded.

_INCREMENTS = ("hazard", "mass", "conditional_survival")  # these tell of the events since the time before
_TIMES = ("median", "quantile")  # which are someone's time, and tell no count
_CHI_SQUARES = ("logrank", "gray", "likelihood_ratio", "wald", "term_test", "change_test", "proportional_hazards")
_COMPARED = ("risk", "survival", "rmst", "time_lost", "competing_risk", "rate")
_ESTIMATES = list(NUMBERS[1:])


def protected_table(table: pd.DataFrame, findings: Findings, spacing: Spacing) -> pd.DataFrame:
    """The rows keep their index."""
    table = _at_spaced_times(table, findings, spacing)
    estimates = table[~table.quantity.isin(COUNTS)]
    values: dict[tuple[str, ...], pd.Series] = {}
    # A contrast is taken between rounded values, so those come first.
    series = sorted(estimates.groupby(list(LABELS), sort=False), key=lambda each: bool(_contrasted(each[0][1])))
    for key, rows in series:
        behind = _events_behind(rows, findings, spacing)
        exact = Estimate(*np.where(behind >= min_cell(), rows[_ESTIMATES].to_numpy().T, np.nan))
        shown = _rounded(rows, exact, behind, _contrast(rows, findings, values))
        table.loc[rows.index, _ESTIMATES] = np.array(np.broadcast_arrays(*vars(shown).values())).T
        values[key] = table.estimate[rows.index].groupby(rows.time, dropna=False).first()
    return table


def named(table: pd.DataFrame) -> pd.DataFrame:
    """Without the rows and columns of levels whose names are withheld."""
    texts = [name for name in table if not pd.api.types.is_numeric_dtype(table[name])]
    hidden = np.any([table[name].astype(str).str.contains(WITHHELD, regex=False) for name in texts], 0)
    return table.loc[~hidden if texts else slice(None), [name for name in table if WITHHELD not in name]]


def _at_spaced_times(table: pd.DataFrame, findings: Findings, spacing: Spacing) -> pd.DataFrame:
    """At a time in --at, a withheld estimate is empty. At any other, it has no row."""
    table = named(table if findings.counts_people else table[~table.quantity.isin(COUNTS)]).copy()
    keep = pd.Series(True, table.index)
    timed = table[table.time.notna() | table.quantity.isin(_TIMES)]
    for (method, quantity, group, term), rows in timed.groupby(["method", "quantity", "group", "term"], sort=False):
        times, events = rows.time.to_numpy(), spacing.events(method, group, _resting_on(quantity, term))
        if quantity in _TIMES:  # each is someone's time, so it must be neither early nor the last
            for name in ("estimate", "lower", "upper"):
                values = rows[name].to_numpy()
                safe = [(events_by(each, values) >= min_cell()) & later(each.last, values) for each in events]
                table.loc[rows.index, name] = np.where(np.all(safe, 0) & bool(events), values, np.nan)
            continue
        if quantity in COUNTS:
            events = spacing.events("", group, "") or events
        allowed = spacing.allowed(events, times)
        if quantity.startswith("rmst") and len(times) == 1 and events:  # one area shows no point of the curve
            allowed = np.all([events_by(each, times) >= min_cell() * each.repeats for each in events], 0)
        if quantity in _INCREMENTS:
            for each in events:
                allowed &= np.diff(events_by(each, times), prepend=0) >= min_cell()
        if quantity == "mean_residual_life":  # which is about those who are left
            for each in events:
                allowed &= each.counts.sum() - events_by(each, times) >= min_cell()
        if quantity in ("events", "censored"):  # since the time before, of the times that are left
            keep[rows.index] = allowed
            table.loc[rows.index[allowed], "estimate"] = np.diff(rows.estimate.cumsum()[allowed], prepend=0)
            continue
        keep[rows.index] = allowed | (is_among(times, spacing.at) & bool(events))
        if quantity not in COUNTS:
            table.loc[rows.index[~allowed], _ESTIMATES] = np.nan
    counts = keep & table.quantity.isin(COUNTS)
    table.loc[counts, "estimate"] = table.estimate[counts].map(released)
    return table[keep]


def _events_behind(rows: pd.DataFrame, findings: Findings, spacing: Spacing) -> np.ndarray:
    """For each of one series' rows. A comparison rests on the group with the fewest."""
    (method, quantity, group, term), times = rows[list(LABELS)].iloc[0], rows.time.to_numpy()
    if quantity in _TIMES:
        return np.full(len(rows), min_cell())
    if findings.terms and np.isnan(times).all():
        return np.full(len(rows), findings.behind.get(term, 0))
    is_test = quantity in _CHI_SQUARES
    groups = findings.comparison.groups if is_test else findings.comparison.pair(group)
    counts = np.zeros((len(groups), len(rows)))
    for group_counts, name in zip(counts, groups, strict=True):
        for events in spacing.events(method, name, _resting_on(quantity, term)):
            group_counts += events_by(events, np.nan_to_num(times, nan=events.times.max(initial=0))) / events.repeats
    if quantity in _INCREMENTS:
        counts = np.diff(counts, prepend=0)
    if is_test and counts.any():  # that a group has none is shown already
        counts = counts[counts.any(1)]
    return counts.min(0)


def _resting_on(quantity: str, term: str) -> str:
    """The term by which the events behind a row are known."""
    if quantity.startswith("competing_risk"):
        return COMPETING
    return CENSORED if quantity.startswith(("sensitivity", "tipping")) else term


def _contrasted(quantity: str) -> str:
    """Such as "risk" of "risk_ratio"; nothing unless it compares two of the table's rows."""
    of, _, how = quantity.removesuffix("_band").rpartition("_")
    if of == "sensitivity" and how == "difference":
        return "sensitivity_risk"
    return of if how in ("difference", "ratio") and of in _COMPARED else ""


def _contrast(rows: pd.DataFrame, findings: Findings, values: Mapping[tuple[str, ...], pd.Series]) -> np.ndarray | None:
    method, quantity, group, term = rows[list(LABELS)].iloc[0]
    if not (of := _contrasted(quantity)):
        return None
    terms = term.split(" vs ") if of == "sensitivity_risk" else [term, term]
    compared, other = (
        values[method, of, *key].reindex(rows.time).to_numpy()
        for key in zip(findings.comparison.pair(group), terms, strict=True)
    )
    contrast = compared / other if quantity.endswith("ratio") else significant(np.round(compared - other, 14))
    return np.where(rows.estimate.isna(), np.nan, contrast)


def _rounded(rows: pd.DataFrame, exact: Estimate, behind: np.ndarray, contrast: np.ndarray | None) -> Estimate:
    quantity = rows.quantity.iloc[0]
    if quantity in _TIMES:
        return replace(exact, std_error=spread(exact.std_error, behind))
    if quantity == "tipping_point":
        return Estimate(*(significant(part, 2) for part in vars(exact).values()))
    if quantity in _CHI_SQUARES:
        return rounded_chi_square(exact, behind)
    if quantity.endswith("ratio"):
        return rounded_ratio(exact, behind, contrast)
    if contrast is not None:
        return around(exact, contrast, behind, is_derived=True)
    if rows.time.isna().all() or quantity == "mean_residual_life":
        return rounded(exact, behind)
    start = rows.time.to_numpy() if quantity == "rmst" else float(quantity.endswith("survival"))
    return rounded_curve(exact, behind, start, is_share=quantity.endswith(("survival", "risk", "risk_band")))


# The diagnostic tables that may be shown, without their extremes and the rows that rest on too few.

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
