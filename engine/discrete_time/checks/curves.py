"""Warnings of risk curves that are empty, forced by the order of events, or no risk curves at all."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dr_engine.conventions.disclosure import count_text, from_data
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.times import later
from dr_engine.discrete_time.methods import AIPCW, DR, Method
from dr_engine.discrete_time.trial import Trial
from dr_engine.inference.product_limit import just_before, ratio, survival_of
from dr_engine.models.pooled.weights import Counts, RiskSets
from dr_engine.sql.cohort.cohort import CONTINUES
from dr_engine.sql.person_periods import Grid

_NOTABLE_LAPSE = 0.5  # of the standard error


def warn_of_follow_up(
    journal: Journal, trial: Trial, risk_sets: Sequence[RiskSets], risks: Sequence[np.ndarray]
) -> None:
    """`risks` has each method's, as (groups, periods)."""
    units, grid = trial.units, trial.units.grid
    for g, counts in enumerate(risk_sets):
        exits, where = units.exits[units.exits.group == g], units.in_group(g)
        if any(np.isnan(risk[g, trial.at - 1]).any() for risk in risks):
            time = from_data(np.count_nonzero(counts.plain.at_risk) * grid.length, "g")
            journal.warn(f"Follow-up{where} ends by time {time}; estimates beyond it are empty.")
        end, censored = exits.latest.max(), exits.ending.isin(units.roles.censored)
        outlived = ((censored | (exits.ending == CONTINUES)) & (exits.latest == end)).any()
        if outlived and any(np.isfinite(risk[g, trial.at - 1][later(trial.times, end)]).any() for risk in risks):
            journal.warn(
                f"Follow-up{where} ends at about {from_data(end, '.4g')}, part of the way through a period that is "
                "reported as if whole. Use an earlier --at."
            )
        if units.roles.censoring_first:
            _warn_of_mass_censoring(journal, where, grid, counts.people, exits[censored], trial.last)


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


def yardstick(risk: np.ndarray, variance: np.ndarray | float, sizes: np.ndarray) -> np.ndarray:
    """Standard errors (groups, periods) to judge by: never under a proportion's, nor under one subject's share."""
    size = sizes[:, None]
    return np.fmax(np.sqrt(np.fmax(variance, np.abs(risk * (1 - risk)) / size)), 1 / size)


def warn_of_lapses(journal: Journal, trial: Trial, method: Method, risk: np.ndarray, error: np.ndarray) -> None:
    """`risk` and its standard `error` are (groups, periods)."""
    risk, error, reported = risk[:, : trial.last], error[:, : trial.last], np.isin(np.arange(trial.last) + 1, trial.at)
    lapses = {
        "falls": (np.fmax.accumulate(risk, 1) - risk, _NOTABLE_LAPSE * error),
        "is outside [0, 1]": (np.maximum(-risk, risk - 1), np.where(reported, 1e-9, _NOTABLE_LAPSE * error)),
    }
    for lapse, (sizes, notable) in lapses.items():
        if cell := worst_cell(sizes / notable):
            journal.warn(
                f"The {method} risk {lapse} by {sizes[cell]:.2g} at time {(cell[1] + 1) * trial.units.grid.length:g}"
                f"{trial.units.in_group(cell[0])}, where the standard error is about {error[cell]:.2g}. It is not "
                "forced to be monotone or within [0, 1]; check the weights and the models."
            )


def warn_of_dr(journal: Journal, trial: Trial, gap: np.ndarray, error: np.ndarray) -> None:
    """`gap` is dr less aipcw, whose standard `error` it is compared with. Both are (groups, periods)."""
    gap = gap[:, trial.at - 1]
    if cell := worst_cell(np.abs(gap) / error[:, trial.at - 1]):
        journal.warn(
            f"{DR} is {100 * abs(gap[cell]):.2g} points {'above' if gap[cell] > 0 else 'below'} {AIPCW} at time "
            f"{trial.times[cell[1]]:g}{trial.units.in_group(cell[0])}, more than a standard error. {DR} is biased when "
            f"events are common or the covariate model is wrong, even if the censoring model is right. Report {AIPCW}."
        )


def worst_cell(excess: np.ndarray) -> tuple[int, int] | None:
    """The group and period with the largest value, if that is above 1."""
    group, k = np.unravel_index(np.nan_to_num(excess).argmax(), excess.shape)
    return (int(group), int(k)) if excess[group, k] > 1 else None
