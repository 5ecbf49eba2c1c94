"""Options of `curve` that do not fit the data, and curves that the data do not reach."""

from collections.abc import Iterator

import numpy as np

from dr_engine.analyses.curve.curve_evidence import CurveEvidence
from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.remarks import ADVICE, NOTE, SERIOUS, Remark
from dr_engine.sql.risk_sets.event_counts import ENTRY


def competing_as_censoring(run: CurveEvidence) -> Iterator[Remark]:
    """The risk is overstated by about half the share with a competing event, and its error is 1/sqrt(events) of it."""
    cohort, methods = run.cohort, set(run.summariser.methods)
    if cohort.exit_types_with("competing") and methods - {"aalen-johansen"}:
        events, competing = (
            sum(e.count for e in cohort.exit_types if e.role == role) for role in ("event", "competing")
        )
        matters = competing / sum(each.count for each in cohort.exit_types) / 2 * np.sqrt(events) > 1
        yield Remark(
            SERIOUS if matters and "aalen-johansen" not in methods else ADVICE,
            "Events compete, and km and the life table treat the other causes as censoring: 1 - survival overstates "
            f"the risk. Use --method aalen-johansen{', without --intervals' * bool(run.summariser.options.intervals)}.",
        )


def idle_options(run: CurveEvidence) -> Iterator[Remark]:
    options, methods = run.summariser.options, run.summariser.methods
    if options.quantiles and set(methods) == {"life-table"}:
        yield Remark(ADVICE, "--quantiles is not used: a life table has none. Use --method life-table,km.")
    if options.horizon and "km" not in methods:
        yield Remark(ADVICE, "--horizon is not used: only km has restricted means. Add km to --method.")
    if options.robust and "life-table" in methods and not options.bootstrap:
        design = "With --cluster" if options.cluster else "Under sampling weights"
        yield Remark(ADVICE, f"{design} a life table has intervals only with --bootstrap.")
    if run.cohort.interrupted and options.group and not options.bootstrap and not options.cluster:
        yield Remark(NOTE, "A subject has several spells, so contrasts have intervals only with --bootstrap and --at.")


def _events(run: CurveEvidence) -> list[int]:
    return [exit_type for cause in run.summariser.causes.values() for exit_type in cause]


def follow_up(run: CurveEvidence) -> Iterator[Remark]:
    asked = np.array([run.summariser.horizon, *run.summariser.options.at, *run.summariser.breaks[:-1]])
    for group, table in enumerate(run.tables):
        if not table.followed(_events(run))[table.position(asked)].all():
            end = from_data(run.counted.of_group(group).tied.max(), "g")
            yield Remark(ADVICE, f"Follow-up{run.cohort.in_group(group)} ends at {end}; estimates beyond it are empty.")


def empty_risk_set(run: CurveEvidence) -> Iterator[Remark]:
    for group, table in enumerate(run.tables):
        entering, staying = table.rows_ended[ENTRY], table.rows_at_risk - table.rows_ended[:ENTRY].sum(0)
        yet_to_enter = np.cumsum(entering[::-1])[::-1] > 0
        unbridged = (entering == 0) | (table.hazard(_events(run)) == 1)
        if (emptied := (table.rows_at_risk > 0) & (staying == 0) & yet_to_enter & unbridged).any():
            first, last = np.flatnonzero(emptied)[[0, -1]]
            at = run.summariser.options.at
            yield Remark(
                SERIOUS if not at or table.times[first] <= at[-1] else ADVICE,
                f"The risk set{run.cohort.in_group(group)} empties at {from_data(table.times[first], 'g')}, before "
                "others enter, so the curve after that is not identified. Start later, with --from-time "
                f"{from_data(table.times[last + np.argmax(entering[last:] > 0)], '.10g')}.",
            )
