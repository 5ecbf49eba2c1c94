"""From the risks and their covariance to the rows of the result."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dr_engine.analyses.ate.estimators import METHODS
from dr_engine.analyses.ate.fitting import Fitted
from dr_engine.analyses.ate.models import WEIGHTING, Models
from dr_engine.analyses.ate.options import AteOptions
from dr_engine.inference.contrasts import Grouped
from dr_engine.models.newton import Newton
from dr_engine.results.bands import report_bands
from dr_engine.results.reporter import Reporter


def report_risks(
    reporter: Reporter,
    options: AteOptions,
    risks: np.ndarray,
    covariance: np.ndarray,
    replicates: np.ndarray | None,
    extremes: tuple[np.ndarray, np.ndarray],
    dominated: np.ndarray,
) -> None:
    """`risks` is (methods, levels, horizons), and `covariance` is that of them flattened. See `crude_extremes`.

    Where (levels, horizons) one subject has `dominated` the weights, the methods that use them have no variance.
    """
    at = np.array(options.at)
    for method in options.method:
        m = METHODS.index(method)
        own = covariance.reshape(risks.shape + risks.shape)[m, :, :, m]  # (levels, horizons, levels, horizons)
        variance, with_reference = np.einsum("ahah->ah", own), np.einsum("ahh->ah", own[:, :, reporter.reference])
        variance = np.where(dominated & (method in WEIGHTING), np.nan, variance)
        grouped = Grouped(
            risks[m], variance, None if replicates is None else replicates[:, m], with_reference, *extremes
        )
        reporter.by_group(method, "risk", grouped, at, "risk")
        reporter.contrasts(method, "risk", grouped, at)
        if options.bands:
            report_bands(
                reporter, method, grouped, np.einsum("ahak->ahk", own), own[:, :, reporter.reference], at, options.seed
            )


def solvers_of(names: Sequence[str], models: Models, fitted: Fitted) -> list[tuple[str, np.ndarray, Newton]]:
    """Each fitted model's name, terms and solver. `names` are the treatment's levels."""
    fits = zip(models.hazards, fitted.fits, strict=True)
    solvers = [(model.name, np.array(model.terms), fit.solver) for model, fit in fits if model and fit]
    if WEIGHTING & set(models.methods):
        terms = ["(intercept at the means)", *(column.name for column in models.propensity.columns)]
        terms = [f"{level}: {term}" for level in names[1:] for term in terms] if len(names) > 2 else terms
        solvers.append(("treatment", np.array(terms), fitted.propensity_solver))
    return solvers


def coefficient_table(names: Sequence[str], models: Models, fitted: Fitted) -> pd.DataFrame:
    rows = []
    for name, terms, solver in solvers_of(names, models, fitted):
        values = np.where(solver.aliased[0], np.nan, solver.coefficients[0])
        errors = np.where(solver.uninformed[0], np.nan, np.sqrt(np.diag(solver.covariance[0])))
        rows += [(name, *cells) for cells in zip(terms.tolist(), values, errors, strict=True)]
    return pd.DataFrame(rows, columns=["model", "term", "estimate", "std_error"])
