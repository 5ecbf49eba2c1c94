"""From the risks and their covariance to the rows of the result."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dr_engine.analyses.ate.estimators import METHODS
from dr_engine.analyses.ate.fitting import Fitted
from dr_engine.analyses.ate.influence import SummedInfluence, covariance_of
from dr_engine.analyses.ate.models import WEIGHTING, Models
from dr_engine.analyses.ate.options import AteOptions
from dr_engine.analyses.ate.risks import Risks
from dr_engine.analyses.ate.support import crude_extremes
from dr_engine.inference.contrasts import Grouped
from dr_engine.models.newton import Newton
from dr_engine.results.bands import report_bands
from dr_engine.results.reporter import Reporter
from dr_engine.sql.cohort.cohort import Cohort, Role


@dataclass(frozen=True)
class Uncertainty:
    """`risks` is (methods, levels, horizons), and `covariance` is that of them flattened. See `crude_extremes`.

    Where (levels, horizons) one subject has `dominated` the weights, the methods that use them have no variance.
    """

    risks: np.ndarray
    covariance: np.ndarray
    replicates: np.ndarray | None
    extremes: tuple[np.ndarray, np.ndarray]
    dominated: np.ndarray

    def covariance_of(self, method: str) -> np.ndarray:
        """(levels, horizons, levels, horizons)."""
        m = METHODS.index(method)
        return self.covariance.reshape(self.risks.shape * 2)[m, :, :, m]

    def grouped(self, method: str, reference: int) -> Grouped:
        m, within_groups = METHODS.index(method), self.covariance_of(method)
        variance = np.where(self.dominated & (method in WEIGHTING), np.nan, np.einsum("ahah->ah", within_groups))
        replicates = None if self.replicates is None else self.replicates[:, m]
        return Grouped(
            self.risks[m], variance, replicates, np.einsum("ahh->ah", within_groups[:, :, reference]), *self.extremes
        )


def report_risks(reporter: Reporter, options: AteOptions, uncertainty: Uncertainty) -> None:
    at = np.array(options.at)
    for method in options.method:
        grouped, within_groups = uncertainty.grouped(method, reporter.reference), uncertainty.covariance_of(method)
        reporter.by_group(method, "risk", grouped, at, "risk")
        reporter.contrasts(method, "risk", grouped, at)
        if options.bands:
            report_bands(
                reporter,
                method,
                grouped,
                np.einsum("ahak->ahk", within_groups),
                within_groups[:, :, reporter.reference],
                at,
                options.seed,
            )


def uncertainty_of(
    cohort: Cohort,
    fitted: Fitted,
    parts: Sequence[Risks],
    replicates: np.ndarray | None,
    dominated: np.ndarray,
    role: Role,
) -> Uncertainty:
    """Of the sum of these `parts`, which are the risks of the exit types with that `role`."""
    risks = np.sum([part.values for part in parts], 0)
    if replicates is None:
        covariance = covariance_of(
            cohort, fitted.sample, SummedInfluence([part.influence for part in parts]), risks.size
        )
    else:
        covariance = pd.DataFrame(replicates.reshape(len(replicates), -1)).cov().to_numpy()
    extremes = crude_extremes(cohort, fitted.exits, fitted.nuisance.propensity.levels, fitted.nuisance.ends, role)
    return Uncertainty(risks, covariance, replicates, extremes, dominated)


def solvers_of(names: Sequence[str], models: Models, fitted: Fitted) -> list[tuple[str, np.ndarray, Newton]]:
    """Each fitted model's name, terms and solver. `names` are the treatment's levels."""
    fits = zip(models.hazards, fitted.fits, strict=True)
    solvers = [(model.name, np.array(model.terms), fit.solver) for model, fit in fits if model and fit]
    if models.weighing:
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
