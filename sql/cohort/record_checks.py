"""Checks of the records that need no other table."""

from dataclasses import dataclass, replace

import ibis
import pandas as pd
from ibis import Table, Value

from dr_engine.conventions import limits
from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.errors import DataError, OptionError, counted
from dr_engine.conventions.times import later
from dr_engine.sql.cohort.cohort import Needs, Shape
from dr_engine.sql.cohort.dropped import Dropped
from dr_engine.sql.cohort.faults import Fault, described, present, refuse_faults
from dr_engine.sql.cohort.missing import remedy_for_missing
from dr_engine.sql.cohort.records import Records
from dr_engine.sql.execution.builtins import bit_or
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import any_of

# Subject identifiers must be present, and unique where each row is a subject.


def check_ids(executor: Executor, table: Table, name: str, *, unique: bool) -> None:
    if unique and executor.ascends("Look at the order of the ids", table.id):  # as in most extracts
        return
    if unique and table.id.type().is_integer() and _all_distinct(executor, table):
        return
    if missing := executor.row("Count missing ids", table.aggregate(rows=table.id.isnull().sum()))["rows"]:
        raise DataError(
            f"Column {name!r} is missing in {counted(missing, 'row')}, which therefore belong to no subject. "
            "Fill in the ids, or remove those rows."
        )
    if unique:
        rows = table.group_by("id").aggregate(rows=table.count())
        remedy = (
            "Keep one row each; or give --start for (start, stop] rows, --period-column for a row per period, or "
            "--visits for repeated measurements."
        )
        fault = Fault(rows.rows > 1, f"Column {name!r} has duplicate subjects", remedy)
        refuse_faults(executor, "Look for duplicate ids", rows, [fault])


def _all_distinct(executor: Executor, table: Table) -> bool:
    """Give each of 32 consecutive integers a bit: their sum differs from their OR only if one repeats.

    That makes 32 times fewer groups than counting each id, which would be a third of a `curve` run on ten million.
    """
    bit = ibis.literal(1).cast("int64") << (table.id & 31).cast("int32")
    runs = table.group_by(run=table.id >> 5).aggregate(repeats=bit.sum() != bit_or(bit))
    faulty = runs.run.isnull() | runs.repeats
    return not executor.row("Look for duplicate ids", runs.aggregate(faulty=faulty.sum()))["faulty"]


# Checking each record by itself: ids, missing values, and values that cannot be.


@dataclass(frozen=True)
class CheckedRecords(Records):
    """`tally` counts the rows by group and status. Any `collapsed` has each distinct row with its `multiplicity`."""

    dropped: Dropped
    tally: pd.DataFrame
    collapsed: Table | None


def check_records(executor: Executor, options: DataOptions, needs: Needs, records: Records) -> CheckedRecords:
    """One pass serves clean data; the faults are told apart only if there are any."""
    if options.missing == "rows" and needs.shape.is_unbroken:
        raise OptionError(
            f"--missing rows is for `cox` and `curve`; `{needs.analysis}` needs unbroken follow-up. Use --missing drop."
        )
    if options.missing == "indicator" and needs.modelled is None:
        raise OptionError(
            f"--missing indicator is for the covariates of models, and `{needs.analysis}` has none. Use --missing drop."
        )
    if records.has_id:
        check_ids(executor, records.table, records.names["id"], unique=not records.several_rows)
    surveyed = _survey(executor, options, needs, records, Dropped())
    if not surveyed.tally.suspect.sum():
        return surveyed
    complete, dropped = _without_missing(executor, options, needs, records)
    refuse_faults(executor, "Check the values", complete.table, _faults(complete, options, needs))
    return _survey(executor, options, needs, complete, dropped)


def _survey(
    executor: Executor, options: DataOptions, needs: Needs, records: Records, dropped: Dropped
) -> CheckedRecords:
    """Tally the rows, and those that may have a fault. Collapsing first makes that one scan serve the analysis too."""
    table, collapsed = records.table, None
    if needs.shape is Shape.COUNTS and not records.several_rows:
        constants = records.constants  # which would only slow the grouping
        keys = [key for key in table.columns if key != "id" and key not in constants]
        distinct = table.group_by(keys).aggregate(multiplicity=table.count())
        collapsed = executor.store("Distinct rows, counted", distinct.mutate(**constants) if constants else distinct)
    seen = records if collapsed is None else replace(records, table=collapsed)
    faults = [*_missing(seen, options).values(), *_faults(seen, options, needs)]
    counts = tally(executor, seen.table, records, any_of(fault.rows for fault in faults))
    return CheckedRecords(**vars(records), dropped=dropped, tally=counts, collapsed=collapsed)


