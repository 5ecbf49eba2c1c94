"""One section of a study file. Its errors name the section and the key."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import date, datetime
from typing import Any

from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.errors import DrEngineError, OptionError, listing, suggestion
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.option_fields import Reader
from dr_engine.conventions.spelling import Spelling

READING_KEYS = (
    "table",
    "copy_locally",
    "sheet",
    "encoding",
    "delimiter",
    "decimal",
    "header_row",
    "na_values",
    "detection_limits",
    "categories",
    "label_clash",
    "date_order",
    "date_epoch",
    "time_zone",
)
_READING = Spelling.of("toml", [DataOptions])
_KEYS = replace(_READING, options={key: _READING.options[key] for key in (*READING_KEYS, "id", "where")})


class Section:
    def __init__(self, name: str, given: Any, known: Sequence[str] | None = None) -> None:
        """Without the `known` keys, the user names them."""
        if not isinstance(given, dict):
            raise OptionError(f"{name} needs keys and values, as in {{ key = value }}.")
        self.name = name
        self.given = given if known is None else {key.replace("-", "_"): value for key, value in given.items()}
        if len(self.given) < len(given):
            raise OptionError(f"{name} gives a key twice, with a hyphen and with an underscore. Keep one.")
        for key in (key for key in self.given if known is not None and key not in known):
            raise OptionError(
                f"{name} has the unknown key {key!r}.{suggestion(key, known or ())} It takes "
                f"{listing(known or (), 30)}."
            )

    def optional(self, key: str, read: Reader, default: Any = None) -> Any:
        try:
            return read(self.given[key]) if key in self.given else default
        except ValueError as fault:
            raise self.refusal(key, f"{fault}.") from None

    def required(self, key: str, read: Reader, meaning: str) -> Any:
        if key not in self.given:
            raise OptionError(f"{self.name} needs {key}: {meaning}.")
        return self.optional(key, read)

    def refusal(self, key: str, problem: str) -> OptionError:
        return OptionError(f"{self.name}{',' * (not self.name.endswith(']'))} {key} {problem}")


def day(value: Any) -> int:
    try:
        parsed = value if isinstance(value, date) else date.fromisoformat(value)
    except (ValueError, TypeError):
        parsed = None
    if parsed is None or isinstance(parsed, datetime) or parsed.year >= 2900:
        raise ValueError(f"needs a date such as 2015-01-31, not {value!r}")
    return (parsed - date(1970, 1, 1)).days


def one_of(known: Sequence[str], what: str) -> Reader:
    def read(value: Any) -> str:
        if value not in known:
            raise ValueError(
                f"names {value!r}, which is not {what}.{suggestion(str(value), known)} There is "
                f"{listing(known) or 'none'}"
            )
        return str(value)

    return read


@contextmanager
def within(section: str, journal: Journal | None = None) -> Iterator[None]:
    """Errors and messages inside say which part of the file they are about, and name its keys."""
    journal = journal or Journal()
    before, journal.reword = journal.reword, lambda message: f"{section}: {_KEYS.respelled(message)}"
    try:
        yield
    except DrEngineError as fault:
        raise type(fault)(str(fault) if str(fault).startswith("[") else journal.reword(str(fault))) from None
    finally:
        journal.reword = before
