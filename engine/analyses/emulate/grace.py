"""--grace-start observed: starting treatment with the timing of those who start it within the grace period.

Let F be the product-limit share who have started by each period, among the units at risk. Someone who is still
untreated in period k <= N is started with the chance

    s(k) = (F(k) - F(k-1)) / (F(N) - F(k-1))

That is 1 in the last period in which anyone starts, so the strategy ends its grace there. s is held fixed.
"""

import numpy as np
import pandas as pd

from dr_engine.inference.product_limit import survival_of
from dr_engine.sql.formulas.strategies import Strategy, Treatment, starting_at_random


def waiting_and_starting(waits: pd.DataFrame, level: int, column: str, periods: int) -> tuple[np.ndarray, np.ndarray]:
    """By period, a `column` of `waits_for_treatment` summed over those who arrive untreated, and those who start."""
    exit_type = np.bincount(waits.period - 1, waits[column], periods)
    starting = np.bincount(waits.period - 1, waits[column] * (waits.level == level), periods)
    return np.cumsum(exit_type[::-1])[::-1], starting


def with_observed_timing(strategy: Strategy, waits: pd.DataFrame, treatment: Treatment) -> Strategy:
    if strategy.starts is None:
        return strategy
    last = int(waits.period[waits.level == strategy.starts].max()) if (waits.level == strategy.starts).any() else 1
    waiting, starting = waiting_and_starting(waits, strategy.starts, "weight", last)
    started = np.append(0, 1 - survival_of(starting[:last] / waiting[:last]))
    chances = np.diff(started) / (started[-1] - started[:-1])
    return starting_at_random(strategy.name, strategy.words, strategy.starts, chances[:-1].tolist(), treatment)
