"""Warnings of risk curves that are empty, forced, noisy, not monotone, or at odds with each other."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from dr_engine.analyses.estimate.estimators.by_method import monte_carlo_errors, noise_share, variances_by
from dr_engine.analyses.estimate.estimators.sums import GroupSums, Sums
from dr_engine.analyses.estimate.kernels import Recipe
from dr_engine.analyses.estimate.models import MODELLING
from dr_engine.analyses.estimate.reporting import RiskCurves
from dr_engine.conventions import limits
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.times import later
from dr_engine.inference.product_limit import just_before, ratio, survival_of
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.person_periods import Grid

_NOTABLE_LAPSE = 0.5  # of the standard error


def warn_of_follow_up(
    journal: Journal,
    cohort: Cohort,
    grid: Grid,
    groups: Sequence[GroupSums],
    curves: Mapping[str, RiskCurves],
    at: np.ndarray,
) -> None:
    for g, group in enumerate(groups):
        at_risk = group.sums.plain.at_risk[0]
        if any(np.isnan(method.risk.value[g, at - 1]).any() for method in curves.values()):
            journal.warn(
                f"Follow-up{cohort.in_group(g)} ends by time {np.count_nonzero(at_risk) * grid.length:g}; "
                "estimates beyond it are empty."
            )
        if grid.censoring_first:
            _warn_of_mass_censoring(journal, cohort.in_group(g), grid, group.sums, at.max())


def _warn_of_mass_censoring(journal: Journal, where: str, grid: Grid, sums: Sums, last: int) -> None:
    """Where most are censored, or all who have no event, the order decides the hazard. They may be completers."""
    at_risk, ended = sums.plain.at_risk[0], sums.plain.event[0] + sums.plain.competing[0]
    censored, hazard = np.diff(sums.lost[0], prepend=0), ratio(ended, at_risk)
    otherwise = ratio(ended, at_risk + censored)
    matters = just_before(survival_of(hazard), 1.0) * (hazard - otherwise) > 0.01
    doubtful = (matters & (censored > at_risk)) | ((hazard == 1) & (censored > 0))
    if not doubtful[:last].any():
        return
    k, completion = int(doubtful.argmax()), grid.completion
    end = (k + 1) * grid.length
    if completion and later(completion.time, end):
        remedy = f"censor all later follow-up at {end:.10g}, so that it is the cohort's last time"
    else:
        remedy = "give them the cohort's last time, and list their status in --completed"
    journal.warn(
        f"With --censoring-first, {censored[k]:,.0f} of {at_risk[k] + censored[k]:,.0f} subjects{where} leave period "
        f"{k + 1} before its events, which raises its hazard from {otherwise[k]:.2g} to {hazard[k]:.2g}. If they "
        f"completed that period, {remedy}; or drop --censoring-first."
    )


def warn_of_robust_curves(
    journal: Journal,
    cohort: Cohort,
    grid: Grid,
    groups: Sequence[GroupSums],
    curves: Mapping[str, RiskCurves],
    at: np.ndarray,
) -> None:
    """dr and aipcw can fall or leave [0, 1], and dr can be far from aipcw."""
    risks = {method: curves[method].risk.value[:, : at.max()] for method in ("dr", "aipcw") if method in curves}
    if "aipcw" in curves and curves["aipcw"].risk.replicates is not None:
        variance = curves["aipcw"].risk.spread
    else:
        variance = np.array([variances_by("aipcw" if "aipcw" in curves else "km", group)[0] for group in groups])
    # Before the first events there is no spread, and one subject's share stands in.
    error = np.fmax(np.sqrt(variance.clip(0)), 1 / np.array(cohort.pools)[:, None])[:, : at.max()]
    reported = np.isin(np.arange(at.max()) + 1, at)

    def place(cell: tuple[int, int]) -> str:
        return f"at time {(cell[1] + 1) * grid.length:g}{cohort.in_group(cell[0])}"

    for method, risk in risks.items():
        lapses = {
            "falls": (np.fmax.accumulate(risk, 1) - risk, _NOTABLE_LAPSE * error),
            "is outside [0, 1]": (np.maximum(-risk, risk - 1), np.where(reported, 1e-9, _NOTABLE_LAPSE * error)),
        }
        for lapse, (sizes, notable) in lapses.items():
            if cell := _worst(sizes / notable):
                journal.warn(
                    f"The {method} risk {lapse} by {sizes[cell]:.2g} {place(cell)}, where the standard error is about "
                    f"{error[cell]:.2g}. It is not forced to be monotone or within [0, 1]; check the weights and the "
                    "models."
                )
    if list(risks) == ["dr"]:
        journal.note("dr can be biased even when its models are right. To check it, add aipcw to --method.")
    elif "dr" in risks:
        gap = risks["dr"] - risks["aipcw"]
        if cell := _worst(np.abs(gap) / error * reported):
            journal.warn(
                f"dr is {100 * abs(gap[cell]):.2g} points {'above' if gap[cell] > 0 else 'below'} aipcw {place(cell)}, "
                "more than a standard error. dr is biased when events are common or the covariate model is wrong, even "
                "if the censoring model is right. Report aipcw."
            )


def _worst(excess: np.ndarray) -> tuple[int, int] | None:
    """The group and period with the largest value, if that is above 1."""
    group, k = np.unravel_index(np.nan_to_num(excess).argmax(), excess.shape)
    return (int(group), int(k)) if excess[group, k] > 1 else None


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
    for method in (method for method in recipe.methods if method in MODELLING):
        for name, group in zip(cohort.groups, groups, strict=True):
            errors = monte_carlo_errors(method, group)
            rows += [(method, name, k * length, draws, errors[0, k - 1], length * errors[1, k - 1]) for k in at]
    return pd.DataFrame(rows, columns=["method", "group", "time", "draws", "risk", "restricted_mean"])
