"""Observational cohorts with no visits, and a transplant waiting list."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dr_engine.studies.study import FollowUp, Tables, TrueValue, expit, normal_quadrature, with_contrasts

# Observational cohorts, for `ate`, `curve` and `cox`.


@dataclass(frozen=True)
class Registry:
    """Five years after a confounded treatment: status 1 is stroke, 2 is death. Every hazard is constant."""

    whole_days: bool = True

    def _rates(self, x: np.ndarray, a: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
        stroke = np.exp(np.dot((0.5, 0.2, 0.3, 0.3, 0, -0.2), x) - 0.4 * a)
        return stroke / 5000, np.exp(np.dot((0.7, 0, 0, 0.2, 0.3, 0), x)) / 5000

    def draw(self, generator: np.random.Generator, ids: np.ndarray) -> Tables:
        x = np.vstack([generator.standard_normal((2, len(ids))), generator.random((4, len(ids))) < 0.4])
        a = generator.binomial(1, expit(np.dot((0.4, -0.3, 0.5, -0.4, 0.3, 0), x)))
        rates = np.array([np.exp(0.3 * (x[1] - x[0]) + 0.2 * a) / 2500, *self._rates(x, a)])
        time = generator.exponential(1 / rates.sum(0))
        status = (generator.random(len(ids)) * rates.sum(0) > np.cumsum(rates, 0)[:2]).sum(0) * (time < 1826)
        time = np.minimum(np.ceil(time) if self.whole_days else time, 1826)
        covariates = {f"x{j}": column for j, column in enumerate(x, 1)}
        return {"subjects": pd.DataFrame({"id": ids, "time": time, "status": status, "a": a, **covariates})}

    def truth(self) -> list[TrueValue]:
        """The closed-form risk of stroke under each treatment, averaged by quadrature."""
        first, second, weights = normal_quadrature()
        risks, times = np.zeros((2, 2)), (365, 1825)
        for a, *flags in np.ndindex(2, 2, 2, 2, 2):
            stroke, death = self._rates(np.vstack([first, second, np.outer(flags, np.ones(len(first)))]), a)
            risk = stroke / (stroke + death) * -np.expm1(-np.outer(times, stroke + death))
            risks[a] += 0.4 ** sum(flags) * 0.6 ** (4 - sum(flags)) * (risk @ weights)
        return with_contrasts(risks, times)


class Truncated:
    """A Weibull time with hazard 3t^2 exp(z/2), seen only if it comes before a Weibull window."""

    def draw(self, generator: np.random.Generator, ids: np.ndarray) -> Tables:
        seen = np.empty((3, 0))
        while seen.shape[1] < len(ids):
            z = generator.standard_normal(len(ids))
            time, window = (np.cbrt(generator.exponential(np.exp(-z / 2))), 1.6 * generator.weibull(2.5, len(ids)))
            seen = np.hstack([seen, np.array([time, window, z])[:, time < window]])
        return {
            "subjects": pd.DataFrame(
                {"id": ids, **dict(zip(("time", "window", "z"), seen[:, : len(ids)], strict=True))}
            )
        }

    def truth(self) -> list[TrueValue]:
        baseline = [("baseline_survival", "", "", time, float(np.exp(-(time**3)))) for time in (0.5, 1.0, 1.5)]
        return [("coefficient", "", "z", np.nan, 0.5), *baseline]


# Ruth, Wood and VanDerwerken's transplant waiting list, for `landmark`.

# A day's chances of score 1, score 2 and death, from each score. They give the paper's eight true values.
_DAILY = np.array([[0.98, 0.015, 0.005], [0.02, 0.90, 0.08]])
_TRANSPLANT = np.array([0.005, 0.05])
_START = np.array([0.8, 0.2])
_DAYS = 100


@dataclass(frozen=True)
class Waitlist:
    """Status 1 is death and 2 is transplant. If `mixed`, each subject has Dirichlet transition rates of its own."""

    mixed: bool = False

    def _daily(self, generator: np.random.Generator, size: int) -> np.ndarray:
        if not self.mixed:
            return np.broadcast_to(_DAILY, (size, 2, 3))
        return np.stack([generator.dirichlet(100 * row, size) for row in _DAILY], 1)

    def draw(self, generator: np.random.Generator, ids: np.ndarray) -> Tables:
        daily, everyone = self._daily(generator, len(ids)), np.arange(len(ids))
        score, previous = generator.binomial(1, _START[1], len(ids)), np.full(len(ids), -1)
        follow = FollowUp(generator, ids, _DAYS)
        for day in range(1, _DAYS + 1):
            follow.measure(day - 1, score != previous, score=score + 1)
            chances = daily[everyone, score]
            follow.end(day, 1, chances[:, 2])
            follow.end(day, 2, _TRANSPLANT[score] * (day < _DAYS))
            previous, score = (score, (generator.random(len(ids)) * (1 - chances[:, 2]) < chances[:, 1]).astype(int))
        return follow.tables()

    def truth(self) -> list[TrueValue]:
        """Powers of the transition matrix, averaged over those who reach each score while on the list."""
        daily = self._daily(np.random.default_rng(0), 200_000 if self.mixed else 1)[:, :, :2]
        true_values = []
        for score, other in ((0, 1), (1, 0)):
            stay, move = (daily[:, other, to] * (1 - _TRANSPLANT[other]) for to in (other, score))
            reaching = _START[score] + _START[other] * move * (1 - stay ** (_DAYS - 1)) / (1 - stay)
            for days in (3, 7, 30, 90):
                survival = np.linalg.matrix_power(daily, days)[:, score].sum(1)
                true_values.append(
                    ("survival", str(score + 1), "", float(days), float(np.average(survival, weights=reaching)))
                )
        return true_values
