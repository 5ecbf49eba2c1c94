"""The rule that times equal up to rounding error are one time."""

from typing import Any

import numpy as np

TOLERANCE = 1.5e-8


def later(time: Any, than: Any) -> Any:
    """Whether `time` is after `than` by more than rounding error, in SQL or NumPy."""
    return time - than > TOLERANCE * (than.abs() if hasattr(than, "abs") else abs(than))


def merge_ties(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct times in order, each the first of its ties, and every input's position among them."""
    distinct, position = np.unique(times, return_inverse=True)
    is_new = np.append(True, later(distinct[1:], distinct[:-1]))[: len(distinct)]
    return distinct[is_new], (np.cumsum(is_new) - 1)[position]


def reached(times: np.ndarray, at: Any) -> Any:
    """How many of the sorted `times` are at or before `at`."""
    return np.searchsorted(times, np.asarray(at) * (1 + TOLERANCE), side="right")


def passed(times: np.ndarray, at: Any) -> Any:
    """How many of the sorted `times` are before `at`."""
    return np.searchsorted(times, np.asarray(at) * (1 - TOLERANCE), side="left")
