"""The conditional Kendall's tau of event time X and window R, in O(n log n).

A pair is comparable if max(X) <= min(R). A pair that is not has both of one subject's times before both of
the other's, so it is concordant: the sum over comparable pairs is Kendall's own, less their number.
"""

import numpy as np
import pandas as pd

from dr_engine.inference.product_limit import just_before, ratio


def conditional_tau(pairs: pd.DataFrame, time_ranks: int) -> tuple[float, float]:
    """tau, and its standard error under independence (Tsai's, allowing for ties)."""
    order = np.argsort(pairs.exit_rank.to_numpy() * time_ranks + pairs.window_rank.to_numpy())
    event, window, count = (pairs[name].to_numpy()[order] for name in ("exit_rank", "window_rank", "subjects"))
    events, windows = np.bincount(event, count, time_ranks), np.bincount(window, count, time_ranks)

    def tied(counts: np.ndarray) -> float:
        return float(counts @ (counts - 1)) / 2

    every = tied(np.array([count.sum()]))
    apart = events @ just_before(np.cumsum(windows), 0.0)
    untied = every - tied(events) - tied(windows) + tied(count)
    excess = untied - 2 * _inversions(window, count) - apart

    # At each X, the windows of its subjects are a random draw from those of X <= x <= R: a rank-sum variance.
    size = np.cumsum(events) - just_before(np.cumsum(windows), 0.0)
    so_far = pd.Series(count).groupby(window).cumsum().to_numpy()
    cubes = np.cumsum(np.bincount(event, _cubed(so_far) - _cubed(so_far - count), time_ranks))
    cubes -= just_before(np.cumsum(_cubed(windows)), 0.0)
    variance = (events * (size - events) * (size + 1) / 3 * (1 - ratio(cubes, _cubed(size)))).sum()
    comparable = np.float64(every - apart)
    return float(excess / comparable), float(np.sqrt(max(variance, 0)) / comparable)


def _cubed(count: np.ndarray) -> np.ndarray:
    return count * (count * count - 1)


def _inversions(values: np.ndarray, count: np.ndarray) -> float:
    """The weighted number of pairs whose earlier value is the larger, by a radix sort from the highest bit."""
    rank = np.empty(len(values), np.int32)
    rank[np.argsort(values, kind="stable")] = np.arange(len(values))
    bits = max(len(values) - 1, 1).bit_length()
    # Padded to a power of two, ranks that share their higher bits form equal runs, which are rows of a matrix.
    rank = np.append(rank, np.arange(len(rank), 2**bits, dtype=np.int32))
    count, total = np.append(count, np.zeros(2**bits - len(count))), 0.0
    for bit in reversed(range(bits)):
        high = (rank & (1 << bit)).astype(bool)
        larger_before = np.cumsum((count * high).reshape(-1, 2 << bit), 1).ravel()
        total += float(larger_before @ (count * ~high))
        order = np.concatenate([np.flatnonzero(~high), np.flatnonzero(high)])
        rank, count = rank[order], count[order]
    return total
