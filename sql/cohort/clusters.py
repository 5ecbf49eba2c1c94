"""Clusters: the unit of variance and of resampling, where subjects are not independent."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from ibis import Table

from dr_engine.conventions.errors import DataError
from dr_engine.sql.cohort.cohort import Clusters, Cohort
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL

_WEIGHTS = ("weight", "case_weight")


def with_clusters(executor: Executor, cohort: Cohort, name: str) -> Cohort:
    """Number the clusters from 0. If each lies within one group, the bootstrap draws within groups."""
    spells = cohort.spells
    pairs = executor.store("Clusters, with their groups", spells.select("cluster", "group").distinct())
    cluster_counts = executor.fetch("Clusters in each group", pairs.group_by("group").aggregate(count=pairs.count()))
    by_group = [int(count) for count in cluster_counts.sort_values("group")["count"]]
    total = executor.row("Count the clusters", pairs.aggregate(count=pairs.cluster.nunique()))["count"]
    counts = clusters_by_group(executor, spells, cohort.places, name)

    nested = total == sum(by_group)
    clusters = pairs if nested else pairs.select("cluster").distinct()
    numbers = executor.numbered(clusters, "number", ["group", "cluster"] if nested else ["cluster"])
    numbers = numbers.select("cluster", "number")
    numbered = spells.join(numbers, "cluster").drop("cluster").rename(cluster="number")
    spells = executor.store("Subjects, with their clusters", numbered.order_by("subject"))
    executor.drop(pairs)
    flow = [*cohort.flow, ("Clusters", total)]
    return replace(cohort, spells=spells, flow=flow, clusters=counts, cluster_strata=by_group if nested else [total])


def clusters_by_group(executor: Executor, rows: Table, places: Sequence[str], name: str) -> list[Clusters]:
    """Among these `rows`: in all, and in each group. `places` has the words for the groups."""
    counts = count_clusters(executor, rows, "group", dict(enumerate(places)))
    require_clusters(name, counts)
    if len(places) == 1:
        return counts
    return count_clusters(executor, rows.mutate(group=SQL.constant(0.0)), "group", {0: ""}) + counts


def count_clusters(executor: Executor, rows: Table, key: str, places: Mapping[float, str]) -> list[Clusters]:
    """For each value of `key` that has rows. `places` has the words for them. A cluster's size is its rows' weight."""
    weight = next((rows[name] for name in _WEIGHTS if name in rows.columns), None)
    sizes = rows.group_by(key, "cluster").aggregate(size=(rows.count() if weight is None else weight.sum()))
    sizes = sizes.filter(sizes["size"] > 0)
    size = sizes["size"].cast("float64")
    query = sizes.group_by(key).aggregate(number=sizes.count(), total=size.sum(), squares=(size * size).sum())
    by_key = executor.fetch("Count the clusters", query).sort_values(key)
    effective = by_key.total**2 / by_key.squares
    return [
        Clusters(places[value], int(n), e) for value, n, e in zip(by_key[key], by_key.number, effective, strict=True)
    ]


def require_clusters(name: str, counts: Sequence[Clusters]) -> None:
    for each in counts:
        if each.number == 1:
            raise DataError(
                f"--cluster {name!r} has one cluster{each.where}, which cannot show a variance. Use a finer column, or "
                "drop --cluster if subjects are independent."
            )
