"""Whether weighting lets those who follow a strategy stand for all who arrive: overlap and balance.

The clones that arrive at period k's decision, late leavers aside, have some weight. For those who follow it is divided
by g(k), so a right treatment model keeps the total weight, and the weighted mean of every term, as they were.
In another population, those who follow in period 1 are compared with its members.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dr_engine.discrete_time.fitted_panel import FittedRows
from dr_engine.discrete_time.trial import Trial
from dr_engine.inference.product_limit import ratio
from dr_engine.models.pooled.fit import expit
from dr_engine.models.pooled.panel import Panel
from dr_engine.sql.execution.blocks import Least
from dr_engine.sql.formulas.design import DesignColumn
from dr_engine.sql.formulas.dialects import LARGEST, NUMPY
from dr_engine.sql.formulas.strategies import BOUND, FREE

BINS = 20
UNLIKELY, _NO_CHANCE = 0.01, 1e-6
_FLOOR = 1 / LARGEST  # of a chance in the weights, and so of a tilt
_LARGEST_STRANDED = 0.02  # a share of the cohort
# The first axis of the moments: all who arrive and those who follow, plain and weighted; the weights' squared change.
_ARRIVED, _FOLLOWED, _ARRIVED_WEIGHTED, _FOLLOWED_WEIGHTED, _CHANGE = range(5)


@dataclass(frozen=True)
class FollowingSums:
    """One strategy's. The last axis is the period."""

    totals: np.ndarray  # (5, periods)
    moments: np.ndarray  # (columns, 2, 5, periods): the same sums of each column, and of its square
    histogram: np.ndarray  # (2, BINS, periods): of g in the bound rows that follow, and that deviate
    least_chance: Least
    unlikely: np.ndarray  # the number with a g below 0.01
    impossible: np.ndarray  # the number with no chance
    stranded: np.ndarray  # their weight

    @property
    def size(self) -> float:
        return self.totals[_ARRIVED, 0]

    def periods_followed(self, last: int) -> int:
        """How many of the periods up to `last` to check. One that nobody follows has a warning of its own."""
        return int(np.count_nonzero(self.totals[_FOLLOWED, :last]))


def following_sums(
    panel: Panel, columns: Sequence[DesignColumn], rows: FittedRows, deviating: np.ndarray
) -> FollowingSums:
    """`deviating` is the log-odds of that, as (1, subjects, periods)."""
    arrived, deviated, periods = rows.outcomes.arrived & ~rows.outcomes.late, rows.outcomes.deviated, len(panel.period)
    before, after = rows.weights.deciding[0] * arrived, rows.weights.before[0] * (arrived & ~deviated)
    # One decision counts in each of a subject's trials, so their changes may all go the same way.
    trials = np.bincount(panel.subject - panel.subject[0])[panel.subject - panel.subject[0], None]
    by = np.array([arrived, arrived & ~deviated, before, after, trials * (after - before) ** 2])
    by[_ARRIVED, :, 0] = rows.weights.members[0]
    by *= np.array([*[panel.case_weight] * _CHANGE, panel.variance_weight])[:, :, None]
    moments = np.empty((len(columns), 2, len(by), periods))
    for moment, column in zip(moments, columns, strict=True):
        values = np.where(arrived, NUMPY.evaluate(column.expression, panel.leaf), 0.0)
        moment[:] = [np.einsum("wik,ik->wk", by, each) for each in (values, values * values)]

    chance, bound = expit(-deviating[0]), arrived & (panel.leaf(BOUND) != FREE)
    at_stake = before
    if panel.chance is not None:
        chance, at_stake = _beside_the_strategys(chance, panel.chance, before)
    cell = (deviated * BINS + np.minimum((chance * BINS).astype(int), BINS - 1)) * periods + panel.period - 1
    people = np.broadcast_to(panel.frequency[:, None], cell.shape)
    histogram = np.bincount(cell[bound], people[bound], 2 * BINS * periods).reshape(2, BINS, periods).astype(int)
    if tilt := rows.weights.tilt:  # a small g matters only in those who resemble the population
        chance[:, :1] = np.minimum(np.maximum(chance[:, :1], _FLOOR) / tilt.factor[0], 1)
    unlikely, impossible = chance < UNLIKELY, chance < _NO_CHANCE
    return FollowingSums(
        by.sum(1),
        moments,
        histogram,
        Least(chance.min(0)),
        (panel.frequency @ unlikely).astype(int),
        (panel.frequency @ impossible).astype(int),
        panel.case_weight @ (at_stake * impossible),
    )


