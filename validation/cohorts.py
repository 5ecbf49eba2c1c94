"""Cohorts that only the validation needs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dr_engine.studies.study import FollowUp, Tables, TrueValue, expit, normal_quadrature, with_contrasts
from dr_engine.studies.therapy import Rule, Therapy, true_risks


@dataclass(frozen=True)
class Clinic:
    """24 periods with common events. A log-normal lab drifts each period, and is measured every `gap` on average.

    Events follow the lab's current value. Censoring follows its last measurement or, if `hidden`, the current one.
    """

    gap: int = 1
    regular: bool = True
    hidden: bool = False

    def _start(self, generator: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
        x = generator.standard_normal(size)
        return x, generator.normal(0.2 * x, 0.9)

    def _next(self, generator: np.random.Generator, log_lab: np.ndarray, x: np.ndarray) -> np.ndarray:
        return generator.normal(0.95 * log_lab + 0.01 * x + 0.02, 0.3)

    def _hazard(self, period: int, log_lab: np.ndarray, x: np.ndarray) -> np.ndarray:
        return expit(-4.6 + 0.3 * np.log(period) + 0.4 * x + 0.9 * log_lab)

    def draw(self, generator: np.random.Generator, ids: np.ndarray) -> Tables:
        follow, (x, log_lab) = FollowUp(generator, ids, 24), self._start(generator, len(ids))
        measured = log_lab
        for period in range(1, 25):
            due = (period - 1) % self.gap == 0 if self.regular else generator.random(len(ids)) < 1 / self.gap
            seen = np.broadcast_to(due | (period == 1), len(ids))
            follow.measure(period - 1, seen, lab=np.exp(log_lab))
            measured = np.where(seen, log_lab, measured)
            follow.end(period, 1, self._hazard(period, log_lab, x))
            follow.end(period, 0, expit(-4.2 + 0.03 * period + 0.2 * x + 0.6 * (log_lab if self.hidden else measured)))
            log_lab = self._next(generator, log_lab, x)
        return follow.tables(x=x)

    def truth(self) -> list[TrueValue]:
        """The mean risk of two million uncensored paths, which is right to about 0.0002."""
        generator = np.random.default_rng(0)
        (x, log_lab), alive = self._start(generator, 2_000_000), np.ones(2_000_000)
        for period in range(1, 25):
            alive *= 1 - self._hazard(period, log_lab, x)
            log_lab = self._next(generator, log_lab, x)
        return [("risk", "", "", 24.0, float(1 - alive.mean()))]


class Staggered:
    """Entry over six periods of a study that closes at 10, so that half of the cohort cannot be followed to 8."""

    def _hazard(self, x: np.ndarray) -> np.ndarray:
        return expit(-3 + x / 2)

    def draw(self, generator: np.random.Generator, ids: np.ndarray) -> Tables:
        x, entry = generator.standard_normal(len(ids)), generator.uniform(0, 6, len(ids))
        event, closing = generator.geometric(self._hazard(x)), np.floor(10 - entry)
        columns = {"id": ids, "x": x, "entry": entry, "time": np.minimum(event, closing), "status": event <= closing}
        return {"subjects": pd.DataFrame(columns)}

    def truth(self) -> list[TrueValue]:
        x, _, weights = normal_quadrature()
        return [("risk", "", "", 8.0, float(1 - weights @ (1 - self._hazard(x)) ** 8))]


@dataclass(frozen=True)
class TherapyTrial(Therapy):
    """The strategies that `options` ask for on `therapy`, as the `rules` that give their true risks at 12 months."""

    options: dict[str, Any]
    rules: tuple[Rule, Rule]

    def truth(self) -> list[TrueValue]:
        trials = self.options.get("trials", 1)
        return with_contrasts(np.array([true_risks(rule, 12, trials)[-1:] for rule in self.rules]), (12,))


def _never(*_: object) -> int:
    return 0


def _at_first(level: int) -> Rule:
    return lambda month, marker, had, natural: level if month == 1 else natural


def _by_the_third(month: int, marker: np.ndarray, had: np.ndarray, natural: np.ndarray) -> np.ndarray:
    return np.where((had == 1) | (month >= 3), 1, natural)


def _once_high(month: int, marker: np.ndarray, had: np.ndarray, natural: np.ndarray) -> np.ndarray:
    return (had == 1) | (marker > 0.5)


_DYNAMIC = ["0: drug == 0", "1: drug == (lag(drug) == 1 | marker > 0.5)"]
COHORTS = {
    "every period": Clinic(),
    "every sixth period": Clinic(6),
    "one period in six, at random": Clinic(6, regular=False),
    "every sixth; censoring sees more": Clinic(6, hidden=True),
    "staggered": Staggered(),
    "therapy-sustained": TherapyTrial({}, (_never, lambda *_: 1)),
    "therapy-itt": TherapyTrial({"itt": True}, (_at_first(0), _at_first(1))),
    "therapy-grace": TherapyTrial({"grace": 3}, (_never, _by_the_third)),
    "therapy-dynamic": TherapyTrial({"strategy": _DYNAMIC}, (_never, _once_high)),
    "therapy-trials": TherapyTrial({"trials": 12}, (_never, lambda *_: 1)),
}
