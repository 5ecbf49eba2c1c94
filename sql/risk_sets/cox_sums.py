"""Risk-set sums for Cox models. Times become ranks, 1 for the earliest, so that ties are exact."""

from collections.abc import Sequence
from dataclasses import dataclass

import ibis
import numpy as np
import pandas as pd
from ibis import Table

from dr_engine.conventions import limits
from dr_engine.conventions.errors import DataError
from dr_engine.conventions.times import later, merge_ties
from dr_engine.sql.cohort.cohort import CONTINUES, Cohort, among
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL, bounded_exp_of_column, in_sql, total
from dr_engine.sql.formulas.expressions import Expression
from dr_engine.sql.resampling import Resample, with_multiplicity


def covariate_rows(cohort: Cohort) -> Table:
    """The spells, cut wherever a covariate changes."""
    spells = cohort.spells
    if cohort.history is None:
        return spells
    history = cohort.history
    rows = spells.join(history, "subject")
    last = rows.until.isnull() | ~later(rows.exit, rows.until)
    in_force = rows.until.isnull() | later(rows.until, rows.entry)
    rows = rows.mutate(last=last).filter(in_force & (later(rows.exit, rows.at) | ~later(rows.at, rows.entry)))
    rows = rows.mutate(
        entry=ibis.greatest(rows.entry, rows.at),
        exit=ibis.ifelse(rows.last, rows.exit, rows.until),
        exit_type=ibis.ifelse(rows.last, rows.exit_type, CONTINUES),
    )
    return rows.drop("at", "until", "first", "last")


def with_time_ranks(executor: Executor, rows: Table, columns: Sequence[str]) -> tuple[Table, np.ndarray]:
    """Add `{column}_rank` for each time column, and return the time of every time rank from 1."""
    distinct = [
        executor.fetch(f"Distinct {name} times", rows.select(name).distinct())[name].to_numpy() for name in columns
    ]
    times, position = merge_ties(np.concatenate(distinct))
    for name, values, time_ranks in zip(
        columns, distinct, np.split(position + 1, np.cumsum([len(f) for f in distinct])), strict=False
    ):
        rows = rows.join(executor.upload(f"Ranks of {name}", {name: values, f"{name}_rank": time_ranks}), name)
    return rows, times


def with_stratum(executor: Executor, rows: Table, name: str, factors: Sequence[Expression]) -> tuple[Table, np.ndarray]:
    """Add the column `name`, numbering the factors' combinations, and return those as (strata, factors)."""
    keys = [f"factor{j}_" for j in range(len(factors))]
    rows = rows.mutate(**{key: in_sql(factor, rows) for key, factor in zip(keys, factors, strict=True)})
    strata = executor.fetch("Strata", rows.select(keys).distinct().limit(limits.STRATA + 1)).sort_values(keys)
    if len(strata) > limits.STRATA:
        raise DataError(f"There are more than the limit of {limits.STRATA:,} strata. Use coarser ones.")
    numbered = executor.upload(
        "Numbers of the strata", {**{k: strata[k].to_numpy() for k in keys}, name: np.arange(len(strata))}
    )
    return rows.join(numbered, keys).drop(*keys), strata.to_numpy()


@dataclass(frozen=True)
class RiskModel:
    """What SQL needs of a Cox model. Rows that end in `leave_first` are out of the risk set at their exit.

    In a Fine–Gray model, those that end in `competing` stay in it, and any other exit type but an event is a censoring.
    """

    columns: Sequence[Expression]
    centres: np.ndarray
    events: list[int]
    stratum: str | None = None
    leave_first: Sequence[int] = ()
    fine_gray: bool = False
    competing: Sequence[int] = ()


