"""--timing auto: keeping the order of what happens inside a period, for the columns that need it.

Let u be a column's mean change over a whole period. Part of a period should bring a mean change between 0 and u, and
a set of changes is excessive if its mean is clearly outside that range.

A column follows the treatment if its changes from a change of treatment to the period's end are excessive. It is then
read at that change. A column prompts censoring if its changes from the last period's start to the exit are excessive
among the censored. Those in whom it changed then leave late: at the start of one more period, with the new values.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import ibis
import numpy as np
import pandas as pd
from ibis import Table

from dr_engine.conventions.disclosure import count_text
from dr_engine.conventions.errors import counted, listing
from dr_engine.discrete_time.options import PeriodOptions
from dr_engine.sql.cohort.case_weights import head_count
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.cohort.exit_visits import encoded_exit_visits, settle_exit_visits
from dr_engine.sql.cohort.measurements import stacked
from dr_engine.sql.execution.executor import Executor, Extent
from dr_engine.sql.formulas.strategies import Cloning
from dr_engine.sql.person_periods import PersonPeriods, stored_with_lags
from dr_engine.sql.timing import late_leavers
from dr_engine.sql.timing.changes import change_sums, runs_with_the_clock, usual_changes
from dr_engine.sql.timing.late_leavers import LateLeavers
from dr_engine.sql.timing.treatment_changes import TreatmentChanges, treatment_changes
from dr_engine.sql.units import Units

_FEWEST_CHANGES, _BEYOND_CHANCE, _ROUNDING = 5, 3, 1e-9
_FEWEST_LEAVERS, _FEWEST_IN_A_RUN, _MOST_FOR_EACH_STAYER, _MOST_LEFT_BEHIND = 10, 30, 9, 0.1
_NO_STAND_INS = (
    "They count as censored with the values of that period's start. That is right if they were measured because they "
    "left. If they left because of what was measured, no model can give their risk: count that exit as an event, or as "
    "a competing one."
)


@dataclass(frozen=True)
class Timing:
    """The choices of a run, which its replicates keep. The columns of `factors` count by their levels.

    `facts` are for the heading, and `sentences` for the methods paragraph.
    """

    automatic: bool
    factors: frozenset[str]
    treatment_changes: TreatmentChanges | None = None
    late_leavers: LateLeavers | None = None
    facts: Sequence[tuple[str, str]] = ()
    sentences: Sequence[str] = ()


def timing_of(options: PeriodOptions, cohort: Cohort, categorical: Sequence[str]) -> Timing:
    """`categorical` are the columns that formulas declare to be so."""
    factors = (each.key for name, each in cohort.variables.items() if each.is_factor or name in categorical)
    return Timing(options.timing == "auto", frozenset(factors))


def share_left_at_events(units: Units, timing: Timing) -> np.ndarray:
    """1 - f(k): the mean share of each period that remains after a group's events in it, as (groups, periods)."""
    left, events = np.zeros((2, len(units.groups), units.grid.periods))
    if timing.automatic:
        rows = units.exits[units.exits.ending.isin(units.roles.event)]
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
    changes = treatment_changes(executor, history, people, treatment, keys)
    rows = changes.since_the_change(people)
    following = _excessive(executor, people, rows, keys, timing, treatment.key, by_group=False)
    if not following:
        return people, timing

    changes, names = changes.of(list(following)), _names(cohort, following)
    affected = counted(changes.subjects_affected(executor, people), "subject")
    executor.journal.note(
        f"Timing: the values of {names} move soon after a change of {treatment.name}, so they are read at the change, "
        f"and not at the end of its period. That alters them for {affected}."
    )
    measured = changes.read_then(people.without_lags)
    measured = stored_with_lags(executor, people, measured, cloning.inputs, treatment.before_baseline)
    fact = "Timing", f"{names} read at each change of {treatment.name}"
    sentence = f"After a change of {treatment.name}, the next period used the values of {names} at that change."
    return replace(people, measured=measured), replace(
        timing, treatment_changes=changes, facts=[fact], sentences=[sentence]
    )


