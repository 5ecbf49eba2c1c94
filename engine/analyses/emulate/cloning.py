"""From the data to the clones of one trial, or of a sequence of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dr_engine.analyses.emulate.adherence import report_earlier_use, require_entrants, warn_of_late_changes
from dr_engine.analyses.emulate.formulas import Formulas
from dr_engine.analyses.emulate.options import EmulateOptions
from dr_engine.analyses.emulate.protocol import read_protocol
from dr_engine.analyses.emulate.trials import (
    beyond_the_data,
    subjects_grid,
    trial_table,
    warn_of_late_trials,
    warn_of_scheduled_starts,
    with_trial,
)
from dr_engine.discrete_time.periods import crude_risks, warn_of_coarse_periods, with_censoring_first
from dr_engine.results.reporter import reference_position
from dr_engine.sql.clones import ClonePeriods, clone
from dr_engine.sql.cohort.case_weights import head_count, with_weights_of
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.cohort.history import as_varying
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.design import Designer
from dr_engine.sql.formulas.expressions import Column
from dr_engine.sql.person_periods import Grid, expand
from dr_engine.sql.trials import candidates, periods_of, person_trials


@dataclass(frozen=True)
class Trial:
    """The clones, and the columns that kernels read. The `cohort`'s groups are the strategies.

    With --trials, `by_trial` counts the entrants. `beyond` (periods,) marks where the last trial outruns the data.
    """

    cohort: Cohort
    periods: ClonePeriods
    inputs: Sequence[Column]
    reference: int
    by_trial: pd.DataFrame | None
    beyond: np.ndarray


def set_up_trial(
    executor: Executor, cohort: Cohort, options: EmulateOptions, formulas: Formulas, grid: Grid, at: np.ndarray
) -> tuple[Trial, Designer]:
    journal, trials = executor.journal, options.trials or 1
    own_grid, cohort = subjects_grid(grid, trials), as_varying(cohort, options.treatment or "")
    cohort = with_trial(cohort) if options.trials else cohort
    if options.censoring_first:
        own_grid = with_censoring_first(executor, cohort, own_grid, options.completed)
        grid = replace(own_grid, periods=grid.periods)

    designer = Designer(executor, cohort, grid.periods, trials)
    protocol = read_protocol(journal, designer, cohort, grid, options, formulas)
    treatment, names = protocol.treatment, [strategy.name for strategy in protocol.strategies]
    reference = reference_position(options.reference, names, protocol.codes)
    people = expand(executor, cohort, own_grid, protocol.inputs, before_baseline={treatment.key: treatment.levels[0]})
    warn_of_coarse_periods(executor, cohort, own_grid, at, *crude_risks(cohort, people), "the whole cohort a risk")
    warn_of_late_changes(executor, cohort, people, treatment)
    report_earlier_use(executor, cohort, treatment, matters=protocol.looks_back)
    if trials > 1:
        warn_of_scheduled_starts(executor, people, treatment)

    first_rows = candidates(people, treatment, trials)
    designer.check_domains([formulas.eligibility], first_rows)
    units = person_trials(first_rows, protocol.eligible, grid, cohort.endings_with("censored"))
    units = executor.store("Who enters each trial", units)
    designer.check_domains([formulas.conditions], periods_of(units, people))
    periods = clone(executor, people, units, grid, treatment, protocol.strategies)
    require_entrants(periods, options.eligible)

    by_trial = trial_table(executor, cohort, periods) if options.trials else None
    last_trial = 1 if by_trial is None else int(by_trial.trial.max())
    beyond = beyond_the_data(people, periods, last_trial)
    warn_of_late_trials(journal, grid, beyond[: at.max()], last_trial, analytic=not options.bootstrap)
    flow = [*cohort.flow, *_flow(executor, cohort, periods, by_trial, options)]
    by_strategy = replace(cohort, groups=names, group_codes=protocol.codes, group_phrase="under strategy", flow=flow)
    return Trial(by_strategy, periods, protocol.inputs, reference, by_trial, beyond), designer


def _flow(
    executor: Executor, cohort: Cohort, periods: ClonePeriods, by_trial: pd.DataFrame | None, options: EmulateOptions
) -> list[tuple[str, int]]:
    units, exits, flow = periods.units, periods.exits, []
    if options.eligible:
        eligible = with_weights_of(units.select("subject").distinct(), cohort.spells)
        entrants = executor.row("Count the eligible", eligible.aggregate(count=head_count(eligible)))["count"]
        flow += [("Not eligible", sum(cohort.people) - entrants), ("Eligible", entrants)]
    if by_trial is not None:
        flow += [("Person-trials", int(by_trial.entrants.sum())), ("Initiators", int(by_trial.initiators.sum()))]
    return [*flow, ("Clones", int(exits.subjects.sum())), ("Clone-periods", periods.count)]
