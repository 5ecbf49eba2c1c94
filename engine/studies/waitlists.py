"""Ruth, Wood and VanDerwerken's transplant waiting list, for `landmark`."""

from dataclasses import dataclass

import numpy as np

from dr_engine.studies.study import FollowUp, Tables, TrueValue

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
