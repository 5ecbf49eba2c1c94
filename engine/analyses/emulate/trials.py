"""Sequential trials: their limit, their name in formulas, who enters each, and which can reach the horizon."""

from dataclasses import replace

import numpy as np
import pandas as pd
from ibis import Table

from dr_engine.conventions import limits
from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import DataError, OptionError, listing
from dr_engine.conventions.journal import Journal
from dr_engine.discrete_time.methods import IPCW, TMLE
from dr_engine.sql.clones import counts_by_trial
from dr_engine.sql.cohort.cohort import CONTINUES, Cohort, Variable
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.expressions import TRIAL
from dr_engine.sql.formulas.strategies import Cloning, Treatment
from dr_engine.sql.person_periods import Grid, PersonPeriods
from dr_engine.sql.trials import starts_by_period
from dr_engine.sql.units import Units

_LULL, _FEWEST_EXPECTED = 0.2, 15  # a lull has this share of the starts expected, which must be this many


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


def warn_of_scheduled_starts(executor: Executor, people: PersonPeriods, treatment: Treatment) -> None:
    """Visits keep to the subject's clock, and time effects to the trial's. Look for lulls between busy periods."""
    table = starts_by_period(executor, people, treatment)
    # Rates are taken a little low, so that a few starts among the last few subjects make no peak.
    rate = (table.starts - 2 * np.sqrt(table.starts)) / table.waiting
    expected = table.waiting * np.minimum(rate.cummax(), rate[::-1].cummax()[::-1])
    lulls = table.period[(expected >= _FEWEST_EXPECTED) & (table.starts < _LULL * expected)]
    if len(lulls):
        executor.journal.warn(
            f"Almost nobody starts {treatment.name} in their own period {listing(lulls, 4)}, as when it changes at "
            "scheduled visits. Trials that begin then lack initiators, and the default treatment model cannot follow "
            "the schedule, so estimates may be biased. Use a --period as long as the time between visits."
        )


def beyond_the_data(clones: Units, last_trial: int) -> np.ndarray:
    """Whether, by each period's end, the last trial would have run past everyone's follow-up, as (periods,)."""
    reach = clones.people.exits["last"].max() - last_trial + 1
    exits, grid = clones.exits, clones.grid
    if last_trial > 1 and ((exits.ending == CONTINUES) & (exits["last"] < grid.periods)).any():
        raise DataError(
            f"Under --censoring-first, trial {last_trial} ends by design after {reach} of {grid.periods} periods, and "
            f"no model can weight for that. {_remedy(grid, reach, last_trial)}"
        )
    return (np.arange(1, grid.periods + 1) > reach) & (last_trial > 1)


def warn_of_late_trials(journal: Journal, grid: Grid, beyond: np.ndarray, last_trial: int, analytic: bool) -> None:
    if beyond.any():
        reach = int(beyond.argmax())
        withheld = " Their analytic intervals would be too narrow, and are empty." if analytic else ""
        journal.warn(
            f"Trial {last_trial} cannot be followed past time {from_data(reach * grid.length, 'g')}, when the data "
            f"ends. From then on {IPCW} leaves the late trials out, and {TMLE} rests on the event model.{withheld} "
            f"{_remedy(replace(grid, periods=len(beyond)), reach, last_trial)}"
        )


def _remedy(grid: Grid, reach: int, last_trial: int) -> str:
    fewer = last_trial - (grid.periods - reach)
    horizon = from_data(reach * grid.length, ".10g")
    return f"Use {f'--trials {fewer}, or ' if fewer > 0 else ''}a horizon of {horizon} or earlier."
