"""--min-cell, for messages. They arise everywhere, and reach the log at once, so the run's setting is ambient.

A message passes a count of people through `count_text` or `counted`, and anything else that it quotes from the data
through `from_data`.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

WITHHELD = "[withheld"  # how every withheld value or name begins
BEHIND = "behind"  # a diagnostic's column, never shown, of the fewest events or subjects that each row rests on
_MIN_CELL: ContextVar[int] = ContextVar("min_cell", default=0)


@dataclass
class Quoted:
    """What messages have quoted, in case it has to be taken out again: `counts`, and other `values` from the data."""

    counts: set[str] = field(default_factory=set)
    values: set[str] = field(default_factory=set)


_QUOTED: ContextVar[Quoted | None] = ContextVar("quoted", default=None)


@contextmanager
def controlled(fewest: int | None) -> Iterator[None]:
    token = _MIN_CELL.set(fewest or 0)
    try:
        yield
    finally:
        _MIN_CELL.reset(token)


def min_cell() -> int:
    """0 without disclosure control."""
    return _MIN_CELL.get()


def released(count: float) -> float:
    """The nearest multiple of --min-cell, or NaN for a count between 0 and that."""
    if not (fewest := min_cell()):
        return count
    return math.nan if 0 < count < fewest or math.isnan(count) else float(math.floor(count / fewest + 0.5) * fewest)


def count_text(count: float) -> str:
    shown = released(count)
    text = f"<{min_cell()}" if math.isnan(shown) and min_cell() else f"{shown:,.0f}"
    if quoted := _QUOTED.get():
        quoted.counts.add(text)
    return text


def from_data(value: object, spec: str = "") -> str:
    """A cell, a level, an extreme, or an engine's message, which may quote any of those."""
    text = f"{WITHHELD}]" if min_cell() else format(value, spec)
    if quoted := _QUOTED.get():
        quoted.values.add(text)
    return text


@contextmanager
def noting(quoted: Quoted) -> Iterator[None]:
    token = _QUOTED.set(quoted)
    try:
        yield
    finally:
        _QUOTED.reset(token)


def hidden_name(number: int) -> str:
    """For a level that too few have. Rows and plots with such a name are left out."""
    return f"{WITHHELD} {number}]"
