"""--timing auto: keeping the order of what happens inside a period, for the columns that need it.

A column follows the treatment if its changes from a change of treatment to the period's end are excessive. It is then
read at that change. A column prompts censoring if its changes from the last period's start to the exit are excessive
among the censored. Those in whom it changed then leave late: at the start of one more period, with the new values.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import ibis
import numpy as np
from ibis import Table
from scipy.special import bdtr

from dr_engine.conventions.disclosure import count_text
from dr_engine.conventions.errors import counted, listing
from dr_engine.conventions.remarks import SERIOUS
from dr_engine.discrete_time.excessive_changes import ChangeTest
from dr_engine.discrete_time.options import PeriodOptions
from dr_engine.sql.cohort.case_weights import head_count
from dr_engine.sql.cohort.cohort import Cohort, Variable
from dr_engine.sql.cohort.measurements import stacked
from dr_engine.sql.cohort.visits import encoded_exit_visits, settle_exit_visits
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.strategies import Cloning
from dr_engine.sql.formulas.terms import Factor, Formula
from dr_engine.sql.person_periods import PersonPeriods, stored_with_lags
from dr_engine.sql.timing import late_leavers
from dr_engine.sql.timing.clocks import at_the_periods_end, runs_with_the_clock
from dr_engine.sql.timing.late_leavers import LateLeavers
from dr_engine.sql.timing.treatment_changes import TreatmentChanges, treatment_changes
from dr_engine.sql.units import Units

_FEWEST_LEAVERS, _MOST_FOR_EACH_STAYER, _MOST_LEFT_BEHIND = 10, 9, 0.1
_BY_CHANCE = 1e-4
_NO_STAND_INS = (
    "They count as censored with the values of that period's start. That is right if they were measured because they "
    "left. If they left because of what was measured, no model can give their risk: count that exit as an event, or as "
    "a competing one."
)


@dataclass(frozen=True)
class Timing:
    """The choices of a run, which its replicates keep. `factors` and `terms` are as in `ChangeTest`.

    `facts` are for the heading, and `sentences` for the methods paragraph.
    """

    automatic: bool
    factors: frozenset[str]
    terms: Sequence[Factor]
    treatment_changes: TreatmentChanges | None = None
    late_leavers: LateLeavers | None = None
    facts: Sequence[tuple[str, str]] = ()
    sentences: Sequence[str] = ()


def timing_of(
    options: PeriodOptions, cohort: Cohort, formulas: Sequence[Formula], labels: Sequence[str] = ()
) -> Timing:
    """`labels` are any other columns that the user declared to be categories."""
    labels = [*labels, *(name for formula in formulas for name in formula.categorical_columns)]
    factors = (each.key for name, each in cohort.variables.items() if each.is_factor or name in labels)
    return Timing(options.timing == "auto", frozenset(factors), [term for each in formulas for term in each.factors])


def share_left_at_events(units: Units, timing: Timing) -> np.ndarray:
    """1 - f(k): the mean share of each period that remains after a group's events in it, as (groups, periods)."""
    left, events = np.zeros((2, len(units.groups), units.grid.periods))
    if timing.automatic:
        rows = units.exits[units.exits.exit_type.isin(units.roles.event)]
        for sums, name in ((left, "share_left"), (events, "weight")):
            np.add.at(sums, (rows.group.to_numpy(int), rows["last"].to_numpy(int) - 1), rows[name].to_numpy(float))
    overall = np.nan_to_num(left.sum(1, keepdims=True) / events.sum(1, keepdims=True))
    return np.where(events > 0, left / events, overall)


