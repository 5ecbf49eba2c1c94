"""--by: the cohort is read and checked once, and each subgroup is then cut out of it."""

from dataclasses import replace

from ibis import Table

from dr_engine.conventions import limits
from dr_engine.conventions.errors import DataError
from dr_engine.conventions.option_fields import label
from dr_engine.sql.cohort.case_weights import weight_columns_of, with_case_weights
from dr_engine.sql.cohort.clusters import with_clusters
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.cohort.levels import coded, value_names, warn_of_near_twins
from dr_engine.sql.cohort.records import Records
from dr_engine.sql.execution.executor import Executor


def with_subgroups(executor: Executor, rows: Table, records: Records) -> tuple[Table, list[str], list[str]]:
    """The rows with `subgroup` as a position, and the subgroups' names and codes."""
    if "subgroup" not in rows.columns:
        return rows, [], []
    name, declared = records.names["subgroup"], records.declared["subgroup"]
    distinct = executor.fetch("Subgroups", rows.select("subgroup").distinct().limit(limits.SUBGROUPS + 1)).subgroup
    if len(distinct) > limits.SUBGROUPS:
        raise DataError(
            f"--by {name!r} makes more than the limit of {limits.SUBGROUPS} subgroups. Group its values into a few, in "
            "a column of its own."
        )
    values = declared.in_order(distinct.tolist())
    names = value_names(values, declared.labels)
    warn_of_near_twins(executor.journal, name, names)
    return coded(executor, rows, {"subgroup": values}, "int32"), names, list(map(label, values))


def subgroup_of(executor: Executor, cohort: Cohort, position: int, weights: str | None, cluster: str | None) -> Cohort:
    """Its subjects, groups and clusters are numbered as if it had been read alone."""
    rows = cohort.spells.filter(cohort.spells.subgroup == position).drop("subgroup").rename(in_whole="subject")
    query = rows.group_by("group", "exit_type").aggregate(
        rows=rows.count(), early=rows.entry.min(), late=rows.entry.max()
    )
    counts = executor.fetch("Count a subgroup by group and status", query)
    sizes, ended = counts.groupby("group").rows.sum(), counts.groupby("exit_type").rows.sum()
    size = int(sizes.sum())
    if cohort.interrupted:
        size = executor.row("Count a subgroup's subjects", rows.aggregate(size=rows.in_whole.nunique()))["size"]
    interrupted = bool(size < sizes.sum())
    if cohort.weight_type:  # they are scaled again
        rows = rows.drop(*weight_columns_of(rows)).rename(weight="case_weight")
    if len(sizes) < len(cohort.groups):
        rows = coded(executor, rows, {"group": sizes.index.tolist()}, "int32")
    rows = executor.numbered(rows, "subject", ["in_whole"] if interrupted else ["group", "in_whole"], dense=interrupted)
    history = cohort.history
    if history is not None:
        rows = rows.cast({"subject": history.subject.type()})
        history = history.rename(in_whole="subject").join(rows.select("in_whole", "subject").distinct(), "in_whole")
        history = executor.store("A subgroup's measurements", history.drop("in_whole").order_by("subject"))
    part = replace(
        cohort,
        spells=executor.store("A subgroup's subjects", rows.drop("in_whole").order_by("subject")),
        history=history,
        groups=[cohort.groups[g] for g in sizes.index],
        group_codes=[cohort.group_codes[g] for g in sizes.index],
        bootstrap_strata=[size] if interrupted else sizes.tolist(),
        exit_types=[replace(each, count=int(ended.get(e, 0))) for e, each in enumerate(cohort.exit_types)],
        flow=[("Subjects analysed", size)],
        delayed=bool(counts.late.max() > 0 or counts.early.min() < 0),
        interrupted=interrupted,
        subgroups=(),
    )
    part = with_clusters(executor, part, cluster) if cluster else part
    return with_case_weights(executor, part, weights, cohort.weight_type) if cohort.weight_type else part


def share_clusters(executor: Executor, cohort: Cohort) -> bool:
    pairs = cohort.spells.select("cluster", "subgroup").distinct()
    return executor.row("Clusters by subgroup", pairs.aggregate(count=pairs.count()))["count"] > sum(
        cohort.cluster_strata
    )
