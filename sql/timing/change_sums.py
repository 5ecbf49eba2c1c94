"""Sums of covariates' changes, for telling an excessive change from an ordinary one.

A table of changes has subject, any frequency, and each column with its earlier value as its first lag.
"""

from collections.abc import Collection, Sequence
from functools import partial

import ibis
import pandas as pd
from ibis import Table, Value

from dr_engine.sql.cohort.case_weights import head_count
from dr_engine.sql.execution.executor import Executor, Extent
from dr_engine.sql.formulas.dialects import lagged_key
from dr_engine.sql.formulas.expressions import Column
from dr_engine.sql.person_periods import PersonPeriods, with_lags


def before(key: str) -> str:
    return lagged_key(Column(key, 1))


def change_sums(
    executor: Executor, step: str, rows: Table, keys: Sequence[str], factors: Collection[str], extent: Extent
) -> tuple[pd.Series, pd.DataFrame]:
    """The number of rows of each `kind`; and by kind, key and level, how many `changed`, their `total` and `squares`.

    A factor counts by its levels' indicators, and a number has the one level 0.
    """
    numbers = [key for key in keys if key not in factors]
    of_numbers = executor.fetch_by_subject(step, rows, partial(_of_numbers, keys=numbers), extent).groupby("kind").sum()
    parts = []
    for key in keys:
        if key in factors:
            of_column = executor.fetch_by_subject(step, rows, partial(_of_factor, key=key), extent)
            of_column = (
                of_column.groupby(["kind", "level"], as_index=False).sum().assign(squares=lambda table: table.changed)
            )
        else:
            of_column = pd.DataFrame({name: of_numbers[f"{key}_{name}"] for name in ("changed", "total", "squares")})
            of_column = of_column.reset_index().assign(level=0.0)
        parts.append(of_column.assign(key=key))
    return of_numbers["count"], pd.concat(parts).set_index(["kind", "key", "level"]).astype(float)


def _repeated(rows: Table, value: Value) -> Value:
    return value * rows.frequency if "frequency" in rows.columns else value


def _of_numbers(rows: Table, keys: Sequence[str]) -> Table:
    sums = {}
    for key in keys:
        change = rows[key] - rows[before(key)]
        sums[f"{key}_changed"] = head_count(rows, change != 0)
        sums[f"{key}_total"] = _repeated(rows, change).sum()
        sums[f"{key}_squares"] = _repeated(rows, change * change).sum()
    return rows.group_by("kind").aggregate(count=head_count(rows), **sums)


def _of_factor(rows: Table, key: str) -> Table:
    """A change adds 1 to the indicator of the level that it enters, and takes 1 from that of the level it leaves."""
    rows = rows.filter(rows[key] != rows[before(key)])
    rows = rows.mutate(level=ibis.array([rows[key], rows[before(key)]]).unnest())
    entering = head_count(rows, rows.level == rows[key])
    return rows.group_by("kind", "level").aggregate(changed=head_count(rows), total=2 * entering - head_count(rows))


def usual_changes(people: PersonPeriods, keys: Sequence[str], treatment: str | None) -> Table:
    """Over whole periods, among those who go on without a change of the `treatment` column. The kind is the group."""
    assert people.measured is not None
    rows = with_lags(people.measured, [Column(key, 1) for key in (*keys, treatment) if key], {})
    subjects = people.subjects
    rows = rows.join(
        subjects.select("subject", "skipped", *{"frequency"} & set(subjects.columns), kind="group"), "subject"
    )
    return rows.filter(
        rows.period > rows.skipped + 1, *([rows[treatment] == rows[before(treatment)]] if treatment else [])
    )
