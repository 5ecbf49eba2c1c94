"""Which codes a list matches. The data's distinct codes are few, so that is worked out here and joined back."""

import unicodedata
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from typing import Any

import ibis
import pyarrow as pa
from ibis import Table, Value

from dr_engine.conventions import limits
from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.errors import DataError, listing
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.option_fields import label
from dr_engine.conventions.remarks import SERIOUS
from dr_engine.sql.cohort.cohort import among
from dr_engine.sql.execution.connect import connect
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import any_of
from dr_engine.sql.registry.definition import RecordDefinition
from dr_engine.sql.sources.lookups import distinct_values, looked_up
from dr_engine.sql.sources.missing_codes import DEFAULT_MARKS
from dr_engine.sql.sources.opening import open_source
from dr_engine.sql.sources.source import Source, Wanted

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


# A table's rows with a class for each code, so that only the rows that matter are typed.

# From a column's position and a value's spellings to what it means to us, or to something false.
Classify = Callable[[int, Sequence[str]], Hashable]


class CodedRows:
    """`classes` are the meanings that occur. The column `class{position}` has each row's place among them.

    If the codes are `numbered`, `code{position}` has the number of any that means something, and `codes` has each
    position's as (number, code, meaning).
    """

    def __init__(
        self,
        executor: Executor,
        source: Source,
        wanted: Collection[Wanted],
        coded: Collection[int],
        classify: Classify,
        *,
        numbered: bool = False,
    ) -> None:
        self._source, self.keys = source, [f"class{position}" for position in coded]
        self.rows = source.load(sorted({*coded, *(source.position(each.name, each.purpose) for each in wanted)}))
        if source.delimiter and len(coded) > 1:  # or each column would parse the text again
            self.rows = executor.store(f"Cells of {source.name}", self.rows)
        raw, numbers, spelled = self.rows, dict[Any, int](), dict[str, tuple[int, str]]()
        self.codes: dict[int, list[tuple[int, str, Any]]] = {}
        for position in coded:
            name, labels = source.columns[position], source.declared(position).labels
            values = distinct_values(executor, raw, raw[f"s{position}"], name, "Is it a column of codes?")
            blanks = {
                *source.na_values.get(position, ()),
                *source.na_values.get(None, DEFAULT_MARKS if source.delimiter else ()),
            }
            values = [value for value in values if str(value).strip() not in blanks]
            if not labels and any(isinstance(value, float | Decimal) and value % 1 > 0 for value in values):
                executor.journal.warn(
                    f"Column {name!r} holds its codes as decimal numbers, which have lost their zeros: 250.00 is 250, "
                    "and 041.04 passes for 410.4. Export it again as text.",
                    SERIOUS,
                )
            meanings = {value: meaning for value in values if (meaning := classify(position, spellings(value, labels)))}
            classes = pa.array([numbers.setdefault(each, len(numbers)) for each in meanings.values()], pa.int32())
            columns = {f"class{position}": classes}
            if numbered:
                texts = [labels.get(value, label(value)).strip() for value in meanings]
                first_spellings = [
                    spelled.setdefault(tidied(text), (len(spelled), text)) for text in texts
                ]  # as it first comes
                self.codes[position] = [
                    (*code, meaning) for code, meaning in zip(first_spellings, meanings.values(), strict=True)
                ]
                columns[f"code{position}"] = pa.array([number for number, _ in first_spellings], pa.int32())
            self.rows = looked_up(executor, self.rows, f"s{position}", list(meanings), columns)
        self.code_keys = [f"code{position}" for position in self.codes]
        self.classes = list(numbers)

    def having(self, rows: Table, test: Callable[[Any], bool]) -> Value:
        """Whether any of a row's codes has a meaning that passes."""
        passing = [number for number, meaning in enumerate(self.classes) if test(meaning)]
        return any_of(among(rows[key], passing).fill_null(False) for key in self.keys)

    def narrowed(self, *, only_coded: bool, only_for: Mapping[int, Callable[[Any], bool]]) -> Source:
        """As a source. A column in `only_for` is blank in the other rows, where it may hold anything."""
        rows = self.rows.filter(any_of(self.rows[key].notnull() for key in self.keys)) if only_coded else self.rows
        blanked = {f"s{i}": ibis.ifelse(self.having(rows, test), rows[f"s{i}"], None) for i, test in only_for.items()}
        rows = rows.mutate(**blanked) if blanked else rows
        carried = [*self.keys, *self.code_keys]
        return replace(self._source, load=lambda used: rows.select(*carried, *(f"s{i}" for i in used)), carried=carried)
