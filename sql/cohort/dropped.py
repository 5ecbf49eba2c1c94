"""Who was dropped for missing values, by group and outcome, and whether that may have changed the answer."""

from dataclasses import dataclass

import ibis
import numpy as np
import pandas as pd
from ibis import Table

from dr_engine.conventions.disclosure import min_cell
from dr_engine.conventions.errors import counted, listing
from dr_engine.conventions.option_fields import label
from dr_engine.conventions.remarks import ADVICE, SERIOUS, Remark, by_size
from dr_engine.sql.cohort.cohort import Needs, Shape
from dr_engine.sql.cohort.exit_types import StatusCodes
from dr_engine.sql.cohort.records import Records
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.sources.source import Declared

_BEYOND_CHANCE = 3
_MISSING, _MOST_CELLS = "missing", 1_000_000  # past the limits on groups and codes, which refuse such data


@dataclass(frozen=True)
class Dropped:
    """The `subjects` who are gone, and the `rows` if those were dropped one by one. `details` name the columns.

    `for_the_future` counts the subjects whose first row was complete.
    """

    subjects: int = 0
    rows: int = 0
    details: str = ""
    for_the_future: int = 0

    def __bool__(self) -> bool:
        return bool(self.subjects or self.rows)


def dropped_table(
    executor: Executor, needs: Needs, records: Records, kept: Table, key: str, *, by_row: bool
) -> pd.DataFrame:
    """group, status, how many of the `records` are `dropped` and `kept`, and any subgroup. `key` has the groups."""
    keys = {"group": key, "status": "status"} | ({"subgroup": "subgroup"} if "subgroup" in records.names else {})

    def named(values: pd.Series, key: str) -> pd.Series:
        if key not in records.names and key != "status":
            return pd.Series("", values.index)
        declared = records.grouping.declared if key == "group" else records.declared.get(key, Declared())
        names = {} if key == "status" else declared.labels
        return values.map(lambda value: _MISSING if pd.isna(value) else names.get(value, label(value)))

    def tally(rows: Table) -> pd.Series:
        if records.several_rows and not by_row:
            from_the_end = [rows.exit.desc(nulls_first=False), rows.entry.desc(nulls_first=False)]
            rows = rows.filter(ibis.row_number().over(group_by=rows.id, order_by=from_the_end) == 0)
        count = rows.weight.fill_null(1).sum() if needs.weight_type == "frequency" else rows.count()
        query = rows.group_by(*keys.values()).aggregate(count=count)
        dropped = executor.fetch("Count the dropped", query.limit(_MOST_CELLS))
        return dropped["count"].groupby([named(dropped[key], key).rename(name) for name, key in keys.items()]).sum()

    read = tally(records.table)
    left = tally(kept).reindex(read.index, fill_value=0)
    table = pd.DataFrame({"dropped": read - left, "kept": left}).round().astype(int).reset_index()
    return table[["group", "status", "dropped", "kept", *list(keys)[2:]]]


def remark_on(dropped: Dropped, table: pd.DataFrame, codes: StatusCodes, needs: Needs) -> Remark:
    what = counted(dropped.subjects, "subject")
    if dropped.rows:
        what = counted(dropped.rows, "row") + (f", and so {what} altogether," if dropped.subjects else "")
    text, severity = f"Dropped {what} with missing values. {dropped.details}", ADVICE
    if not min_cell():
        by_cell = table.groupby(["group", "status"], as_index=False)[["dropped", "kept"]].sum()
        cells = [
            f"{row.dropped:,} of {row.dropped + row.kept:,} with status {row.status}"
            + (f" in group {row.group}" if row.group else "")
            for row in by_cell[by_cell.dropped > 0].itertuples()
        ]
        text += f" {'By their frequencies, they' if needs.weight_type == 'frequency' else 'They'} are {listing(cells)}."
    if dropped.for_the_future:
        severity = max(ADVICE, by_size(dropped.for_the_future / np.sqrt((table.dropped + table.kept).sum())))
        remedy = "Use --missing rows, which keeps their other rows."
        text += (
            f" For {counted(dropped.for_the_future, 'subject')} the value is missing only in a later row. The longer "
            "people survive, the likelier that is, so dropping those overstates the risk. "
            f"{'Fill in the later rows.' if needs.shape.is_unbroken else remedy}"
        )
    events = [label(value) for value, role in zip(codes.values, codes.roles, strict=True) if role == "event"]
    if severity is not SERIOUS and _changes_the_outcome(table, events, regression=needs.shape is Shape.RECURRENT):
        severity = SERIOUS
        text += (
            " The share of events among the dropped differs from that among the rest, so the answer may not hold for "
            "the whole cohort. Fill in the values, or say in the report whom it leaves out."
        )
    return Remark(severity, text)


def _changes_the_outcome(table: pd.DataFrame, events: list[str], *, regression: bool) -> bool:
    """Whether the dropped differ beyond chance, and move a share of events by over a standard error: in all, or in
    some group or subgroup.

    A `regression` is conditional on its covariates, and can bear a loss that follows them. So the dropped must also
    have over twice the others' share of events, or under half.
    """
    table = table[table.status != _MISSING].assign(all="", subgroup=table.get("subgroup", ""))
    for keys in (["all"], ["group"], ["subgroup"], ["group", "subgroup"]):
        sizes = table.groupby(keys)[["dropped", "kept"]].sum()
        cases = table[table.status.isin(events)].groupby(keys)[["dropped", "kept"]].sum()
        cases = cases.reindex(sizes.index, fill_value=0)
        overall, shares = cases.sum(axis=1) / sizes.sum(axis=1), cases / sizes
        moved = (shares.kept - overall).abs() / np.sqrt(overall * (1 - overall) / sizes.kept)
        differs = moved > np.maximum(1, _BEYOND_CHANCE * np.sqrt(sizes.dropped / sizes.sum(axis=1)))
        if regression:
            differs &= ~(shares.dropped / shares.kept).between(1 / 2, 2)
        if differs.any():
            return True
    return False
