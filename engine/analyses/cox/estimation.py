"""The coefficients b, which maximise the partial likelihood, with their variance and their bootstrap replicates.

The variance is I^-1, the inverse information, or the robust I^-1 (sum over units of U U') I^-1, where U is the
derivative of the score in the weight of a unit: a subject, or a cluster.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dr_engine.analyses.cox.sandwich import sum_of_squares
from dr_engine.analyses.cox.truncation import Influence, Windows, solve_adjusted
from dr_engine.conventions.errors import EstimationError, listing
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.option_fields import label
from dr_engine.models.cox.cox_fitting import CoxFit, CoxModel, Fitter
from dr_engine.models.cox.partial_likelihood import CoxPoint
from dr_engine.models.newton import sweep
from dr_engine.models.sample import Sample

_MOST_CANCELLATION = 1e11  # leaves five digits


@dataclass(frozen=True)
class Regression:
    """The fit at a0 = 0. `windows` are those of right truncation. `lone` columns rest on one cluster."""

    fitter: Fitter
    fit: CoxFit
    windows: Windows | None
    likelihood: float
    inverse_information: np.ndarray
    lone: np.ndarray

    @property
    def method(self) -> str:
        return "ipw-s" if self.windows else "fine-gray" if self.fitter.model.risk.fine_gray else "cox"

    @property
    def free(self) -> np.ndarray:
        """The columns that are not aliased."""
        return ~self.fit.solver.aliased[0]

    @property
    def finite(self) -> np.ndarray:
        """Of those, the ones whose coefficient does not run to infinity."""
        return self.free & ~self.fit.solver.diverging[0]


def fit_regression(sample: Sample, model: CoxModel, *, truncated: bool) -> Regression:
    windows = Windows.of(sample) if truncated else None
    fitter = Fitter(sample, model, windows.tilt if windows else None)
    fit = fitter.fit()
    aliased, diverging = fit.solver.aliased[0], fit.solver.diverging[0]
    if fit.point.times.cancellation > _MOST_CANCELLATION:
        raise EstimationError(
            "The risk scores of rows that enter late are so much larger than the early ones that the risk sets "
            "lose their precision. Subtract a covariate's trend over time, which changes no coefficient, or "
            "drop a term whose coefficient runs to infinity."
        )
    if not fit.solver.converged[0]:
        running = (
            f": the coefficient of {listing(np.array(model.terms)[diverging])} runs to infinity"
            if diverging.any()
            else ""
        )
        raise EstimationError(
            f"The {model.name} fit did not converge{running}. Drop or coarsen a term that orders the events "
            "perfectly, or transform extreme values."
        )
    if aliased.all():
        raise EstimationError("No term of the model varies within a risk set, so there is nothing to estimate.")
    sums = fit.derivatives or fitter.derivatives(fit.point)
    inverted = sweep(sums.information, np.where(aliased, np.inf, 0)[None])[0][0]
    return Regression(fitter, fit, windows, float(sums.likelihood[0]), inverted, np.zeros(len(aliased), bool))


@dataclass(frozen=True)
class Solved:
    """The estimate for one value of a0, which is 0 in an ordinary fit. `method` and `group` label its rows."""

    a0: float
    method: str
    group: str
    point: CoxPoint
    covariance: np.ndarray


def solve_each(
    journal: Journal, regression: Regression, a0s: Sequence[float], *, robust: bool, clusters: int
) -> list[Solved]:
    """For a0 = 0 and each of `a0s`, in order, so that each starts from the last."""
    point, sample, windows, solved = regression.fit.point, regression.fitter.sample, regression.windows, []
    for a0 in sorted({0.0, *a0s}):
        method, group = regression.method if not a0 else "ipw-sa", label(a0) if a0s else ""
        covariance = bread = regression.inverse_information
        if a0:
            solution = solve_adjusted(regression.fitter, point, regression.free, a0)
            if not solution.converged[0]:
                journal.warn(
                    f"The equations for --a0 {a0:g} have no solution, so its rows are empty. a0 refers to every "
                    "covariate at 0, so code the covariates to make 0 a typical subject, or use smaller values."
                )
                solved.append(
                    Solved(a0, method, group, replace(point, coefficients=point.coefficients * np.nan), bread * np.nan)
                )
                continue
            point, bread = solution.point, solution.sensitivity[0]
        if robust:
            influence = Influence(sample, point, windows, a0) if windows else point.residuals
            covariance = bread @ sum_of_squares(sample, influence, len(bread), clusters) @ bread.T
        solved.append(Solved(a0, method, group, point, covariance))
    return solved


def refitted(regression: Regression, sample: Sample, a0s: Sequence[float]) -> tuple[CoxPoint, list[np.ndarray]]:
    """A batch of replicates' fit, and for each a0 from 0 their (replicates, columns); NaN where there is none."""
    model = regression.fitter.model
    terms = np.array([column.term for column in model.design])
    fitter = Fitter(sample, model, Windows.of(sample).tilt if regression.windows else None)
    fit = fitter.fit(regression.fit)
    solver, point, by_a0 = fit.solver, fit.point, []
    # A replicate that loses a level, perhaps the reference, no longer estimates the same term.
    unidentified = (solver.aliased & regression.free) @ (terms[:, None] == terms) | solver.aliased
    for a0 in sorted({0.0, *a0s}):
        converged = solver.converged
        if a0:
            solution = solve_adjusted(fitter, point, regression.free, a0)
            point, converged = solution.point, solution.converged
        value = np.where(solver.diverging, np.copysign(np.inf, point.coefficients), point.coefficients)
        by_a0.append(np.where(converged[:, None] & ~unidentified, value, np.nan))
    return fit.point, by_a0
