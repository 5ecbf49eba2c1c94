"""Whether the data can stand for the trial: who follows each strategy, and when the treatment changes."""

from collections.abc import Iterator

import numpy as np

from dr_engine.analyses.emulate.cloning import Emulation, waiting_and_starting
from dr_engine.analyses.emulate.sequential_trials import shorter_trials, starts_more_often
from dr_engine.conventions.disclosure import count_text, from_data
from dr_engine.conventions.errors import counted, listing, plural
from dr_engine.conventions.remarks import ADVICE, NOTE, SERIOUS, Remark
from dr_engine.conventions.spelling import setting
from dr_engine.discrete_time.methods import IPCW, TMLE, ModelKind, named, needing
from dr_engine.sql.formulas.expressions import Column, as_term
from dr_engine.sql.formulas.strategies import NO_PREVIOUS

_LATE_SHARE, _LATE_EVENTS = 0.05, 5  # of the events; a warning needs both
_LULL, _FEWEST_EXPECTED = 0.2, 15  # a lull has this share of the starts expected, which must be this many
_MOST_LEFT_OUT = 0.1  # of the person-trials
_TOO_OFTEN = 3
_BRIEF_SHARE, _BRIEF_COURSES = 0.1, 10  # of those whose treatment changes within a period; a warning needs both
_FEW_STARTS, _FEW_OF_THOSE_LEFT, _MANY_LEFT = 50, 0.1, 0.1


def immortal_time(emulation: Emulation) -> Iterator[Remark]:
    """A grace period and later trials are there for those who start late. If nobody does, the column is suspect."""
    starts, options, name = emulation.starts, emulation.options, emulation.protocol.treatment.name
    if starts is None or starts.starts.any() or emulation.changes.subjects:
        return
    flag = "--grace" if options.grace else "--trials"
    text = (
        f'In column {name!r}, nobody starts treatment after their first period. If it means "ever treated", people '
        f"count as treated before they were, and had to survive until then. {flag} cannot cure that immortal time, "
        "which favours the treatment. Give the treatment as it was at each time, in --visits or in rows with --start. "
        f"If all who were treated did start at time zero, drop {flag}."
    )
    yield Remark(SERIOUS, text, cause="weights")


def nobody_follows(emulation: Emulation) -> Iterator[Remark]:
    table, units, options = emulation.followers, emulation.trial.units, emulation.options
    name = emulation.protocol.treatment.name
    for row in table[(table.following == 0) & (table.period <= emulation.trial.last)].itertuples():
        g = units.groups.index(row.group)
        earlier = f"use --at {(row.period - 1) * units.grid.length:.10g} or earlier, or " if row.period > 1 else ""
        remedy = f"To estimate its risk, {earlier}choose a strategy that people follow"
        remedy += "." if options.grace or options.itt else ", as with --grace or --itt."
        if options.group and not options.strategy:
            adhering = setting(strategy=f"adhere: {as_term(Column(name))} == {options.group}")
            remedy = f"For adherence to an assigned arm, give one strategy, such as {adhering}."
        yield Remark(
            ADVICE,
            f"Nobody follows strategy {units.strategy(g)} in period {row.period}: of "
            f"{counted(row.arrived, units.noun)} left, all deviate. {remedy}",
            units.in_group(g),
            "follow-up",
        )


def left_out_trials(emulation: Emulation) -> Iterator[Remark]:
    """The answer is then about the other trials' entrants, which matters as their share falls."""
    table = emulation.entrants.by_trial
    if table is None or not (is_out := table.left_out != "").any():
        return
    lost, first = table.entrants[is_out].sum(), table[is_out].iloc[0]
    is_much = lost > _MOST_LEFT_OUT * table.entrants.sum()
    remedy = " If initiators are rare, a longer --period puts more in each trial." if is_much else ""
    yield Remark(
        ADVICE if is_much else NOTE,
        f"{is_out.sum():,} of {plural(len(table), 'trial')}, with {counted(lost, 'person-trial')}, "
        f"{'is' if is_out.sum() == 1 else 'are'} left out: trial {listing(table.trial[is_out], 6)}. In trial "
        f"{first.trial}, {first.left_out}. The risks are those of the other trials' entrants.{remedy}",
    )


def old_users(emulation: Emulation) -> Iterator[Remark]:
    """Someone who is on the treatment when first seen passes for an initiator, so first periods have too many.

    That is expected where follow-up begins at a diagnosis, so it is looked for only with a washout or late entry.
    """
    options, first = emulation.options, emulation.entrants.first
    if not (options.washout or (options.washout is None and emulation.trial.cohort.delayed)):
        return
    if ratio := starts_more_often(first[first.previous == NO_PREVIOUS], first[first.previous == 0], _TOO_OFTEN):
        yield Remark(
            SERIOUS,
            f"People start {emulation.protocol.treatment.name} {from_data(ratio, '.0f')} times as often in "
            "their own first period as in later ones, so those who were already on it may be passing as new users. To "
            f"enter only those who have been seen untreated, use --observed-before {options.washout or 1}.",
        )


