"""From the data to the clones of one trial, or of a sequence of them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from ibis import Table

from dr_engine.analyses.emulate.adherence import adherence, report_earlier_use, require_entrants, require_followers
from dr_engine.analyses.emulate.formulas import Formulas
from dr_engine.analyses.emulate.options import EmulateOptions
from dr_engine.analyses.emulate.protocol import Protocol, read_protocol
from dr_engine.analyses.emulate.trials import beyond_the_data, subjects_grid, trial_table, with_trial
from dr_engine.discrete_time.periods import grid_of, with_censoring_first
from dr_engine.discrete_time.timing import read_before_changes, timing_of, with_late_leavers
from dr_engine.discrete_time.trial import Trial
from dr_engine.results.reporter import reference_position
from dr_engine.sql.clones import Changes, changes_within_periods, clone
from dr_engine.sql.cohort.case_weights import head_count, with_weights_of
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.cohort.history import as_varying
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.design import Designer
from dr_engine.sql.formulas.strategies import Cloning
from dr_engine.sql.person_periods import expand
from dr_engine.sql.trials import candidates, person_trials, starts_by_period
from dr_engine.sql.units import Units, periods_of


@dataclass(frozen=True)
class Emulation:
    """The clones of one trial, or of a sequence of them. With --trials, `by_trial` counts the entrants.

    `followers` is the table of `adherence`. With a grace period or several trials, `starts` is `starts_by_period`.
    """

    options: EmulateOptions
    trial: Trial
    protocol: Protocol
    flow: list[tuple[str, int]]
    by_trial: pd.DataFrame | None
    last_trial: int
    followers: pd.DataFrame
    starts: pd.DataFrame | None
    changes: Changes


def set_up_trial(executor: Executor, cohort: Cohort, options: EmulateOptions, formulas: Formulas) -> Emulation:
    journal, trials, (grid, at) = executor.journal, options.trials or 1, grid_of(options)
    at = at if options.at else np.arange(1, grid.periods + 1)
    own_grid, cohort = subjects_grid(grid, trials), as_varying(cohort, options.treatment or "")
    cohort = with_trial(cohort) if options.trials else cohort
    if options.censoring_first:
        own_grid = with_censoring_first(executor, cohort, own_grid, options.completed)
        grid = replace(own_grid, periods=grid.periods)

    designer = Designer(executor, cohort, grid.periods, trials)
    protocol = read_protocol(journal, designer, cohort, grid, options, formulas)
    treatment, cloning = protocol.treatment, Cloning(protocol.treatment, protocol.strategies, trials, protocol.inputs)
    reference = reference_position(options.reference, [each.name for each in protocol.strategies], protocol.codes)
    people = expand(executor, cohort, own_grid, cloning.inputs, treatment.before_baseline)
    timing = timing_of(options, cohort, formulas.all)
    people, timing = read_before_changes(executor, cohort, people, cloning, timing)
    changes = changes_within_periods(executor, cohort, people, treatment.key)
    report_earlier_use(executor, cohort, treatment, matters=protocol.looks_back)
    waits = trials > 1 or min(options.grace or 1, grid.periods) > 1
    starts = starts_by_period(executor, people, treatment) if waits else None

    first_rows = candidates(people, treatment, trials)
    designer.check_domains([formulas.eligibility], first_rows)
    entrants = person_trials(first_rows, protocol.eligible, grid, cohort.endings_with("censored"))
    entrants = executor.store("Who enters each trial", entrants)
    designer.check_domains([formulas.conditions], periods_of(entrants, people))
    clones = clone(executor, cohort, people, entrants, grid, cloning)
    require_entrants(clones, options.eligible)

    by_trial = trial_table(executor, cohort, people, entrants, cloning) if options.trials else None
    last_trial = 1 if by_trial is None else int(by_trial.trial.max())
    beyond = beyond_the_data(clones, last_trial)
    idle = [] if by_trial is None or last_trial == 1 else by_trial.trial[by_trial.initiators == 0].tolist()
    flow = _flow(executor, cohort, entrants if options.eligible else None, by_trial, clones)
    cohort, clones, timing = with_late_leavers(executor, cohort, clones, timing)
    times = np.array(options.at or [float(f"{k * grid.length:.15g}") for k in at])
    trial, followers = Trial(cohort, clones, timing, reference, at, times, beyond, idle), adherence(cohort, clones)
    require_followers(followers, clones.noun)
    return Emulation(options, trial, protocol, flow, by_trial, last_trial, followers, starts, changes)


def _flow(
    executor: Executor, cohort: Cohort, eligible: Table | None, by_trial: pd.DataFrame | None, clones: Units
) -> list[tuple[str, int]]:
    flow = list(cohort.flow)
    if eligible is not None:
        people = with_weights_of(eligible.select("subject").distinct(), cohort.spells)
        count = executor.row("Count the eligible", people.aggregate(count=head_count(people)))["count"]
        flow += [("Not eligible", sum(cohort.people) - count), ("Eligible", count)]
    if by_trial is not None:
        flow += [("Person-trials", int(by_trial.entrants.sum())), ("Initiators", int(by_trial.initiators.sum()))]
    return [*flow, ("Clones", int(clones.sizes.sum())), ("Clone-periods", clones.count)]
