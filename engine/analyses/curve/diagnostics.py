"""Warnings of options that do not fit the data, and of curves that the data do not reach."""

from collections.abc import Sequence

import numpy as np

from dr_engine.analyses.curve.counting import Counted
from dr_engine.analyses.curve.options import CurveOptions
from dr_engine.analyses.curve.risk_table import RiskTable
from dr_engine.analyses.curve.summaries import Summariser
from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.journal import Journal
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.risk_sets.event_counts import ENTRY


def warn_of_options(journal: Journal, cohort: Cohort, options: CurveOptions, methods: Sequence[str]) -> None:
    if cohort.endings_with("competing") and set(methods) - {"aalen-johansen"}:
        journal.warn(
            "Events compete, and km and the life table treat the other causes as censoring: 1 - survival "
            "overstates the risk. Use --method "
            f"aalen-johansen{', without --intervals' if options.intervals else ''}."
        )
    if options.quantiles and set(methods) == {"life-table"}:
        journal.warn("--quantiles is not used: a life table has none. Use --method life-table,km.")
    if options.horizon and "km" not in methods:
        journal.warn("--horizon is not used: only km has restricted means. Add km to --method.")
    if options.robust and "life-table" in methods and not options.bootstrap:
        design = "With --cluster" if options.cluster else "Under sampling weights"
        journal.warn(f"{design} a life table has intervals only with --bootstrap.")
    if cohort.interrupted and options.group and not options.bootstrap and not options.cluster:
        journal.note("A subject has several spells, so contrasts have intervals only with --bootstrap and --at.")


def warn_of_follow_up(
    journal: Journal, cohort: Cohort, counted: Counted, summariser: Summariser, tables: Sequence[RiskTable]
) -> None:
    events = [ending for cause in summariser.causes.values() for ending in cause]
    asked = np.array([summariser.horizon, *summariser.options.at, *summariser.breaks[:-1]])
    for group, table in enumerate(tables):
        if not table.followed(events)[table.position(asked)].all():
            journal.warn(
                f"Follow-up{cohort.in_group(group)} ends at {from_data(counted.of_group(group).tied.max(), 'g')}; "
                "estimates beyond it are empty."
            )
        entering, staying = table.rows_ended[ENTRY], table.rows_at_risk - table.rows_ended[:ENTRY].sum(0)
        yet_to_enter = np.cumsum(entering[::-1])[::-1] > 0
        emptied = (
            (table.rows_at_risk > 0) & (staying == 0) & yet_to_enter & ((entering == 0) | (table.hazard(events) == 1))
        )
        if emptied.any():
            first, last = np.flatnonzero(emptied)[[0, -1]]
            journal.warn(
                f"The risk set{cohort.in_group(group)} empties at {from_data(table.times[first], 'g')}, before others "
                "enter, so the curve after that is not identified. Start later, with --from-time "
                f"{from_data(table.times[last + np.argmax(entering[last:] > 0)], '.10g')}."
            )
