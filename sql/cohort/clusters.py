"""Clusters: the unit of variance and of resampling, where subjects are not independent."""

from collections.abc import Callable
from dataclasses import replace

from dr_engine.conventions.errors import DataError, counted
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.execution.executor import Executor

_FEWEST, FEWEST_IN_A_GROUP = 30, 15


def with_clusters(executor: Executor, cohort: Cohort, name: str) -> Cohort:
    """Number the clusters from 0. If each lies within one group, the bootstrap draws within groups."""
    spells = cohort.spells
    pairs = executor.store("Clusters, with their groups", spells.select("cluster", "group").distinct())
    counts = executor.fetch("Clusters in each group", pairs.group_by("group").aggregate(count=pairs.count()))
    by_group = [int(count) for count in counts.sort_values("group")["count"]]
    total = executor.row("Count the clusters", pairs.aggregate(count=pairs.cluster.nunique()))["count"]
    check_counts(executor, cohort.in_group, name, total, by_group)

    nested = total == sum(by_group)
    clusters = pairs if nested else pairs.select("cluster").distinct()
    numbers = executor.numbered(clusters, "number", ["group", "cluster"] if nested else ["cluster"])
    numbers = numbers.select("cluster", "number")
    numbered = spells.join(numbers, "cluster").drop("cluster").rename(cluster="number")
    spells = executor.store("Subjects, with their clusters", numbered.order_by("subject"))
    executor.drop(pairs)
    flow = [*cohort.flow, ("Clusters", total)]
    return replace(cohort, spells=spells, flow=flow, cluster_pools=by_group if nested else [total])


def check_counts(
    executor: Executor, in_group: Callable[[int], str], name: str, total: int, by_group: list[int]
) -> None:
    fewest = min(by_group)
    where = in_group(by_group.index(fewest))
    if fewest < 2:
        raise DataError(
            f"--cluster {name!r} has one cluster{where}, which cannot show a variance. Use a finer column, or drop "
            "--cluster if subjects are independent."
        )
    if total < _FEWEST or fewest < FEWEST_IN_A_GROUP:
        found = counted(total, "cluster") if total < _FEWEST else counted(fewest, "cluster") + where
        executor.journal.warn(f"--cluster {name!r} has only {found}. With so few, intervals are too narrow.")
