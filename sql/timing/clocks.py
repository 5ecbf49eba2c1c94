"""Columns that run with the clock, such as current age and a cumulative dose.

If visits are rarer than periods, a visit at the exit brings such a column more than a period's change. That shows only
when the exit was, and never why.
"""

from collections.abc import Sequence

import ibis
import numpy as np
from ibis import Table, Value

from dr_engine.sql.cohort.measurements import stacked
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL
from dr_engine.sql.person_periods import PersonPeriods
from dr_engine.sql.timing.change_sums import before, change_sums, usual_changes

_SUBJECTS = 20_000  # enough to see how a column runs
_FEWEST_PAIRS, _MOST_UNEVEN, _SAME_PACE, _MOST_ROUNDING = 5, 0.5, 0.2, 1.1
_LEAST_CORRELATION = 0.3
_DAYS_IN = (1, 7, 30.4375, 365.25)  # a day, a week, a month and a year
_FEWEST_UNITS = 10  # that a count of time spans, which sets it apart from a stage or a score


def runs_with_the_clock(executor: Executor, history: Table, exit_rows: Table, key: str, subjects: int) -> bool:
    points = stacked(
        [
            history.select("subject", "at", value=key, at_exit=ibis.literal(False)),
            exit_rows.select("subject", at="exit", value=key, at_exit=ibis.literal(True)),
        ]
    )
    points = points.filter(points.subject % (subjects // _SUBJECTS + 1) == 0)

    def previous(rows: Table, name: str) -> Value:
        return rows[name].lag().over(group_by=rows.subject, order_by=[rows.at, rows.at_exit])

    rows = points.mutate(earlier=previous(points, "value"))
    rows = rows.filter(rows.earlier.isnull() | (rows.value != rows.earlier))
    rows = rows.mutate(change=rows.value - rows.earlier, elapsed=rows.at - previous(rows, "at"))
    rows = rows.mutate(pace=SQL.apply("/", rows.change, rows.elapsed))
    rows = rows.mutate(expected=previous(rows, "pace") * rows.elapsed)
    return (
        _keeps_its_pace(executor, rows.filter(rows.expected.notnull()))
        or _builds_up(executor, rows.filter(rows.change.notnull()))
        or _counts_time(executor, points)
    )


def _keeps_its_pace(executor: Executor, rows: Table) -> bool:
    """Whether each change is about what the pace of the one before would give, and those at exits are no larger."""
    query = rows.aggregate(
        pairs=rows.count(),
        size=rows.change.abs().sum(),
        error=(rows.change - rows.expected).abs().sum(),
        at_exits=rows.change.sum(where=rows.at_exit),
        expected_there=rows.expected.sum(where=rows.at_exit),
    )
    totals = executor.row("See if a column keeps its pace", query)
    if totals["pairs"] < _FEWEST_PAIRS or totals["error"] > _MOST_UNEVEN * totals["size"]:
        return False
    seen, expected = totals["at_exits"] or 0, totals["expected_there"] or 0
    return abs(seen - expected) <= _MOST_UNEVEN * abs(expected)


def _builds_up(executor: Executor, rows: Table) -> bool:
    """Whether it never falls, and its gains at exits are in proportion to the time, as those of a varying dose are."""
    change, elapsed = rows.change, rows.elapsed
    sums = {"c": change, "e": elapsed, "cc": change * change, "ce": change * elapsed, "ee": elapsed * elapsed}
    query = rows.group_by("at_exit").aggregate(
        n=rows.count(), least=change.min(), **{name: value.sum() for name, value in sums.items()}
    )
    by_exit = executor.fetch("See if a column builds up", query).set_index("at_exit").astype(float)
    if len(by_exit) < 2 or by_exit.n.min() < _FEWEST_PAIRS or by_exit.least.min() < 0:
        return False
    exits, others = by_exit.loc[True], by_exit.loc[False]
    covariance = exits.ce - exits.c * exits.e / exits.n
    variances = (exits.cc - exits.c**2 / exits.n) * (exits.ee - exits.e**2 / exits.n)
    in_proportion = variances > 1e-9 * exits.cc * exits.ee and covariance > _LEAST_CORRELATION * np.sqrt(variances)
    return bool(in_proportion and exits.c / exits.e <= (1 + _MOST_UNEVEN) * others.c / others.e)


def _counts_time(executor: Executor, points: Table) -> bool:
    """Whether it is a time in whole units. Age in years may change too seldom to show a pace."""
    value, time = points.value, points.at
    people = points.group_by("subject").aggregate(low=value.min(), high=value.max(), span=time.max() - time.min())
    paces = sorted({a / b for a in _DAYS_IN for b in _DAYS_IN})
    gaps = {
        f"gap{j}": (people.high - people.low - people.span * SQL.constant(c)).abs().max() for j, c in enumerate(paces)
    }
    totals = {"range": people.high.max() - people.low.min(), "gain": (people.high - people.low).sum()}
    summary = executor.row("See if a column counts time", people.aggregate(time=people.span.sum(), **totals, **gaps))
    return summary["range"] >= _FEWEST_UNITS and any(
        summary[f"gap{j}"] < _MOST_ROUNDING
        and abs(summary["gain"] - pace * summary["time"]) < _SAME_PACE * summary["gain"]
        for j, pace in enumerate(paces)
    )


def at_the_periods_end(executor: Executor, people: PersonPeriods, exit_rows: Table, keys: Sequence[str]) -> Table:
    """The `exit_rows` with these columns as a stayer would have them, so that no model reads the time of the exit.

    That is the value at the period's start, plus the stayers' mean change if most of them have one in that period.
    """
    rows = usual_changes(people, keys, None)
    count, sums = change_sums(executor, "How the clocks tick", rows.mutate(kind=rows.period), keys, (), people.extent)
    period, ticks = np.arange(people.grid.periods, dtype=np.int32) + 1, {}
    for key in keys:
        of_column = sums[sums.index.get_level_values("key") == key].droplevel(["key", "level"])
        tick = (of_column.total / of_column.changed).where(of_column.changed > count / 2, 0.0)
        ticks[f"{key}_tick"] = tick.reindex(period, fill_value=0.0).to_numpy()
    rows = exit_rows.join(executor.upload("Ticks of the clocks", {"period": period, **ticks}), "period")
    return rows.mutate(**{key: rows[before(key)] + rows[f"{key}_tick"] for key in keys}).drop(*ticks).view()
