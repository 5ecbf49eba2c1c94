"""Cloning the eligible subjects into the strategies of `emulate`."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from ibis import Table

from dr_engine.analyses.emulate.eligibility import Eligibility, find_eligible
from dr_engine.analyses.emulate.options import EmulateOptions
from dr_engine.analyses.emulate.protocol import Formulas, Protocol, cloning_of, read_protocol
from dr_engine.analyses.emulate.sequential_trials import (
    beyond_the_data,
    starts_drift,
    starts_only_later,
    subjects_grid,
    trial_table,
    unfollowed_trials,
    with_trial,
)
from dr_engine.conventions.errors import DataError, EstimationError, counted, listing
from dr_engine.conventions.remarks import ADVICE, NOTE, Remark, by_size
from dr_engine.discrete_time.timing import read_before_changes, timing_of, with_late_leavers
from dr_engine.discrete_time.trial import Trial, grid_of, with_censoring_first
from dr_engine.inference.product_limit import survival_of
from dr_engine.results.reporter import reference_position
from dr_engine.sql.clones import Changes, changes_within_periods, clone
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.cohort.history import as_varying
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.design import Designer
from dr_engine.sql.formulas.strategies import Cloning, Strategy, Treatment, starting_at_random
from dr_engine.sql.person_periods import Grid, PersonPeriods, expand
from dr_engine.sql.trials import (
    candidates,
    earlier_users,
    first_periods,
    person_trials,
    starts_by_period,
    waits_for_treatment,
)
from dr_engine.sql.units import DEVIATED, Units, periods_of

# Who follows each strategy over time, and why the rest leave.


def adherence(cohort: Cohort, clones: Units) -> pd.DataFrame:
    """By strategy and period: who arrives, who deviates at its start, who follows, and how those then leave."""
    count, tables = clones.grid.periods, []
    for group, exits in clones.exits.groupby("group"):

        def leaving(exit_types: list[int], exits: pd.DataFrame = exits) -> np.ndarray:
            rows = exits[exits.exit_type.isin(exit_types)]
            return np.bincount(rows["last"] - 1, rows.subjects, count).astype(int)

        arrived, deviated = np.cumsum(leaving(list(exits.exit_type))[::-1])[::-1], leaving([DEVIATED])
        columns = {"arrived": arrived, "deviated": deviated, "following": arrived - deviated}
        columns |= {role: leaving(cohort.exit_types_with(role)) for role in ("event", "competing", "censored")}
        table = pd.DataFrame({"group": clones.groups[group], "period": np.arange(count) + 1, **columns})
        tables.append(table[arrived > 0])
    return pd.concat(tables, ignore_index=True)


def require_followers(table: pd.DataFrame, unit: str) -> None:
    if not table.following.any():
        raise EstimationError(
            f"Nobody follows strategy {listing(table.group)} in period 1: of {counted(table.arrived.max(), unit)}, all "
            "deviate. Choose a strategy that people follow, as with --grace or --itt."
        )


def report_earlier_use(executor: Executor, cohort: Cohort, treatment: Treatment, *, matters: bool) -> None:
    if count := earlier_users(executor, cohort, treatment):
        text = (
            f"{treatment.name} is recorded as other than {treatment.names[0]} before "
            f"{'their entry' if cohort.delayed else 'time 0'} for "
            f"{counted(count, 'subject')}, but everyone counts as having had {treatment.names[0]} until then. For a "
            "study of new users, mark them in a baseline column and leave them out with --where."
        )
        # Were their risk off by a half, this is the bias over the standard error of a proportion.
        executor.journal.say(Remark(max(ADVICE, by_size(count / np.sqrt(cohort.size))) if matters else NOTE, text))


# --grace-start observed: starting treatment with the timing of those who start it within the grace period.
#
# Let F be the product-limit share who have started by each period, among the units at risk. Someone who is still
# untreated in period k <= N is started with the chance
#
#     s(k) = (F(k) - F(k-1)) / (F(N) - F(k-1))
#
# That is 1 in the last period in which anyone starts, so the strategy ends its grace there. s is held fixed.


def waiting_and_starting(waits: pd.DataFrame, level: int, column: str, periods: int) -> tuple[np.ndarray, np.ndarray]:
    """By period, a `column` of `waits_for_treatment` summed over those who arrive untreated, and those who start."""
    wait_ends = np.bincount(waits.period - 1, waits[column], periods)
    starting = np.bincount(waits.period - 1, waits[column] * (waits.level == level), periods)
    return np.cumsum(wait_ends[::-1])[::-1], starting


def with_observed_timing(strategy: Strategy, waits: pd.DataFrame, treatment: Treatment) -> Strategy:
    if strategy.starts is None:
        return strategy
    last = int(waits.period[waits.level == strategy.starts].max()) if (waits.level == strategy.starts).any() else 1
    waiting, starting = waiting_and_starting(waits, strategy.starts, "weight", last)
    started = np.append(0, 1 - survival_of(starting[:last] / waiting[:last]))
    chances = np.diff(started) / (started[-1] - started[:-1])
    return starting_at_random(strategy.name, strategy.words, strategy.starts, chances[:-1].tolist(), treatment)


# From the data to the clones of one trial, or of a sequence of them.


@dataclass(frozen=True)
class Entrants:
    """`table` has the `person_trials` that are analysed, and `first` is `first_periods` of all the eligible ones.

    With --trials there is a `trial_table`. With a grace period, `waits` is `waits_for_treatment` of those analysed.
    """

    table: Table
    first: pd.DataFrame
    by_trial: pd.DataFrame | None
    waits: pd.DataFrame | None

    @property
    def analysed(self) -> pd.DataFrame:
        """The rows of `first` for the trials that are not left out."""
        left_out = [] if self.by_trial is None else self.by_trial.trial[self.by_trial.left_out != ""]
        return self.first[~self.first.trial.isin(left_out)]

    @property
    def last_trials(self) -> np.ndarray:
        """In each of the cohort's groups."""
        return self.analysed.groupby("group").trial.max().to_numpy()


