"""Joining a subject's (start, stop] rows into unbroken spells, so that splitting rows changes nothing."""

import operator
from dataclasses import dataclass
from functools import reduce

import ibis
from ibis import Table

from dr_engine.conventions.errors import listing
from dr_engine.conventions.option_fields import label
from dr_engine.conventions.times import later
from dr_engine.sql.cohort.cohort import Needs, Shape
from dr_engine.sql.cohort.dropped import Dropped
from dr_engine.sql.cohort.elapsed import ORIGIN_KEYS
from dr_engine.sql.cohort.exit_types import StatusCodes
from dr_engine.sql.cohort.faults import Fault, described, present, refuse_faults
from dr_engine.sql.cohort.record_checks import CheckedRecords
from dr_engine.sql.cohort.records import Records
from dr_engine.sql.execution.executor import Executor


@dataclass(frozen=True)
class FollowUp:
    """`spells` has a row per unbroken stretch. `dropped` is what has been left out so far for missing values,
    and `too_few` counts those whom --min-cell leaves out.
    """

    spells: Table
    dropped: Dropped
    recurrent: bool = False
    too_few: int = 0


def spans(spells: Table, records: Records) -> Table:
    """One row per subject, from first entry to last exit."""
    if not records.several_rows:
        return spells
    steady = {key: spells[key].max() for key in ("subject", *ORIGIN_KEYS) if key in spells.columns}
    return spells.group_by("id").aggregate(entry=spells.entry.min(), exit=spells.exit.max(), **steady)


def join_rows(executor: Executor, records: CheckedRecords, needs: Needs, codes: StatusCodes) -> FollowUp:
    """Where subjects have several rows, the spells lose their covariates, which become measurements."""
    if not records.several_rows:
        return FollowUp(records.table, records.dropped)
    table, names, fillers = records.table, records.names, codes.fillers(needs.informative)
    steady = [key for key in ("group", "subgroup", "cluster", *ORIGIN_KEYS, "weight", "window") if key in table.columns]
    table = table.select("id", "entry", "exit", "status", *steady)
    by_subject = ibis.window(group_by=table.id, order_by=[table.entry, table.exit])
    following = {f"next_{key}": table[key].lead().over(by_subject) for key in ("entry", *steady)}
    rows = stored = executor.store("Each row beside the subject's next", table.mutate(**following))
    continues = rows.next_entry.notnull()
    gap = later(rows.next_entry, rows.exit)
    ended = continues & ~rows.status.isin(fillers) if fillers else continues
    changes = {key: rows[key] != rows[f"next_{key}"] for key in steady if key in names}

    intervals, overlap = f"Rows ({names['entry']!r}, {names['exit']!r}]", "overlap"
    if names["entry"] == names["exit"]:
        intervals, overlap = f"The periods in {names['exit']!r}", "repeat"
    faults = [Fault(later(rows.exit, rows.next_entry), f"{intervals} {overlap}", "Correct or remove them.")]
    if needs.shape.is_unbroken:
        remedy = f"`{needs.analysis}` needs unbroken follow-up. Fill the gap, or end follow-up where it starts."
        faults.append(Fault(gap, f"{intervals} leave a gap", remedy))
    faults += [
        Fault(changed, f"Column {names[key]!r} changes within a subject", "Use its baseline value.")
        for key, changed in changes.items()
        if key in ("origin", "subgroup", "cluster") or needs.shape.is_unbroken
    ]
    early_event = Fault(
        ended,
        f"Column {names.get('status')!r} has an event, or an informative censoring, before the subject's last row",
        "Earlier rows need a plain censored code. End follow-up at the first event or informative censoring.",
    )
    if needs.shape is not Shape.RECURRENT:
        faults.append(early_event)
    refuse_faults(executor, "Check the intervals", rows, faults)
    doubts = [] if needs.shape.is_unbroken else [early_event, Fault(gap, f"{intervals} leave a gap")]
    doubts = present(executor, "Look for gaps and recurrent events", rows, doubts)
    for doubt in doubts:
        reading = "These are read as recurrent events." if doubt is early_event else "They are not at risk in it."
        is_ours = doubt is not early_event and records.dropped.rows  # dropping rows has been reported
        (executor.journal.note if is_ours else executor.journal.warn)(f"{described(executor, rows, [doubt])} {reading}")

    if len(fillers) > 1:
        used = rows.filter(continues & ~ended).select("status").distinct()
        if len(earlier := sorted(executor.fetch("Status codes of earlier rows", used).status)) > 1:
            executor.journal.warn(
                f"Rows before a subject's last have the censored codes {listing(map(label, earlier))}, but only the "
                "last row's code counts. If one of them should end follow-up, remove the rows after it."
            )

    rows = rows.mutate(closes=reduce(operator.or_, changes.values(), ~continues | gap | ended))
    from_the_end = ibis.cumulative_window(group_by=rows.id, order_by=rows.entry.desc())
    rows = rows.mutate(spell=rows.closes.cast("int32").sum().over(from_the_end))
    spells = rows.group_by("id", "spell").aggregate(
        entry=rows.entry.min(),
        exit=rows.exit.max(),
        status=rows.status.max(where=rows.closes),
        **{key: rows[key].max() for key in steady},
    )
    spells = executor.store("Spells of follow-up", spells.drop("spell"))
    executor.drop(stored)
    return FollowUp(spells, records.dropped, any(doubt is early_event for doubt in doubts))
