"""Each subject's history of measurements."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import ibis
from ibis import Table, Value

from dr_engine.conventions.errors import counted
from dr_engine.conventions.times import later
from dr_engine.sql.cohort.census import Census
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.cohort.faults import Fault, refuse_faults
from dr_engine.sql.execution.builtins import floor
from dr_engine.sql.execution.executor import Executor, Extent
from dr_engine.sql.formulas.dialects import SQL

# What one pass over the measurements tells, without putting each subject's in order.

# Within these, times at different multiples of a period cannot tie, and one that is moved to its multiple ties with it.
_MOST_PERIODS, _ROUNDING = 1_000_000, 1e-9
OFF_GRID = 0
_FIRST_SUBJECTS = 2_000


def by_period(points: Table, length: float) -> Table:
    """In place of `at`, the `period` from 1 that starts at that time; or OFF_GRID."""
    position = points.at / SQL.constant(length)
    rows = points.mutate(position=position, nearest=floor(position + 0.5)).view()  # or the CASE would repeat these
    close = (rows.position - rows.nearest).abs() <= rows.nearest * SQL.constant(_ROUNDING)
    on_grid = rows.nearest.between(0, _MOST_PERIODS - 1) & ((rows.position == rows.nearest) | close)
    period = ibis.ifelse(on_grid, rows.nearest + SQL.constant(1), SQL.constant(OFF_GRID))
    return rows.mutate(period=period.cast("int32")).drop("at", "position", "nearest")


@dataclass(frozen=True)
class Survey:
    gaps: dict[str, int]  # each column's empty cells
    varying: list[str]  # the columns that change within some subject
    earliest: float  # time, or period
    repeats: bool  # whether a subject has some period twice


def survey(executor: Executor, points: Table, keys: Sequence[str], extent: Extent) -> Survey:
    """`points` has subject, the `keys`, and either at or period."""
    time = "period" if "period" in points.columns else "at"
    varying: list[str] = []
    if extent.subjects > 20 * _FIRST_SUBJECTS:  # one subject proves that a column varies, and spares the rest the look
        first = points.filter(points.subject < _FIRST_SUBJECTS)
        varying = survey(executor, first, keys, Extent(0, _FIRST_SUBJECTS)).varying
    doubtful = [key for key in keys if key not in varying]

    def summary(rows: Table) -> Table:
        sums: dict[str, Value] = {f"{key}_cells": rows[key].count() for key in keys} | {"rows": rows.count()}
        least = {f"{key}_least": rows[key].min() for key in (*doubtful, time)}
        most = {f"{key}_most": rows[key].max() for key in doubtful}
        if time == "period":
            sums["repeats"] = rows.count() - rows.period.nunique()
        people = rows.group_by("subject").aggregate(**sums, **least, **most)
        return people.aggregate(
            **{name: people[name].sum() for name in sums},
            **{key: (people[f"{key}_least"] != people[f"{key}_most"]).sum() for key in doubtful},
            earliest=people[f"{time}_least"].min(),
        )

    parts = executor.fetch_by_subject("Find gaps, and what varies over time", points, summary, extent)
    totals = parts.sum()
    return Survey(
        gaps={key: int(totals["rows"] - totals[f"{key}_cells"]) for key in keys},
        varying=[key for key in keys if key in varying or totals[key]],
        earliest=float(parts.earliest.min()),
        repeats=bool(totals.get("repeats")),
    )


# Carrying measurements forward: each value holds from its time until the next.

REPEATS_REMEDY = "Keep one, or combine them with --repeats mean, --repeats min or --repeats max."
_GLANCE = 10_000


@dataclass(frozen=True)
class History:
    """`table` has subject, at, until, first and the columns, of which the `varying` change within some subject.

    `until` is NULL in a subject's last row. `first` marks the row in force at entry. If each row
    is at the start of a period of its own, the table has that `period` in place of `until`.
    """

    table: Table
    varying: list[str]


def carry_forward(
    executor: Executor,
    points: Table,
    subjects: Table,
    names: Mapping[str, str],
    census: Census,
    period: float | None,
    foreign: Mapping[str, float],
) -> History:
    """From measurements (id, at, columns). An analysis in periods gives their length.

    A column's `foreign` rows are those of a table that lacks it, so they are no news.
    """
    keyed = subjects.select("id", "subject", "entry")
    points = points.join(keyed if census.delayed else keyed.drop("entry"), "id").drop("id")
    keys = list(names)
    stored, extent, surveyed = _by_subject(
        executor, points, keys, census.bootstrap_strata, None if census.delayed else period
    )
    rows, incomplete = stored, [key for key in names if surveyed.gaps[key]]
    if period and "period" in stored.columns:
        rows = stored.mutate(at=(stored.period - 1).cast("float64") * SQL.constant(period))
        if not (surveyed.repeats or incomplete):
            return History(rows.mutate(first=rows.period == 1), surveyed.varying)
        rows = rows.drop("period")

    entered = rows if census.delayed else rows.mutate(entry=SQL.constant(0.0))
    carried = _carried(executor, with_until(entered), incomplete, extent)
    if executor.row("Look for ties", carried.aggregate(tied=carried.is_tied.sum()))["tied"]:
        executor.drop(carried)
        ordered = executor.store_by_subject("Measurements in order", with_until(entered), extent)
        carried = _carried(executor, _merge_ties(executor, ordered, keyed, names), incomplete, extent)
        executor.drop(ordered)
    executor.drop(stored)
    rows = carried.drop("is_tied")
    for key in incomplete:
        if (gaps := surveyed.gaps[key] - foreign.get(key, 0)) > 0:
            executor.journal.note(
                f"Column {names[key]!r} is empty at {counted(gaps, 'measurement time')}, where the subject's previous "
                "value still holds."
            )
    if surveyed.earliest < 0 or census.delayed:  # a change before entry does not count
        surveyed = survey(executor, rows, keys, extent)
    return History(rows, surveyed.varying)


def _carried(executor: Executor, rows: Table, incomplete: Sequence[str], extent: Extent) -> Table:
    """The rows that are in force at entry or later, with their gaps filled. That is right unless one `is_tied`."""
    rows = executor.last_known(rows, incomplete) if incomplete else rows
    rows = rows.mutate(first=~later(rows.at, rows.entry), is_tied=~later(rows.until, rows.at))
    rows = rows.filter(rows.until.isnull() | later(rows.until, rows.entry) | rows.is_tied)
    return executor.store_by_subject("Measurements carried forward", rows.drop("entry"), extent)


def _by_subject(
    executor: Executor, points: Table, keys: list[str], bootstrap_strata: Sequence[int], period: float | None
) -> tuple[Table, Extent, Survey]:
    """Stored by subject. If every time is the start of a `period`, that period's number replaces it."""

    def stored(rows: Table) -> tuple[Table, Extent, Survey]:
        rows = executor.store_in_runs("Measurements by subject", rows, bootstrap_strata)
        extent = Extent(
            executor.row("Count the measurements", rows.aggregate(rows=rows.count()))["rows"], sum(bootstrap_strata)
        )
        return rows, extent, survey(executor, rows, keys, extent)

    if period:
        numbered = by_period(points, period)
        some = numbered.limit(_GLANCE)  # so that irregular visits are seldom sorted twice
        if not executor.row("Look for times within a period", some.filter(some.period == OFF_GRID).limit(1)):
            rows, extent, surveyed = stored(numbered)
            if surveyed.earliest > OFF_GRID:
                return rows, extent, surveyed
            executor.drop(rows)
    return stored(points)


