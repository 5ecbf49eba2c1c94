"""Which codes a list matches. The data's distinct codes are few, so that is worked out here and joined back."""

import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from dr_engine.conventions import limits
from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.errors import DataError, listing
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.option_fields import label
from dr_engine.sql.execution.connect import connect
from dr_engine.sql.registry.definition import RecordDefinition
from dr_engine.sql.sources.opening import open_source

_LONGEST_LISTING = 500


def tidied(code: str) -> str:
    return "".join(unicodedata.normalize("NFC", code).upper().replace(".", "").split())


def spellings(value: Any, labels: Mapping[Any, str]) -> list[str]:
    """Of a stored code. Stata's `encode` leaves the code itself as the value's label."""
    return [code for code in map(tidied, [label(value), *([labels[value]] if value in labels else [])]) if code]


class _Codes:
    """Remembers which of its entries have matched."""

    def __init__(self, entries: Iterable[str]) -> None:
        self._entries = {tidied(entry): entry for entry in entries}
        self._lengths = sorted({len(code) - 1 for code in self._entries if code.endswith("*")})
        self._matched: set[str] = set()

    def matches(self, code: str) -> bool:
        matching = {
            code,
            *(code[:length] + "*" for length in self._lengths if length <= len(code)),
        } & self._entries.keys()
        self._matched |= matching
        return bool(matching)

    def unmatched(self) -> Iterator[str]:
        return (entry for code, entry in self._entries.items() if code not in self._matched)


class CodeList:
    def __init__(self, record: RecordDefinition, journal: Journal, settings: DataOptions) -> None:
        published = _from_file(record, journal, settings) if record.codes_file else []
        self._typed = set(record.codes)
        self._codes, self._excepted = _Codes([*published, *record.codes] or ["*"]), _Codes(record.excepted)

    def matches(self, codes: Sequence[str]) -> bool:
        """Whether a value with these `spellings` does."""
        is_listed, is_excepted = (any([*map(each.matches, codes)]) for each in (self._codes, self._excepted))
        return is_listed and not is_excepted

    def report(self, journal: Journal) -> None:
        """A published list has many codes that a registry never uses, so those get only a note."""
        unmatched = list(self._codes.unmatched())
        if typed := [code for code in unmatched if code in self._typed]:
            journal.warn(
                f"No row has the code {listing(typed, _LONGEST_LISTING)}. Check it; for all codes that begin so, add a "
                "final *."
            )
        if published := [code for code in unmatched if code not in self._typed and code != "*"]:
            journal.note(
                f"No row has {len(published):,} of the codes in codes_file: {listing(published, _LONGEST_LISTING)}."
            )
        if excepted := list(self._excepted.unmatched()):
            journal.warn(f"No row has the code {listing(excepted, _LONGEST_LISTING)}, which is in except. Check it.")


def _from_file(record: RecordDefinition, journal: Journal, settings: DataOptions) -> list[str]:
    """A DuckDB of its own reads the list, whatever holds the registry. Its cells are never typed, so 042 stays 042."""
    options = DataOptions(temp_dir=settings.temp_dir)
    with connect(record.codes_file, options, journal) as executor:
        source = open_source(executor, record.codes_file, options, record.codes_column or "code", writable=False)
        is_alone = len(source.columns) == 1 and not record.codes_column
        position = 0 if is_alone else source.position(record.codes_column or "code", "codes_column")
        if is_alone and any(character.isdigit() for character in source.columns[0]):
            journal.warn(
                f"The first line of codes_file, {source.columns[0]!r}, is read as its header, but looks like a code. "
                "Put a header above it or, if it is one, name it in codes_column."
            )
        query = source.load([position]).drop_null().distinct().limit(limits.STUDY_CODES + 1)
        values, labels = (
            executor.fetch("Read a list of codes", query).iloc[:, 0].tolist(),
            source.declared(position).labels,
        )
    codes = sorted(code for value in values if tidied(code := labels.get(value, label(value))))
    if not 0 < len(codes) <= limits.STUDY_CODES:
        raise DataError(
            f"codes_file needs from 1 to the limit of {limits.STUDY_CODES:,} codes. Check its codes_column."
        )
    return codes
