"""The fitted models, as the kernels get them, and the baseline jumps that subjects share."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dr_engine.analyses.ate.treatment_weights import Weighting
from dr_engine.models.cox.partial_likelihood import CoxPoint
from dr_engine.models.propensity import Propensity


@dataclass(frozen=True)
class Hazard:
    """A fitted Cox model. `strata_under[level, s]` is stratum s with the treatment set to that level, and
    `last_tick` the last of its jumps that matters."""

    point: CoxPoint
    strata_under: np.ndarray
    last_tick: int

    @property
    def early_slots(self) -> np.ndarray:
        """The estimate's slots whose jumps matter."""
        return np.flatnonzero(self.point.times.tick <= self.last_tick)


@dataclass(frozen=True)
class Nuisance:
    """Everything fitted. `ends` is the last tick at or before each horizon. None stands for a model that
    has no jump by then, or that no method needs."""

    causes: list[Hazard | None]
    censoring: list[Hazard | None]
    propensity: Propensity
    ends: np.ndarray
    event_codes: list[int]
    censored_codes: list[int]
    methods: Sequence[str]
    weighting: Weighting

    @property
    def hazards(self) -> list[Hazard | None]:
        return [*self.causes, *self.censoring]

    @property
    def last_censoring(self) -> int:
        """The last tick at which a censoring matters."""
        return max((hazard.last_tick for hazard in self.censoring if hazard), default=0)


@dataclass(frozen=True)
class Cell:
    """The `members` of a block who share a stratum in every model, and so every baseline.

    `ticks` are those with a jump, after a leading 0, and `jumps` is (ticks, models). `ends` counts the jumps up to
    each horizon. For each model, `early` places its jumps among its early slots, and `local` among `ticks`.
    """

    members: np.ndarray
    ticks: np.ndarray
    jumps: np.ndarray
    ends: list[int]
    early: list[np.ndarray]
    local: list[np.ndarray]


def cells_of(
    nuisance: Nuisance, replicate: int, strata: np.ndarray, members: np.ndarray, event_ticks: np.ndarray | None = None
) -> Iterator[Cell]:
    """`strata` is (models, subjects), for the leading models. `event_ticks` (subjects,) are ticks wanted besides."""
    members = members[np.lexsort(strata[:, members])] if strata.any() else members
    cuts = np.flatnonzero(np.diff(strata[:, members]).any(0)) + 1
    for cell in np.split(members, cuts) if len(members) else ():
        baselines = [
            _baseline(hazard, replicate, s) for hazard, s in zip(nuisance.hazards, strata[:, cell[0]], strict=False)
        ]
        wanted = [] if event_ticks is None else [event_ticks[cell]]
        ticks = np.unique(np.concatenate([np.zeros(1, np.int64), *(own for own, _, _ in baselines), *wanted]))
        jumps, early, local = np.zeros((len(ticks), len(baselines))), [], []
        for model, (own, jump, first) in enumerate(baselines):
            early.append(first + np.arange(len(own)))
            local.append(np.searchsorted(ticks, own))
            jumps[local[model], model] = jump
        yield Cell(cell, ticks, jumps, list(np.searchsorted(ticks[1:], nuisance.ends, side="right")), early, local)


def _baseline(hazard: Hazard | None, replicate: int, stratum: int) -> tuple[np.ndarray, np.ndarray, int]:
    """A stratum's ticks and jumps that matter, and the position of its first among the `early_slots`."""
    if hazard is None:
        return np.empty(0, np.int64), np.empty(0), 0
    times = hazard.point.times
    span = times.span(replicate, stratum)
    span = slice(span.start, span.start + int(np.searchsorted(times.tick[span], hazard.last_tick, side="right")))
    earlier = int((times.tick[times.span(replicate).start : span.start] <= hazard.last_tick).sum())
    return times.tick[span], times.weight[span] / times.at_risk[0, span], earlier