class RiskSetSums:
    """Sums of the risk score, and of score x covariate, by replicate, stratum and time rank.

    The query is built once; each Newton step replaces only the small table of coefficients. Entries come
    back as negative sums, so a running sum from the last time rank gives each risk set.
    """

    def __init__(self, executor: Executor, rows: Table, model: RiskModel, resample: Resample, *, entries: bool) -> None:
        self._executor, self._width = executor, len(model.columns)
        self._coefficients = executor.upload(
            "Cox coefficients", self._table(np.zeros(1, int), np.zeros((1, self._width)))
        )
        rows = with_multiplicity(rows, resample).join(self._coefficients, "replicate")
        centred = {
            f"x{j}": in_sql(x, rows) - SQL.constant(float(model.centres[j])) for j, x in enumerate(model.columns)
        }
        rows = rows.mutate(**centred, multiplicity=rows.multiplicity * rows.frequency)
        if centred:
            rows = rows.mutate(linear=total(rows[f"x{j}"] * rows[f"beta{j}"] for j in range(self._width))).view()
            rows = rows.mutate(score=rows.multiplicity * rows.weight * bounded_exp_of_column(rows.linear))
        else:
            rows = rows.mutate(score=rows.multiplicity * rows.weight)
        keys = {"replicate": rows.replicate, **({"stratum": rows[model.stratum]} if model.stratum else {})}
        sums = {"s0": rows.score.sum(), **{f"s1_{j}": (rows.score * rows[f"x{j}"]).sum() for j in range(self._width)}}
        time_rank = rows.exit_rank
        if model.leave_first:
            time_rank -= among(rows.exit_type, list(model.leave_first)).cast("int32")
        exit_types = {"event": among(rows.exit_type, model.events)}
        exit_types |= {"stays": among(rows.exit_type, list(model.competing))} if model.competing else {}
        self._exits = rows.group_by(**keys, time_rank=time_rank, **exit_types).aggregate(
            multiplicity=rows.multiplicity.sum(), weight=(rows.multiplicity * rows.weight).sum(), **sums
        )
        self._entries = None
        if entries:
            self._entries = rows.group_by(**keys, time_rank="entry_rank").aggregate(**sums)

    def at(self, replicates: np.ndarray, coefficients: np.ndarray) -> pd.DataFrame:
        self._executor.upload("Cox coefficients", self._table(replicates, coefficients), over=self._coefficients)
        sums = self._executor.fetch("Risk-set sums by exit", self._exits)
        if self._entries is not None:
            entering = self._executor.fetch("Risk-set sums by entry", self._entries)
            negated = [name for name in entering if name == "s0" or name.startswith("s1_")]
            entering[negated] *= -1
            sums = pd.concat([sums, entering.assign(event=False, multiplicity=0.0, weight=0.0)], ignore_index=True)
        return sums

    def _table(self, replicates: np.ndarray, coefficients: np.ndarray) -> dict[str, np.ndarray]:
        return {"replicate": replicates, **{f"beta{j}": coefficients[:, j].copy() for j in range(self._width)}}


def censoring_counts(executor: Executor, rows: Table, model: RiskModel, resample: Resample) -> pd.DataFrame:
    """By replicate and time rank, the weight of all who leave and of those who are censored."""
    rows = with_multiplicity(rows, resample)
    weight, ended = (
        rows.multiplicity * rows.frequency * rows.weight,
        among(rows.exit_type, [*model.events, *model.competing]),
    )
    query = rows.group_by("replicate", time_rank="exit_rank").aggregate(
        leaving=weight.sum(), censored=weight.sum(where=~ended)
    )
    return executor.fetch("Censorings by time", query).fillna(0)


def window_counts(executor: Executor, rows: Table, resample: Resample) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Weights by replicate and time rank of the event, and of the window, for subjects whose event is before it."""
    rows = with_multiplicity(rows.filter(rows.exit_rank < rows.window_rank), resample)
    weight = (rows.multiplicity * rows.frequency * rows.weight).sum()
    events, windows = (
        executor.fetch(f"Counts by {key}", rows.group_by("replicate", time_rank=key).aggregate(weight=weight))
        for key in ("exit_rank", "window_rank")
    )
    return events, windows


def time_pairs(executor: Executor, rows: Table) -> pd.DataFrame:
    """Subjects by distinct pair of event time rank and window time rank."""
    return executor.fetch(
        "Pairs of event and window", rows.group_by("exit_rank", "window_rank").aggregate(subjects=rows.frequency.sum())
    )


def events_by_rank(executor: Executor, rows: Table, events: list[int], key: str | None) -> pd.DataFrame:
    """How many people have the event, by `key` (as `part`) and time rank."""
    rows = rows.filter(among(rows.exit_type, events))
    query = rows.group_by(part=rows[key] if key else rows.exit_rank * 0, time_rank="exit_rank")
    return executor.fetch("Events by time", query.aggregate(events=rows.frequency.sum())).sort_values("time_rank")