def with_until(points: Table) -> Table:
    return points.mutate(until=points.at.lead().over(group_by=points.subject, order_by=points.at))


def _merge_ties(executor: Executor, rows: Table, keyed: Table, names: Mapping[str, str]) -> Table:
    """One row per subject and time. Repeats are merged, and contradictions refused."""
    ends_tie = (rows.until.isnull() | later(rows.until, rows.at)).cast("int32")
    # A RANGE frame gives rows with the very same time the same number, whichever of them was last.
    from_the_end = ibis.window(group_by=rows.subject, order_by=-rows.at, range=(None, 0))
    rows = rows.mutate(tie=ends_tie.sum().over(from_the_end))
    merged = rows.group_by("subject", "entry", "tie").aggregate(
        at=rows.at.min(),
        **{key: rows[key].max() for key in names},
        **{f"{key}_least": rows[key].min() for key in names},
    )
    merged = executor.store("Measurements at one time, merged", merged)
    named = merged.join(keyed.drop("entry"), "subject")
    faults = [
        Fault(
            named[key] != named[f"{key}_least"], f"Column {name!r} has two different values at one time", REPEATS_REMEDY
        )
        for key, name in names.items()
    ]
    refuse_faults(executor, "Look for contradictory measurements", named, faults)
    return with_until(merged.select("subject", "entry", "at", *names))


def as_varying(cohort: Cohort, name: str) -> Cohort:
    """Put a column in the history even if it never changes, as a treatment must be: before baseline, it may differ."""
    key, spells = cohort.variables[name].key, cohort.spells
    if cohort.variables[name].varying:
        return cohort
    if cohort.history is None:
        history = spells.select("subject", key, at=spells.entry, until=ibis.null("float64"), first=ibis.literal(True))
    else:
        history = cohort.history.join(spells.select("subject", key), "subject")
    variables = {n: replace(each, varying=True) if each.key == key else each for n, each in cohort.variables.items()}
    return replace(cohort, spells=spells.drop(key), history=history, variables=variables)
