"""The periods in which each person is observed."""

import ibis
from ibis import Table

from dr_engine.conventions.errors import DataError, counted
from dr_engine.sql.registry.definition import FOR_EVER, OBSERVED
from dr_engine.sql.registry.people import People
from dr_engine.sql.registry.section import within
from dr_engine.sql.registry.tables import Registry, id_of, report_strangers, with_days, with_subjects
from dr_engine.sql.sources.columns import read_columns
from dr_engine.sql.sources.wanted import Wanted


def read_periods(registry: Registry, people: People) -> Table:
    """subject, began and ended, both included. Periods that overlap, or touch, are one."""
    executor = registry.executor
    if OBSERVED not in registry.tables:
        always = {"began": -FOR_EVER, "ended": FOR_EVER}
        return people.table.select("subject", **{key: ibis.literal(day).cast("int32") for key, day in always.items()})
    definition = registry.tables[OBSERVED]
    assert definition.date and definition.until
    with within(definition.section, executor.journal):
        dates = {
            "began": Wanted(definition.date, "date", "date"),
            "ended": Wanted(definition.until, "date", "until", ends_follow_up=True),
        }
        typed = read_columns(executor, registry.source(OBSERVED), {"id": id_of(definition)} | dates, definition.options)
        read = with_subjects(with_days(executor, typed, typed.table, dates, definition.options), people.table)
        rows = executor.store("Periods of observation", read.select("subject", *dates))
        is_known = rows.subject.notnull()
        is_sound = rows.began.notnull() & (rows.ended.fill_null(FOR_EVER) >= rows.began)
        kinds = {
            "strangers": ~is_known,
            "unsound": is_known & ~is_sound,
            "open": is_known & is_sound & rows.ended.isnull(),
        }
        counts = rows.aggregate(total=rows.count(), **{key: rows.count(where=each) for key, each in kinds.items()})
        totals = executor.row("Check the periods", counts)
        report_strangers(executor, read, strangers=totals["strangers"], total=totals["total"])
        if totals["unsound"]:
            executor.journal.warn(
                f"A period has no date, or ends before it starts, in {counted(totals['unsound'], 'row')}. Those are "
                "ignored."
            )
    if totals["open"] and any(reader.study.entry.close is None for reader in registry.readers):
        raise DataError(
            f"[cohort] needs close, the last day of follow-up, since {definition.until!r} is open in "
            f"{counted(totals['open'], 'period')} of observation."
        )
    periods = executor.store("Unbroken periods", _merged(rows.filter(is_known & is_sound)))
    executor.drop(rows)
    return periods


def _merged(rows: Table) -> Table:
    rows = rows.group_by("subject", "began").aggregate(ended=rows.ended.fill_null(FOR_EVER).max())
    before = ibis.window(group_by="subject", order_by="began", rows=(None, -1))
    rows = rows.mutate(opens=(rows.began > rows.ended.max().over(before) + 1).fill_null(True).cast("int32"))
    rows = rows.mutate(period=rows.opens.sum().over(ibis.cumulative_window(group_by="subject", order_by="began")))
    return rows.group_by("subject", "period").aggregate(began=rows.began.min(), ended=rows.ended.max()).drop("period")
