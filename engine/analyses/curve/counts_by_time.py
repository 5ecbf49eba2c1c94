"""The cohort as counts by time, and each group's risk table."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from ibis import Table

from dr_engine.analyses.curve.counts_table import check_interval_ends
from dr_engine.analyses.curve.options import CurveOptions
from dr_engine.analyses.curve.risk_table import RiskTable, risk_table, with_times
from dr_engine.conventions import limits
from dr_engine.conventions.errors import DataError, EstimationError, OptionError
from dr_engine.conventions.times import JUST_BEFORE, later, merge_ties
from dr_engine.sql.cohort.cohort import CONTINUES, Cohort
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL
from dr_engine.sql.resampling import ESTIMATE, with_multiplicity
from dr_engine.sql.risk_sets.event_counts import ENTRY, at_risk_after, event_counts


@dataclass(frozen=True)
class Counted:
    """`counts` is `event_counts` of the weighted `spells`, with `tied`: each row's time once ties are merged."""

    spells: Table
    counts: pd.DataFrame
    with_entries: bool

    def of_group(self, group: int) -> pd.DataFrame:
        return self.counts[self.counts.group == group]

    @property
    def start(self) -> float:
        """Where the curves begin."""
        return float(self.counts.tied.min()) if self.with_entries else 0.0


def count_by_time(executor: Executor, cohort: Cohort, options: CurveOptions) -> Counted:
    spells = cohort.spells if options.from_time is None else at_risk_after(cohort.spells, options.from_time)
    if options.weights:
        spells = spells.filter(spells.weight > 0)
        spells = spells.mutate(square=spells.weight * (spells.weight if options.weight_type == "sampling" else 1))
    else:
        spells = spells.mutate(weight=SQL.constant(1.0), square=SQL.constant(1.0))
    with_entries = options.has_entries or options.from_time is not None
    keys = ["group", *(cohort.variables[name].key for name in options.strata)]
    counted = Counted(
        spells, tied_counts(executor, with_multiplicity(spells, ESTIMATE), keys, with_entries), with_entries
    )
    for group in range(len(cohort.groups)):
        if counted.of_group(group).empty:
            raise EstimationError(f"Nobody{cohort.in_group(group)} is at risk. Check --from-time and the weights.")
    return counted


def tied_counts(executor: Executor, spells: Table, keys: list[str], with_entries: bool) -> pd.DataFrame:
    counts = event_counts(executor, spells, keys, entries=with_entries)
    times, position = merge_ties(counts.time.to_numpy())
    return counts.assign(tied=times[position])


def table_of(counts: pd.DataFrame, wanted: np.ndarray, exit_types: int) -> RiskTable:
    """The risk table at every time in `counts`, and at the `wanted` ones."""
    return risk_table(counts, with_times(np.unique(counts.tied), wanted), exit_types)


def exits_by(counted: Counted, cohort: Cohort, options: CurveOptions, horizon: float) -> pd.DataFrame:
    """As `person_time.exits_by`, but from the counts, which spares reading the data again.

    An entry takes the time before it off the person-time. Whoever enters after the horizon does not complete it.
    """
    counts = counted.counts
    people, time = counts.weight if options.weight_type == "frequency" else counts.rows, counts.tied.to_numpy()
    is_entry, is_early = counts.exit_type == ENTRY, later(horizon, time)
    is_outcome = counts.exit_type.isin(cohort.exit_types_with("event") + cohort.exit_types_with("competing"))
    ends_before = ~is_entry & (is_early | (is_outcome & ~later(time, horizon)))
    signed = np.where(is_entry, -people, people)
    return counts[["group"]].assign(
        exit_type=np.where(ends_before, counts.exit_type, CONTINUES),
        people=signed * ~(is_entry & is_early),
        person_time=signed * np.minimum(time, horizon),
    )


def life_table_ends(cohort: Cohort, options: CurveOptions, last_exit: float) -> np.ndarray:
    """From --intervals, which gives the ends or one width."""
    if not options.intervals:
        return np.empty(0)
    if cohort.delayed or cohort.interrupted:
        raise DataError("A life table cannot handle delayed entry or gaps. Use --method km, without --intervals.")
    origin = options.from_time or 0.0
    ends = np.array([time for time in options.intervals if time > origin])
    if len(options.intervals) == 1 and options.intervals[0] > 0:
        width = options.intervals[0]
        count = max(1, np.ceil((last_exit - origin) / width * JUST_BEFORE))
        if count > limits.PERIODS:
            raise OptionError(f"--intervals {width:g} makes more than the limit of {limits.PERIODS:,} intervals.")
        ends = origin + width * np.arange(1, count + 1)
    if not len(ends):
        raise OptionError("--intervals needs a width, or interval ends after the start of the curve.")
    check_interval_ends(ends, options)
    return ends
