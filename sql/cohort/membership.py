"""Who is in a set of people, as a bounded sketch that tells whether two sets differ by only a few."""

from dataclasses import dataclass

import pandas as pd
from ibis import Table

from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.execution.executor import Executor

_BUCKETS, _MARKS = 32_749, 1_000_003


@dataclass(frozen=True)
class Membership:
    """Ids are hashed into `buckets`, each with its count and a check sum. Without ids, there is only the `size`."""

    size: int
    engine: str = ""
    buckets: pd.DataFrame | None = None

    def differing(self, other: "Membership") -> int:
        """At least this many are in one and not the other. It is exact, or nearly, up to some thousands."""
        if self.buckets is None or other.buckets is None or self.engine != other.engine:  # each hashes in its own way
            return abs(self.size - other.size)
        apart = self.buckets.sub(other.buckets, fill_value=0)
        swapped = (apart.people == 0) & (apart.marks != 0)
        return int(apart.people.abs().sum() + 2 * swapped.sum())


def membership(executor: Executor, rows: Table) -> Membership:
    ids = rows.select(id=rows.id.cast("string")).distinct()
    hashed = ids.select(bucket=ids.id.hash() % _BUCKETS, mark=(ids.id + "#").hash() % _MARKS)
    query = hashed.group_by("bucket").aggregate(people=hashed.count(), marks=hashed.mark.sum().cast("int64"))
    buckets = executor.fetch("Sketch who is counted", query).set_index("bucket")
    return Membership(int(buckets.people.sum()), executor.engine, buckets)


def membership_in(executor: Executor, cohort: Cohort, rows: Table | None = None) -> Membership:
    """Of the cohort, or of some `rows` of it. Another analysis may number rows without an id otherwise."""
    if rows is None:
        rows = cohort.spells if cohort.uncollapsed is None else cohort.uncollapsed
    if cohort.has_id:
        return membership(executor, rows)
    return Membership(executor.row("Count who is counted", rows.aggregate(people=rows.id.nunique()))["people"])
