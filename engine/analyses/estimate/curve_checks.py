"""Warnings of risk curves that are noisy, or at odds with each other."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from dr_engine.analyses.estimate.estimators.by_method import monte_carlo_errors, noise_share, variances_by
from dr_engine.analyses.estimate.estimators.sums import GroupSums
from dr_engine.analyses.estimate.kernels import Recipe
from dr_engine.analyses.estimate.models import SIMULATING
from dr_engine.conventions import limits
from dr_engine.conventions.journal import Journal
from dr_engine.discrete_time.curve_checks import warn_of_lapses, worst_cell, yardstick
from dr_engine.discrete_time.reporting import RiskCurves
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.person_periods import Grid


def warn_of_robust_curves(
    journal: Journal,
    cohort: Cohort,
    grid: Grid,
    groups: Sequence[GroupSums],
    curves: Mapping[str, RiskCurves],
    at: np.ndarray,
) -> None:
    """dr, aipcw, ice and tmle can fall or leave [0, 1], and dr can be far from aipcw."""
    risks = {method: curves[method].risk.value[:, : at.max()] for method in ("dr", "aipcw") if method in curves}
    if "aipcw" in curves and curves["aipcw"].risk.replicates is not None:
        variance = curves["aipcw"].risk.spread
    else:
        variance = np.array([variances_by("aipcw" if "aipcw" in curves else "km", group)[0] for group in groups])
    error = yardstick(variance, cohort.people)[:, : at.max()]
    for method in ("dr", "aipcw", "ice", "tmle"):
        if method in curves:
            own = np.fmax(error, np.sqrt(curves[method].risk.spread)[:, : at.max()]) if method == "tmle" else error
            warn_of_lapses(journal, cohort, grid, method, curves[method].risk.value, own, at)
    if list(risks) == ["dr"]:
        journal.note("dr can be biased even when its models are right. To check it, add aipcw to --method.")
    elif "dr" in risks:
        gap = risks["dr"] - risks["aipcw"]
        if cell := worst_cell(np.abs(gap) / error * np.isin(np.arange(at.max()) + 1, at)):
            place = f"at time {(cell[1] + 1) * grid.length:g}{cohort.in_group(cell[0])}"
            journal.warn(
                f"dr is {100 * abs(gap[cell]):.2g} points {'above' if gap[cell] > 0 else 'below'} aipcw {place}, "
                "more than a standard error. dr is biased when events are common or the covariate model is wrong, even "
                "if the censoring model is right. Report aipcw."
            )


def monte_carlo_table(
    journal: Journal, cohort: Cohort, recipe: Recipe, groups: Sequence[GroupSums], at: np.ndarray
) -> pd.DataFrame:
    draws, length = recipe.draws, recipe.models.grid.length
    if draws == 1:
        journal.warn("With --draws 1 the Monte Carlo error cannot be measured. Use 2 or more.")
    elif (share := noise_share(recipe.methods, groups, at)) > 0.1:
        enough = min(math.ceil(draws * (share / 0.09) ** 2), limits.DRAWS)
        journal.warn(
            f"The Monte Carlo error is up to {share:.2f} of the standard error. For a tenth, use --draws {enough}."
        )
    rows = []
    for method in (method for method in recipe.methods if method in SIMULATING):
        for name, group in zip(cohort.groups, groups, strict=True):
            errors = monte_carlo_errors(method, group)
            rows += [(method, name, k * length, draws, errors[0, k - 1], length * errors[1, k - 1]) for k in at]
    return pd.DataFrame(rows, columns=["method", "group", "time", "draws", "risk", "restricted_mean"])
