"""Sequential trials: their limit, their name in formulas, who enters each, and which can reach the horizon."""

from dataclasses import replace

import numpy as np
import pandas as pd
from ibis import Table

from dr_engine.conventions import limits
from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import DataError, OptionError
from dr_engine.sql.clones import counts_by_trial
from dr_engine.sql.cohort.cohort import CONTINUES, Cohort, Variable
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.expressions import TRIAL
from dr_engine.sql.formulas.strategies import Cloning
from dr_engine.sql.person_periods import Grid, PersonPeriods
from dr_engine.sql.units import Units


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


def trial_table(
    executor: Executor, cohort: Cohort, people: PersonPeriods, entrants: Table, cloning: Cloning
) -> pd.DataFrame:
    """Who enters each trial, who starts treatment then, and their events within the horizon, whatever they do."""
    table = counts_by_trial(executor, people, entrants, cloning.treatment, cohort.endings_with("event"))
    trials = cloning.trials
    if (last := table.trial.max()) < trials:
        executor.journal.warn(f"Nobody enters a trial after number {last}, so --trials {trials} is --trials {last}.")
    return table


def beyond_the_data(clones: Units, last_trial: int) -> np.ndarray:
    """Whether, by each period's end, the last trial would have run past everyone's follow-up, as (periods,)."""
    reach = clones.people.exits["last"].max() - last_trial + 1
    exits, grid = clones.exits, clones.grid
    if last_trial > 1 and ((exits.ending == CONTINUES) & (exits["last"] < grid.periods)).any():
        raise DataError(
            f"Under --censoring-first, trial {last_trial} ends by design after {reach} of {grid.periods} periods, and "
            f"no model can weight for that. {shorter_trials(grid.periods, grid.length, reach, last_trial)}"
        )
    return (np.arange(1, grid.periods + 1) > reach) & (last_trial > 1)


def shorter_trials(periods: int, length: float, reach: int, last_trial: int) -> str:
    """The remedy when the last trial can `reach` only some of the `periods`."""
    fewer, horizon = last_trial - (periods - reach), from_data(reach * length, ".10g")
    return f"Use {f'--trials {fewer}, or ' if fewer > 0 else ''}a horizon of {horizon} or earlier."
