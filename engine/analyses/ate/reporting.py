"""From the risks and their covariance to the rows of the result."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dr_engine.analyses.ate.estimators import METHODS
from dr_engine.analyses.ate.fitting import Fitted
from dr_engine.analyses.ate.models import WEIGHTING, Models
from dr_engine.analyses.ate.options import AteOptions
from dr_engine.conventions.journal import Journal
from dr_engine.inference.contrasts import Grouped
from dr_engine.models.newton import DROP_THE_TERM, report_aliased, report_separation
from dr_engine.results.bands import report_bands
from dr_engine.results.reporter import Reporter


def report_risks(
    reporter: Reporter,
    options: AteOptions,
    risks: np.ndarray,
    covariance: np.ndarray,
    replicates: np.ndarray | None,
    extremes: tuple[np.ndarray, np.ndarray],
) -> None:
    """`risks` is (methods, levels, horizons), and `covariance` is that of them flattened. See `crude_extremes`."""
    at = np.array(options.at)
    for method in options.method:
        m = METHODS.index(method)
        own = covariance.reshape(risks.shape + risks.shape)[m, :, :, m]  # (levels, horizons, levels, horizons)
        variance, with_reference = np.einsum("ahah->ah", own), np.einsum("ahh->ah", own[:, :, reporter.reference])
        grouped = Grouped(
            risks[m], variance, None if replicates is None else replicates[:, m], with_reference, *extremes
        )
        reporter.by_group(method, "risk", grouped, at, "risk")
        reporter.contrasts(method, "risk", grouped, at)
        if options.bands:
            report_bands(
                reporter, method, grouped, np.einsum("ahak->ahk", own), own[:, :, reporter.reference], at, options.seed
            )


def coefficient_table(journal: Journal, names: Sequence[str], models: Models, fitted: Fitted) -> pd.DataFrame:
    """With warnings of aliasing and separation. `names` are the treatment's levels."""
    fits = [
        (model.name, model.terms, fit.solver, DROP_THE_TERM)
        for model, fit in zip(models.hazards, fitted.fits, strict=True)
        if model and fit
    ]
    if WEIGHTING & set(models.methods):
        terms = ["(intercept at the means)", *(column.name for column in models.propensity.columns)]
        terms = [f"{level}: {term}" for level in names[1:] for term in terms] if len(names) > 2 else terms
        advice = (
            "Some subjects could not have had another treatment. "
            "Leave them out with --where; dropping a confounder hides this."
        )
        fits.append(("treatment", terms, fitted.propensity_solver, advice))
    rows = []
    for name, terms, solver, advice in fits:
        report_aliased(journal, f"The {name} model", np.array(terms)[solver.aliased[0]])
        report_separation(journal, f"The {name} model", np.array(terms)[solver.diverging[0]], advice)
        values = np.where(solver.aliased[0], np.nan, solver.coefficients[0])
        errors = np.where(solver.uninformed[0], np.nan, np.sqrt(np.diag(solver.covariance[0])))
        rows += [(name, *cells) for cells in zip(terms, values, errors, strict=True)]
    return pd.DataFrame(rows, columns=["model", "term", "estimate", "std_error"])
