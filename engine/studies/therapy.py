"""A registry for `emulate`: a drug that people start and stop as a marker moves, with death and informative loss."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dr_engine.studies.study import FollowUp, Tables, TrueValue, expit, normal_on_grid, with_contrasts

# From the month, the marker, last month's drug and its natural chance, to the chance of the drug under a strategy.
Rule = Callable[[int, np.ndarray, np.ndarray, np.ndarray], Any]
_MONTHS, _FIRST_FLAG, _X3, _NOISE = 36, 0.15, 0.4, 0.5
_STEP = 0.05  # of the grid of markers, on which round thresholds fall between points


def flag_chance(marker: np.ndarray, drug: np.ndarray) -> np.ndarray:
    return expit(-4.5 + 0.5 * marker - 0.4 * drug)


def _next_marker(x: list[np.ndarray], marker: np.ndarray, drug: np.ndarray) -> np.ndarray:
    return 0.85 * marker + 0.1 * x[0] - 0.15 * drug


def _drug_chance(month: int, x: list[np.ndarray], marker: np.ndarray, flag: np.ndarray, had: np.ndarray) -> np.ndarray:
    need = 0.5 * marker + 0.6 * flag + 0.3 * x[1]
    if month == 1:
        return expit(need - 0.6 + 0.3 * x[0])
    return expit(np.where(had, 3.6 + 0.3 * marker - 0.4 * x[2], need - 3.6))


def _hazards(x: list[np.ndarray], marker: np.ndarray, flag: np.ndarray, drug: np.ndarray) -> dict[int, np.ndarray]:
    """By status, in the order in which they act: the event, death, and loss."""
    return {
        1: expit(-4.6 + 0.45 * marker + 0.8 * flag + 0.3 * x[0] + 0.2 * x[1] + 0.3 * x[2] - 0.3 * drug),
        2: expit(-5.6 + 0.6 * x[0] + 0.5 * flag),
        0: expit(-4.4 + 0.4 * marker + 0.3 * x[2] - 0.3 * drug),
    }


class Therapy:
    """The drug lowers the marker and the hazard, and is given to those with a high marker or a lasting flag."""

    def draw(self, generator: np.random.Generator, ids: np.ndarray) -> Tables:
        count, follow = len(ids), FollowUp(generator, ids, _MONTHS)
        x = [*generator.standard_normal((2, count)), 1 * (generator.random(count) < _X3)]
        marker, flag = generator.normal(0.3 * x[0]), generator.random(count) < _FIRST_FLAG
        drug = np.zeros(count, bool)
        for month in range(1, _MONTHS + 1):
            if month > 1:
                flag = flag | (generator.random(count) < flag_chance(marker, drug))
                marker = generator.normal(_next_marker(x, marker, drug), _NOISE)
            drug = generator.random(count) < _drug_chance(month, x, marker, flag, drug)
            follow.measure(month - 1, marker=marker, flag=1 * flag, drug=1 * drug)
            for status, chance in _hazards(x, marker, flag, drug).items():
                follow.end(month, status, chance)
        return follow.tables(x1=x[0], x2=x[1], x3=x[2])

    def truth(self) -> list[TrueValue]:
        """Never treated, and always."""
        risks = np.array([true_risks(lambda *_: 0, 24), true_risks(lambda *_: 1, 24)])
        return with_contrasts(risks[:, [11, 23]], (12, 24))


def true_risks(rule: Rule, months: int, trials: int = 1) -> np.ndarray:
    """The risk by each month under a strategy, with nobody lost. Over several trials, it is the person-trials' mean."""
    grid = Shares()
    first = waiting = grid.at_baseline()
    later = np.zeros(first.shape)
    for month in range(1, trials):  # the next trial has those who are still at risk and untreated
        untreated = waiting * (1 - grid.drug_chance(month))
        waiting = grid.next_month(grid.surviving(untreated) * (1 - grid.hazards[0]))
        later += waiting
    events = grid.events(first, rule, months, from_baseline=True)
    if trials > 1:
        events += grid.events(later, rule, months, from_baseline=False)
    return np.cumsum(events) / (1 + later.sum())


class Shares:
    """The cohort as shares on a grid with the axes x1, x2, x3, flag, drug and marker."""

    def __init__(self) -> None:
        nodes, self.weights = np.polynomial.hermite_e.hermegauss(9)
        binary, markers = np.array([0.0, 1.0]), np.arange(-7 + _STEP / 2, 7, _STEP)
        *self.x, self.flag, self.drug, self.marker = np.ix_(nodes, nodes, binary, binary, binary, markers)
        self.hazards = _hazards(self.x, self.marker, self.flag, self.drug)
        means = _next_marker(self.x, self.marker, self.drug)
        self.moves = normal_on_grid(self.marker[..., None, :] - means[..., None], _NOISE)

    def at_baseline(self) -> np.ndarray:
        shares = np.multiply.outer(self.weights, self.weights)[..., None, None, None, None]
        shares = shares * np.where(self.x[2], _X3, 1 - _X3) * np.where(self.flag, _FIRST_FLAG, 1 - _FIRST_FLAG)
        shares = shares * (self.drug == 0) * normal_on_grid(self.marker - 0.3 * self.x[0], 1)
        return shares / shares.sum()

    def drug_chance(self, month: int) -> np.ndarray:
        return _drug_chance(month, self.x, self.marker, self.flag, self.drug)

    def surviving(self, shares: np.ndarray) -> np.ndarray:
        return shares * (1 - self.hazards[1]) * (1 - self.hazards[2])

    def next_month(self, shares: np.ndarray) -> np.ndarray:
        flagged = shares[:, :, :, :1] * flag_chance(self.marker, self.drug)
        shares = shares + flagged * (2 * self.flag - 1)
        return (shares.swapaxes(1, 4) @ self.moves.swapaxes(1, 4)[:, :, :, :, 0]).swapaxes(1, 4)  # by x1 and drug

    def events(self, shares: np.ndarray, rule: Rule, months: int, *, from_baseline: bool) -> np.ndarray:
        """The share with the event in each month of a trial."""
        events = []
        for month in range(1, months + 1):
            natural = self.drug_chance(month if from_baseline else month + 1)  # only a subject's first month differs
            treated = (shares * rule(month, self.marker, self.drug, natural)).sum(4, keepdims=True)
            shares = np.where(self.drug, treated, shares.sum(4, keepdims=True) - treated)
            events.append((shares * self.hazards[1]).sum())
            shares = self.next_month(self.surviving(shares))
        return np.array(events)
