"""Who is at risk, and how follow-up ends, at each of a run of times."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dr_engine.conventions.times import reached, same_time
from dr_engine.inference.product_limit import ratio
from dr_engine.sql.risk_sets.event_counts import ENTRY


@dataclass(frozen=True)
class RiskTable:
    """`ended` and `squares` are (exit types + 1, times); the last row, which ENTRY indexes, counts entries.

    Everything is floating point, so that no product of counts can overflow.
    """

    times: np.ndarray
    at_risk: np.ndarray
    ended: np.ndarray
    squares: np.ndarray
    rows_at_risk: np.ndarray
    rows_ended: np.ndarray

    def events(self, exit_types: list[int]) -> np.ndarray:
        return self.ended[exit_types].sum(0)

    def number_at_risk(self) -> np.ndarray:
        """As reported: where the curve starts, those who enter then are counted, as readers expect."""
        entered = self.ended[ENTRY]
        return self.at_risk + np.where(np.arange(len(entered)) == (entered > 0).argmax(), entered, 0)

    def hazard(self, exit_types: list[int]) -> np.ndarray:
        """Exactly 1 when all at risk have such an event, whatever the rounding in their weights."""
        everyone = (self.rows_at_risk > 0) & (self.rows_ended[exit_types].sum(0) == self.rows_at_risk)
        return np.where(everyone, 1.0, ratio(self.events(exit_types), self.at_risk))

    def followed(self, events: list[int]) -> np.ndarray:
        """Whether each time is within follow-up, or survival had reached zero."""
        someone_later = np.logical_or.accumulate(self.rows_at_risk[::-1] > 0)[::-1]
        return someone_later | np.logical_or.accumulate(self.hazard(events) == 1)

    def position(self, at: np.ndarray) -> np.ndarray:
        return reached(self.times, at) - 1


def with_times(times: np.ndarray, extra: np.ndarray) -> np.ndarray:
    """Sorted `times`, joined by those of `extra` that are not the same as one of them."""
    earlier = reached(times, extra)
    is_known = (earlier > 0) & same_time(np.append(0.0, times)[earlier], extra)
    return np.union1d(times, extra[~is_known])


def risk_table(counts: pd.DataFrame, times: np.ndarray, exit_types: int) -> RiskTable:
    """`counts` has the column `tied`, each row's time once ties are merged; `times` includes them all."""
    cell = (counts.exit_type.to_numpy(np.int64) % (exit_types + 1)) * len(times) + np.searchsorted(times, counts.tied)
    rows, weight, square = (
        np.bincount(cell, counts[name], (exit_types + 1) * len(times)).reshape(exit_types + 1, -1).astype(float)
        for name in ("rows", "weight", "square")
    )

    def at_risk(ended: np.ndarray) -> np.ndarray:
        # At risk at t: exits at or after t, less those who enter at or after t.
        return np.cumsum((ended[:ENTRY].sum(0) - ended[ENTRY])[::-1])[::-1]

    present = at_risk(rows)
    return RiskTable(times, np.where(present > 0, at_risk(weight), 0.0), weight, square, present, rows)
