"""[[variant]]: an analysis under other choices, as the sections and options that it would have if written out."""

from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

from dr_engine.conventions.errors import OptionError, listing, suggestion
from dr_engine.conventions.option_fields import flag, several, text
from dr_engine.sql.registry.section import Section
from dr_engine.sql.registry.study_sections import SECTIONS

Path = tuple[str, ...]
# Where a result goes, and what it is called, belong to one analysis.
NOT_INHERITED = ("output", "format", "plot", "report", "output_table", "weights_output", "weights_table", "title")
_OWN_KEYS = ("name", "analysis", "without", "negative_control")
_NAMES = several(text, split=False)


@dataclass(frozen=True)
class Change:
    """Of the key at `path`. None stands for a key that is not there."""

    path: Path
    before: Any
    after: Any


@dataclass(frozen=True)
class Variant:
    """`analyses` are those that it varies; if there are none, the main one. `without` are the keys that it removes."""

    name: str
    analyses: Sequence[str]
    sections: Mapping[str, Any]
    options: Mapping[str, Any]
    without: Sequence[str]
    negative_control: bool | None

    @classmethod
    def read(cls, given: Mapping[str, Any]) -> "Variant":
        """`treatment` is both a section and an option: keys of its own make it the section."""
        section = Section("[[variant]]", dict(given))
        others = {key: value for key, value in given.items() if key not in _OWN_KEYS}
        sections = {key: value for key, value in others.items() if key in SECTIONS and isinstance(value, dict)}
        return cls(
            section.required("name", text, "what to call it in the results"),
            section.optional("analysis", _NAMES, ()),
            sections,
            {key: value for key, value in others.items() if key not in sections},
            section.optional("without", _NAMES, ()),
            section.optional("negative_control", flag),
        )

    def applied(self, sections: Mapping[str, Any], options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """The file's sections and an analysis's options, first without what it removes, and then with what it gives."""
        sections, options = deepcopy(dict(sections)), deepcopy(dict(options))
        for dotted in self.without:
            if not (_removed(options, dotted) or _removed(sections, dotted)):
                known = [".".join(path) for table in (options, sections) for path in _paths(table)]
                raise OptionError(
                    f"without names {dotted!r}, which neither the analysis nor the cohort has."
                    f"{suggestion(dotted, known) or f' They have {listing(known, 20)}.'}"
                )
        return _merged(sections, self.sections), _merged(options, self.options)


def changes(before: Mapping[str, Any], after: Mapping[str, Any], path: Path = ()) -> Iterator[Change]:
    for key in dict.fromkeys([*before, *after]):
        old, new = before.get(key), after.get(key)
        if isinstance(old, dict) and isinstance(new, dict):
            yield from changes(old, new, (*path, key))
        elif old != new:
            yield Change((*path, key), old, new)


def _spelled_as_in(table: Mapping[str, Any], key: str) -> str:
    """A hyphen and an underscore are alike."""
    alike = (each for each in table if each.replace("-", "_") == key.replace("-", "_"))
    return key if key in table else next(alike, key)


def _merged(table: dict[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Tables are merged key by key. Anything else, a list too, is replaced whole."""
    for key, value in given.items():
        key = _spelled_as_in(table, key)
        both_tables = isinstance(value, dict) and isinstance(table.get(key), dict)
        table[key] = _merged(table[key], value) if both_tables else deepcopy(value)
    return table


def _paths(table: Mapping[str, Any], path: Path = ()) -> Iterator[Path]:
    for key, value in table.items():
        yield (*path, key)
        if isinstance(value, dict):
            yield from _paths(value, (*path, key))


def _removed(table: dict[str, Any], dotted: str) -> bool:
    """A key may itself have dots in it, and may be in quotes, so the file's own paths are compared with the text."""

    def plain(name: str) -> str:
        return name.replace("-", "_").replace('"', "").replace("'", "")

    for *outer, last in _paths(table):
        if plain(".".join([*outer, last])) == plain(dotted):
            for key in outer:
                table = table[key]
            del table[last]
            return True
    return False
