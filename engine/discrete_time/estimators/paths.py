"""Where each simulated path starts, and its random numbers."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from dr_engine.inference.noise import random_bits, uniforms
from dr_engine.models.pooled.panel import Panel

BASELINE, CENSORED, SAMPLED = range(3)


@dataclass(frozen=True)
class Paths:
    """Paths in order of `start`, the last period that each has observed. All replicates share them.

    A BASELINE path starts in period 1, a CENSORED one at the subject's exit, and a SAMPLED one in a period
    drawn with probability `chance`. `row` is its subject's in the panel. Each array is (paths,), but `noise` is
    (periods, subjects x draws) for each simulated column, and a path takes that of its `stream`.
    """

    kind: np.ndarray
    row: np.ndarray
    draw: np.ndarray
    start: np.ndarray
    chance: np.ndarray
    stream: np.ndarray
    noise: dict[str, np.ndarray]

    @property
    def from_baseline(self) -> int:
        """How many are BASELINE paths. They come first."""
        return int(np.count_nonzero(self.kind == BASELINE))

    def of(self, subjects: np.ndarray) -> "Paths":
        """Those of the subjects that this mask marks."""
        kept = np.flatnonzero(subjects[self.row])
        return replace(self, **{name: each[kept] for name, each in vars(self).items() if name != "noise"})


def lay_paths(
    panel: Panel,
    draws: np.ndarray,
    seed: int,
    subjects_by_kind: Mapping[int, np.ndarray],
    shares: np.ndarray,
    by_subject: Mapping[str, np.ndarray],
) -> Paths:
    """`subjects_by_kind` are those who need each kind of path; `shares` (subjects, periods) weights their starts.

    A subject's paths share the noise `by_subject`, which makes the two parts of the augmentation cancel better.
    """
    parts = []
    for kind, rows in subjects_by_kind.items():
        row, draw = (each.ravel() for each in np.broadcast_arrays(rows[:, None], np.arange(len(draws))))
        start, chance = panel.last[row] if kind == CENSORED else np.ones(len(row), int), np.ones(len(row))
        if kind == SAMPLED:
            cumulative = np.cumsum(shares[rows], 1)
            target = uniforms(seed, 0, draws, panel.subject[rows, None]) * cumulative[:, -1:]
            start = 1 + (cumulative[:, None, :] < target[:, :, None]).sum(2).ravel()
            chance = shares[row, start - 1] / cumulative[:, -1].repeat(len(draws))
        parts.append((np.full(len(row), kind), row, draw, start, chance))
    kinds, row, draw, start, chance = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(start, kind="stable")
    stream = (row * len(draws) + draw)[order]
    noise = {key: values.reshape(len(values), -1) for key, values in by_subject.items()}
    return Paths(kinds[order], row[order], draw[order], start[order], chance[order], stream, noise)


def perturbations(panel: Panel, paths: Paths, weight: np.ndarray, seed: int) -> np.ndarray:
    """The paths' `weight` times random signs on each subject's draws, centred, as (64, paths).

    Sums so weighted vary as the simulation's own error does, so any estimator's Monte Carlo error is the
    spread of that estimator over them.
    """
    draws = int(paths.draw.max(initial=0)) + 1
    bits = random_bits(seed, 1, np.arange(draws), panel.subject[:, None])
    heads = np.unpackbits(bits.view(np.uint8).reshape(*bits.shape, 8), axis=2).astype(np.int32)
    centred = draws * heads - heads.sum(1, np.int32, keepdims=True)  # draws/2 x the centred signs, in whole numbers
    scale = weight * 2 / np.sqrt(draws * (draws - 1.0))
    return (centred.reshape(-1, 64).take(paths.row * draws + paths.draw, 0) * scale[:, None]).T
