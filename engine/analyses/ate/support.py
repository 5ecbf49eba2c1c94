"""How far the data reach: each level's follow-up, and the first time at which G is 0."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from ibis import Table

from dr_engine.analyses.ate.nuisance import Hazard, Nuisance
from dr_engine.analyses.ate.nuisance_models import Models, Treatment
from dr_engine.conventions.times import later
from dr_engine.models.cox.event_times import padded
from dr_engine.models.design_matrix import row_multiplicity
from dr_engine.models.sample import Sample
from dr_engine.results.findings import COMPETING, Events
from dr_engine.sql.cohort.cohort import CONTINUES, Cohort, Role, among
from dr_engine.sql.execution.blocks import Block, Least
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.resampling import with_multiplicity
from dr_engine.sql.risk_sets.cox_sums import events_by_rank

_CERTAIN = 1 - 1e-12


def exit_ranges(executor: Executor, rows: Table, treatment: str) -> pd.DataFrame:
    """The `earliest` and `latest` time rank by level and exit type."""
    query = rows.group_by("exit_type", level=treatment).aggregate(
        earliest=rows.exit_rank.min(), latest=rows.exit_rank.max()
    )
    return executor.fetch("Exits by level and exit type", query)


def events_by_level(
    executor: Executor, cohort: Cohort, models: Models, treatment: Treatment, exits: pd.DataFrame, role: Role = "event"
) -> dict[tuple[str, str, str], list[Events]]:
    counts = events_by_rank(executor, models.rows, cohort.exit_types_with(role), treatment.key)
    last = exits.groupby("level").latest.max()
    by_level = {}
    for name, level in zip(treatment.names, treatment.levels, strict=True):
        of_level = counts[counts.part == level]
        by_level["", name, "" if role == "event" else COMPETING] = [
            Events(models.times[of_level.time_rank - 1], of_level.events.to_numpy(), models.times[last[level] - 1])
        ]
    return by_level


def _without_event(cohort: Cohort) -> list[int]:
    return [*cohort.exit_types_with("censored"), CONTINUES]


def crude_extremes(
    cohort: Cohort, exits: pd.DataFrame, levels: np.ndarray, ends: np.ndarray, role: Role = "event"
) -> tuple[np.ndarray, np.ndarray]:
    """Whether the crude risk of that `role` in each level is still 0, or already 1. Both are (levels, horizons)."""

    def time_ranks(exit_types: list[int]) -> tuple[np.ndarray, np.ndarray]:
        by_level = exits[exits.exit_type.isin(exit_types)].groupby("level")
        earliest, latest = by_level.earliest.min().astype(float), by_level.latest.max()
        return earliest.reindex(levels, fill_value=np.inf).to_numpy()[:, None], latest.reindex(
            levels, fill_value=0
        ).to_numpy()[:, None]

    (first_event, last_event) = time_ranks(cohort.exit_types_with(role))
    (first_other, _) = time_ranks(cohort.exit_types_with("competing" if role == "event" else "event"))
    (_, last_censoring) = time_ranks(_without_event(cohort))
    return first_event > ends, (last_event <= ends) & (last_event > last_censoring) & np.isinf(first_other)


def last_usable(sample: Sample, cohort: Cohort, models: Models, causes: Sequence[Hazard | None]) -> np.ndarray:
    """The last time that the data reach, as (replicates, methods, levels).

    That is the level's last exit and, for the methods that use them, that of every stratum that the outcome models
    need. It is infinite where survival has reached zero, and -1 where a replicate has nobody.
    """
    rows = with_multiplicity(sample.rows, sample.resample)

    def last_by(key: str, values: np.ndarray) -> np.ndarray:
        query = rows.group_by("replicate", value=key, censored=among(rows.exit_type, _without_event(cohort)))
        exits = sample.executor.fetch("Last exits", query.aggregate(time_rank=rows.exit_rank.max()))
        latest = np.zeros((2, sample.replicates, len(values)), np.int64)
        latest[exits.censored.to_numpy(int), exits.replicate, np.searchsorted(values, exits.value)] = exits.time_rank
        return np.where(latest[0] > latest[1], np.inf, np.append(-1, models.times)[latest[1]])

    weighted = modelled = last_by(models.propensity.key, models.propensity.levels)
    for hazard in causes:
        if hazard and hazard.point.model.stratum:
            last = last_by(hazard.point.model.stratum, np.arange(hazard.point.times.strata))
            modelled = np.minimum(modelled, np.where(last[:, None] >= 0, last[:, hazard.strata_under], np.inf).min(2))
    return np.stack([modelled, weighted, modelled], 1)


def covered(last: np.ndarray, at: Sequence[float]) -> np.ndarray:
    """Whether each horizon, along a new last axis, is within reach."""
    return ~later(np.array(at), last[..., None]) & (last[..., None] >= 0)


def last_weightable(sample: Sample, nuisance: Nuisance, times: np.ndarray) -> np.ndarray:
    """For each replicate, the last horizon at which G is above 0 just before. `times` are those of the time ranks."""
    zero = _first_zero(sample, nuisance)
    return np.where(np.isinf(zero), np.inf, times[np.minimum(zero, len(times)).astype(int) - 1])


def _first_zero(sample: Sample, nuisance: Nuisance) -> np.ndarray:
    """For each replicate, the first time rank before the horizon at which G reaches 0; infinity if there is none.

    Either a censoring stratum's whole risk set is censored, or someone stays through a hazard of 1 or more.
    """
    by_reason = [_first_zero_of(sample, hazard) for hazard in nuisance.censoring if hazard]
    return np.min([np.full(sample.replicates, np.inf), *by_reason], 0)


def _first_zero_of(sample: Sample, hazard: Hazard) -> np.ndarray:
    times = hazard.point.times
    early = times.time_rank <= hazard.last_rank
    emptied = early & (times.failing[0] >= times.at_risk[0] * _CERTAIN)
    first_zero = np.full(sample.replicates, np.inf)
    np.minimum.at(first_zero, times.segment[emptied] // times.strata, times.time_rank[emptied])
    steepest = pd.Series(times.jump).groupby(times.segment).cummax().to_numpy()
    kernel = partial(_first_certain, hazard=hazard, steepest=padded(steepest), replicates=sample.replicates)
    return np.minimum(first_zero, sample.blocks.reduce("Check that G stays above 0", kernel).value)


def _first_certain(block: Block, hazard: Hazard, steepest: np.ndarray, replicates: int) -> Least:
    point, rows, every = hazard.point, block.tables["rows"], np.arange(replicates)
    segment = every[:, None] * point.times.strata + (rows[point.model.stratum] if point.model.stratum else 0)
    stayed = point.times.risk_set(segment, np.minimum(rows["exit_rank"] - 1, hazard.last_rank))
    scores = point.scores(point.design(rows), rows, every) * (row_multiplicity(block, replicates) > 0)
    first_certain = np.full(replicates, np.inf)
    for b, i in zip(*np.nonzero(scores * steepest[stayed] >= _CERTAIN), strict=True):
        first = point.times.span(b, int(np.broadcast_to(segment, stayed.shape)[b, i] % point.times.strata)).start
        risk_set = first + np.searchsorted(steepest[first : stayed[b, i] + 1], _CERTAIN / scores[b, i])
        first_certain[b] = min(first_certain[b], point.times.time_rank[min(risk_set, stayed[b, i])])
    return Least(first_certain)
