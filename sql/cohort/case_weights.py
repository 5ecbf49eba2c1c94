"""Case weights. A `frequency` repeats a subject; a `sampling` weight lets one subject stand for others.

A table of subjects has either column, or neither. Both weight every sum, but only a frequency adds people, and so
information.
"""

from dataclasses import replace

import ibis
from ibis import Table, Value

from dr_engine.conventions.disclosure import count_text, from_data
from dr_engine.conventions.errors import counted
from dr_engine.conventions.spelling import setting
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.cohort.faults import Fault, refuse_faults
from dr_engine.sql.execution.executor import Executor

WEIGHT_COLUMNS = ("frequency", "sampling")
_UNEVEN = 0.2  # the effective size over the number of subjects


def zero_weights(spells: Table, name: str) -> Fault:
    remedy = f"Leave them out with {setting(where=f'`{name}` > 0')}."
    return Fault(spells.weight == 0, f"Column {name!r} has weights of zero", remedy)


def with_case_weights(executor: Executor, cohort: Cohort, name: str | None, kind: str | None) -> Cohort:
    """`weight` becomes `case_weight`. Sampling weights are scaled to a mean of 1 in each group, which changes no
    estimate, and lets tolerances mean what they do without weights.
    """
    if not name:
        return cohort
    spells = cohort.spells
    refuse_faults(executor, "Check the weights", spells, [zero_weights(spells, name)])
    query = spells.group_by("group").aggregate(total=spells.weight.sum(), largest=spells.weight.max())
    sums = executor.fetch("Sums of the case weights", query).sort_values("group")
    spells, cohort = spells.rename(case_weight="weight"), replace(cohort, weight_type=kind)
    if kind == "frequency":
        people = [round(total) for total in sums.total]
        spells = executor.store(
            "Subjects, with their weights", spells.mutate(frequency=spells.case_weight).order_by("subject")
        )
        flow = [*cohort.flow, ("Counted by their frequencies", sum(people))]
        return replace(cohort, spells=spells, frequencies=people, flow=flow)

    means = sums.total.to_numpy() / cohort.bootstrap_strata
    spells = spells.join(executor.upload("Mean weights", {"group": sums.group.to_numpy(), "mean": means}), "group")
    spells = spells.mutate(sampling=spells.case_weight / spells["mean"]).drop("mean")
    spells = executor.store("Subjects, with their weights", spells.order_by("subject"))
    query = spells.group_by("group").aggregate(square=(spells.sampling * spells.sampling).mean())
    for group, square in enumerate(executor.fetch("Spread of the weights", query).sort_values("group").square):
        if 1 / square < _UNEVEN:
            size = cohort.bootstrap_strata[group]
            executor.journal.warn(
                f"The weights in {name!r} are extreme{cohort.in_group(group)}: the largest is "
                f"{from_data(sums.largest.iloc[group] / means[group], ',.0f')} times their mean, and "
                f"{counted(size, 'subject')} have an effective size of {count_text(size / square)}. Intervals may be "
                "too narrow."
            )
    return replace(cohort, spells=spells)


def weight_columns_of(table: Table) -> list[str]:
    return [name for name in WEIGHT_COLUMNS if name in table.columns]


def with_weights_of(rows: Table, subjects: Table) -> Table:
    """Rows that have a subject, with its weights if there are any."""
    names = weight_columns_of(subjects)
    return rows.join(subjects.select("subject", *names), "subject") if names else rows


def weighted(table: Table, value: Value) -> Value:
    """The value times the row's case weight."""
    for name in weight_columns_of(table):
        value = value * table[name]
    return value


def head_count(table: Table, where: Value | None = None) -> Value:
    """The number of rows, each as often as its frequency."""
    if "frequency" in table.columns:
        return ibis.coalesce(table.frequency.sum(where=where), 0).cast("int64")
    return table.count() if where is None else where.sum()


def case_weights(table: Table, where: Value | None = None) -> Value:
    """Their sum."""
    return table.sampling.sum(where=where) if "sampling" in table.columns else head_count(table, where)
