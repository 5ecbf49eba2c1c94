"""The error hierarchy. Every message names a cause and a remedy."""

import re
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from types import MappingProxyType
from typing import Any

from dr_engine.conventions.disclosure import count_text, min_cell


class DrEngineError(Exception):
    """Root of every error that dr-engine raises on purpose. If part of a study failed, `results` has the rest."""

    exit_status = 2
    results: Mapping[str, Any] = MappingProxyType({})


class OptionError(DrEngineError):
    """An option is unknown, malformed or in conflict with another."""


class FormulaError(OptionError):
    """A model formula or a --where expression is outside the formula language."""


class DataError(DrEngineError):
    """The data cannot be read, or breaks a rule of the analysis."""


class ResourceError(DrEngineError):
    """Memory, disk, a lock or a connection failed."""


class EstimationError(DrEngineError):
    """Valid data cannot support the estimate."""

    exit_status = 3


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the nearest known name, or nothing."""
    folded = {candidate.casefold(): candidate for candidate in known}
    nearest = get_close_matches(name.casefold(), folded, n=3, cutoff=0.6)
    nearest.sort(key=lambda candidate: not candidate.startswith(name.casefold()))  # tie is ties, and not time
    return f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""


def level_suggestion(name: str, levels: Iterable[str]) -> str:
    """The same among the data's own values, which --min-cell withholds."""
    return "" if min_cell() else suggestion(name, levels)


def listing(items: Iterable[object], most: int = 12) -> str:
    """Join items with commas, cut short past `most`."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def shortened(text: str, longest: int = 120) -> str:
    return text if len(text) <= longest else f"{text[: longest - 3]}..."


def plural(number: float, noun: str) -> str:
    """Return "1 period" or "1,204 periods"."""
    return f"{number:,.0f} {noun}{'' if number == 1 else 's'}"


def counted(count: float, noun: str) -> str:
    """The same for what is counted in the data, which --min-cell rounds."""
    return f"{count_text(count)} {noun}s" if min_cell() else plural(count, noun)


def printable(text: object) -> str:
    """Text without the control characters that a terminal would obey."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def for_example(subject: object) -> str:
    """Name an example subject, in a form that `without_subjects` can take out again."""
    return "" if min_cell() else f" (for example subject {subject!r})"


def without_subjects(message: str) -> str:
    return re.sub(r""" \(for example subject ('(\\.|[^'\\])*'|"(\\.|[^"\\])*"|[^)]*)\)""", "", message)
