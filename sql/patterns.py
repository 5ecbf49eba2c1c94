"""The units' periods collapsed to distinct patterns, from which statsmodels starts each pooled fit."""

from collections.abc import Sequence
from dataclasses import replace

import ibis
import numpy as np
import pandas as pd
from ibis import Value

from dr_engine.sql.cohort.case_weights import weighted
from dr_engine.sql.cohort.cohort import CONTINUES
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL, lagged_key, total_key
from dr_engine.sql.formulas.expressions import Apply, Column
from dr_engine.sql.resampling import scrambled
from dr_engine.sql.units import Units

_SAMPLED_ROWS = 2_500  # per group and exit type
_SPARE = 100  # rows to choose from, for each that is sampled


def patterns(executor: Executor, units: Units, columns: Sequence[Column], totals: Sequence[Apply]) -> pd.DataFrame:
    """Distinct (group, period, exit type, covariates) with the number of `rows` that each stands for.

    Past a few thousand rows of a kind, these are a sample. Each exit type is sampled at its own rate, so that
    rare events are all kept.
    """
    exits, measured = units.last_rows, units.people.measured
    ended = exits[exits.exit_type != CONTINUES].groupby(["group", "exit_type"]).rows.sum().reset_index()
    quiet = exits.rows * (exits["last"] - (exits.exit_type != CONTINUES))
    quiet = quiet.groupby(exits.group).sum().rename("rows").reset_index().assign(exit_type=CONTINUES)
    kinds = pd.concat([ended, quiet])
    rate = np.minimum(1, _SAMPLED_ROWS / np.maximum(kinds.rows.to_numpy(), 1))
    rates = executor.upload(
        "Sampling rates", {"group": kinds.group.to_numpy(), "exit_type": kinds.exit_type.to_numpy(), "rate": rate}
    )

    def drawn(subject: Value, period: Value, chance: Value) -> Value:
        return scrambled(subject, period.cast("int64") * 40_503, 0) < chance * 2.0**32

    # Of the rows that end nothing, a large cohort needs so few that most units can be passed over whole.
    share = min(1.0, _SPARE * rate[kinds.exit_type == CONTINUES].max())
    table, chosen = units.table, scrambled(units.table.subject, 0, 1) < share * 2.0**32
    likeliest = SQL.constant(rate[(kinds.exit_type != CONTINUES).to_numpy()].max(initial=0))
    may_end = (table.exit_type != CONTINUES) & drawn(table.subject, table.last, likeliest)
    sampled = replace(units, table=table.mutate(chosen=chosen).filter(chosen | may_end))
    rows = sampled.rows([*totals, *(column for column in columns if column.at_baseline)])
    rows = rows.join(rates, ["group", "exit_type"])
    chance = ibis.ifelse(rows.exit_type != CONTINUES, rows.rate, ibis.ifelse(rows.chosen, rows.rate / share, 0))
    rows = rows.filter(drawn(rows.subject, rows.period, chance))
    # Lags are looked up for the sampled rows alone, which is far cheaper than a window over them all.
    for lag in sorted({column.lag for column in columns if lagged_key(column) not in rows.columns}):
        assert measured is not None
        values = {
            lagged_key(c): measured[c.name] for c in columns if c.lag == lag and lagged_key(c) not in rows.columns
        }
        past = measured.select(past_subject="subject", past_period="period", **values)
        then = ibis.greatest(rows.period + rows["offset"] - lag, 1)
        rows = rows.join(past, [rows.subject == past.past_subject, then == past.past_period])
        rows = rows.drop("past_subject", "past_period")
    keys = ["group", "period", "exit_type", *map(lagged_key, columns), *map(total_key, totals)]
    query = rows.group_by(keys).aggregate(rows=weighted(rows, 1 / rows.rate).sum())
    return executor.fetch("Distinct patterns for the model fits", query).sort_values(keys, ignore_index=True)
