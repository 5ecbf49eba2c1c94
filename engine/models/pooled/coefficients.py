"""The pooled models' coefficients for the reader, and those that are aliased or separated."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from dr_engine.conventions.disclosure import BEHIND
from dr_engine.conventions.journal import Journal
from dr_engine.models.newton import Newton
from dr_engine.models.pooled.fit import Fit
from dr_engine.models.pooled.pooled_fitting import Fitted, Key
from dr_engine.models.subjects_behind import Behind
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.formulas.expressions import columns_in
from dr_engine.sql.units import Units


def coefficient_table(
    journal: Journal, cohort: Cohort, units: Units, fitted: Fitted, behind: Mapping[Key, Behind]
) -> pd.DataFrame:
    """On the data's own scale. Standard errors are model-based, so they are left out where rows are not independent."""
    rows = []
    for (group, name), fit in fitted.fits.items():
        if fit.certain.all():
            continue
        solver, model, terms = fitted.solvers[group, name], fit.model, _terms(fit)
        aliased, implicit = solver.aliased[0], _implicit(fit)
        unreported = aliased & _expendable(fit)
        uncentre = np.eye(len(terms))
        intercepts = implicit if model.effect.kind == "step" else np.arange(len(terms)) == 0
        uncentre[intercepts, len(fit.time_names) :] = -fit.centres
        scale = np.mean(fit.deviation[fit.deviation > 0] ** 2) if model.linear and fit.deviation.any() else 1.0
        values = np.where(aliased, np.nan, uncentre @ fit.coefficients[0])
        errors = np.sqrt(scale * np.diag(uncentre @ solver.covariance[0] @ uncentre.T))
        errors[solver.uninformed[0]] = np.nan
        fewest = np.full(len(terms), np.nan)
        if subjects := behind.get((group, name)):
            fewest = np.append([subjects.model] * len(fit.time_names), subjects.columns())
        for j in np.flatnonzero(~unreported):
            rows.append((units.groups[group], name, terms[j], values[j], errors[j], fewest[j]))
    table = pd.DataFrame(rows, columns=["group", "model", "term", "estimate", "std_error", BEHIND])
    if units.trials > 1 or not cohort.independent:
        why = "are not independent" if units.trials > 1 or cohort.cluster_strata else "have sampling weights"
        journal.note(f"The models' coefficients have no standard errors, since their rows {why}.")
        table["std_error"] = np.nan
    return table if behind else table.drop(columns=BEHIND)


def separated_terms(fit: Fit, solver: Newton) -> np.ndarray:
    """The user's own, or else those of the time effect."""
    diverging = solver.diverging[0] & ~fit.certain.all()
    separated = diverging & ~_implicit(fit)
    return _terms(fit)[separated if separated.any() else diverging]


def aliased_terms(fit: Fit, solver: Newton, group: int) -> np.ndarray:
    """Those whose loss is news to the user."""
    return _terms(fit)[solver.aliased[0] & ~fit.certain.all() & ~_expendable(fit) & ~_idle_lags(fit, group)]


def _terms(fit: Fit) -> np.ndarray:
    return np.array([*fit.time_names, *(column.name for column in fit.model.columns)], dtype=object)


def _implicit(fit: Fit) -> np.ndarray:
    return np.arange(fit.coefficients.shape[1]) < len(fit.time_names) - len(fit.model.timed)


def _expendable(fit: Fit) -> np.ndarray:
    """The time effect is ours, so its unused columns (a period with no outcome) are no news."""
    return _implicit(fit) | np.isin(_terms(fit), fit.model.expendable)


def _idle_lags(fit: Fit, group: int) -> np.ndarray:
    """With a level that is never left, a column's own lags may have nothing left to tell. That is no news either."""
    model, idle = fit.model, np.zeros(fit.coefficients.shape[1], bool)
    if model.response and model.settled.get(group):
        key = columns_in(model.response)[0].name
        for j, column in enumerate(model.columns, len(fit.time_names)):
            idle[j] = any(part.name == key for part in columns_in(column.expression))
    return idle
