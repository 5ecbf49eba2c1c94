"""Covariates as they were when the treatment changed, before it could move them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import ibis
from ibis import Table

from dr_engine.sql.cohort.case_weights import head_count, with_weights_of
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import any_of, in_sql
from dr_engine.sql.formulas.strategies import Treatment
from dr_engine.sql.person_periods import PersonPeriods
from dr_engine.sql.timing.change_sums import before


@dataclass(frozen=True)
class TreatmentChanges:
    """The first change of treatment in each period that has one, with the columns `keys` at that time.

    `table` has subject, the `period` that follows, `old_level`, and each column as `KEY_then`.
    """

    table: Table
    treatment: Treatment
    keys: Sequence[str]

    def since_the_change(self, people: PersonPeriods) -> Table:
        """The changes from then to the period's end, where the treatment still differs. The kind is the two levels."""
        assert people.measured is not None
        key = self.treatment.key
        rows = people.measured.select("subject", "period", key, *self.keys).join(self.table, ["subject", "period"])
        rows = rows.filter(rows[key] != rows.old_level)
        rows = rows.mutate(
            **{before(key): rows.old_level}, **{before(each): rows[f"{each}_then"] for each in self.keys}
        )
        old, new = (in_sql(self.treatment.position(lag), rows).cast("int32") for lag in (1, 0))
        return with_weights_of(rows.mutate(kind=old * len(self.treatment.levels) + new), people.subjects)

    def read_then(self, rows: Table) -> Table:
        """`rows` have subject and period. Those whose treatment is new get the values at its change."""
        joined = rows.left_join(self.table, ["subject", "period"])
        is_new = joined[self.treatment.key] != joined.old_level
        earlier = {key: ibis.ifelse(is_new, joined[f"{key}_then"], joined[key]) for key in self.keys}
        return joined.mutate(**earlier).select(*rows.columns)

    def subjects_affected(self, executor: Executor, people: PersonPeriods) -> int:
        rows = self.since_the_change(people)
        rows = rows.filter(any_of(rows[key] != rows[before(key)] for key in self.keys))
        rows = with_weights_of(rows.select("subject").distinct(), people.subjects)
        return executor.row("Count the values that are read earlier", rows.aggregate(count=head_count(rows)))["count"]

    def of(self, keys: Sequence[str]) -> "TreatmentChanges":
        return replace(self, keys=keys)


def treatment_changes(
    executor: Executor,
    history: Table,
    people: PersonPeriods,
    treatment: Treatment,
    keys: Sequence[str],
    *,
    late_entry: bool,
) -> TreatmentChanges:
    assert people.measured is not None
    seen = history.select("subject", "at", treatment.key, *keys, period=people.grid.period_of(history.at).cast("int32"))
    at_start = people.measured.select("subject", "period", old_level=treatment.key)
    if late_entry:  # a change between the entry and the subject's first period is one from the level at entry
        at_entry = history.filter(history.first).join(people.subjects.select("subject", "skipped"), "subject")
        at_entry = at_entry.filter(at_entry.skipped > 0).select("subject", period="skipped", old_level=treatment.key)
        at_start = at_start.union(at_entry).view()
    rows = seen.filter(seen.period < people.grid.periods).join(at_start, ["subject", "period"])
    rows = rows.filter(rows[treatment.key] != rows.old_level)
    rows = rows.filter(ibis.row_number().over(group_by=[rows.subject, rows.period], order_by=rows.at) == 0)
    first = rows.select(
        "subject", "old_level", period=(rows.period + 1).cast("int32"), **{f"{key}_then": key for key in keys}
    )
    return TreatmentChanges(
        executor.store("Values at each change of treatment", first.order_by("subject")), treatment, keys
    )