def read_before_changes(
    executor: Executor, cohort: Cohort, people: PersonPeriods, cloning: Cloning, timing: Timing
) -> tuple[PersonPeriods, Timing]:
    """With the columns that follow the treatment read at its changes."""
    treatment, history = cloning.treatment, cohort.history
    keys = [key for key in people.keys if key != treatment.key]
    if not (timing.automatic and keys) or history is None or "until" not in history.columns:
        return people, timing
    changes = treatment_changes(executor, history, people, treatment, keys, late_entry=cohort.delayed)
    test = ChangeTest(executor, cohort, people, timing.factors, timing.terms, treatment.key)
    following = test.after_treatment(changes.since_the_change(people), keys)
    if not following:
        return people, timing

    # Whether a value is known is read when the value is.
    pairs = [{each.key, each.indicator} for each in cohort.variables.values() if each.indicator]
    partners = [key for key in keys if any(key in pair and pair & set(following) for pair in pairs)]
    changes, names = changes.of(list(dict.fromkeys([*following, *partners]))), _names(cohort, following)
    affected = counted(changes.subjects_affected(executor, people), "subject")
    executor.journal.note(
        f"Timing: the values of {names} move soon after a change of {treatment.name}, so they are read at the change, "
        f"and not at the end of its period. That alters them for {affected}."
    )
    measured = changes.read_then(people.without_lags)
    measured = stored_with_lags(executor, people, measured, cloning.inputs, treatment.before_baseline)
    fact = "Timing", f"{names} read at each change of {treatment.name}"
    sentence = f"After a change of {treatment.name}, the next period used the values of {names} at that change."
    timing = replace(timing, treatment_changes=changes, facts=[fact], sentences=[sentence])
    return replace(people, measured=measured), timing


def with_late_leavers(executor: Executor, cohort: Cohort, units: Units, timing: Timing) -> tuple[Cohort, Units, Timing]:
    """Find the late leavers, and give each an extra row.

    The cohort is returned too, since their values at exit may add levels to a factor.
    """
    at_exit = _values_at_exit(executor, cohort, units, timing) if timing.automatic else None
    late = _late_leavers(executor, cohort, units, timing, at_exit[0]) if at_exit else None
    if not (at_exit and late):
        settle_exit_visits(executor, cohort, None)
        return cohort, units, timing

    (rows, variables), people = at_exit, units.people
    movers = late_leavers.with_new_values(rows, late.keys)
    movers = at_the_periods_end(executor, people, movers, late.clocks) if late.clocks else movers
    units = late_leavers.moved(executor, units, movers, late)
    names, count = _names(cohort, late.keys), _count(executor, late_leavers.late_subjects(units))
    executor.journal.note(
        f"Timing: changes in {names} prompt censoring. So {counted(count, 'censored subject')} with such a change in "
        "their last period leave late: at the start of the next period, with the values that they had at their exit."
    )
    if late.clocks:
        executor.journal.note(
            f"The values of {_names(cohort, late.clocks)} run with the clock, so for late leavers they are moved on to "
            "the period's end, as they are for those who stay."
        )
    settle_exit_visits(executor, cohort, late_leavers.late_subjects(units))
    fact = "Timing", f"{names} read at the exit of {counted(count, 'late leaver')}"
    sentence = (
        f"Censored subjects in whom {names} had changed in their last period left at the start of the next, with their "
        "values at exit. The chance of leaving in this way was modelled by logistic regression, among all whose values "
        "had changed."
    )
    assert cohort.history is not None
    history = stacked([cohort.history, movers.select("subject", *people.keys, at="exit", first=ibis.literal(False))])
    timing = replace(timing, late_leavers=late, facts=[*timing.facts, fact], sentences=[*timing.sentences, sentence])
    return replace(cohort, history=history, variables=variables), units, timing


def _values_at_exit(
    executor: Executor, cohort: Cohort, units: Units, timing: Timing
) -> tuple[Table, dict[str, Variable]] | None:
    """The stored `exit_rows`, and the variables with their levels; None if no value can differ at an exit."""
    people, exits, history = units.people, units.people.exits, cohort.history
    within_periods = cohort.exit_visits is not None or (history is not None and "until" in history.columns)
    if not (
        within_periods and (exits.exit_type.isin(units.roles.censored) & (exits["last"] < people.grid.periods)).any()
    ):
        return None
    treatment = {units.cloning.treatment.key: units.cloning.treatment.levels} if units.cloning else {}
    visits, variables = encoded_exit_visits(executor, cohort, late_leavers.censored_early(cohort, people), treatment)
    at_exit = [each.key for each in variables.values() if visits is not None and each.key in visits.columns]
    keys = list(dict.fromkeys([*people.keys, *at_exit]))
    if keys == list(treatment):
        return None
    rows = late_leavers.exit_rows(cohort, people, visits, keys)
    rows = timing.treatment_changes.read_then(rows) if timing.treatment_changes else rows
    return executor.store("Values at the exits of the censored", rows.order_by("subject")), variables


