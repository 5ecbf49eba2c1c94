"""The rows of the main table under our own column names, selected and checked one by one."""

from dataclasses import dataclass, field, replace

import ibis
import pandas as pd
from ibis import Table, Value

from dr_engine.sql import limits
from dr_engine.sql.cohort.cohort import Needs
from dr_engine.sql.cohort.faults import Fault, described, present, refuse_faults
from dr_engine.sql.cohort.ids import check_ids
from dr_engine.sql.cohort.selection import Selection
from dr_engine.sql.errors import DataError, OptionError, counted
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import any_of
from dr_engine.sql.options import DataOptions
from dr_engine.sql.sources.columns import read_columns
from dr_engine.sql.sources.dates import SECONDS_PER_UNIT, parse_date
from dr_engine.sql.sources.source import Source
from dr_engine.sql.sources.wanted import Kind, Wanted
from dr_engine.sql.times import later

MISSING_REMEDY = "Fill them in, or leave those subjects out with --missing drop."


@dataclass
class Records:
    """`table` has id, entry, exit, status, group, and the columns that `names` lists.

    Without an id column, `id` is the row's number. With dates, `origin` holds time zero in seconds.
    """

    table: Table
    names: dict[str, str]
    value_labels: dict[str, dict[float, str]]
    has_id: bool
    several_rows: bool
    excluded: int = 0
    dropped: int = 0
    collapsed: Table | None = None
    tally: pd.DataFrame = field(default_factory=pd.DataFrame)


def read_records(
    executor: Executor, source: Source, options: DataOptions, needs: Needs, covariates: dict[str, Wanted]
) -> Records:
    wanted = _wanted(source, options, needs) | covariates
    selection = Selection(options.where) if options.where else None
    typed = read_columns(executor, source, wanted | (selection.wanted() if selection else {}), options)
    absent = {"id": ibis.row_number() + 1, "entry": 0.0, "status": 1.0, "group": 0.0}
    table = typed.table.mutate(**{key: _constant(value) for key, value in absent.items() if key not in wanted})
    names = {key: each.name for key, each in wanted.items()}
    records = Records(table, names, typed.value_labels, "id" in wanted, "id" in wanted and "entry" in wanted)
    if selection:
        records.table, records.excluded = selection.apply(executor, typed, table, records.several_rows)
    if options.origin:
        records.table = _elapsed(executor, records, options)
    if records.has_id:
        check_ids(executor, records.table, names["id"], unique=not records.several_rows)
    carried = set(covariates) if records.several_rows and needs.carry_forward else set()
    required = [key for key in names if key not in {"id", *carried}]

    # One pass serves clean data; the faults are told apart only if there are any.
    collapse = needs.layout == "collapsed" and not records.several_rows
    _survey(executor, records, options, needs, required, collapse)
    if records.tally.suspect.sum():
        _resolve_missing(executor, records, options, required)
        refuse_faults(executor, "Check the values", records.table, _faults(records, options, needs))
        _survey(executor, records, options, needs, required, collapse)
    return records


def _survey(
    executor: Executor, records: Records, options: DataOptions, needs: Needs, required: list[str], collapse: bool
) -> None:
    """Tally the rows, and those that may have a fault. Collapsing first makes that one scan serve the analysis too."""
    seen = records
    if collapse:
        table = records.table
        kinds = table.group_by(*(key for key in table.columns if key != "id")).aggregate(copies=table.count())
        records.collapsed = executor.store("Distinct rows, counted", kinds)
        seen = replace(records, table=records.collapsed)
    faults = [*_missing(seen, required).values(), *_faults(seen, options, needs)]
    records.tally = tally(executor, seen.table, records, any_of(fault.rows for fault in faults))


