"""Subject identifiers must be present, and unique where each row is a subject."""

import ibis
from ibis import Table

from dr_engine.conventions.errors import DataError, counted
from dr_engine.sql.cohort.faults import Fault, refuse_faults
from dr_engine.sql.execution.builtins import bit_or
from dr_engine.sql.execution.executor import Executor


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
