"""Cohorts with dated records, in which a cause and its effect fall in one period. Times are in days."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dr_engine.studies.study import Tables, TrueValue, expit, normal_on_grid, normal_quadrature, with_contrasts

_END, _REPORTED = 400, 360


def _days(generator: np.random.Generator, mean: np.ndarray | float, count: int) -> np.ndarray:
    """The day on which an exponential wait ends."""
    return np.ceil(mean * generator.standard_exponential(count))


def _visits(ids: np.ndarray, seen: np.ndarray | slice, **columns: np.ndarray | float) -> pd.DataFrame:
    return pd.DataFrame({"id": ids, **columns})[seen]


def _tables(subjects: dict[str, np.ndarray], visits: list[pd.DataFrame]) -> Tables:
    in_order = pd.concat(visits).sort_values(["id", "day"], kind="stable", ignore_index=True)
    return {"subjects": pd.DataFrame(subjects), "visits": in_order}


@dataclass(frozen=True)
class Crossover:
    """A trial in which the drug delays progression, after which death comes sooner. Six controls in ten cross over
    when a scan shows progression, or up to `delay` days later, and are censored then with status 2.
    """

    delay: int = 0
    to_progression: tuple[float, float] = (150, 260)  # mean days, by arm
    to_death: tuple[float, float] = (2000, 250)  # before progression, and after

    def draw(self, generator: np.random.Generator, ids: np.ndarray) -> Tables:
        count = len(ids)
        arm = generator.integers(0, 2, count)
        progression = _days(generator, np.take(self.to_progression, arm), count)
        early, survival = (_days(generator, mean, count) for mean in self.to_death)
        death = np.where(early <= progression, early, progression + survival)
        crossing = progression + generator.integers(0, self.delay + 1, count)
        crossing[(arm == 1) | (generator.random(count) >= 0.6)] = np.inf
        time = np.min([death, crossing, np.full(count, _END)], 0)
        status = np.where(time == death, 1, 2 * (time == crossing))
        scans = [_visits(ids, slice(None), day=0.0, progressed=0)]
        scans.append(_visits(ids, (progression <= time) & (progression < death), day=progression, progressed=1))
        return _tables({"id": ids, "time": time, "status": status, "arm": arm}, scans)

    def truth(self) -> list[TrueValue]:
        """Those alive are free of progression, or progressed on some day and have survived since."""
        day, (before, after), risks = np.arange(1, _REPORTED + 1), self.to_death, []
        for mean in self.to_progression:
            progressing = np.exp(-(day - 1) / mean - day / before) * -np.expm1(-1 / mean)
            free = np.exp(-_REPORTED / mean - _REPORTED / before)
            risks.append([1 - free - progressing @ np.exp(-(_REPORTED - day) / after)])
        return with_contrasts(np.array(risks), (_REPORTED,))


class Bystanders:
    """Dropout and the event follow x alone. Age and a cumulative dose are recorded weekly, and a drifting lab twice a
    year and on leaving. None of those three matters, so nobody should be moved for them.
    """

    def draw(self, generator: np.random.Generator, ids: np.ndarray) -> Tables:
        count = len(ids)
        x, age, daily = (
            generator.standard_normal(count),
            generator.uniform(40, 80, count),
            generator.integers(1, 4, count),
        )
        event, dropout = (_days(generator, mean * np.exp(-0.8 * x), count) for mean in (900, 700))
        time = np.minimum(event, np.minimum(dropout, _END))
        visits = [
            _visits(ids, day < time, day=day, age=age + day / 365.25, dose=daily * day)
            for day in np.arange(0.0, _END, 7)
        ]
        for day, seen in (*((day, day < time) for day in (0.0, 180.0, 360.0)), (time, time < event)):
            visits.append(_visits(ids, seen, day=day, lab=day / 200 + generator.standard_normal(count)))
        return _tables({"id": ids, "time": time, "status": 1 * (time == event), "x": x}, visits)

    def truth(self) -> list[TrueValue]:
        x, _, weights = normal_quadrature()
        return [("risk", "", "", _REPORTED, float(weights @ -np.expm1(-_REPORTED / 900 * np.exp(0.8 * x))))]


class Referral:
    """A lab is measured every 60 days on average. A high value raises the hazard, and gets people taken off the study
    on the day that it is seen.
    """

    _GAP, _NOISE = 60, 0.5

    def _next_lab(self, lab: np.ndarray) -> np.ndarray:
        return 0.85 * lab + 0.2

    def _daily_hazard(self, lab: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.minimum(0.0007 * np.exp(0.7 * lab + 0.3 * x), 1)

    def draw(self, generator: np.random.Generator, ids: np.ndarray) -> Tables:
        count, visits = len(ids), []
        (x, lab), day, status = generator.standard_normal((2, count)), np.zeros(count), np.zeros(count, int)
        present = np.ones(count, bool)
        while present.any():
            lab = generator.normal(self._next_lab(lab), self._NOISE).round(2)
            visits.append(_visits(ids, present, day=day, lab=lab))
            present = present & ~((day > 0) & (generator.random(count) < expit(1.3 * lab - 4)))
            gap = np.minimum(generator.geometric(1 / self._GAP, count), _END - day)
            to_event = generator.geometric(self._daily_hazard(lab, x))
            status[present & (to_event <= gap)] = 1
            day = day + present * np.minimum(gap, to_event)
            present = present & (status == 0) & (day < _END)
        return _tables({"id": ids, "time": day, "status": status, "x": x.round(2)}, visits)

    def truth(self) -> list[TrueValue]:
        """Day by day, on a grid of x and the lab."""
        (x, weights), lab = np.polynomial.hermite_e.hermegauss(20), np.arange(-7, 9, 0.05)
        measuring = normal_on_grid(lab - self._next_lab(lab)[:, None], self._NOISE)
        alive = np.outer(weights / weights.sum(), normal_on_grid(lab, 1) @ measuring)
        for _ in range(_REPORTED):
            alive *= 1 - self._daily_hazard(lab, x[:, None])
            alive += (alive @ measuring - alive) / self._GAP
        return [("risk", "", "", _REPORTED, float(1 - alive.sum()))]


class Inert:
    """A drug is started at a visit because of a high lab, and has lowered it by the recheck a few weeks later. It does
    nothing else: the hazard follows the person's own level, which the lab measures.
    """

    _END, _MEAN = 1440, 7500

    def draw(self, generator: np.random.Generator, ids: np.ndarray) -> Tables:
        count, visits = len(ids), []
        level, day, drug = generator.standard_normal(count), np.zeros(count), np.zeros(count, bool)
        event = _days(generator, self._MEAN * np.exp(-0.6 * level), count)
        time = np.minimum(event, self._END)
        while (day < time).any():
            lab = generator.normal(level - 1.5 * drug, 0.2).round(2)
            starting = (day > 0) & ~drug & (generator.random(count) < expit(lab - 2))
            drug = drug | starting
            visits.append(_visits(ids, day < time, day=day, lab=lab, drug=1 * drug))
            day = day + np.where(starting, generator.integers(28, 57, count), _days(generator, 180, count))
        return _tables({"id": ids, "time": time, "status": 1 * (time == event)}, visits)

    def truth(self) -> list[TrueValue]:
        """The same under every strategy."""
        (level, _, weights), times = normal_quadrature(), (720, self._END)
        risks = -np.expm1(-np.outer(times, np.exp(0.6 * level)) / self._MEAN) @ weights
        return with_contrasts(np.array([risks, risks]), times)