def with_late_leavers(executor: Executor, cohort: Cohort, units: Units, timing: Timing) -> tuple[Cohort, Units, Timing]:
    """The cohort gains the late leavers' values, which may hold levels of their own."""
    found = _late_leavers(executor, cohort, units, timing) if timing.automatic else None
    settle_exit_visits(executor, cohort, late_leavers.late_subjects(found[1]) if found else None)
    return found or (cohort, units, timing)


def _late_leavers(
    executor: Executor, cohort: Cohort, units: Units, timing: Timing
) -> tuple[Cohort, Units, Timing] | None:
    people, history, journal = units.people, cohort.history, executor.journal
    treatment = units.cloning.treatment if units.cloning else None
    within_periods = cohort.exit_visits is not None or (history is not None and "until" in history.columns)
    exits = people.exits
    if not (within_periods and (exits.ending.isin(units.roles.censored) & (exits["last"] < people.grid.periods)).any()):
        return None

    censored = people.subjects.filter(
        cohort.ended(people.subjects, "censored"), people.subjects.last < people.grid.periods
    )
    visits, variables = encoded_exit_visits(
        executor, cohort, censored, {treatment.key: treatment.levels} if treatment else {}
    )
    at_exit = [each.key for each in variables.values() if visits is not None and each.key in visits.columns]
    keys = list(dict.fromkeys([*people.keys, *at_exit]))
    tested = [key for key in keys if not (treatment and key == treatment.key)]
    if not tested:
        return None
    rows = late_leavers.exit_rows(cohort, people, visits, keys)
    rows = timing.treatment_changes.read_then(rows) if timing.treatment_changes else rows
    rows = executor.store("Values at the exits of the censored", rows.order_by("subject"))
    found = _excessive(executor, people, rows, tested, timing, treatment.key if treatment else None, by_group=True)

    if steady := [key for key in found if key not in people.keys]:
        count = _count(executor, late_leavers.with_new_values(rows, steady))
        journal.warn(
            f"The values of {_names(cohort, steady)} change at the exit of {counted(count, 'censored subject')}, and "
            f"never in anyone who stays, so no weight can stand for those subjects. {_NO_STAND_INS}"
        )
    measured = [key for key in tested if key in people.keys and key not in timing.factors]
    clocks = [key for key in measured if _is_a_clock(executor, cohort, rows, key)] if found else []
    prompting = [key for key in found if key in people.keys and key not in clocks]
    if not prompting:
        return None
    movers, names = late_leavers.with_new_values(rows, prompting), _names(cohort, prompting)
    late = LateLeavers(prompting, clocks, _open_periods(executor, units, movers, prompting, names))
    if not late.open.any():
        return None

    units = late_leavers.moved(executor, units, movers, late)
    count = _count(executor, late_leavers.late_subjects(units))
    journal.note(
        f"Timing: changes in {names} prompt censoring. So {counted(count, 'censored subject')} with such a change in "
        "their last period leave late: at the start of the next period, with the values that they had at their exit."
    )
    fact = "Timing", f"{names} read at the exit of {counted(count, 'late leaver')}"
    sentence = (
        f"Censored subjects in whom {names} had changed in their last period left at the start of the next, with their "
        "values at exit, and the chance of leaving so had a logistic model among those with new values."
    )
    assert history is not None
    at_exits = movers.select("subject", *people.keys, at="exit", first=ibis.literal(False))
    return (
        replace(cohort, history=stacked([history, at_exits]), variables=variables),
        units,
        replace(timing, late_leavers=late, facts=[*timing.facts, fact], sentences=[*timing.sentences, sentence]),
    )


