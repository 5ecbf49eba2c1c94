"""Options as the caller spells them: `--truncate-weights 20`, `truncate_weights=20`, or `truncate_weights = 20`.

Messages are written with flags. They arise everywhere, and reach the log at once, so the caller's spelling is ambient:
within `speaking`, every error and every message of the journal is put into it.
"""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, fields
from typing import Any, Literal, Self, get_args, get_origin

from dr_engine.conventions import shell
from dr_engine.conventions.errors import DrEngineError
from dr_engine.conventions.option_fields import Options, accepted_by, flag_name

_QUOTED = r"'(?:\\.|[^'\\])*'" + r'|"(?:\\.|[^"\\])*"'  # as `repr` writes it
_NUMBER = r"-?[0-9]+(?:\.[0-9]+)?(?:e[+-]?[0-9]+)?"
# A flag; or text in quotes, which is the user's own and stays as it is. An apostrophe opens no quotation.
_FLAG_OR_QUOTATION = re.compile(rf"(?<![\w`'\"-])(?:--(?P<flag>[a-z][a-z0-9]*(?:-[a-z]+)*)(?![\w-])|{_QUOTED})")


@dataclass(frozen=True)
class Values:
    """What can follow a flag in a message, besides text in quotes."""

    is_switch: bool = False
    takes_numbers: bool = False
    choices: frozenset[str] = frozenset()

    def including(self, annotation: Any) -> "Values":
        if get_origin(annotation) is Literal:
            return Values(self.is_switch, self.takes_numbers, self.choices | set(get_args(annotation)))
        values = Values(
            self.is_switch or annotation is bool, self.takes_numbers or annotation in (int, float), self.choices
        )
        for part in get_args(annotation):
            values = values.including(part)
        return values

    @property
    def pattern(self) -> str:
        one = "|".join([*map(re.escape, sorted(self.choices, reverse=True)), *[_NUMBER] * self.takes_numbers])
        bare = rf"|(?:{one})(?:,(?:{one}))*(?![\w-])" if one else ""
        return rf" ({_QUOTED}{bare})"


@dataclass(frozen=True)
class Spelling:
    """`options` are those that it respells, by name."""

    caller: Literal["command", "python", "toml"] = "command"
    options: Mapping[str, Values] = field(default_factory=dict)

    @classmethod
    def of(cls, caller: Literal["python", "toml"], kinds: Iterable[type[Options]]) -> Self:
        options: dict[str, Values] = {}
        for each in (each for kind in kinds for each in fields(kind)):
            options[each.name] = options.get(each.name, Values()).including(accepted_by(each.metadata["read"]))
        return cls(caller, options)

    def setting(self, given: Iterable[tuple[str, str]]) -> str:
        """Options with values that are text, as they would be typed."""
        if self.caller == "command":
            return " ".join(f"{flag_name(name)} {shell.quoted(value)}" for name, value in given)
        return self._written([(name, [self._as_given(name, value)]) for name, value in given])

    def _as_given(self, name: str, value: str) -> str:
        """A code such as 007 must stay text."""
        is_number = self.options.get(name, Values()).takes_numbers and re.fullmatch("0|[1-9][0-9]*", value)
        return value if is_number else _literal(value)

    def respelled(self, message: str) -> str:
        parts, done, position = [], 0, 0
        while self.options and (match := _FLAG_OR_QUOTATION.search(message, position)):
            given, end = self._flags_at(message, match.start())
            if given:
                parts += [message[done : match.start()], self._written(given)]
                done = end
            position = max(end, match.end())
        return "".join(parts) + message[done:]

    def _flags_at(self, message: str, start: int) -> tuple[list[tuple[str, list[str]]], int]:
        """The flags that stand side by side from `start`, with their values as literals; and where they end."""
        given, end = [], start
        while match := _FLAG_OR_QUOTATION.match(message, start):
            if (name := (match["flag"] or "").replace("-", "_")) not in self.options:
                break
            values, end = self.options[name], match.end()
            if values.is_switch:
                given.append((name, ["True" if self.caller == "python" else "true"]))
            elif value := re.compile(values.pattern).match(message, end):
                given.append((name, _literals(value[1])))
                end = value.end()
            else:
                given.append((name, []))
            if not message.startswith(" --", end):
                break
            start = end + 1
        return given, end

    def _written(self, given: list[tuple[str, list[str]]]) -> str:
        """In backticks, since a name such as `at` or `by` would pass for a word of the sentence."""
        merged: dict[str, list[str]] = {}
        for name, values in given:
            merged.setdefault(name, []).extend(values)
        texts = {
            name: f"[{', '.join(literals)}]" if len(literals) > 1 else "".join(literals)
            for name, literals in merged.items()
        }
        if self.caller == "python":
            return "`" + ", ".join(f"{name}={text}" for name, text in texts.items()) + "`"
        return " and ".join(f"`{name} = {text}`" if text else f"`{name}`" for name, text in texts.items())


def _literal(text: str) -> str:
    """One that both Python and TOML read."""
    return json.dumps(text, ensure_ascii=False)


def _literals(typed: str) -> list[str]:
    if typed[0] in "'\"":
        return [_literal(re.sub(r"""\\(['"\\])""", r"\1", typed[1:-1])) if "\\" in typed else typed]
    items = [typed] if typed == "," else typed.split(",")
    return [item if re.fullmatch(_NUMBER, item) else _literal(item) for item in items]


FLAGS = Spelling()
_SPELLING: ContextVar[Spelling] = ContextVar("spelling", default=FLAGS)


def spelling() -> Spelling:
    return _SPELLING.get()


def setting(**given: str) -> str:
    """For a message whose advice has a value that may be any word, which could not be told from the sentence."""
    return spelling().setting(given.items())


@contextmanager
def speaking(callers: Spelling) -> Iterator[None]:
    token = _SPELLING.set(callers)
    try:
        yield
    except DrEngineError as fault:
        fault.args = (callers.respelled(str(fault)),)
        raise
    finally:
        _SPELLING.reset(token)
