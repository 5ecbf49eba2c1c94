"""The weights by period, and whether everyone had a chance of remaining uncensored."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dr_engine.discrete_time.fitted_panel import FittedRows
from dr_engine.inference.influence import summed_by
from dr_engine.inference.product_limit import ratio
from dr_engine.models.pooled.panel import Panel
from dr_engine.models.pooled.risk_sets import RiskSets, Weights
from dr_engine.sql.units import Roles, Units

_NO_CHANCE, _LARGEST_SHORTFALL = 1e-6, 0.02


@dataclass(frozen=True)
class Shortfall:
    """By how much the uncapped weights of those who stay fall short of the group. Arrays are (periods,)."""

    size: float  # of the group
    total: np.ndarray  # the sum of m(j) over the periods so far
    squares: np.ndarray  # of each subject's share in that
    residual: np.ndarray  # the period's sum of C - lam, which is 0 if the time effect fits
    staying: np.ndarray  # the number who stay
    staying_weight: np.ndarray  # their sum of 1/pi(k)

    @property
    def from_time_effect(self) -> np.ndarray:
        """The part of `total` that comes of censoring more, or less, in a period than the model expects."""
        return np.cumsum(self.residual * ratio(self.staying_weight, self.staying))

    @property
    def notable(self) -> np.ndarray:
        return np.maximum(_LARGEST_SHORTFALL * self.size, 3 * np.sqrt(self.squares))


def shortfall_of(panel: Panel, uncapped: FittedRows, roles: Roles) -> Shortfall:
    m, after = uncapped.martingales.censoring[0], uncapped.weights.after[0]
    stays, case = uncapped.outcomes.stays, panel.case_weight
    residual = case @ (m / after)
    if (late := uncapped.martingales.late) is not None:  # as the censoring of the period before
        m = m + np.roll(late[0], -_delay(roles), 1)
    cumulative = np.cumsum(summed_by(panel.subject, m * np.sqrt(panel.variance_weight)[:, None])[1], 1)
    squares = np.einsum("ik,ik->k", cumulative, cumulative)
    size = case @ uncapped.weights.members[0]
    return Shortfall(size, np.cumsum(case @ m), squares, residual, case @ stays, case @ (after * stays))


def _delay(roles: Roles) -> int:
    """Censoring in period k first bears on the risk in period k + this."""
    return 0 if roles.censoring_first else 1


def by_period(units: Units, weights: Weights, truncating: bool) -> pd.DataFrame:
    tables = []
    for group, counts in zip(units.groups, weights.risk_sets, strict=True):
        at_risk = counts.people.at_risk[0]
        columns = {
            "group": group,
            "period": np.arange(len(at_risk)) + 1,
            "at_risk": at_risk.astype(int),
            "mean": counts.mean,
            "maximum": counts.largest,
            "effective_size": counts.effective_size,
            "truncated": counts.truncated.astype(int),
        }
        tables.append(pd.DataFrame(columns)[at_risk > 0])
    table = pd.concat(tables, ignore_index=True)
    return table if truncating else table.drop(columns="truncated")


def unweightable_periods(
    roles: Roles, weights: Weights, shortfalls: Sequence[Shortfall | None], excused: np.ndarray | bool
) -> np.ndarray:
    """Whether, by each period's end, some subjects could not have remained uncensored, as (groups, periods).

    Either the censoring model says so outright, or the weights of those who stay fall clearly short of the group,
    by more than a poor time effect explains. In the `excused` periods only the first counts.
    """
    by_group = []

    def from_then_on(broken: np.ndarray) -> np.ndarray:
        return np.append([False] * _delay(roles), np.logical_or.accumulate(broken))[: len(broken)].astype(bool)

    for g, (counts, shortfall) in enumerate(zip(weights.risk_sets, shortfalls, strict=True)):
        broken = from_then_on(counts.rarest > 1 / _NO_CHANCE)
        if shortfall:
            falls_short = from_then_on(shortfall.total - shortfall.from_time_effect > shortfall.notable)
            broken |= falls_short & ~np.broadcast_to(excused, (len(shortfalls), len(broken)))[g]
        by_group.append(broken & (counts.plain.at_risk[0] > 0))
    return np.array(by_group)


def dominated_periods(counts: RiskSets) -> np.ndarray:
    """Whether, by each period, one row has held over half of a period's weight."""
    return np.logical_or.accumulate(counts.heaviest > counts.weighted.at_risk[0] * (0.5 + 1e-9))