def tally(executor: Executor, table: Table, records: Records, suspect: Value | None = None) -> pd.DataFrame:
    """Rows, the earliest and latest entry, and the latest exit, by group and status."""
    query = table.group_by("group", "status").aggregate(
        rows=table.multiplicity.sum() if "multiplicity" in table.columns else table.count(),
        first_entry=table.entry.min(),
        entry=table.entry.max(),
        exit=table.exit.max(),
        suspect=table.count(where=False if suspect is None else suspect),
    )
    most = (limits.LEVELS + 1) * (limits.STATUS_CODES + 1)
    counts = executor.fetch("Count the rows by group and status", query.limit(most))
    if counts.empty:
        raise DataError("There are no subjects to analyse. Check the data, --where and --missing.")
    for key, limit in (("status", limits.STATUS_CODES), ("group", limits.LEVELS)):
        if counts[key].nunique() > limit:
            raise DataError(
                f"Column {records.names[key]!r} has more than the limit of {limit} distinct values for "
                f"--{key}. Check that it is the right column."
            )
    return counts


def _missing(records: Records, options: DataOptions) -> dict[str, Fault]:
    table = records.table
    # A missing origin makes every time missing; it alone is the cause.
    dated = table.origin.notnull() if "origin" in table.columns else True
    # So is a group's own column, and a period that gives both entry and exit.
    derived = {"id"} | ({"group"} if "group0" in records.names else set())
    derived |= {"entry"} if records.names.get("entry") == records.names["exit"] else set()
    allowed = records.carried | (records.modelled if options.missing == "indicator" else set())
    return {
        key: Fault(
            table[key].isnull() & (key == "origin" or dated), f"Column {records.names[key]!r} has missing values"
        )
        for key in records.names
        if key not in derived and key not in allowed
    }


def _without_missing(
    executor: Executor, options: DataOptions, needs: Needs, records: Records
) -> tuple[Records, Dropped]:
    """Refuse missing values, or drop and count the subjects, or the rows, that have them."""
    table, missing = records.table, _missing(records, options)
    faults = present(executor, "Count missing values", table, list(missing.values()))
    if not faults:
        return records, Dropped()
    details = described(executor, table, faults)
    if not options.drops_missing:
        no_exit = options.origin and any(fault is missing["exit"] for fault in faults)
        hint = " For those still under follow-up, give a --closing-date." if no_exit else ""
        by_row = records.several_rows and not needs.shape.is_unbroken
        modelled = all(key in records.modelled for key, fault in missing.items() if any(fault is f for f in faults))
        raise DataError(f"{details} {remedy_for_missing(options, by_row=by_row, modelled=modelled)}{hint}")
    incomplete = any_of(fault.rows for fault in faults)
    if not records.several_rows:
        count = executor.row("Count dropped subjects", table.aggregate(count=incomplete.sum()))["count"]
        return replace(records, table=table.filter(~incomplete)), Dropped(count, details=details)
    people = table.group_by("id").aggregate(
        rows=table.count(), lost=incomplete.sum(), entry=table.entry.min(), first_lost=table.entry.min(where=incomplete)
    )
    gone = people.filter(people.lost > 0)
    counts = gone.aggregate(
        subjects=gone.count(),
        rows=gone.lost.sum(),
        wholly=gone.count(where=gone.lost == gone.rows),
        later=gone.count(where=gone.first_lost > gone.entry),
    )
    totals = {name: int(count) for name, count in executor.row("Count dropped subjects", counts).items()}
    if options.missing == "rows":
        return replace(records, table=table.filter(~incomplete)), Dropped(totals["wholly"], totals["rows"], details)
    complete = table.anti_join(table.filter(incomplete).select("id").distinct(), "id")
    return replace(records, table=complete), Dropped(totals["subjects"], 0, details, totals["later"])


def infinite(column: Value) -> Value:
    return column.abs() > 1e300


def _faults(records: Records, options: DataOptions, needs: Needs) -> list[Fault]:
    table, names = records.table, records.names
    faults = [
        Fault(infinite(table[key]), f"Column {name!r} is infinite", "Correct the values.")
        for key, name in names.items()
        if key != "id" and table[key].type().is_floating()
    ]
    # Without a start, follow-up begins at 0, and a negative time is more likely a code than a time.
    signed = () if needs.shape.is_unbroken or needs.window else ("exit", "entry")
    for key in ("exit", "entry", "window", "weight"):
        if key in names and not (key in signed and options.start):
            dated = options.origin and key != "weight"
            problem = f"is before its origin {options.origin!r}" if dated else "is negative"
            remedy = " If follow-up does begin before time 0, say when with --start." if key in signed else ""
            faults.append(Fault(table[key] < 0, f"Column {names[key]!r} {problem}", f"Correct the values.{remedy}"))
    if needs.weight_type == "frequency":
        problem = f"Column {names['weight']!r} has frequencies that are not whole numbers"
        faults.append(
            Fault(table.weight != table.weight.floor(), problem, "If they are not counts, use --weight-type sampling.")
        )
    if "entry" in names:
        faults.append(
            Fault(
                ~later(table.exit, table.entry),
                f"A row's entry {names['entry']!r} equals or is after its exit {names['exit']!r}",
                "Such a row is never at risk. Remove it, or move its exit later by a small amount.",
            )
        )
    return faults