@dataclass(frozen=True)
class Emulation:
    """The clones of one trial, or of a sequence of them. `codes` are those of their groups.

    `followers` is the table of `adherence`. With a grace period or several trials, `starts` is `starts_by_period`.
    """

    options: EmulateOptions
    trial: Trial
    protocol: Protocol
    codes: list[str]
    eligibility: Eligibility
    entrants: Entrants
    flow: list[tuple[str, int]]
    followers: pd.DataFrame
    starts: pd.DataFrame | None
    changes: Changes


def set_up_trial(
    executor: Executor, cohort: Cohort, options: EmulateOptions, formulas: Formulas, trimmed: Table | None = None
) -> Emulation:
    """The person-trials that are `trimmed`, by subject and offset, are not eligible."""
    journal, trials, (grid, at) = executor.journal, options.trials or 1, grid_of(options)
    at = at if options.at else np.arange(1, grid.periods + 1)
    own_grid, cohort = subjects_grid(grid, trials), as_varying(cohort, options.treatment or "")
    cohort = with_trial(cohort) if options.trials else cohort
    if options.censoring_first:
        own_grid = with_censoring_first(executor, cohort, own_grid, options.completed)
        grid = replace(own_grid, periods=grid.periods)

    designer = Designer(executor, cohort, grid.periods, trials)
    protocol = read_protocol(journal, designer, cohort, grid, options, formulas)
    treatment, (cloning, codes) = protocol.treatment, cloning_of(protocol, cohort, options)
    reference = reference_position(options.reference and cohort.spelled_out(options.reference), cloning.names, codes)
    people = expand(executor, cohort, own_grid, cloning.inputs, treatment.before_baseline)
    timing = timing_of(options, cohort, formulas.all)
    people, timing = read_before_changes(executor, cohort, people, cloning, timing)
    changes = changes_within_periods(executor, cohort, people, treatment)
    is_seen = options.washout is not None and options.washout <= (options.observed_before or 0)
    report_earlier_use(executor, cohort, treatment, matters=protocol.looks_back and not is_seen)
    waits = trials > 1 or min(options.grace or 1, grid.periods) > 1
    starts = starts_by_period(executor, people, treatment) if waits else None

    eligibility = find_eligible(
        executor, designer, cohort, candidates(people, treatment, trials), formulas.eligible, options, trimmed
    )
    entrants = _entrants(executor, cohort, people, eligibility, grid, cloning, options)
    if options.grace_start == "observed" and entrants.waits is not None:
        cloning = _with_observed_timing(cloning, entrants.waits)
    reads = [designer.bind(each.expression) for each in formulas.conditions.factors]
    designer.check_domains([formulas.conditions], periods_of(entrants.table, people, reads))
    clones = clone(executor, cohort, people, entrants.table, grid, cloning)

    beyond = beyond_the_data(clones, entrants.last_trials)
    flow = _flow(cohort, options, eligibility, entrants, clones)
    cohort, clones, timing = with_late_leavers(executor, cohort, clones, timing)
    times = np.array(options.at or [float(f"{k * grid.length:.15g}") for k in at])
    trial = Trial(
        cohort,
        clones,
        timing,
        reference,
        at,
        times,
        beyond_the_data=beyond,
        pooled=options.pool_trials,
        starts_only_later=starts_only_later(entrants.analysed),
        drifts=starts_drift(entrants.analysed),
        admits_users=bool((entrants.analysed.previous > 0).any()),
    )
    followers = adherence(cohort, clones)
    require_followers(followers, clones.noun)
    return Emulation(options, trial, protocol, codes, eligibility, entrants, flow, followers, starts, changes)


