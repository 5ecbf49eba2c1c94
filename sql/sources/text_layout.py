"""Finding a text file's encoding, delimiter and header."""

import codecs
import csv
import gzip
import re
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from io import TextIOWrapper
from itertools import islice
from pathlib import Path
from typing import IO, cast

from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.errors import DataError
from dr_engine.conventions.journal import Journal
from dr_engine.sql.sources.source import folded

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_HEAD_LINES = 200
_LONGEST_LINE = 2**22


@dataclass(frozen=True)
class Layout:
    file: Path
    encoding: str
    delimiter: str
    header_line: int
    columns: tuple[str, ...]
    sample: list[list[str]]

    def records(self) -> Iterator[list[str]]:
        """The rows below the header, trimmed. A row of the wrong width is refused by its line."""
        with _lines(self.file, self.encoding) as lines:
            reader = _reader(lines, self.delimiter, strict=True)
            try:
                for row in reader:
                    cells, width = [cell.strip() for cell in row], len(self.columns)
                    if reader.line_num <= self.header_line or not any(cells) or cells == ["\x1a"]:
                        continue
                    if len(cells) < width or any(cells[width:]):
                        raise csv.Error(f"it has {len(cells)} fields, but the header has {width}")
                    yield cells[:width]
            except csv.Error as fault:
                raise DataError(
                    f"Cannot read line {reader.line_num:,} of {self.file.name}: {fault}. The file may be "
                    "truncated, have a footer or a stray quote, or need --delimiter or --header-row."
                ) from None


def is_gzip(file: Path) -> bool:
    with file.open("rb") as stream:
        return stream.read(2) == b"\x1f\x8b"


@contextmanager
def open_bytes(file: Path) -> Iterator[IO[bytes]]:
    try:
        with gzip.open(file) if is_gzip(file) else file.open("rb") as stream:
            yield cast(IO[bytes], stream)
    except (EOFError, zlib.error, gzip.BadGzipFile) as fault:
        raise DataError(f"{file.name} is truncated or damaged ({fault}). Copy it again.") from None


def find_layout(file: Path, options: DataOptions, known_column: str, journal: Journal) -> Layout:
    encoding = _encoding(file, options.encoding, journal)
    with _lines(file, encoding) as lines:
        head = list(islice(lines, _HEAD_LINES + (options.header_row or 0)))
    candidates = []
    for delimiter in options.delimiter or ",;\t|":
        reader = _reader(iter(head), delimiter, strict=False)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error:
            continue
        rows = [(line, row) for line, row in rows if any(row) and line >= (options.header_row or 0)]
        if rows:
            candidates.append((*_header(rows, known_column, bool(options.header_row)), delimiter, rows))
    if not candidates:
        raise DataError(f"{file.name} is empty, or is not delimited text. Check the file.")
    _, index, delimiter, rows = max(candidates, key=lambda candidate: candidate[0])
    (line, columns), body = rows[index], [row for _, row in rows[index + 1 :]]
    if index:
        journal.note(f"{file.name}: the header is on line {line}; the text above it is not data.")
    # R's write.table gives its row names no header. They are distinct, which a stray field is not.
    one_short = all(len(row) == len(columns) + 1 for row in body) and any(row[-1] for row in body)
    if one_short and len({row[0] for row in body}) == len(body):
        journal.note(f"{file.name}: the header is one field short, so the first column is read as row names.")
        columns = ["", *columns]
    return Layout(file, encoding, delimiter, line, tuple(columns), [row for row in body if len(row) >= len(columns)])


def _header(rows: list[tuple[int, list[str]]], known: str, fixed: bool) -> tuple[tuple[bool, bool, int], int]:
    """How convincing this delimiter is, and which of the rows is the header."""
    width = Counter(len(row) for _, row in rows).most_common(1)[0][0]
    filled = [sum(map(bool, row)) for _, row in rows]
    plausible = [0] if fixed else [i for i, count in enumerate(filled) if 2 * count > max(filled)]
    named = [i for i in plausible if folded(known) in map(folded, rows[i][1])]
    index = (named or plausible)[0]
    names = len(rows[index][1])
    return (bool(named) and names > 1, names > 1 and width - names in (0, 1), -index * 1000 + names), index


def _reader(lines: Iterator[str], delimiter: str, *, strict: bool) -> "csv.Reader":  # type: ignore[name-defined]
    after_quote = re.compile(rf'" +(?={re.escape(delimiter)}|[\r\n]|$)')
    tidy = (after_quote.sub('"', line) if '" ' in line and delimiter != " " else line for line in lines)
    return csv.reader(tidy, delimiter=delimiter, skipinitialspace=True, strict=strict)


@contextmanager
def _lines(file: Path, encoding: str) -> Iterator[Iterator[str]]:
    def checked(text: TextIOWrapper) -> Iterator[str]:
        while line := text.readline(_LONGEST_LINE):
            if "\0" in line or len(line) == _LONGEST_LINE:
                raise DataError(
                    f"{file.name} is not delimited text. Give it the extension of its format (.parquet, "
                    ".xlsx, .sas7bdat, .xpt, .dta, .sav), unpack it, or name its --encoding."
                )
            yield line.removeprefix("\ufeff")

    try:
        with open_bytes(file) as stream, TextIOWrapper(stream, encoding, newline="") as text:
            yield checked(text)
    except UnicodeError:
        raise DataError(
            f"{file.name} is not valid {encoding}. Name its --encoding, or copy it again if it is truncated."
        ) from None


def _encoding(file: Path, given: str | None, journal: Journal) -> str:
    with open_bytes(file) as stream:
        chunk = stream.read(2**20)
        marked = [encoding for mark, encoding in _MARKS.items() if chunk.startswith(mark)]
        if marked or given:
            return marked[0] if marked else str(given)
        for encoding, high_bytes in (("utf-16-le", chunk[1:200:2]), ("utf-16-be", chunk[0:200:2])):
            if 2 * high_bytes.count(0) > len(high_bytes):
                return encoding
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while chunk:
                decoder.decode(chunk)
                chunk = stream.read(2**20)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            journal.warn(
                f"{file.name} is not UTF-8, and is read as Windows-1252. If accented letters look wrong, "
                "name its code page with --encoding."
            )
            return "cp1252"
    return "utf-8"
