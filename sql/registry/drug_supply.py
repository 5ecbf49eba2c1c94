"""From fills to the treatment on each day. Whether a refill will come plays no part."""

from collections.abc import Mapping
from dataclasses import dataclass

import ibis
from ibis import Table

from dr_engine.sql.cohort.measurements import stacked
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import total
from dr_engine.sql.registry.definition import FOR_EVER, TreatmentDefinition

_DUST = 1e-6  # of sums of fractional supplies


@dataclass(frozen=True)
class Episodes:
    """`rows` has one row for each day on which a subject has a fill, with these columns.

    subject, day
    level: the drug that is taken, as its position from 1 in the treatment's levels
    levels: how many different drugs were filled that day
    next_day, next_level, next_levels: the same, of the subject's next day with a fill
    is_first: whether this is the subject's first such day
    until: the first day on which this row no longer says what the person takes
    unwashed: the last day of the washout after this fill, on which a fill would not yet be a new start
    """

    rows: Table

    @property
    def starts(self) -> Table:
        """subject, day, levels, and whether the day `is_washed` of earlier fills."""
        first, followed = self.rows.filter(self.rows.is_first), self.rows.filter(self.rows.next_day.notnull())
        later = {"day": "next_day", "levels": "next_levels", "is_washed": followed.next_day > followed.unwashed}
        return first.select("subject", "day", "levels", is_washed="is_first").union(followed.select("subject", **later))

    @property
    def changes(self) -> list[Table]:
        """subject, day, and the `step` in the level. A refill in good time makes none."""
        rows = self.rows
        first = rows.filter(rows.is_first)
        ends = rows.filter(~((rows.until == rows.next_day) & (rows.level == rows.next_level)).fill_null(False))
        return [
            first.select("subject", "day", step="level"),
            ends.select("subject", day="until", step=-ends.level),
            ends.filter(ends.next_day.notnull()).select("subject", day="next_day", step="next_level"),
        ]


def episodes(
    executor: Executor, treatment: TreatmentDefinition, records: Mapping[str, Table], washout: int
) -> Episodes:
    """Work out from each fill until when the person is treated: to the end of the supply, and the `gap` after it.

    Every round of window functions sorts the fills again, so the steps are grouped into as few rounds as possible.
    """
    levels = range(1, len(treatment.levels) + 1)
    fills = stacked(
        [
            records[name].select("subject", "day", "supply", level=ibis.literal(level).cast("int32"))
            for level, name in zip(levels, treatment.levels, strict=True)
        ]
    )
    # Fills of one drug on one day add up under a stockpile; otherwise the longest counts. Of several drugs on one day,
    # the last in the treatment's levels is taken, and the others' supplies are ignored.
    combine = fills.supply.sum if treatment.stockpile else fills.supply.max
    days = fills.group_by("subject", "day").aggregate(
        level=fills.level.max(), **{f"supply{level}": combine(where=fills.level == level) for level in levels}
    )
    days = days.select(
        "subject",
        "day",
        "level",
        supply=ibis.coalesce(*(days[f"supply{level}"] for level in reversed(levels))),
        levels=total(days[f"supply{level}"].notnull().cast("int32") for level in levels),
    )
    in_order = ibis.window(group_by="subject", order_by="day")
    so_far = ibis.cumulative_window(group_by="subject", order_by="day")
    days = days.mutate(
        **{f"next_{key}": days[key].lead().over(in_order) for key in ("day", "level", "levels")},
        previous=days.level.lag().over(in_order),
        piled=days.supply.sum().over(so_far) if treatment.stockpile else 0.0,
    )
    # With a stockpile, a fill's supply starts on its own day or when the earlier ones run out, whichever is later:
    #     end(i) = max(day(i), end(i - 1)) + supply(i).
    # SQL has no such recursion. With S the running sum of the supplies, `piled`, it unrolls to
    #     end(i) = S(i) + the greatest of day(j) - S(j) + supply(j) over j <= i.
    # Without a stockpile S is 0, which gives the latest end of any one fill. A switch of level throws the old supply
    # away, so j goes back only to the last switch, which starts a `run`.
    days = days.mutate(run=(days.level != days.previous).fill_null(True).cast("int32").sum().over(so_far))
    in_run = ibis.cumulative_window(group_by=["subject", "run"], order_by="day")
    runs_out = days.piled + (days.day - days.piled + days.supply).max().over(in_run)
    days = days.mutate(runs_out=ibis.least(runs_out - _DUST, float(FOR_EVER)).ceil().cast("int32"))
    until = ibis.least(days.runs_out + treatment.gap, days.next_day.fill_null(FOR_EVER)).cast("int32")
    days = days.mutate(
        until=until, unwashed=ibis.greatest(until, days.day + washout).cast("int32"), is_first=days.previous.isnull()
    )
    return Episodes(
        executor.store("Episodes of treatment", days.drop("supply", "previous", "piled", "run", "runs_out"))
    )
