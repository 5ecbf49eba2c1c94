"""Trials with censoring that depends on a time-varying marker, for `estimate`."""

import math
from dataclasses import dataclass

import numpy as np

from dr_engine.inference.intervals import upper_tail
from dr_engine.studies.study import FollowUp, Tables, TrueValue, expit, normal_quadrature, with_contrasts


@dataclass(frozen=True)
class MarkerTrial:
    """Kawahara, Shinozaki and Matsuyama's simulation: five periods, and a marker on a random line.

    The arm's log hazard ratio is 0.5, which gives their printed true risks; the printed 1.2 does not.
    `censoring` is each arm's intercept. With `competing`, status 2 has that intercept.
    """

    censoring: tuple[float, float]
    trend: float = 1.0
    event: float = -5.0
    competing: float | None = None

    def _marker_mean(self, arm: np.ndarray | int, first: np.ndarray, second: np.ndarray, at: int) -> np.ndarray:
        # Intercept and slope have variances 1 and 0.5, and covariance 0.5.
        return 2 + first + (0.5 * first + 0.5 * second - 0.1 - 0.4 * arm) * at

    def _hazards(
        self, arm: np.ndarray | int, v: np.ndarray | int, low: np.ndarray | int
    ) -> tuple[np.ndarray, np.ndarray]:
        event = -np.expm1(-np.exp(self.event + 1.5 * v + 1.2 * low + 0.5 * (1 - arm)))
        return event, 0 * event if self.competing is None else expit(np.asarray(self.competing + 0.7 * v + 0.8 * low))

    def draw(self, generator: np.random.Generator, ids: np.ndarray) -> Tables:
        (arm, v), (first, second) = (generator.integers(0, 2, (2, len(ids))), generator.standard_normal((2, len(ids))))
        follow = FollowUp(generator, ids, 5)
        for period in range(1, 6):
            marker = self._marker_mean(arm, first, second, period - 1) + generator.standard_normal(len(ids))
            follow.measure(period - 1, marker=marker)
            for status, chance in enumerate(self._hazards(arm, v, marker < 0), 1):
                follow.end(period, status, chance)
            follow.end(
                period, 0, expit(np.take(self.censoring, arm) + self.trend * period + 1.5 * v + 1.2 * (marker < 0))
            )
        return follow.tables(arm=arm, v=v)

    def truth(self) -> list[TrueValue]:
        """By quadrature over the random line, given which the periods are independent."""
        first, second, weights = normal_quadrature()
        risks = np.zeros((2, 5))
        for arm, v in np.ndindex(2, 2):
            alive = weights / 2
            for at in range(5):
                low = upper_tail(self._marker_mean(arm, first, second, at))
                (p0, q0), (p1, q1) = self._hazards(arm, v, 0), self._hazards(arm, v, 1)
                risks[arm, at] += alive @ ((1 - low) * p0 + low * p1)
                alive = alive * ((1 - low) * (1 - p0) * (1 - q0) + low * (1 - p1) * (1 - q1))
        return with_contrasts(np.cumsum(risks, 1)[:, [2, 4]], (3, 5))


class PreventionTrial:
    """Shaped like the MEGA trial: 60 months, rare events, eleven baseline covariates and cholesterol."""

    _EVENT = (0.5, 0.1, 0.1, -0.2, 0.2, 0.6, 0.5, 0.6, 0, 0.3, -0.1)
    _CENSORING = (0.2, 0, 0.1, 0, 0.1, 0.2, -0.3, -0.2, -0.3, 0.2, 0)

    def _baseline(self, generator: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
        x = np.vstack([generator.standard_normal((5, size)), generator.random((6, size)) < 0.35])
        return x, generator.standard_normal(size)

    def _next(self, generator: np.random.Generator, tc: np.ndarray, arm: np.ndarray | int, x: np.ndarray) -> np.ndarray:
        return generator.normal(0.9 * tc - 0.05 * arm + 0.03 * x[0], 0.4)

    def draw(self, generator: np.random.Generator, ids: np.ndarray) -> Tables:
        arm, (x, tc) = generator.integers(0, 2, len(ids)), self._baseline(generator, len(ids))
        event, censoring = np.dot(self._EVENT, x) - 8.3, np.dot(self._CENSORING, x) - 6.2
        follow = FollowUp(generator, ids, 60)
        for month in range(1, 61):
            follow.measure(month - 1, tc=tc)
            follow.end(month, 1, expit(event + 0.4 * tc))
            follow.end(month, 0, expit(censoring + 0.5 * tc))
            tc = self._next(generator, tc, arm, x)
        return follow.tables(arm=arm, **{f"x{j}": column for j, column in enumerate(x, 1)})

    def truth(self) -> list[TrueValue]:
        """The mean risk of 400,000 uncensored paths in each arm, which is right to about 0.0001."""
        risks = []
        for arm in range(2):
            generator = np.random.default_rng(0)
            (x, tc), alive = self._baseline(generator, 400_000), np.ones(400_000)
            event = np.dot(self._EVENT, x) - 8.3
            for _ in range(60):
                alive *= 1 - expit(event + 0.4 * tc)
                tc = self._next(generator, tc, arm, x)
            risks.append([1 - math.fsum(alive) / len(alive)])
        return with_contrasts(np.array(risks), (60,))