def _entrants(
    executor: Executor,
    cohort: Cohort,
    people: PersonPeriods,
    eligibility: Eligibility,
    grid: Grid,
    cloning: Cloning,
    options: EmulateOptions,
) -> Entrants:
    table = person_trials(eligibility.rows, grid, cohort.exit_types_with("censored"))
    table = executor.store("Who enters each trial", table)
    first = first_periods(executor, people, table, cloning, cohort.exit_types_with("event"))
    grace = options.grace or 1
    waits = waits_for_treatment(executor, people, table, cloning.treatment, grace) if grace > 1 else None
    unfollowed = unfollowed_trials(first, waits, cloning, grace, pooled=options.pool_trials)
    if unfollowed:
        table = table.filter(~table.trial.cast("int32").isin(list(unfollowed)))
        waits = None if waits is None else waits[~waits.trial.isin(list(unfollowed))]
    by_trial = trial_table(executor.journal, first, unfollowed, cloning) if options.trials else None
    entrants = Entrants(table, first, by_trial, waits)
    if empty := [name for g, name in enumerate(cohort.groups) if g not in set(entrants.analysed.group)]:
        raise DataError(f"Nobody in group {listing(empty)} enters a trial. Leave it out with --where.")
    return entrants


def _with_observed_timing(cloning: Cloning, waits: pd.DataFrame) -> Cloning:
    """Each of the cohort's groups keeps its own timing."""
    strategies = [
        with_observed_timing(strategy, waits[waits.group == cloning.cohort_group(g)], cloning.treatment)
        for g, strategy in enumerate(cloning.strategies)
    ]
    return replace(cloning, strategies=strategies)


def _flow(
    cohort: Cohort, options: EmulateOptions, eligibility: Eligibility, entrants: Entrants, clones: Units
) -> list[tuple[str, int]]:
    flow, analysed, others = list(cohort.flow), entrants.analysed, sum(cohort.people) - eligibility.subjects
    if options.eligible or others:
        flow += [("Not eligible", others), ("Eligible", eligibility.subjects)]
    if options.trials:
        flow += [("Person-trials", int(analysed.entrants.sum())), ("Initiators", int(analysed.initiators.sum()))]
    flow += [("Clones", int(clones.sizes.sum())), ("Clone-periods", clones.count), *eligibility.flow]
    if left_out := int(entrants.first.entrants.sum() - analysed.entrants.sum()):
        flow.append(("Person-trials in trials that are left out", left_out))
    return flow
