"""The pooled models' coefficients for the reader, with warnings of aliasing and separation."""

import numpy as np
import pandas as pd

from dr_engine.conventions.errors import listing, plural
from dr_engine.conventions.journal import Journal
from dr_engine.models.newton import DROP_THE_TERM, report_aliased, report_separation
from dr_engine.models.pooled.fit import Fit
from dr_engine.models.pooled.fitting import Fitted
from dr_engine.models.pooled.model import Model
from dr_engine.models.pooled.treatment import TreatmentModel
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.formulas.expressions import columns_in
from dr_engine.sql.units import Roles, Units


def coefficient_table(journal: Journal, cohort: Cohort, units: Units, fitted: Fitted) -> pd.DataFrame:
    """On the data's own scale. Standard errors are model-based, so they are left out where rows are not independent."""
    rows = []
    dropping: dict[tuple[str, ...], list[str]] = {}  # a constant covariate is dropped from every model, and said once
    for (group, name), fit in fitted.fits.items():
        solver, model, where = fitted.solvers[group, name], fit.model, f"The {name} model{units.in_group(group)}"
        if fit.certain.all():
            journal.note(
                f"{where} has nothing to fit: its outcome never varies, so its probabilities are exactly 0 or 1."
            )
            continue
        terms = [*fit.time_names, *(column.name for column in model.columns)]
        # The time effect is ours, so its unused columns (a period with no outcome) are no news to the user.
        implicit = np.arange(len(terms)) < len(fit.time_names) - len(model.timed)
        aliased, diverging = solver.aliased[0], solver.diverging[0]
        named = diverging & ~implicit if (diverging & ~implicit).any() else diverging
        unreported = aliased & (implicit | np.isin(terms, model.expendable))
        if isinstance(model, TreatmentModel) and named.any():
            journal.note(
                f"{where} separates in {listing(np.array(terms)[named])}. That is harmless where some histories always "
                "follow the strategy; those that never do have a warning of their own."
            )
        else:
            report_separation(journal, where, np.array(terms)[named], _advice(model, units.roles))
        if (dropped := aliased & ~unreported & ~_idle_lags(fit, group)).any():
            dropping.setdefault(tuple(np.array(terms)[dropped]), []).append(where)

        uncentre = np.eye(len(terms))
        intercepts = implicit if model.effect.kind == "step" else np.arange(len(terms)) == 0
        uncentre[intercepts, len(fit.time_names) :] = -fit.centres
        scale = np.mean(fit.deviation[fit.deviation > 0] ** 2) if model.linear and fit.deviation.any() else 1.0
        values = np.where(aliased, np.nan, uncentre @ fit.coefficients[0])
        errors = np.sqrt(scale * np.diag(uncentre @ solver.covariance[0] @ uncentre.T))
        errors[solver.uninformed[0]] = np.nan
        rows += [(units.groups[group], name, terms[j], values[j], errors[j]) for j in np.flatnonzero(~unreported)]
    for names, (first, *others) in dropping.items():
        models = f"{first}, and {plural(len(others), 'other model')}" if others else first
        report_aliased(journal, models, names)
    table = pd.DataFrame(rows, columns=["group", "model", "term", "estimate", "std_error"])
    if units.trials > 1 or not cohort.independent:
        why = "are not independent" if units.trials > 1 or cohort.cluster_pools else "have sampling weights"
        journal.note(f"The models' coefficients have no standard errors, since their rows {why}.")
        table["std_error"] = np.nan
    return table


def _idle_lags(fit: Fit, group: int) -> np.ndarray:
    """With a level that is never left, a column's own lags may have nothing left to tell. That is no news either."""
    model, idle = fit.model, np.zeros(fit.coefficients.shape[1], bool)
    if model.response and model.settled.get(group):
        key = columns_in(model.response)[0].name
        for j, column in enumerate(model.columns, len(fit.time_names)):
            idle[j] = any(part.name == key for part in columns_in(column.expression))
    return idle


def _advice(model: Model, roles: Roles) -> str:
    if model.response:
        return "That is harmless if such changes cannot occur."
    if set(model.endings) & {*roles.censored, *roles.late}:
        return "That is harmless where it means that nobody is censored; certain censoring has a warning of its own."
    if model.expendable:  # the treatment and the trial, which --covariates adds by itself
        return f"Merge levels, or give --{model.name}-model without the term."
    return DROP_THE_TERM
