"""Looking back at the records, without a row for each day.

Each record makes a few changes: it enters a window on one day, and leaves it on another. Running sums and maxima of
those give every lookback at once, on just the days on which something happens.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property

import ibis
import numpy as np
from ibis import Table, Value

from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL
from dr_engine.sql.registry.drug_supply import Episodes
from dr_engine.sql.registry.people import People
from dr_engine.sql.registry.variables import Lookback

_YEAR, _EPOCH = 365.25, date(1970, 1, 1)
_SUMMED = ("any", "count", "on", "treatment", "unwashed")  # the others need the day of the latest record
_ASKED, _MAY_CHANGE = -1, -2  # in place of a lookback's number


@dataclass(frozen=True)
class History:
    """`records` are by name, and `episodes` are the treatment's."""

    executor: Executor
    people: People
    records: Mapping[str, Table]
    episodes: Episodes | None

    def rows_of(self, lookback: Lookback) -> Table:
        if lookback.of_people:
            rows = self.people.table.select("subject", day=self.people.keys[lookback.name])
            return rows.filter(rows.day.notnull())
        return self.episodes.rows if self.episodes and not lookback.name else self.records[lookback.name]


def on_days(history: History, days: Table, lookbacks: Sequence[Lookback]) -> Table:
    """subject, day, and each lookback as `look{j}`, for these distinct subjects and days."""
    if not lookbacks:
        return days.select("subject", "day")
    spans = days.group_by("subject").aggregate(first_day=days.day.min(), last_day=days.day.max())
    rows = _Timeline(history, history.executor.store("Days to look back from", spans), lookbacks).rows(
        days, every_change=False
    )
    return rows.filter(rows.asked).drop("asked")


def at_each_change(history: History, spans: Table, lookbacks: Sequence[Lookback]) -> Table:
    """The same on each subject's `first_day`, and on every later one up to its `last_day` on which any may change."""
    days = spans.select("subject", day="first_day")
    return (
        _Timeline(history, spans.select("subject", "first_day", "last_day"), lookbacks)
        .rows(days, every_change=True)
        .drop("asked")
    )


def _change(rows: Table, which: int, day: Value, amount: Value | int = 0) -> Table:
    columns = {
        "day": day,
        "which": ibis.literal(which),
        "amount": amount if isinstance(amount, Value) else ibis.literal(amount),
    }
    return rows.select("subject", **{key: each.cast("int32") for key, each in columns.items()})


