"""Whether the data can stand for the trial: who follows each strategy, and when the treatment changes."""

from collections.abc import Iterator

import numpy as np

from dr_engine.analyses.emulate.cloning import Emulation
from dr_engine.analyses.emulate.trials import shorter_trials
from dr_engine.conventions.disclosure import count_text, from_data
from dr_engine.conventions.errors import counted, listing
from dr_engine.conventions.remarks import ADVICE, NOTE, SERIOUS, Remark
from dr_engine.discrete_time.methods import IPCW, TMLE, Needs, named, needing

_LATE_SHARE, _LATE_EVENTS = 0.05, 5  # of the events; a warning needs both
_LULL, _FEWEST_EXPECTED = 0.2, 15  # a lull has this share of the starts expected, which must be this many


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
    table, units = emulation.followers, emulation.trial.units
    for row in table[(table.following == 0) & (table.period <= emulation.trial.last)].itertuples():
        earlier = f"use --at {(row.period - 1) * units.grid.length:.10g} or earlier, or " if row.period > 1 else ""
        yield Remark(
            ADVICE,
            f"Nobody follows strategy {row.group} in period {row.period}: of {counted(row.arrived, units.noun)} left, "
            f"all deviate. To estimate its risk, {earlier}choose a strategy that people follow, as with --grace or "
            "--itt.",
            units.in_group(units.groups.index(row.group)),
            "follow-up",
        )


def late_trials(emulation: Emulation) -> Iterator[Remark]:
    """A bootstrap of the doubly robust estimate allows for them, as long as the event model is right."""
    trial, options = emulation.trial, emulation.options
    beyond, length = np.asarray(trial.unreachable)[: trial.last], trial.units.grid.length
    if not beyond.any():
        return
    reach, last_trial = int(beyond.argmax()), emulation.last_trial
    methods = named(options.method)
    allowed_for = not needing(Needs.WEIGHTS, methods) or (options.bootstrap and needing(Needs.HAZARDS, methods))
    withheld = "" if options.bootstrap else " Their analytic intervals would be too narrow, and are empty."
    yield Remark(
        ADVICE if allowed_for else SERIOUS,
        f"Trial {last_trial} cannot be followed past time {from_data(reach * length, 'g')}, when the data ends. From "
        f"then on {IPCW} leaves the late trials out, and {TMLE} rests on the event model.{withheld} "
        f"{shorter_trials(len(beyond), length, reach, last_trial)}",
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
        yield Remark(
            SERIOUS,
            f"Almost nobody starts {emulation.protocol.treatment.name} in their own period {listing(lulls, 4)}, as "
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