def _late_leavers(executor: Executor, cohort: Cohort, units: Units, timing: Timing, rows: Table) -> LateLeavers | None:
    """Which columns prompt censoring, by the values at exit in these `rows`, and when people may leave late."""
    people, history, journal = units.people, cohort.history, executor.journal
    treatment = units.cloning.treatment.key if units.cloning else None
    keys = [key for key in dict.fromkeys(v.key for v in cohort.variables.values()) if key in rows.columns]
    keys = [key for key in keys if key != treatment]
    at_exit = ChangeTest(executor, cohort, people, timing.factors, timing.terms, treatment).at_exits(rows, keys)
    if steady := [key for key in at_exit if key not in people.keys]:
        count = _count(executor, late_leavers.with_new_values(rows, steady))
        journal.warn(
            f"The values of {_names(cohort, steady)} change at the exit of {counted(count, 'censored subject')}, and "
            f"never in anyone who stays, so no weight can stand for those subjects. {_NO_STAND_INS}",
            SERIOUS,
        )
    if history is None or at_exit == steady:
        return None

    numbers = [key for key in keys if key in people.keys and key not in timing.factors]
    clocks = [key for key in numbers if runs_with_the_clock(executor, history, rows, key, cohort.size)]
    prompting = [key for key in at_exit if key not in steady and key not in clocks]
    if not prompting:
        journal.note(
            f"The values of {_names(cohort, [key for key in at_exit if key in clocks])} change at the exits of the "
            "censored, but only as time passes, so they are not taken to prompt censoring."
        )
        return None
    movers = late_leavers.with_new_values(rows, prompting)
    leavers, stayers = late_leavers.leavers_and_stayers(executor, units, movers, prompting)
    is_open = np.array([_open_periods(*counts) for counts in zip(leavers, stayers, strict=True)])
    if (left_behind := leavers[~is_open].sum()) > _MOST_LEFT_BEHIND * leavers.sum():
        changed = counted(leavers.sum(), "censored clone" if units.cloning else "censored subject")
        journal.warn(
            f"Changes in {_names(cohort, prompting)} prompt censoring. But for {count_text(left_behind)} of the "
            f"{changed} with such a change, almost nobody stayed after one in that period, so no weight can stand for "
            f"them. {_NO_STAND_INS}",
            SERIOUS,
        )
    return LateLeavers(prompting, clocks, is_open) if is_open.any() else None


def _open_periods(leavers: np.ndarray, stayers: np.ndarray) -> np.ndarray:
    """The periods in which a group's stayers with new values can stand for its late leavers."""
    # A small cohort spreads its leavers thin, so a run of periods in which nobody stays counts as one.
    run, alone = np.cumsum(stayers > 0), stayers == 0
    leaving = np.where(alone, np.bincount(run, leavers * alone)[run], leavers)
    closed = (leaving >= _FEWEST_LEAVERS) & (leaving > _MOST_FOR_EACH_STAYER * stayers)
    if 0 < leavers.sum() <= _MOST_FOR_EACH_STAYER * stayers.sum():
        # If enough stay overall, closing the periods that fall short by chance would lose the sickest.
        staying = stayers.sum() / (stayers.sum() + leavers.sum())
        closed &= bdtr(stayers, (stayers + leaving).astype(int), staying) < _BY_CHANCE
    is_open = ~closed & (np.arange(len(leavers)) > 0)
    return is_open & stayers[is_open].any() & leavers[is_open].any()


def _count(executor: Executor, rows: Table) -> int:
    return executor.row("Count those with new values at the exit", rows.aggregate(count=head_count(rows)))["count"]


def _names(cohort: Cohort, keys: Sequence[str]) -> str:
    return listing(cohort.variable(key).name for key in keys)