class _Timeline:
    def __init__(self, history: History, spans: Table, lookbacks: Sequence[Lookback]) -> None:
        self._history, self._executor, self._spans, self._lookbacks = history, history.executor, spans, lookbacks
        self._means: dict[str, Table] = {}

    def rows(self, days: Table, *, every_change: bool) -> Table:
        parts = [_change(days, _ASKED, days.day)]
        for j, lookback in enumerate(self._lookbacks):
            parts += self._changes(j, lookback)
            parts += self._other_days(lookback) if every_change else []
        changes = ibis.union(*parts).join(self._spans.view(), "subject")
        changes = changes.filter(changes.day <= changes.last_day)
        # Earlier changes move to the first day, so that a whole history becomes one row.
        changes = changes.mutate(day=ibis.greatest(changes.day, changes.first_day))
        sums = {j: each.function in _SUMMED for j, each in enumerate(self._lookbacks) if each.function != "year"}
        by_day = changes.group_by("subject", "day").aggregate(
            asked=(changes.which == _ASKED).any(),
            **{
                f"look{j}": (changes.amount.sum if is_sum else changes.amount.max)(where=changes.which == j).cast(
                    "int32"
                )
                for j, is_sum in sums.items()
            },
        )
        so_far = ibis.cumulative_window(group_by="subject", order_by="day")
        running = {
            f"look{j}": getattr(by_day[f"look{j}"], "sum" if is_sum else "max")().over(so_far).cast("int32")
            for j, is_sum in sums.items()
        }
        rows = self._executor.store("Look back at the records", by_day.mutate(**running) if running else by_day)
        for j, lookback in enumerate(self._lookbacks):
            rows = self._finished(rows, f"look{j}", lookback)
        return rows

    def _own_rows(self, lookback: Lookback) -> Table:
        """Of these subjects, up to their last day."""
        rows = self._history.rows_of(lookback).join(self._spans.view(), "subject")
        return rows.filter(rows.day <= rows.last_day)

    def _measured(self, lookback: Lookback) -> Table:
        if lookback.name not in self._means:
            rows = self._own_rows(lookback)
            rows = rows.filter(rows.value.notnull())
            means = rows.group_by("subject", "day").aggregate(value=rows.value.mean())
            self._means[lookback.name] = self._executor.store(f"Daily means of {lookback.name}", means)
        return self._means[lookback.name]

    def _changes(self, j: int, lookback: Lookback) -> Iterator[Table]:
        if (function := lookback.function) == "year":
            return
        rows = self._measured(lookback) if function == "last" else self._history.rows_of(lookback)
        if function == "count":
            rows = self._own_rows(lookback).select("subject", "day").distinct()
        if function == "treatment":
            assert self._history.episodes
            yield from (_change(each, j, each.day, each.step) for each in self._history.episodes.changes)
            return
        yield _change(rows, j, rows.day + lookback.near, 1 if function in _SUMMED else rows.day)
        if function == "on":
            yield _change(rows, j, rows.day + rows.supply.ceil() + (lookback.gap + 1), -1)
        elif function == "unwashed":
            yield _change(rows, j, rows.unwashed + 1, -1)
        elif function in _SUMMED and lookback.far is not None:
            yield _change(rows, j, rows.day + (lookback.far + 1), -1)

    def _other_days(self, lookback: Lookback) -> Iterator[Table]:
        """Those on which a value changes by the mere passing of time."""
        if lookback.function == "last" and lookback.far is not None:
            rows = self._measured(lookback)
            yield _change(rows, _MAY_CHANGE, rows.day + (lookback.far + 1))
        elif lookback.function == "year":
            rows = self._spans.cross_join(
                self._executor.upload("New Year's Days", {"day": list(self._new_years.values())})
            )
            rows = rows.filter(rows.day > rows.first_day)
            yield _change(rows, _MAY_CHANGE, rows.day)
        elif lookback.function == "years_since":
            rows = self._own_rows(lookback).select("subject", "day", "first_day", "last_day").distinct()
            following = rows.day.lead().over(group_by="subject", order_by="day")
            rows = rows.mutate(
                first_day=ibis.greatest(rows.first_day, rows.day), last_day=following.coalesce(rows.last_day)
            )
            years = self._executor.upload("Years", {"more": np.arange(1.0, len(self._new_years) + 1)})
            rows, year = rows.filter(rows.first_day <= rows.last_day).cross_join(years), SQL.constant(_YEAR)
            rows = rows.mutate(
                day=rows.day + ((((rows.first_day - rows.day) / year).floor() + rows.more) * year).ceil()
            )
            rows = rows.filter(rows.day <= rows.last_day)
            yield _change(rows, _MAY_CHANGE, rows.day)

    @cached_property
    def _new_years(self) -> dict[int, int]:
        """The first day of each year that the spans reach."""
        spans = self._spans
        ends = self._executor.row(
            "The first and the last day",
            spans.aggregate(first_day=spans.first_day.min(), last_day=spans.last_day.max()),
        )
        first, last = ((_EPOCH + timedelta(ends[key] or 0)).year for key in ("first_day", "last_day"))
        return {year: (date(year, 1, 1) - _EPOCH).days for year in range(first, last + 1)}

    def _finished(self, rows: Table, key: str, lookback: Lookback) -> Table:
        """From its running sum, or its latest day, to the value."""
        if lookback.function == "last":
            means = self._measured(lookback).select(whose="subject", latest="day", measured="value").view()
            rows = rows.left_join(means, [rows.subject == means.whose, rows[key] == means.latest])
            value = (
                rows.measured
                if lookback.far is None
                else ibis.ifelse(rows[key] >= rows.day - lookback.far, rows.measured, None)
            )
            return rows.mutate(**{key: value}).drop("whose", "latest", "measured")
        match lookback.function:
            case "year":
                value = ibis.cases(*((rows.day >= day, year) for year, day in reversed(self._new_years.items())))
            case "count" | "treatment":
                value = rows[key].fill_null(0)
            case "any" | "on" | "unwashed":
                value = (rows[key].fill_null(0) > 0).cast("int32")
            case "days_since":
                value = rows.day - rows[key]
            case "years_since":
                value = ((rows.day - rows[key]) / SQL.constant(_YEAR)).floor()
            case _:
                value = rows[key]
        return rows.mutate(**{key: value.cast("float64")})
