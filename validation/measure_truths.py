"""The true values of the further measures, by quadrature, in everyone and in other populations."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from dr_engine.studies.study import Tables, TrueValue, expit, with_contrasts
from dr_engine.studies.therapy import Shares, Therapy, flag_chance

Tilt = Callable[[np.ndarray], np.ndarray]  # of the propensity
TRIM, FACTOR, MONTHS, YEARS = 0.2, 3, 12, 5
TILTS: dict[str, Tilt] = {
    "everyone": np.ones_like,
    "treated": lambda e: e,
    "overlap": lambda e: e * (1 - e),
    "trimmed": lambda e: 1.0 * (np.minimum(e, 1 - e) >= TRIM),
}


def _of_curves(events: np.ndarray, competing: np.ndarray, time: float) -> list[TrueValue]:
    """From what each step of time adds to the two risks, as (arms, steps)."""
    free = 1 - np.cumsum(events + competing, 1) + events + competing

    def score(ratio: float) -> float:
        return float((events[1] - events.sum(0) * free[1] * ratio / (free[0] + free[1] * ratio)).sum())

    return [
        *with_contrasts(events.sum(1, keepdims=True), (time,)),
        ("competing_risk_difference", "1 vs 0", "", time, float(competing[1].sum() - competing[0].sum())),
        ("hazard_ratio", "1 vs 0", "", time, brentq(score, 0.01, 100)),
    ]


@dataclass(frozen=True)
class TherapyAmong(Therapy):
    """Never and always treated. Once lost, the treated have `FACTOR` times the hazard of those like them who stay."""

    tilt: Tilt

    def truth(self) -> list[TrueValue]:
        grid, arms = Shares(), []
        first = grid.at_baseline() * self.tilt(grid.drug_chance(1))
        for level in (0, 1):
            shares = unlost = first.sum(4, keepdims=True) * (grid.drug == level) / first.sum()
            months = []
            for risk in self._later_risks(grid):
                lost = grid.surviving(unlost) * grid.hazards[0]
                ends = shares * grid.hazards[1], shares * (1 - grid.hazards[1]) * grid.hazards[2]
                months.append([*map(np.sum, ends), (lost * (1 - (1 - risk) ** FACTOR - risk)).sum()])
                shares, unlost = grid.next_month(grid.surviving(shares)), grid.next_month(grid.surviving(unlost) - lost)
            arms.append(np.array(months).T)
        events, competing, added = np.array(arms).swapaxes(0, 1)
        supposed = float(events[1].sum() + added[1].sum() - events[0].sum())
        return [
            *_of_curves(events, competing, MONTHS),
            ("sensitivity_difference", "1 vs 0", f"{FACTOR} vs 1", MONTHS, supposed),
        ]

    def _later_risks(self, grid: Shares) -> list[np.ndarray]:
        """From each month's end to the horizon, for someone who stays on the same drug."""
        risks = [np.zeros(grid.at_baseline().shape)]
        for _ in range(MONTHS - 1):
            from_the_start = grid.hazards[1] + grid.surviving(risks[0])
            moved = (grid.moves @ from_the_start[..., None])[..., 0]
            risks.insert(0, moved + flag_chance(grid.marker, grid.drug) * (moved[:, :, :, 1:] - moved))
        return risks


@dataclass(frozen=True)
class OneTreatment:
    """A treatment that is given once, with a rising hazard, a competing event and informative censoring, in years."""

    tilt: Tilt

    def _propensity(self, x1: np.ndarray, x2: np.ndarray) -> np.ndarray:
        return expit(x1 + 0.5 * x2 - 0.7)

    def _rates(self, x1: np.ndarray, x2: np.ndarray, a: np.ndarray) -> list[np.ndarray]:
        """Of the event, whose cumulative hazard goes as t^1.3; the competing event; and censoring."""
        return [
            np.exp(0.6 * x1 + 0.4 * x2 - 0.4 * a - 3.5),
            np.exp(0.4 * x1 + 0.2 * a - 4),
            np.exp(0.5 * x1 - 0.3 * a - 2.8),
        ]

    def draw(self, generator: np.random.Generator, ids: np.ndarray) -> Tables:
        x1, x2 = generator.standard_normal(len(ids)), generator.integers(0, 2, len(ids))
        a = 1 * (generator.random(len(ids)) < self._propensity(x1, x2))
        event, competing, lost = generator.exponential(1 / np.array(self._rates(x1, x2, a)))
        times = np.array([lost.clip(max=YEARS + 1), event ** (1 / 1.3), competing])
        columns = {"time": np.ceil(365 * times.min(0)) / 365, "status": times.argmin(0), "a": a, "x1": x1, "x2": x2}
        return {"subjects": pd.DataFrame({"id": ids, **columns})}

    def truth(self) -> list[TrueValue]:
        a, x2, x1, t = np.ix_([0, 1], [0, 1], np.linspace(-6, 6, 1_201), np.linspace(0, YEARS, 501))
        e, (event, competing, lost), step = self._propensity(x1, x2), self._rates(x1, x2, a), YEARS / 500
        shares, middle = np.exp(-(x1**2) / 2) * self.tilt(e), (t[..., 1:] + t[..., :-1]) / 2
        free = shares / shares.sum() * np.exp(-event * middle**1.3 - competing * middle)
        jumps = event * np.diff(t**1.3)
        followed = free * np.where(a, e, 1 - e) * np.exp(-lost * middle)
        rates = (followed * jumps).sum((1, 2, 3)) / (followed * step).sum((1, 2, 3))
        curves = _of_curves((free * jumps).sum((1, 2)), (free * competing * step).sum((1, 2)), YEARS)
        return [*curves, ("rate_ratio", "1 vs 0", "", YEARS, float(rates[1] / rates[0]))]


MEASURED = {
    f"{analysis}, {population}": kind(tilt)
    for analysis, kind in (("emulate", TherapyAmong), ("ate", OneTreatment))
    for population, tilt in TILTS.items()
}
