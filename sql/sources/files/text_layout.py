"""Finding a text file's encoding, delimiter and header."""

import codecs
import csv
import gzip
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from io import TextIOWrapper
from itertools import islice
from pathlib import Path
from typing import IO, cast

from dr_engine.conventions import limits
from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.errors import DataError
from dr_engine.conventions.journal import Journal
from dr_engine.sql.sources.files.archives import intact
from dr_engine.sql.sources.files.formats import evident_encoding
from dr_engine.sql.sources.source import folded

_HEAD_LINES = 200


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
                spaces = " Between spaces, a missing value needs a mark such as NA, and text with spaces needs quotes."
                raise DataError(
                    f"Cannot read line {reader.line_num:,} of {self.file.name}: {fault}. The file may be "
                    "truncated, have a footer or a stray quote, or need --delimiter or --header-row."
                    + (spaces if self.delimiter == " " else "")
                ) from None


def is_gzip(file: Path) -> bool:
    with file.open("rb") as stream:
        return stream.read(2) == b"\x1f\x8b"


@contextmanager
def open_bytes(file: Path) -> Iterator[IO[bytes]]:
    with intact(file), gzip.open(file) if is_gzip(file) else file.open("rb") as stream:
        yield cast(IO[bytes], stream)


@dataclass(frozen=True)
class _Reading:
    """The first lines under one delimiter. `rows` have their line numbers, and `header` is a position among them."""

    delimiter: str
    rows: list[tuple[int, list[str]]]
    header: int
    has_known_column: bool

    @property
    def width(self) -> int:
        return len(self.rows[self.header][1])

    @property
    def is_even(self) -> bool:
        usual = Counter(len(row) for _, row in self.rows).most_common(1)[0][0]
        return self.width > 1 and usual - self.width in (0, 1)

    @property
    def merit(self) -> tuple[bool, bool, int, int]:
        return self.has_known_column and self.width > 1, self.is_even, -self.header, self.width


def find_layout(file: Path, options: DataOptions, known_column: str, journal: Journal) -> Layout:
    encoding = _encoding(file, options.encoding, journal)
    with _lines(file, encoding) as lines:
        head = list(islice(lines, _HEAD_LINES + (options.header_row or 0)))
        readings = [_read_with(each, head, known_column, options.header_row) for each in options.delimiter or ",;\t|"]
        best = max(filter(None, readings), key=lambda reading: reading.merit, default=None)
        # Spaces also occur inside names and values, so they separate only where nothing else does.
        if best and not options.delimiter and not best.merit[0]:
            spaced = _read_with(" ", head, known_column, options.header_row)
            if spaced and spaced.is_even and (spaced.has_known_column or best.width == 1) and not best.has_known_column:
                best = spaced
    if best is None:
        raise DataError(f"{file.name} is empty, or is not delimited text. Check the file.")
    (line, columns), body = best.rows[best.header], [row for _, row in best.rows[best.header + 1 :]]
    if best.header:
        journal.note(f"{file.name}: the header is on line {line}; the text above it is not data.")
    # R's write.table gives its row names no header. They are distinct, which a stray field is not.
    one_short = all(len(row) == len(columns) + 1 for row in body) and any(row[-1] for row in body)
    if one_short and len({row[0] for row in body}) == len(body):
        journal.note(f"{file.name}: the header is one field short, so the first column is read as row names.")
        columns = ["", *columns]
    sample = [row for row in body if len(row) >= len(columns)]
    return Layout(file, encoding, best.delimiter, line, tuple(columns), sample)


def _read_with(delimiter: str, head: list[str], known: str, header_row: int | None) -> _Reading | None:
    reader = _reader(iter(head), delimiter, strict=False)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error:
        return None
    rows = [(line, row) for line, row in rows if any(row) and line >= (header_row or 0)]
    if not rows:
        return None
    filled = [sum(map(bool, row)) for _, row in rows]
    if header_row:
        plausible = [0]
    elif delimiter == " ":  # a title has words too, but seldom as many as a row has fields
        plausible = [i for i, count in enumerate(filled) if Counter(filled).most_common(1)[0][0] - count in (0, 1)]
    else:
        plausible = [i for i, count in enumerate(filled) if 2 * count > max(filled)]
    named = [i for i in plausible if folded(known) in map(folded, rows[i][1])]
    return _Reading(delimiter, rows, (named or plausible)[0], bool(named))


def _reader(lines: Iterator[str], delimiter: str, *, strict: bool) -> "csv.Reader":  # type: ignore[name-defined]
    after_quote = re.compile(rf'" +(?={re.escape(delimiter)}|[\r\n]|$)')
    if delimiter == " ":
        tidy = (line.replace("\t", " ").strip() + "\n" for line in lines)
    else:
        tidy = (after_quote.sub('"', line) if '" ' in line else line for line in lines)
    return csv.reader(tidy, delimiter=delimiter, skipinitialspace=True, strict=strict)


@contextmanager
def _lines(file: Path, encoding: str) -> Iterator[Iterator[str]]:
    def checked(text: TextIOWrapper) -> Iterator[str]:
        for number, line in enumerate(iter(lambda: text.readline(limits.LINE_LENGTH), ""), 1):
            if "\0" in line:
                raise DataError(f"{file.name} is not delimited text: line {number:,} has a zero byte. Export it again.")
            if len(line) == limits.LINE_LENGTH:
                raise DataError(
                    f"Line {number:,} of {file.name} is past the limit of {limits.LINE_LENGTH:,} characters. Export "
                    "the table without its longest column."
                )
            yield line.removeprefix("\ufeff")

    # The csv module has one limit for the whole process, and a low one. Another thread may be relying on ours.
    csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_LENGTH))
    with open_bytes(file) as stream, TextIOWrapper(stream, encoding, newline="") as text:
        try:
            yield checked(text)
        except UnicodeError:
            raise DataError(
                f"{file.name} is not valid {encoding}. Name its --encoding, or copy it again if it is truncated."
            ) from None


def _encoding(file: Path, given: str | None, journal: Journal) -> str:
    with open_bytes(file) as stream:
        chunk = stream.read(2**20)
        evident, marked = evident_encoding(chunk)
        if chosen := evident if marked else given or evident:
            return chosen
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
