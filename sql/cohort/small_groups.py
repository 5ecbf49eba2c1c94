"""Under --min-cell, a group or a level that too few subjects have is never named."""

from collections.abc import Sequence
from dataclasses import replace

from ibis import Table

from dr_engine.conventions.disclosure import min_cell
from dr_engine.conventions.errors import DataError, counted
from dr_engine.sql.cohort.cohort import Needs
from dr_engine.sql.cohort.records import Records
from dr_engine.sql.cohort.spells import FollowUp
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.risk_sets.event_counts import at_risk_after


def cell_sizes(rows: Table, keys: Sequence[str], person: str) -> Table:
    """The `people` with each combination of `keys`, counting each `person` as often as any frequency."""
    if "frequency" not in rows.columns:
        return rows.group_by(*keys).aggregate(people=rows[person].nunique())
    people = rows.group_by(*keys, person).aggregate(frequency=rows.frequency.max())
    return people.group_by(*keys).aggregate(people=people.frequency.sum())


def small_cells(rows: Table, keys: Sequence[str], person: str) -> Table:
    sizes = cell_sizes(rows, keys, person)
    return sizes.filter(sizes.people < min_cell()).select(*keys)


def without_small_groups(executor: Executor, records: Records, follow_up: FollowUp, needs: Needs) -> FollowUp:
    """With --by, a group is judged within each subgroup. Only those who will be at risk count."""
    if not min_cell():
        return follow_up
    spells, keys = follow_up.spells, [key for key in ("group", "subgroup") if key in follow_up.spells.columns]
    rows = spells.filter(spells.weight > 0) if needs.weights else spells
    rows = rows.mutate(frequency=rows.weight) if needs.weight_type == "frequency" else rows
    rows = rows if needs.from_time is None else at_risk_after(rows, needs.from_time)
    sizes = cell_sizes(rows, keys, "id")
    large = executor.store(
        "Groups that are large enough to show", sizes.filter(sizes.people >= min_cell()).select(keys)
    )
    if not executor.row("Look for another group", spells.anti_join(large, keys).select(keys).limit(1)):
        return follow_up
    kept = executor.store("Subjects in the large groups", spells.semi_join(large, keys))
    before, after = (
        executor.row("Count the subjects", t.aggregate(size=t.id.nunique()))["size"] for t in (spells, kept)
    )
    if not after:
        raise DataError(
            f"No group has the {min_cell()} subjects that --min-cell needs. Merge groups, or widen the cohort."
        )
    columns = " and ".join(repr(records.names[key]) for key in keys if key in records.names)
    executor.journal.warn(
        f"--min-cell leaves out {counted(max(before - after, 1), 'subject')} whose {columns} fewer than {min_cell()} "
        "share. To keep them, merge those values with others."
    )
    return replace(follow_up, spells=kept, too_few=max(before - after, 1))
