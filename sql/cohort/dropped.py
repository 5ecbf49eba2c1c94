"""Who was dropped for missing values, by group and outcome, and whether that may have changed the answer."""

from dataclasses import dataclass

import ibis
import numpy as np
import pandas as pd
from ibis import Table

from dr_engine.conventions import limits
from dr_engine.conventions.disclosure import min_cell
from dr_engine.conventions.errors import counted, listing
from dr_engine.conventions.option_fields import label
from dr_engine.conventions.remarks import ADVICE, SERIOUS, Remark, by_size
from dr_engine.sql.cohort.endings import StatusCodes
from dr_engine.sql.cohort.needs import Needs, Shape
from dr_engine.sql.cohort.records import Records
from dr_engine.sql.execution.executor import Executor

_BEYOND_CHANCE = 3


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


def dropped_table(executor: Executor, records: Records, kept: Table, key: str, *, by_row: bool) -> pd.DataFrame:
    """group, status, and how many of the `records` are `dropped` and `kept`. `key` is the column of the groups."""

    def tally(rows: Table) -> pd.Series:
        if records.several_rows and not by_row:
            from_the_end = [rows.exit.desc(nulls_first=False), rows.entry.desc(nulls_first=False)]
            rows = rows.filter(ibis.row_number().over(group_by=rows.id, order_by=from_the_end) == 0)
        query = rows.group_by(key, "status").aggregate(count=rows.count())
        found = executor.fetch("Count the dropped", query.limit(limits.LEVELS * limits.STATUS_CODES))
        names = (records.grouping.declared if key == "group" else records.declared[key]).labels

        def named(value: object) -> str:
            return "missing" if pd.isna(value) else names.get(value, label(value))

        groups = found[key].map(named) if key in records.names else pd.Series("", found.index)
        codes = found.status.map(lambda value: "missing" if pd.isna(value) else label(value))
        return found["count"].groupby([groups.rename("group"), codes]).sum()

    read = tally(records.table)
    left = tally(kept).reindex(read.index, fill_value=0)
    return pd.DataFrame({"dropped": read - left, "kept": left}).astype(int).reset_index()


def remark_on(dropped: Dropped, table: pd.DataFrame, codes: StatusCodes, needs: Needs) -> Remark:
    what = counted(dropped.subjects, "subject")
    if dropped.rows:
        what = counted(dropped.rows, "row") + f", and so {what} altogether," * bool(dropped.subjects)
    text = f"Dropped {what} with missing values. {dropped.details}"
    if not min_cell():
        cells = [
            f"{row.dropped:,} of {row.dropped + row.kept:,} with status {row.status}"
            + f" in group {row.group}" * bool(row.group)
            for row in table[table.dropped > 0].itertuples()
        ]
        text += f" They are {listing(cells)}."
    if dropped.for_the_future:
        remedy = (
            "Fill in the later rows."
            if needs.shape.is_unbroken
            else "Use --missing rows, which keeps their other rows."
        )
        return Remark(
            max(ADVICE, by_size(dropped.for_the_future / np.sqrt((table.dropped + table.kept).sum()))),
            f"{text} For {counted(dropped.for_the_future, 'subject')} the value is missing only in a later row. The "
            f"longer people survive, the likelier that is, so dropping them overstates the risk. {remedy}",
        )
    events = [label(value) for value, role in zip(codes.values, codes.roles, strict=True) if role == "event"]
    # A regression is conditional on its covariates, so it can bear a loss that follows them.
    if needs.shape is not Shape.RECURRENT and _changes_the_outcome(table[table.status != "missing"], events):
        return Remark(
            SERIOUS,
            f"{text} Their share of events differs from the others', so the answer is not that of the whole cohort. "
            "Fill in the values, or say in the report whom it leaves out.",
        )
    return Remark(ADVICE, text)


def _changes_the_outcome(table: pd.DataFrame, events: list[str]) -> bool:
    """Whether the dropped differ beyond chance, and move some group's share of events by over a standard error."""
    sizes = table.groupby("group")[["dropped", "kept"]].sum()
    cases = (
        table[table.status.isin(events)].groupby("group")[["dropped", "kept"]].sum().reindex(sizes.index, fill_value=0)
    )
    overall = cases.sum(axis=1) / sizes.sum(axis=1)
    moved = (cases.kept / sizes.kept - overall).abs() / np.sqrt(overall * (1 - overall) / sizes.kept)
    by_chance = np.sqrt(sizes.dropped / sizes.sum(axis=1))
    return bool((moved > np.maximum(1, _BEYOND_CHANCE * by_chance)).any())
