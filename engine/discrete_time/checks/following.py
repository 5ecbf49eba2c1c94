"""Whether weighting lets those who follow a strategy stand for all who arrive: overlap and balance.

The clones that arrive at period k's decision, late leavers aside, have some weight. For those who follow it is divided
by g(k), so a right treatment model keeps the total weight, and the weighted mean of every term, as they were.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import counted, listing
from dr_engine.conventions.journal import Journal
from dr_engine.discrete_time.fitted_panel import FittedRows
from dr_engine.discrete_time.methods import IPCW, TMLE
from dr_engine.discrete_time.trial import Trial
from dr_engine.inference.product_limit import ratio
from dr_engine.models.pooled.fit import expit
from dr_engine.models.pooled.panel import Panel
from dr_engine.sql.execution.blocks import Least
from dr_engine.sql.formulas.design import DesignColumn
from dr_engine.sql.formulas.dialects import NUMPY
from dr_engine.sql.formulas.strategies import BOUND, FREE
from dr_engine.sql.units import Units

BINS = 20
_UNLIKELY, _NO_CHANCE, _IMBALANCE = 0.01, 1e-6, 0.1
_FEWEST_EXPECTED = 100
_LARGEST_STRANDED, _LARGEST_GAP = 0.02, 0.05  # shares of the cohort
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
    by *= np.array([*[panel.case_weight] * _CHANGE, panel.variance_weight])[:, :, None]
    moments = np.empty((len(columns), 2, len(by), periods))
    for own, column in zip(moments, columns, strict=True):
        values = np.where(arrived, NUMPY.evaluate(column.expression, panel.leaf), 0.0)
        own[:] = [np.einsum("wik,ik->wk", by, each) for each in (values, values * values)]

    chance, bound = expit(-deviating[0]), arrived & (panel.leaf(BOUND) != FREE)
    cell = (deviated * BINS + np.minimum((chance * BINS).astype(int), BINS - 1)) * periods + panel.period - 1
    people = np.broadcast_to(panel.frequency[:, None], cell.shape)
    histogram = np.bincount(cell[bound], people[bound], 2 * BINS * periods).reshape(2, BINS, periods).astype(int)
    unlikely, impossible = chance < _UNLIKELY, chance < _NO_CHANCE
    return FollowingSums(
        by.sum(1),
        moments,
        histogram,
        Least(chance.min(0)),
        (panel.frequency @ unlikely).astype(int),
        (panel.frequency @ impossible).astype(int),
        panel.case_weight @ (before * impossible),
    )


def overlap(journal: Journal, trial: Trial, sums: Sequence[FollowingSums]) -> pd.DataFrame:
    """By strategy and bound period."""
    units, tables = trial.units, []
    for g, own in enumerate(sums):
        bound = own.histogram.sum((0, 1))
        columns = {"bound": bound, "least_chance": own.least_chance.value, "below_1_percent": own.unlikely}
        tables.append(
            pd.DataFrame({"group": units.groups[g], "period": np.arange(len(bound)) + 1, **columns})[bound > 0]
        )
        _warn_of_chances(journal, units.groups[g], units, own, own.periods_followed(trial.last))
    return pd.concat(tables, ignore_index=True)


def stranded_periods(sums: Sequence[FollowingSums]) -> np.ndarray:
    """Whether, by each period, a material share had no chance of following, as (strategies, periods)."""
    return np.array([np.cumsum(own.stranded) > _LARGEST_STRANDED * own.totals[_ARRIVED, 0] for own in sums])


def _warn_of_chances(journal: Journal, name: str, clones: Units, sums: FollowingSums, last: int) -> None:
    grid, fewer = clones.grid, " or fewer --trials" if clones.trials > 1 else ""
    remedy = f"Choose a strategy that more people follow, or narrow the trial with --eligible{fewer}."
    # In a large cohort, a small chance still leaves many who follow.
    doubtful = min(_UNLIKELY, _FEWEST_EXPECTED / sums.totals[_ARRIVED, 0])
    if len(periods := np.flatnonzero(sums.impossible[:last])):
        k, stranded = periods[0], np.flatnonzero(stranded_periods([sums])[0, :last])
        withheld = (
            f" From time {(stranded[0] + 1) * grid.length:g} on they have no analytic interval."
            if len(stranded)
            else ""
        )
        journal.warn(
            f"Strategy {name} is impossible after some histories, first in period {k + 1}: "
            f"{counted(sums.impossible[k], clones.noun)} had no chance of following it there, since nobody "
            f"like them did. {IPCW} leaves them out, and {TMLE} rests on the event model.{withheld} {remedy}"
        )
    elif len(periods := np.flatnonzero(sums.least_chance.value[:last] < doubtful)):
        journal.warn(
            f"Positivity is in doubt for strategy {name}, first in period {periods[0] + 1}: someone's chance of "
            f"following it falls to {from_data(sums.least_chance.value[:last].min(), '.2g')}. {remedy}"
        )


def warn_of_lost_weight(journal: Journal, trial: Trial, sums: Sequence[FollowingSums], *, stepped: bool) -> None:
    """The treatment models are `stepped` if they have an intercept for each period."""
    units, last = trial.units, trial.last
    remedy = "a --period as long as the time between them" if stepped or units.trials > 1 else "--time-effect step"
    for g, own in enumerate(sums):
        totals, size = own.totals[:, : own.periods_followed(last)], own.totals[_ARRIVED, 0]
        gap = np.cumsum(totals[_FOLLOWED_WEIGHTED] - totals[_ARRIVED_WEIGHTED])
        if (off := np.abs(gap) > np.maximum(_LARGEST_GAP * size, 3 * np.sqrt(np.cumsum(totals[_CHANGE])))).any():
            k = int(off.argmax())
            journal.warn(
                f"By period {k + 1}{units.in_group(g)}, the weights of those who follow have "
                f"{'gained' if gap[k] > 0 else 'lost'} {abs(gap[k]) / size:.0%} of the cohort. The treatment model is "
                "off, the weights are capped, or some could not follow. If treatment changes at scheduled visits, use "
                f"{remedy}."
            )


def balance(
    journal: Journal, trial: Trial, columns: Sequence[DesignColumn], sums: Sequence[FollowingSums]
) -> pd.DataFrame:
    """How far deviations move each term's mean, in SDs: in the first period, and added up to the last reported."""
    units, last, rows = trial.units, trial.last, []
    for g, own in enumerate(sums):
        followed, uneven = own.periods_followed(last), []
        for end in sorted({1, followed} if followed else set()):
            if not own.histogram[..., :end].any():  # all free
                continue
            for column, moments in zip(columns, own.moments, strict=True):
                before, after, error = _shift(own.totals[:, :end], *moments[..., :end])
                rows.append((units.groups[g], "1" if end == 1 else f"1 to {end}", column.name, before, after))
                if abs(after) > max(_IMBALANCE, 3 * error):
                    uneven.append(column.name)
        if uneven:
            journal.warn(
                f"After weighting{units.in_group(g)}, the standardised difference in {listing(dict.fromkeys(uneven))} "
                f"is still above {_IMBALANCE}, and beyond chance. Put such terms in --treatment-model, with rcs() or "
                "interactions if they are there already."
            )
    return pd.DataFrame(rows, columns=["group", "periods", "term", "before", "after"])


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
