"""`--na-values`: which codes belong to which column, and the cells that they match."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace

import ibis
from ibis import Value

from dr_engine.conventions.errors import OptionError, suggestion
from dr_engine.conventions.option_fields import unquoted
from dr_engine.sql.formulas.dialects import SQL
from dr_engine.sql.sources.date_spellings import iso_date
from dr_engine.sql.sources.numbers import PLAIN
from dr_engine.sql.sources.source import DAY, Declared, Source, Wanted

DEFAULT_MARKS = ("NA", "N/A", "#N/A", "NULL", "null", "NaN", "nan", "<NA>", ".")  # in text files


def with_missing_codes(sources: Sequence[Source], entries: Sequence[str] | None) -> list[Source]:
    """An entry is a code for every column, or column=code."""
    codes: list[dict[int | None, list[str]]] = [{None: []} if entries == () else {} for _ in sources]
    for entry in entries or ():
        name, code = _column_and_code(entry, sources)
        for source, source_codes in zip(sources, codes, strict=True):
            for position in [None] if name is None else source.matches(name):
                source_codes.setdefault(position, []).append(unquoted(code))
    return [replace(source, na_values=source_codes) for source, source_codes in zip(sources, codes, strict=True)]


def _column_and_code(entry: str, sources: Sequence[Source]) -> tuple[str | None, str]:
    for sign in re.finditer("=", entry):
        name = unquoted(entry[: sign.start()])
        if name and any(source.matches(name) for source in sources):
            return name, entry[sign.end() :]
    name = entry.partition("=")[0]
    is_a_cell = any(entry in row for source in sources for row in source.sample)
    if re.fullmatch(r"[^\W\d][\w. ]*=[-+]?[0-9.][-0-9.]*", entry) and not is_a_cell:
        columns = [column for source in sources for column in source.columns]
        raise OptionError(
            f"--na-values has {entry!r}, but there is no column {name!r}.{suggestion(name, columns)} If that is a "
            "cell's whole text, put it in backticks."
        )
    return None, entry


@dataclass(frozen=True)
class MissingCodes:
    """One column's codes, as they would stand in text, in numbers and in dates (days since 1970)."""

    texts: list[str]
    numbers: list[float]
    days: list[float]
    replace_defaults: bool

    @classmethod
    def of(cls, source: Source, position: int, wanted: Wanted, declared: Declared) -> "MissingCodes":
        shared = list(source.na_values.get(None, ()))
        if wanted.purpose == "--id":  # subject 999 is somebody
            shared = [code for code in shared if not re.fullmatch("[1-9][0-9]*", code)]
        applying = [
            code
            for each in {position, source.pivoted.get(position, position)}
            for code in source.na_values.get(each, ())
        ]
        given = [*shared, *applying]
        # A code that is a number means that number, never a value label that looks like it.
        words = [unicodedata.normalize("NFC", code) for code in given if not re.match(PLAIN, code)]
        labelled = [code for code, name in declared.labels.items() if name in words]
        texts = [*given, *(code for code in labelled if isinstance(code, str))]
        numbers = [float(code.replace("−", "-")) for code in given if re.match(PLAIN, code)]
        return cls(
            sorted({unicodedata.normalize(form, text) for text in texts for form in ("NFC", "NFD")}),
            sorted({*numbers, *(code for code in labelled if not isinstance(code, str))}),
            sorted({seconds / DAY for seconds in map(iso_date, given) if seconds is not None}),
            None in source.na_values,
        )

    def without_numbers(self, column: Value, number: Value | None = None) -> Value:
        """NULL where `number`, by default the column itself, is a code."""
        if not self.numbers:
            return column
        number = (column if number is None else number).cast("float64")
        return ibis.ifelse(number.isin([SQL.constant(code) for code in self.numbers]), None, column)

    def without_texts(self, column: Value) -> Value:
        return ibis.ifelse(column.isin(self.texts), None, column) if self.texts else column

    def without_days(self, seconds: Value) -> Value:
        return ibis.ifelse((seconds / DAY).floor().isin(self.days), None, seconds) if self.days else seconds
