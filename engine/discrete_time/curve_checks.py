"""Warnings of risk curves that are empty, forced by the order of events, or no risk curves at all."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from dr_engine.conventions.disclosure import count_text, from_data
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.times import later
from dr_engine.discrete_time.reporting import RiskCurves
from dr_engine.inference.product_limit import just_before, ratio, survival_of
from dr_engine.models.pooled.weights import Counts, RiskSets
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.person_periods import Grid, PersonPeriods

_NOTABLE_LAPSE = 0.5  # of the standard error


def warn_of_follow_up(
    journal: Journal,
    cohort: Cohort,
    periods: PersonPeriods,
    risk_sets: Sequence[RiskSets],
    curves: Mapping[str, RiskCurves],
    at: np.ndarray,
) -> None:
    grid, exits = periods.grid, periods.exits
    censored = exits[exits.ending.isin(cohort.endings_with("censored"))]
    for g, counts in enumerate(risk_sets):
        if any(np.isnan(method.risk.value[g, at - 1]).any() for method in curves.values()):
            journal.warn(
                f"Follow-up{cohort.in_group(g)} ends by time "
                f"{from_data(np.count_nonzero(counts.plain.at_risk) * grid.length, 'g')}; estimates beyond it are "
                "empty."
            )
        if grid.censoring_first:
            own = censored[censored.group == g]
            _warn_of_mass_censoring(journal, cohort.in_group(g), grid, counts.people, own, at.max())


def _warn_of_mass_censoring(
    journal: Journal, where: str, grid: Grid, plain: Counts, exits: pd.DataFrame, last: int
) -> None:
    """Where most are censored, or all who have no event, the order decides the hazard. They may be completers.

    `exits` are those of the censored.
    """
    at_risk, ended = plain.at_risk[0], plain.event[0] + plain.competing[0]
    censored, hazard = np.bincount(exits["last"] - 1, exits.subjects, grid.periods), ratio(ended, at_risk)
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
        f"With --censoring-first, {count_text(censored[k])} of {count_text(at_risk[k] + censored[k])} subjects{where} "
        f"leave period {k + 1} before its events, which raises its hazard from {from_data(otherwise[k], '.2g')} to "
        f"{from_data(hazard[k], '.2g')}. If they completed that period, {remedy}; or drop --censoring-first."
    )


def yardstick(variance: np.ndarray, sizes: Sequence[int]) -> np.ndarray:
    """Standard errors (groups, periods). Before the first events there is none, and one subject's share stands in."""
    return np.fmax(np.sqrt(variance.clip(0)), 1 / np.array(sizes)[:, None])


def warn_of_lapses(
    journal: Journal, cohort: Cohort, grid: Grid, method: str, risk: np.ndarray, error: np.ndarray, at: np.ndarray
) -> None:
    """`risk` and its standard `error` are (groups, periods)."""
    risk, error, reported = risk[:, : at.max()], error[:, : at.max()], np.isin(np.arange(at.max()) + 1, at)
    lapses = {
        "falls": (np.fmax.accumulate(risk, 1) - risk, _NOTABLE_LAPSE * error),
        "is outside [0, 1]": (np.maximum(-risk, risk - 1), np.where(reported, 1e-9, _NOTABLE_LAPSE * error)),
    }
    for lapse, (sizes, notable) in lapses.items():
        if cell := worst_cell(sizes / notable):
            journal.warn(
                f"The {method} risk {lapse} by {sizes[cell]:.2g} at time {(cell[1] + 1) * grid.length:g}"
                f"{cohort.in_group(cell[0])}, where the standard error is about {error[cell]:.2g}. It is not forced "
                "to be monotone or within [0, 1]; check the weights and the models."
            )


def worst_cell(excess: np.ndarray) -> tuple[int, int] | None:
    """The group and period with the largest value, if that is above 1."""
    group, k = np.unravel_index(np.nan_to_num(excess).argmax(), excess.shape)
    return (int(group), int(k)) if excess[group, k] > 1 else None
