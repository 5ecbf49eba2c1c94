"""The one rule for times: those equal up to rounding error are one time. Most of this runs in SQL and NumPy alike."""

from typing import Any

import numpy as np

_TOLERANCE = 1.5e-8
# A positive time multiplied by one of these lies just before, or just after, all that tie with it.
JUST_BEFORE, JUST_AFTER = 1 - _TOLERANCE, 1 + _TOLERANCE


def later(time: Any, than: Any) -> Any:
    """Whether `time` is after `than` by more than rounding error."""
    return time - than > _TOLERANCE * (than.abs() if hasattr(than, "abs") else abs(than))


def same_time(one: Any, other: Any) -> Any:
    return np.logical_not(later(one, other) | later(other, one))


def merge_ties(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct times in order, each the first of its ties, and every input's position among them."""
    distinct, position = np.unique(times, return_inverse=True)
    is_new = np.append(True, later(distinct[1:], distinct[:-1]))[: len(distinct)]
    return distinct[is_new], (np.cumsum(is_new) - 1)[position]


def reached(times: np.ndarray, at: Any) -> Any:
    """How many of the sorted `times` are at or before `at`."""
    return np.searchsorted(times, at * np.where(np.less(at, 0), JUST_BEFORE, JUST_AFTER), side="right")


def passed(times: np.ndarray, at: Any) -> Any:
    """How many of the sorted `times` are before `at`."""
    return np.searchsorted(times, at * np.where(np.less(at, 0), JUST_AFTER, JUST_BEFORE), side="left")