def _excessive(
    executor: Executor,
    people: PersonPeriods,
    rows: Table,
    keys: Sequence[str],
    timing: Timing,
    treatment: str | None,
    *,
    by_group: bool,
) -> list[str]:
    """The columns whose changes in these `rows` are excessive for some kind of row, which may be the group."""
    count, own = change_sums(executor, "Changes within periods", rows, keys, timing.factors, Extent(0, people.size))
    own = _mean_and_deviation(count, own[own.changed >= _FEWEST_CHANGES])
    # u is costly, and can only widen the range, so it is found just for the columns that are excessive without it.
    own = own[own["mean"].abs() > _BEYOND_CHANCE * own.deviation / np.sqrt(own["count"])]
    usual = pd.DataFrame(0.0, own.index, ["mean", "deviation"])
    if doubtful := [key for key in own.index.unique("key") if key in people.keys]:
        whole = usual_changes(people, doubtful, treatment)
        sums = change_sums(executor, "Changes over whole periods", whole, doubtful, timing.factors, people.extent)
        places = [(kind if by_group else 0, key, level) for kind, key, level in own.index]
        usual = _mean_and_deviation(*sums).reindex(places).fillna(0.0).set_axis(own.index)
    outside = (own["mean"] - own["mean"].clip(usual["mean"].clip(upper=0), usual["mean"].clip(lower=0))).abs()
    margin = _BEYOND_CHANCE * np.maximum(own.deviation, usual.deviation) / np.sqrt(own["count"])
    flagged = own.index[outside > margin + _ROUNDING * own["mean"].abs()].unique("key")
    return [key for key in keys if key in flagged]


def _mean_and_deviation(count: pd.Series, sums: pd.DataFrame) -> pd.DataFrame:
    n = count.reindex(sums.index.get_level_values("kind")).to_numpy(float)
    variance = (sums.squares - sums.total**2 / n).clip(lower=0) / np.maximum(n - 1, 1)
    return pd.DataFrame({"count": n, "mean": sums.total / n, "deviation": np.sqrt(variance)})


def _is_a_clock(executor: Executor, cohort: Cohort, exit_rows: Table, key: str) -> bool:
    """If visits are rarer than periods, a visit at the exit brings such a column more than a period's change."""
    assert cohort.history is not None
    points = stacked([cohort.history.select("subject", "at", key), exit_rows.select("subject", key, at="exit")])
    return runs_with_the_clock(executor, points, key, cohort.size)


def _open_periods(executor: Executor, units: Units, movers: Table, keys: Sequence[str], names: str) -> np.ndarray:
    """Where those who go on with new values can stand for the late leavers, as (groups, periods)."""
    leavers, stayers = late_leavers.leavers_and_stayers(executor, units, movers, keys)
    outnumbered = (leavers >= _FEWEST_LEAVERS) & (leavers > _MOST_FOR_EACH_STAYER * stayers)
    # A small cohort spreads its leavers thin, so a run of periods in which nobody stays is judged as a whole.
    for own, (leaving, staying) in zip(outnumbered, np.stack([leavers, stayers], 1), strict=True):
        run, alone = np.cumsum(staying > 0), staying == 0
        own |= alone & (np.bincount(run, leaving * alone)[run] >= _FEWEST_IN_A_RUN)
    is_open = ~outnumbered & (np.arange(units.grid.periods) > 0)
    is_open &= (stayers * is_open).any(1, keepdims=True) & (leavers * is_open).any(1, keepdims=True)
    if (left_behind := leavers[~is_open].sum()) > _MOST_LEFT_BEHIND * leavers.sum():
        changed = counted(leavers.sum(), "censored clone" if units.cloning else "censored subject")
        executor.journal.warn(
            f"Changes in {names} prompt censoring. But for {count_text(left_behind)} of the {changed} with such a "
            f"change, almost nobody stayed after one in that period, so no weight can stand for them. {_NO_STAND_INS}"
        )
    return is_open


def _count(executor: Executor, rows: Table) -> int:
    return executor.row("Count those with new values at the exit", rows.aggregate(count=head_count(rows)))["count"]


def _names(cohort: Cohort, keys: Sequence[str]) -> str:
    return listing(cohort.variable(key).name for key in keys)