def _beside_the_strategys(
    fitted: np.ndarray, under_strategy: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where a strategy gives treatment at random, a small g matters only as far as the strategy needs that level.

    So g is taken over the chance `under_strategy`, and over an arriving `weight` below 1, at the level for which that
    is least. Also returns the weight that the strategy sends there.
    """
    had, other = (
        np.where(p > 0, g / p, np.inf) for g, p in ((fitted, under_strategy), (1 - fitted, 1 - under_strategy))
    )
    chance = np.fmin(np.minimum(had, other) / np.minimum(weight, 1), 1.0)
    return chance, weight * np.where(had <= other, under_strategy, 1 - under_strategy)


def overlap(trial: Trial, sums: Sequence[FollowingSums]) -> pd.DataFrame:
    """By strategy and bound period."""
    units, tables = trial.units, []
    for g, following in enumerate(sums):
        bound = following.histogram.sum((0, 1))
        columns = {"bound": bound, "least_chance": following.least_chance.value, "below_1_percent": following.unlikely}
        tables.append(
            pd.DataFrame({"group": units.groups[g], "period": np.arange(len(bound)) + 1, **columns})[bound > 0]
        )
    return pd.concat(tables, ignore_index=True)


def doubt_about_the_stranded(trial: Trial, risks: np.ndarray) -> np.ndarray:
    """By how much the event model may miss the risk of those who have no chance of following a strategy.

    Those who are barred from a treatment may be unlike anyone else, so that is a half. Where current users are admitted
    by design, and merely never stop, it is the size of the risk itself. Both are like `risks`.
    """
    return np.fmin(np.abs(risks), 0.5) if trial.admits_users else np.full(risks.shape, 0.5)


def stranded_periods(sums: Sequence[FollowingSums], errors: np.ndarray, doubt: np.ndarray) -> np.ndarray:
    """Whether, by each period, a material share had no chance of following. All are (strategies, periods).

    In a small cohort a few such people come of chance separation. They are material if the `doubt` about their risk
    could bias the estimate by one of the standard `errors`.
    """
    shares = np.array([np.cumsum(following.stranded) / following.size for following in sums])
    return (shares > _LARGEST_STRANDED) & ~(shares * doubt <= errors)


def weight_gained(sums: FollowingSums, last: int) -> tuple[np.ndarray, np.ndarray]:
    """By period, what the decisions so far have added to the weight, and its standard error: shares of the cohort."""
    totals = sums.totals[:, : sums.periods_followed(last)]
    gap = np.cumsum(totals[_FOLLOWED_WEIGHTED] - totals[_ARRIVED_WEIGHTED])
    return gap / sums.size, np.sqrt(np.cumsum(totals[_CHANGE])) / sums.size


def balance(trial: Trial, columns: Sequence[DesignColumn], sums: Sequence[FollowingSums]) -> pd.DataFrame:
    """How far deviations move each term's mean, in SDs: in the first period, and added up to the last reported.

    `error` is the standard error of the shift `after` weighting.
    """
    rows = []
    for group, following in zip(trial.units.groups, sums, strict=True):
        followed = following.periods_followed(trial.last)
        for end in sorted({1, followed} if followed else set()):
            if not following.histogram[..., :end].any():  # all free
                continue
            for column, moments in zip(columns, following.moments, strict=True):
                shift = _shift(following.totals[:, :end], *moments[..., :end])
                rows.append((group, "1" if end == 1 else f"1 to {end}", column.name, *shift))
    return pd.DataFrame(rows, columns=["group", "periods", "term", "before", "after", "error"])


def _shift(totals: np.ndarray, sums: np.ndarray, squares: np.ndarray) -> tuple[float, float, float]:
    """The shift before and after weighting, and the latter's standard error. Each argument is (5, periods)."""
    means, rows = ratio(sums, totals), totals[_ARRIVED].sum()
    mean_square = squares[_ARRIVED].sum() / rows
    variance = mean_square - (sums[_ARRIVED].sum() / rows) ** 2
    deviation = np.sqrt(variance) if variance > 1e-12 * mean_square else np.nan
    centre = means[_ARRIVED_WEIGHTED]
    noise = (squares[_CHANGE] - 2 * centre * sums[_CHANGE] + centre**2 * totals[_CHANGE]) / totals[
        _ARRIVED_WEIGHTED
    ] ** 2
    return (
        (means[_FOLLOWED] - means[_ARRIVED]).sum() / deviation,
        (means[_FOLLOWED_WEIGHTED] - centre).sum() / deviation,
        np.sqrt(max(noise.sum(), 0)) / deviation,
    )