def tally(executor: Executor, table: Table, records: Records, suspect: Value | None = None) -> pd.DataFrame:
    """Rows, and the latest entry, by group and status."""
    query = table.group_by("group", "status").aggregate(
        rows=table.copies.sum() if "copies" in table.columns else table.count(),
        entry=table.entry.max(),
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


def _constant(value: Value | float) -> Value:
    # A bare literal in GROUP BY would be read as a column's position.
    return ibis.literal(value).cast("float64") if isinstance(value, float) else value


def _wanted(source: Source, options: DataOptions, needs: Needs) -> dict[str, Wanted]:
    time: Kind = "date" if options.origin else "number"
    wanted = {"exit": Wanted(options.time, time, "--time")}
    if not needs.status_optional or options.is_set("status") or source.matches(options.status):
        wanted["status"] = Wanted(options.status, "label", "--status")
    if options.id or options.has_visits or source.matches("id"):
        wanted["id"] = Wanted(options.id or "id", "id", "--id")
    if options.start:
        wanted["entry"] = Wanted(options.start, time, "--start")
    if options.origin:
        wanted["origin"] = Wanted(options.origin, "date", "--origin")
    if needs.group:
        wanted["group"] = Wanted(needs.group, "label", "--group")
    for key, (name, purpose) in needs.numbers.items():
        wanted[key] = Wanted(name, time if key == "window" else "number", purpose)
    return wanted


def _elapsed(executor: Executor, records: Records, options: DataOptions) -> Table:
    """Dates as time since the origin. `closed` marks the rows that the closing date ends."""
    table = records.table
    if options.closing_date:
        closing = parse_date(options.closing_date, "dmy")
        if closing is None or not options.closing_date[:4].isdigit():
            raise OptionError(f"--closing-date needs a date such as 2020-12-31, not {options.closing_date!r}.")
        counts = table.aggregate(closed=table.exit.isnull().sum(), beyond=(table.exit > closing).sum())
        found = executor.row("Apply the closing date", counts)
        executor.journal.note(f"The closing date ends follow-up for {counted(found['closed'] or 0, 'subject')}.")
        if found["beyond"]:
            executor.journal.warn(
                f"An exit date is after the closing date in {counted(found['beyond'], 'row')}; it is used as it is."
            )
        table = table.mutate(closed=table.exit.isnull(), exit=table.exit.fill_null(closing))
    dated = [key for key in ("entry", "exit", "window") if key in records.names]
    return table.mutate(**{key: (table[key] - table.origin) / SECONDS_PER_UNIT[options.unit] for key in dated})


def _missing(records: Records, required: list[str]) -> dict[str, Fault]:
    table = records.table
    # A missing origin makes every time missing; it alone is the cause.
    dated = table.origin.notnull() if "origin" in table.columns else True
    return {
        key: Fault(
            table[key].isnull() & (key == "origin" or dated), f"Column {records.names[key]!r} has missing values"
        )
        for key in required
    }


def _resolve_missing(executor: Executor, records: Records, options: DataOptions, required: list[str]) -> None:
    table, missing = records.table, _missing(records, required)
    found = present(executor, "Count missing values", table, list(missing.values()))
    if not found:
        return
    details = described(executor, table, found)
    if options.missing == "refuse":
        no_exit = options.origin and any(fault is missing["exit"] for fault in found)
        hint = " For those still under follow-up, give a --closing-date." if no_exit else ""
        raise DataError(f"{details} {MISSING_REMEDY}{hint}")
    incomplete = any_of(fault.rows for fault in found)
    gone = table.filter(incomplete).select("id").distinct()
    records.dropped = executor.row("Count dropped subjects", gone.aggregate(count=gone.count()))["count"]
    executor.journal.warn(f"Dropped {counted(records.dropped, 'subject')} with missing values. {details}")
    records.table = table.anti_join(gone, "id") if records.several_rows else table.filter(~incomplete)


def infinite(column: Value) -> Value:
    return column.abs() > 1e300


def _faults(records: Records, options: DataOptions, needs: Needs) -> list[Fault]:
    table, names = records.table, records.names
    faults = [
        Fault(infinite(table[key]), f"Column {name!r} is infinite", "Correct the values.")
        for key, name in names.items()
        if key != "id" and table[key].type().is_floating()
    ]
    for key in ("exit", "entry", "window", "weight"):
        if key in names:
            dated = options.origin and key != "weight"
            problem = f"is before its origin {options.origin!r}" if dated else "is negative"
            faults.append(Fault(table[key] < 0, f"Column {names[key]!r} {problem}", "Correct the values."))
    if needs.frequencies:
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
