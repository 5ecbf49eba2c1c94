"""Who is in a set of people, as a bounded sketch that tells whether two sets differ by only a few."""

from dataclasses import dataclass

import pandas as pd
from ibis import Table

from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.execution.executor import Executor

_BUCKETS, _MARKS = 4_093, 1_000_003


@dataclass(frozen=True)
class Membership:
    """Ids are hashed into `buckets`, each with its count and a check sum. Without ids, there is only the `size`.

    A result gives the size of any set, but the events and numbers at risk only of one that is `followed`.
    """

    size: int
    followed: bool
    engine: str = ""
    buckets: pd.DataFrame | None = None

    def differing(self, other: "Membership") -> int:
        """At least this many are in one and not the other. It is exact, or nearly, up to some hundreds."""
        if self.buckets is None or other.buckets is None or self.engine != other.engine:  # each hashes in its own way
            return abs(self.size - other.size)
        apart = self.buckets.sub(other.buckets, fill_value=0)
        swapped = (apart.people == 0) & (apart.marks != 0)
        return int(apart.people.abs().sum() + 2 * swapped.sum())


def memberships(executor: Executor, rows: Table, *, followed: bool, by_group: bool = False) -> list[Membership]:
    """Of all the rows' ids, or of each group's."""
    keys = ["group"] * by_group
    ids = rows.select(*keys, id=rows.id.cast("string")).distinct()
    hashed = ids.select(*keys, bucket=ids.id.hash() % _BUCKETS, mark=(ids.id + "#").hash() % _MARKS)
    query = hashed.group_by(*keys, "bucket").aggregate(people=hashed.count(), marks=hashed.mark.sum().cast("int64"))
    sketch = executor.fetch("Sketch who is counted", query).set_index("bucket")
    parts = [part.drop(columns=keys) for _, part in sketch.groupby("group")] if by_group else [sketch]
    return [Membership(int(part.people.sum()), followed, executor.engine, part) for part in parts]


def everyone_in(cohort: Cohort) -> Table:
    return cohort.spells if cohort.uncollapsed is None else cohort.uncollapsed


def memberships_in(
    executor: Executor, cohort: Cohort, rows: Table, *, followed: bool, by_group: bool = False
) -> list[Membership]:
    """Of some `rows` of a cohort. Without ids, groups are not compared: their sizes could agree by chance."""
    if cohort.has_id:
        return memberships(executor, rows, followed=followed, by_group=by_group)
    if by_group:
        return []
    return [Membership(executor.row("Count who is counted", rows.aggregate(size=rows.id.nunique()))["size"], followed)]
