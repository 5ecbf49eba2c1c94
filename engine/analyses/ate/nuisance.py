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
    `last_rank` the last of its jumps that matters."""

    point: CoxPoint
    strata_under: np.ndarray
    last_rank: int

    @property
    def early_risk_sets(self) -> np.ndarray:
        """The estimate's risk sets whose jumps matter."""
        return np.flatnonzero(self.point.times.time_rank <= self.last_rank)


@dataclass(frozen=True)
class Nuisance:
    """Everything fitted. `ends` is the last time rank at or before each horizon. None stands for a model that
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
        """The last time rank at which a censoring matters."""
        return max((hazard.last_rank for hazard in self.censoring if hazard), default=0)


@dataclass(frozen=True)
class JointStratum:
    """The `members` of a block who share a stratum in every model, and so every baseline.

    `time_ranks` are those with a jump, after a leading 0, and `jumps` is (time ranks, models). `ends` counts the jumps
    up to each horizon. For each model, `early` places its jumps among its early risk sets, and `local` among
    `time_ranks`.
    """

    members: np.ndarray
    time_ranks: np.ndarray
    jumps: np.ndarray
    ends: list[int]
    early: list[np.ndarray]
    local: list[np.ndarray]


def joint_strata_of(
    nuisance: Nuisance, replicate: int, strata: np.ndarray, members: np.ndarray, event_ranks: np.ndarray | None = None
) -> Iterator[JointStratum]:
    """`strata` is (models, subjects), for the leading models. `event_ranks` (subjects,) are wanted besides."""
    members = members[np.lexsort(strata[:, members])] if strata.any() else members
    cuts = np.flatnonzero(np.diff(strata[:, members]).any(0)) + 1
    for joint_stratum in np.split(members, cuts) if len(members) else ():
        baselines = [
            _baseline(hazard, replicate, s)
            for hazard, s in zip(nuisance.hazards, strata[:, joint_stratum[0]], strict=False)
        ]
        wanted = [] if event_ranks is None else [event_ranks[joint_stratum]]
        time_ranks = np.unique(
            np.concatenate([np.zeros(1, np.int64), *(jump_ranks for jump_ranks, _, _ in baselines), *wanted])
        )
        jumps, early, local = np.zeros((len(time_ranks), len(baselines))), [], []
        for model, (jump_ranks, jump, first) in enumerate(baselines):
            early.append(first + np.arange(len(jump_ranks)))
            local.append(np.searchsorted(time_ranks, jump_ranks))
            jumps[local[model], model] = jump
        yield JointStratum(
            joint_stratum,
            time_ranks,
            jumps,
            list(np.searchsorted(time_ranks[1:], nuisance.ends, side="right")),
            early,
            local,
        )


def _baseline(hazard: Hazard | None, replicate: int, stratum: int) -> tuple[np.ndarray, np.ndarray, int]:
    """A stratum's time ranks and jumps that matter, and the position of its first among the `early_risk_sets`."""
    if hazard is None:
        return np.empty(0, np.int64), np.empty(0), 0
    times = hazard.point.times
    span = times.span(replicate, stratum)
    span = slice(span.start, span.start + int(np.searchsorted(times.time_rank[span], hazard.last_rank, side="right")))
    earlier = int((times.time_rank[times.span(replicate).start : span.start] <= hazard.last_rank).sum())
    return times.time_rank[span], times.weight[span] / times.at_risk[0, span], earlier
