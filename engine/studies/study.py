"""What every simulation study provides."""

from typing import Protocol

import numpy as np
import pandas as pd

Tables = dict[str, pd.DataFrame]
TrueValue = tuple[str, str, str, float, float]  # quantity, group, term, time, value


class Study(Protocol):
    def draw(self, generator: np.random.Generator, ids: np.ndarray) -> Tables:
        """`subjects`, and `visits` where there are repeated measurements."""

    def truth(self) -> list[TrueValue]: ...


def expit(log_odds: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-log_odds))


def normal_quadrature(count: int = 40) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes and weights for the mean over two independent standard normals."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes.repeat(count), np.tile(nodes, count), np.outer(weights, weights).ravel() / weights.sum() ** 2


def normal_on_grid(deviation: np.ndarray, spread: float) -> np.ndarray:
    """A normal distribution along the last axis."""
    density = np.exp(-((deviation / spread) ** 2) / 2)
    return density / density.sum(-1, keepdims=True)


def with_contrasts(risks: np.ndarray, times: tuple[float, ...]) -> list[TrueValue]:
    """`risks` is (2 groups, times)."""
    rows = {("risk", "0"): risks[0], ("risk", "1"): risks[1]}
    rows |= {("risk_difference", "1 vs 0"): risks[1] - risks[0], ("risk_ratio", "1 vs 0"): risks[1] / risks[0]}
    return [
        (*key, "", time, float(value))
        for key, values in rows.items()
        for time, value in zip(times, values, strict=True)
    ]


class FollowUp:
    """Discrete follow-up, one period at a time. Those who last to the end have status 0."""

    def __init__(self, generator: np.random.Generator, ids: np.ndarray, periods: int) -> None:
        self._generator, self._ids = generator, ids
        self.present = np.ones(len(ids), bool)
        self._time, self._status = np.full(len(ids), periods), np.zeros(len(ids), int)
        self._visits: list[pd.DataFrame] = []

    def measure(self, at: int, wanted: np.ndarray | bool = True, **columns: np.ndarray) -> None:
        seen = self.present & wanted
        self._visits.append(pd.DataFrame({"id": self._ids[seen], "at": at, **{k: v[seen] for k, v in columns.items()}}))

    def end(self, period: int, status: int, chance: np.ndarray | float) -> None:
        ended = self.present & (self._generator.random(len(self._ids)) < chance)
        self._time[ended], self._status[ended], self.present = period, status, self.present & ~ended

    def tables(self, **baseline: np.ndarray) -> Tables:
        subjects = pd.DataFrame({"id": self._ids, "time": self._time, "status": self._status, **baseline})
        return {
            "subjects": subjects,
            "visits": pd.concat(self._visits).sort_values("id", kind="stable", ignore_index=True),
        }
