"""Cohorts that only the validation needs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dr_engine.studies.study import (
    FollowUp,
    Tables,
    TrueValue,
    expit,
    normal_on_grid,
    normal_quadrature,
    with_contrasts,
)
from dr_engine.studies.therapy import Rule, Therapy, true_risks
from validation.designs import DESIGNS
from validation.forms import FORMS
from validation.measure_truths import MEASURED


@dataclass(frozen=True)
class Clinic:
    """360 days with common events. A log-normal lab drifts daily, and is measured every `gap` days on average.

    Events follow the lab's current value. Censoring follows its last measurement or, if `hidden`, the current one.
    """

    gap: int = 14
    regular: bool = True
    hidden: bool = False

    def _next(self, log_lab: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The mean of tomorrow's, whose SD is 0.08."""
        return 0.9966 * log_lab + 0.0007 * x + 0.0014

    def _hazard(self, day: int, log_lab: np.ndarray, x: np.ndarray) -> np.ndarray:
        return expit(-8.1 + 0.3 * np.log(day) + 0.4 * x + 0.9 * log_lab)

    def draw(self, generator: np.random.Generator, ids: np.ndarray) -> Tables:
        follow, x = FollowUp(generator, ids, 360), generator.standard_normal(len(ids))
        measured = log_lab = generator.normal(0.2 * x, 0.9)
        due = np.zeros(len(ids))
        for day in range(1, 361):
            seen = due == day - 1
            follow.measure(day - 1, seen, lab=np.exp(log_lab))
            measured = np.where(seen, log_lab, measured)
            scheduled = self.gap + generator.integers(-3, 4, len(ids))
            due += seen * (scheduled if self.regular else generator.geometric(1 / self.gap, len(ids)))
            follow.end(day, 1, self._hazard(day, log_lab, x))
            follow.end(day, 0, expit(-6.9 + 0.002 * day + 0.2 * x + 0.6 * (log_lab if self.hidden else measured)))
            log_lab = generator.normal(self._next(log_lab, x), 0.08)
        return follow.tables(x=x)

    def truth(self) -> list[TrueValue]:
        """Day by day, on a grid of x and the lab."""
        (x, weights), log_lab = np.polynomial.hermite_e.hermegauss(15), np.arange(-7, 7, 0.04)
        x = x[:, None]
        moves = normal_on_grid(log_lab - self._next(log_lab, x)[..., None], 0.08)
        alive = weights[:, None] / weights.sum() * normal_on_grid(log_lab - 0.2 * x, 0.9)
        for day in range(1, 361):
            alive = ((alive * (1 - self._hazard(day, log_lab, x)))[:, None] @ moves)[:, 0]
        return [("risk", "", "", 360.0, float(1 - alive.sum()))]


class Staggered:
    """Entry over 180 days of a study that closes on day 300, so that a third cannot be followed for 180 days."""

    def _rate(self, x: np.ndarray) -> np.ndarray:
        return np.exp(x / 2) / 450

    def draw(self, generator: np.random.Generator, ids: np.ndarray) -> Tables:
        x, entry = generator.standard_normal(len(ids)), generator.integers(0, 180, len(ids))
        event, closing = np.ceil(generator.exponential(1 / self._rate(x))), 300 - entry
        columns = {"id": ids, "x": x, "entry": entry, "time": np.minimum(event, closing), "status": event <= closing}
        return {"subjects": pd.DataFrame(columns)}

    def truth(self) -> list[TrueValue]:
        x, _, weights = normal_quadrature()
        return [("risk", "", "", 180.0, float(weights @ -np.expm1(-180 * self._rate(x))))]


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
    "every two weeks": Clinic(),
    "every three months": Clinic(91),
    "four a year, at random": Clinic(91, regular=False),
    "every three months; censoring sees more": Clinic(91, hidden=True),
    "staggered": Staggered(),
    "therapy-sustained": TherapyTrial({}, (_never, lambda *_: 1)),
    "therapy-itt": TherapyTrial({"itt": True}, (_at_first(0), _at_first(1))),
    "therapy-grace": TherapyTrial({"grace": 3}, (_never, _by_the_third)),
    "therapy-dynamic": TherapyTrial({"strategy": _DYNAMIC}, (_never, _once_high)),
    "therapy-trials": TherapyTrial({"trials": 12}, (_never, lambda *_: 1)),
    **DESIGNS,
    **FORMS,
    **MEASURED,
}
