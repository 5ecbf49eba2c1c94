"""Sequential trials: their limit, which are left out, who starts in them, and which can reach the horizon."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from dr_engine.conventions import limits
from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import DataError, OptionError
from dr_engine.conventions.journal import Journal
from dr_engine.sql.cohort.cohort import CONTINUES, Cohort, Variable
from dr_engine.sql.formulas.expressions import TRIAL
from dr_engine.sql.formulas.strategies import NO_PREVIOUS, Cloning
from dr_engine.sql.person_periods import Grid
from dr_engine.sql.units import Units

_MOST_MISSED_BY_CHANCE = 7  # where so many followers are expected, one trial in a thousand has none
_DRIFT, _BY_CHANCE = 1.25, 1e-3


def subjects_grid(grid: Grid, trials: int) -> Grid:
    """A subject's own periods, to the end of the last trial."""
    if trials * grid.periods > limits.TRIAL_PERIODS:
        raise OptionError(
            f"{trials:,} trials of {grid.periods:,} periods are past the limit of {limits.TRIAL_PERIODS:,} for their "
            "product. Use a longer --period, which shrinks both, fewer --trials, or an earlier horizon."
        )
    return replace(grid, periods=grid.periods + trials - 1)


def with_trial(cohort: Cohort) -> Cohort:
    """Let formulas use `trial`. It is no column of the subjects, but clones have it."""
    return replace(cohort, variables=cohort.variables | {TRIAL.name: Variable(TRIAL.name, TRIAL.name)})


def unfollowed_trials(
    first: pd.DataFrame, waits: pd.DataFrame | None, cloning: Cloning, grace: int, *, pooled: bool
) -> dict[int, int]:
    """The trials to leave out, each with a strategy that nobody in it follows.

    From the tables of `first_periods` and `waits_for_treatment`. A strategy that nobody follows in any trial has a
    warning of its own, and costs the others none of theirs. If trials are `pooled`, the others can stand for one that
    is merely too small to have had a follower.
    """
    unfollowed: dict[int, int] = {}
    for g in range(len(cloning.strategies)):
        counts = _followers(first, waits, cloning, g, grace)
        by_trial = counts.groupby("trial")[["followers", "deviating"]].sum()
        lacks = (by_trial.followers == 0) & (by_trial.deviating > 0)
        if pooled:
            alike = counts.groupby("previous")[["followers", "entrants"]].transform("sum")
            expected = (counts.entrants * alike.followers / alike.entrants).where(alike.followers > 0, np.inf)
            lacks &= expected.groupby(counts.trial).sum() > _MOST_MISSED_BY_CHANCE
        if by_trial.followers.any():
            unfollowed = dict.fromkeys(map(int, lacks.index[lacks]), g) | unfollowed
    return {} if len(unfollowed) == first.trial.nunique() else dict(sorted(unfollowed.items()))


def _followers(first: pd.DataFrame, waits: pd.DataFrame | None, cloning: Cloning, g: int, grace: int) -> pd.DataFrame:
    """A strategy's entrants, followers and those deviating, by trial and previous treatment.

    With a grace period everyone follows at first, so its followers are those who start within it.
    """
    (group, copy), level = divmod(g, cloning.copies), cloning.strategies[g].starts
    rows = first[first.group == group]
    if waits is None or level is None:
        return rows.assign(followers=rows[f"following{copy}"], deviating=rows.entrants - rows[f"following{copy}"])
    on_it = rows[rows.previous == level]  # who are there with --washout 0
    rows = waits[waits.group == group]
    followers, deviating = rows.subjects * (rows.level == level), rows.subjects * (rows.period == grace)
    rows = rows.assign(previous=0, entrants=rows.subjects, followers=followers, deviating=deviating)
    return pd.concat([rows, on_it.assign(followers=on_it[f"following{copy}"], deviating=0)], ignore_index=True)


def trial_table(journal: Journal, first: pd.DataFrame, unfollowed: Mapping[int, int], cloning: Cloning) -> pd.DataFrame:
    """Who enters each trial, who starts treatment then, and their events within the horizon, whatever they do."""
    table = first.groupby("trial", as_index=False)[["entrants", "initiators", "events"]].sum()
    if (last := table.trial.max()) < cloning.trials:
        journal.warn(f"Nobody enters a trial after number {last}, so --trials {cloning.trials} is --trials {last}.")
    reasons = {trial: f"nobody follows strategy {cloning.in_words(g)}" for trial, g in unfollowed.items()}
    return table.assign(left_out=[reasons.get(trial, "") for trial in table.trial])


def starts_only_later(first: pd.DataFrame) -> bool:
    newcomers = first[first.previous == NO_PREVIOUS]
    return bool(len(newcomers) and not newcomers.initiators.any() and first.initiators.any())


def starts_more_often(these: pd.DataFrame, those: pd.DataFrame, times: float) -> float | None:
    """The ratio of two sets of entrants' rates of starting, if it is above `times` and beyond chance."""
    (starts, entrants), (usual, others) = (each[["initiators", "entrants"]].sum() for each in (these, those))
    if not (starts and usual):
        return None
    ratio = (starts / entrants) / (usual / others)
    by_chance = bdtrc(starts - 1, starts + usual, entrants / (entrants + others))
    return ratio if ratio > times and by_chance < _BY_CHANCE else None


def starts_drift(first: pd.DataFrame) -> bool:
    """Between the earlier half of the untreated entrants and the later."""
    rows = first[first.previous == 0]
    is_early = rows.trial <= rows.trial[rows.entrants.cumsum() <= rows.entrants.sum() / 2].max()
    early, late = rows[is_early], rows[~is_early]
    return bool(starts_more_often(early, late, _DRIFT) or starts_more_often(late, early, _DRIFT))


def beyond_the_data(clones: Units, last_trials: np.ndarray) -> np.ndarray:
    """Whether, by each period's end, a group's last trial would have run past its follow-up, as (groups, periods).

    `last_trials` are those of the cohort's groups.
    """
    assert clones.cloning
    exits, grid, beyond = clones.exits, clones.grid, []
    ends = clones.people.exits.groupby("group")["last"].max()
    for g in range(len(clones.groups)):
        group, of_group = clones.cloning.cohort_group(g), exits[exits.group == g]
        last_trial = last_trials[group]
        reach = ends[group] - last_trial + 1
        is_cut_short = ((of_group.exit_type == CONTINUES) & (of_group["last"] < grid.periods)).any()
        if grid.censoring_first and ends[group] < ends.max():
            reach -= 1  # only the cohort's last time completes follow-up, so this group's last period has no survivor
            is_cut_short = reach < grid.periods
        if last_trial > 1 and is_cut_short:
            raise DataError(
                f"Under --censoring-first, trial {last_trial} ends by design after {reach} of {grid.periods} periods, "
                f"and no model can weight for that. {shorter_trials(grid.periods, grid.length, reach, last_trial)}"
            )
        beyond.append((np.arange(1, grid.periods + 1) > reach) & (last_trial > 1))
    return np.array(beyond)


def shorter_trials(periods: int, length: float, reach: int, last_trial: int) -> str:
    """The remedy when the last trial can `reach` only some of the `periods`."""
    fewer, horizon = last_trial - (periods - reach), from_data(reach * length, ".10g")
    return f"Use {f'--trials {fewer}, or ' if fewer > 0 else ''}a horizon of {horizon} or earlier."
