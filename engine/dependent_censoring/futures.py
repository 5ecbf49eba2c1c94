"""What the event models expect after each observed period: the model-based sums of the estimators.

Exact when the models have no time-varying term; otherwise means over simulated paths.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from dr_engine.dependent_censoring.models import Models
from dr_engine.dependent_censoring.panel import Panel
from dr_engine.dependent_censoring.pooled import Fit
from dr_engine.dependent_censoring.simulation import BASELINE, CENSORED, Paths, Walk
from dr_engine.inference.noise import random_bits
from dr_engine.inference.product_limit import just_before, survival_of
from dr_engine.sql.formulas.expressions import Apply, Constant, Expression, columns_in

Sums = dict[str, np.ndarray]


@dataclass(frozen=True)
class Observed:
    """A panel under a few replicates' fits. Arrays are (replicates, subjects, periods) unless noted.

    `martingale` is (C(k) - lam(k)) / pi(k) on the rows of aipcw's sum, and 0 elsewhere.
    """

    copies: np.ndarray  # (replicates, subjects)
    hazards: Sequence[np.ndarray]
    martingale: np.ndarray
    lost: np.ndarray  # (subjects, periods): censored, and so out of the event's risk set


def exact_futures(seen: Observed, censoring_first: bool) -> Sums:
    """Risk increments from baseline, hazards of the censored, and each subject's augmentation increments."""
    cause, staying = seen.hazards[0], 1 - reduce(np.add, seen.hazards)
    # sum over k of m(k) Q(k, t) grows by h1(t) x the m(k) that have survived to t.
    augmentation, carried = np.empty_like(cause), np.zeros(cause.shape[:2])
    for k in range(cause.shape[2]):
        inflow = seen.martingale[:, :, k]
        carried = carried + inflow if censoring_first else carried
        augmentation[:, :, k] = carried * cause[:, :, k]
        carried = carried * staying[:, :, k] + (0 if censoring_first else inflow)
    return {
        "from_baseline": over_subjects(seen.copies, just_before(survival_of(1 - staying), 1.0) * cause),
        "of_censored": np.stack([over_subjects(seen.copies, each * seen.lost) for each in seen.hazards], 1),
        "augmentation": over_subjects(seen.copies, augmentation),
        "own_augmentation": augmentation[0],
    }


def over_subjects(copies: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Case-weighted sums by period, as (replicates, periods)."""
    return (copies[:, None, :] @ cells)[:, 0]


def simulated_futures(
    panel: Panel,
    models: Models,
    fits: Mapping[str, Fit],
    seen: Observed,
    paths: Paths,
    draws: int,
    noise_seed: int | None,
) -> Sums:
    """These paths' share of the same sums. With a `noise_seed`, also the diagnostics of the simulation."""
    replicates, periods = len(seen.copies), models.grid.periods
    row, start, everyone = paths.row, paths.start - 1, np.arange(len(paths.row))
    from_baseline, censored = paths.kind == BASELINE, np.flatnonzero(paths.kind == CENSORED)

    # The starting period is observed. It counts from baseline, and whenever censoring comes first.
    first = [each[:, row, start] * (from_baseline | models.grid.censoring_first) for each in seen.hazards]
    increments = np.zeros((replicates, periods, len(row)))
    increments[:, start, everyone] = first[0]
    hazards = np.zeros((replicates, len(first), periods, len(censored)))
    hazards[:, :, start[censored], np.arange(len(censored))] = np.stack(first, 1)[:, :, censored]
    surviving = 1 - reduce(np.add, first)

    walk, means = Walk(panel, models, fits, paths), _Means(models, int(from_baseline.sum()))
    for k in range(1, periods):
        drawn = walk.advance()
        alive, moving = surviving[:, : drawn[0].shape[1]], np.searchsorted(censored, drawn[0].shape[1])
        if noise_seed is not None:
            means.record(k, walk, alive)
        np.multiply(alive, drawn[0], out=increments[:, k, : alive.shape[1]])
        for cause, hazard in enumerate(drawn):
            hazards[:, cause, k, :moving] = hazard[:, censored[:moving]]
        alive *= 1 - reduce(np.add, drawn)

    augmenting = np.where(from_baseline, 0, seen.martingale[:, row, start] / paths.chance)

    def totals(weight: np.ndarray) -> Sums:
        """`weight` is (replicates, columns, paths); the results have a row for each pair."""
        both = np.concatenate([weight * from_baseline, weight * augmenting[:, None]], 1) @ increments.transpose(0, 2, 1)
        of_censored = weight[:, None, :, censored] @ hazards.transpose(0, 1, 3, 2)
        return {
            "from_baseline": both[:, : weight.shape[1]].reshape(-1, periods),
            "augmentation": both[:, weight.shape[1] :].reshape(-1, periods),
            "of_censored": of_censored.transpose(0, 2, 1, 3).reshape(-1, len(first), periods),
        }

    sums = totals(seen.copies[:, None, row] / draws)
    if noise_seed is not None:
        own = [np.bincount(row, each * augmenting[0], len(panel.subject)) for each in increments[0]]
        sums |= {"own_augmentation": np.array(own).T / draws, "simulated_means": means.sums}
        noise = totals(_perturbations(panel, paths, noise_seed)[None] / draws)
        sums |= {f"{name}_noise": each for name, each in noise.items()}
    return sums


def _perturbations(panel: Panel, paths: Paths, seed: int) -> np.ndarray:
    """Random signs on each subject's draws, centred, as (64, paths).

    Sums so weighted vary as the simulation's own error does, so any estimator's Monte Carlo error is the
    spread of that estimator over them.
    """
    draws = int(paths.draw.max(initial=0)) + 1
    bits = random_bits(seed, 1, np.arange(draws), panel.subject[:, None])
    signs = 2 * np.unpackbits(bits.view(np.uint8).reshape(*bits.shape, 8), axis=2).astype(np.float32)
    signs = (signs - signs.mean(1, keepdims=True)) * np.sqrt(np.divide(draws, draws - 1))
    return signs[paths.row, paths.draw].T


def tracked(models: Models) -> dict[Expression, str]:
    """The names of the means that are compared: what is drawn, then the hazards' other time-varying columns."""
    found: dict[Expression, str] = {}
    for column in models.simulated:
        if not column.levels:
            found[column.response] = column.name
        for name, level in list(zip(column.level_names, column.levels, strict=True))[1:]:
            found[Apply("==", (column.response, Constant(level)))] = f"{column.name}={name}"
    drawn = {column.key: column.response for column in models.simulated}
    for design in (design for model in models.hazards for design in model.varying):
        if design.expression not in drawn.values() and any(c.name in drawn for c in columns_in(design.expression)):
            found.setdefault(design.expression, design.name)
    return found


class _Means:
    """Sums of the tracked values, and of their squares, on paths from baseline that are still event-free.

    `sums` is (2, tracked + 1, periods); the last row counts the paths.
    """

    def __init__(self, models: Models, paths: int) -> None:
        self._paths, self._tracked = paths, tracked(models)
        self.sums = np.zeros((2, len(self._tracked) + 1, models.grid.periods))

    def record(self, k: int, walk: Walk, alive: np.ndarray) -> None:
        weight = alive[0, : self._paths]
        for i, expression in enumerate(self._tracked):
            value = walk.value(expression)[0, : self._paths]
            self.sums[:, i, k] = weight @ value, weight @ value**2
        self.sums[:, -1, k] = weight.sum()