def forced_starts(emulation: Emulation) -> Iterator[Remark]:
    """The default grace period starts all who are left in its last period, and the few who do start stand for them."""
    options, waits, units = emulation.options, emulation.entrants.waits, emulation.trial.units
    if waits is None or options.grace_start == "observed" or (grace := options.grace or 1) > emulation.trial.last:
        return
    assert units.cloning
    for g, strategy in enumerate(units.cloning.strategies):
        if strategy.starts is None:
            continue
        of_group = waits[waits.group == units.cloning.cohort_group(g)]
        waiting, starting = waiting_and_starting(of_group, strategy.starts, "subjects", grace)
        are_few = starting[-1] < min(_FEW_STARTS, _FEW_OF_THOSE_LEFT * waiting[-1])
        if are_few and waiting[-1] > _MANY_LEFT * waiting[0] and starting[:-1].sum() > starting[-1]:
            yield Remark(
                ADVICE,
                f"Under strategy {units.strategy(g)}, the {counted(waiting[-1], units.noun)} still untreated in period "
                f"{grace} must all start then, and only {count_text(starting[-1])} did. To spread the starts over the "
                "grace period as they were observed, use --grace-start observed.",
                units.in_group(g),
            )


def late_trials(emulation: Emulation) -> Iterator[Remark]:
    """A bootstrap of the doubly robust estimate allows for them, as long as the event model is right."""
    trial, options = emulation.trial, emulation.options
    by_group, length = trial.unreachable[:, : trial.last], trial.units.grid.length
    if not by_group.any():
        return
    assert trial.units.cloning
    g = int(by_group.sum(1).argmax())
    beyond, group = by_group[g], trial.units.cloning.cohort_group(g)
    reach, last_trial = int(beyond.argmax()), int(emulation.entrants.last_trials[group])
    methods = named(options.method)
    allowed_for = not needing(ModelKind.WEIGHTS, methods) or (options.bootstrap and needing(ModelKind.HAZARDS, methods))
    withheld = "" if options.bootstrap else " Their analytic intervals would be too narrow, and are empty."
    yield Remark(
        ADVICE if allowed_for else SERIOUS,
        f"Trial {last_trial} cannot be followed past time {from_data(reach * length, 'g')}, when the data ends"
        f"{trial.cohort.in_group(group)}. From "
        f"then on {IPCW} leaves the late trials out, and {TMLE} rests on the event model.{withheld} "
        f"{shorter_trials(len(beyond), length, reach, last_trial)} If calendar time matters only through the "
        "covariates, use --pool-trials, and earlier trials will stand for the late ones.",
    )


def scheduled_starts(emulation: Emulation) -> Iterator[Remark]:
    """Visits keep to the subject's clock, and time effects to the trial's. Look for lulls between busy periods."""
    table = emulation.starts
    if table is None or emulation.trial.units.trials == 1:
        return
    # Rates are taken a little low, so that a few starts among the last few subjects make no peak.
    rate = (table.starts - 2 * np.sqrt(table.starts)) / table.waiting
    expected = table.waiting * np.minimum(rate.cummax(), rate[::-1].cummax()[::-1])
    if len(lulls := table.period[(expected >= _FEWEST_EXPECTED) & (table.starts < _LULL * expected)]):
        whose = "" if emulation.trial.cohort.delayed else "their own "
        yield Remark(
            SERIOUS,
            f"Almost nobody starts {emulation.protocol.treatment.name} in {whose}period {listing(lulls, 4)}, as "
            "when it changes at scheduled visits. Trials that begin then lack initiators, and the default treatment "
            "model cannot follow the schedule, so estimates may be biased. Use a --period as long as the time between "
            "visits.",
            cause="weights",
        )


def late_changes(emulation: Emulation) -> Iterator[Remark]:
    """A change of treatment counts from the next period, so an event soon after it is put down to the old level.

    The count of all events has a standard error of about its root. Were the treatment to cause or prevent half of
    those late events, twice that root would be a bias of one standard error.
    """
    changes, name = emulation.changes, emulation.protocol.treatment.name
    if changes.subjects:
        yield Remark(
            NOTE,
            f"{name} changes within a period for {counted(changes.subjects, 'subject')}, of whom "
            f"{count_text(changes.events)} had the event in it. A change counts from the next period.",
        )
    if changes.events >= max(_LATE_SHARE * changes.all_events, _LATE_EVENTS):
        yield Remark(
            SERIOUS if changes.events > 2 * np.sqrt(changes.all_events) else ADVICE,
            f"{count_text(changes.events)} of {counted(changes.all_events, 'event')} follow a change of {name} in the "
            "same period, and count under the level before it. Use a shorter --period.",
        )


def brief_courses(emulation: Emulation) -> Iterator[Remark]:
    """A course that starts and ends between two periods' starts is never seen."""
    changes, treatment = emulation.changes, emulation.protocol.treatment
    if changes.brief >= max(_BRIEF_SHARE * changes.subjects, _BRIEF_COURSES):
        yield Remark(
            ADVICE,
            f"{counted(changes.brief, 'subject')} start {treatment.name} and stop it again within one period, and so "
            f"count as having had {treatment.names[0]} throughout. Use a --period shorter than such a course.",
        )
