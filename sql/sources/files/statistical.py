"""Reading SAS, Stata and SPSS files."""

import mmap
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from ibis import Table

from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.disclosure import count_text
from dr_engine.conventions.errors import DataError
from dr_engine.sql.execution.duckdb import DuckDBExecutor
from dr_engine.sql.sources.files.scratch import view_of_chunks
from dr_engine.sql.sources.source import DAY, Calendar, Declared, Source

# Stata, SAS and SPSS keep dates and durations as numbers. Only a column's display format says what they count.

_1960 = datetime(1960, 1, 1, tzinfo=UTC).timestamp()
_1582 = datetime(1582, 10, 14, tzinfo=UTC).timestamp()


def _months(length: int, mark: str, count: int) -> tuple[str, float]:
    year, part = divmod(count, 12 // length)
    return f"{1960 + year}{mark.format(part + 1)}", datetime(1960 + year, part * length + 1, 1, tzinfo=UTC).timestamp()


def _week(count: int) -> tuple[str, float]:
    """Stata's year has 52 weeks, of which the first starts on 1 January."""
    year, week = divmod(count, 52)
    return f"{1960 + year}W{week + 1:02}", (datetime(1960 + year, 1, 1, tzinfo=UTC) + timedelta(7 * week)).timestamp()


def _year(year: int) -> tuple[str, float]:
    return _months(12, "", year - 1960)


_DAYS = Declared(calendar=Calendar("days since 1960", DAY, _1960))
_SECONDS = Declared(tick=1.0)
_SAS = {
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(E|B|IS)8601(D[NTXZ]|LX)|NLDATM.*"
    r"|[A-Z]{3}DFDT": Declared(calendar=Calendar("seconds since 1960", 1.0, _1960)),
    r"DATE|DAY|DOWNAME|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|JUL(DAY|IAN)|PDJUL[GI]|MON(NAME|TH|YY)|QTRR?|YEAR"
    r"|YYMON|(WEEK|WORD)DAT[EX]|WEEKDAY|(YY)?WEEK[UVW]|(E|B|IS)8601DA|NLDATE.*|NENGO|MINGUO|H(EB)?DATE"
    r"|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)": _DAYS,
    r"TIME|HHMM|TOD|TIMEAMPM|(E|B|IS)8601TM": _SECONDS,
}
_FORMATS = {
    "SAS": _SAS,
    "SAS transport": _SAS,
    "SPSS": {
        r"[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR": Declared(calendar=Calendar("seconds since 1582", 1.0, _1582)),
        r"[DM]?TIME": _SECONDS,
    },
    "Stata": {
        r"%-?T?D.*": _DAYS,
        r"%-?TC.*": Declared(calendar=Calendar("milliseconds since 1960", 1e-3, _1960)),
        r"%-?TW.*": Declared(calendar=Calendar("weeks since 1960", period=_week)),
        r"%-?TM.*": Declared(calendar=Calendar("months since 1960", period=partial(_months, 1, "-{:02}"))),
        r"%-?TQ.*": Declared(calendar=Calendar("quarters since 1960", period=partial(_months, 3, "Q{}"))),
        r"%-?TH.*": Declared(calendar=Calendar("half-years since 1960", period=partial(_months, 6, "H{}"))),
        r"%-?TY.*": Declared(calendar=Calendar("years", period=_year, otherwise="number")),
    },
}


def declared_by_format(program: str, display_format: str | None) -> Declared:
    name = re.sub(r"[0-9]*[.]?[0-9]*$", "", (display_format or "").strip().upper())  # without its width
    return next((each for names, each in _FORMATS[program].items() if re.fullmatch(names, name)), Declared())


# Whether a SAS transport file is whole. Its reader stops at the last complete row without a word.

_RECORD = 80
_HEADER = b"HEADER RECORD*******"


def check_whole(file: Path, row_bytes: int) -> int | None:
    """Refuse a file that ends inside a row. Returns the number of rows, which only version 8 states."""
    with file.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as content:
        header = content.find(_HEADER + b"OBS")
        if header >= 0 and content.find(_HEADER + b"MEMB", header) >= 0:
            raise DataError(f"{file.name} holds several data sets. Export each to a file of its own.")
        left_over = (len(content) - header - _RECORD) % max(row_bytes, 1)
        padding = content[len(content) - left_over :]
        if header < 0 or len(content) % _RECORD or left_over >= _RECORD or padding.strip(b" "):
            raise DataError(f"{file.name} is truncated: it ends inside a row. Export or copy it again.")
        stated = re.match(rb"OBSV8 +HEADER RECORD!+ +([0-9]+) ", content[header + len(_HEADER) : header + _RECORD])
    return int(stated[1]) if stated else None


# SAS, Stata and SPSS files. The columns in use are copied to scratch Parquet, a chunk at a time.

_READERS = {"SAS": "read_sas7bdat", "SAS transport": "read_xport", "Stata": "read_dta", "SPSS": "read_sav"}
CHUNK_ROWS = 500_000


def open_statistical(executor: DuckDBExecutor, file: Path, program: str, options: DataOptions) -> Source:
    import pyreadstat

    read = getattr(pyreadstat, _READERS[program])
    with _reading(file, program):
        _, meta = read(str(file), metadataonly=True, encoding=options.encoding)
        label_sets = meta.value_labels | (_catalogues(file, options) if program == "SAS" else {})
    stated = meta.number_rows
    if program == "SAS transport":
        stated = check_whole(file, sum(meta.variable_storage_width.values()))

    def chunks(names: dict[str, str]) -> Iterator[pa.Table]:
        rows = 0
        while True:
            executor.journal.progress(f"Read {file.name}", rows, stated)
            with _reading(file, program):
                chunk, _ = read(
                    str(file),
                    usecols=list(names.values()),
                    row_offset=rows,
                    row_limit=CHUNK_ROWS,
                    encoding=options.encoding,
                    disable_datetime_conversion=True,
                )
            yield pa.table({key: _column(chunk[name], program, meta) for key, name in names.items()})
            rows += len(chunk)
            if len(chunk) < CHUNK_ROWS or rows == stated:
                break
        if (stated or 0) > rows:
            raise DataError(
                f"{file.name} is truncated: {count_text(rows)} of {count_text(stated)} rows. Copy it again."
            )

    def load(used: Sequence[int]) -> Table:
        names = {f"s{i}": meta.column_names[i] for i in used}
        return view_of_chunks(executor, file.name, list(names), chunks(names))

    def declared(position: int) -> Declared:
        name = meta.column_names[position]
        labels = label_sets.get(meta.variable_to_label.get(name), {})
        if meta.readstat_variable_types[name] == "string":
            return Declared(labels={code: text for code, text in labels.items() if isinstance(code, str)})
        # A letter among numeric codes is a special missing value.
        labels = {float(code): text for code, text in labels.items() if not isinstance(code, str) and code == code}
        return replace(declared_by_format(program, meta.original_variable_types[name]), labels=labels)

    return Source(file.name, meta.column_names, load, declared=declared)


def _column(values: pd.Series, program: str, meta: Any) -> pa.Array:
    column = pa.array(values, from_pandas=True)
    if not pa.types.is_floating(column.type):
        return column
    if meta.readstat_variable_types[values.name] == "float":
        return column.cast(pa.float32())
    if program.startswith("SAS") and (width := meta.variable_storage_width[values.name]) < 8:
        return pa.array(as_entered(values.to_numpy(float), width, ibm=program == "SAS transport"), from_pandas=True)
    return column


def as_entered(values: np.ndarray, width: int, *, ibm: bool) -> np.ndarray:
    """SAS cuts a number short to fit `width` bytes. This is the shortest decimal that is cut to each of `values`."""
    size = np.abs(values)
    exponent = np.frexp(size)[1]
    # The first digit of an IBM number is hexadecimal; that of an IEEE number is a 1 that is not stored.
    spacing = 2.0 ** (4 * np.ceil(exponent / 4) - 8 * (width - 1) if ibm else exponent - (8 * width - 11))
    shortest = size
    for decimals in range(12, -1, -1):
        nearest = np.round(size + spacing / 2, decimals)
        shortest = np.where((nearest >= size) & (nearest < size + spacing), nearest, shortest)
    return np.where(size == np.floor(size), values, np.copysign(shortest, values))


def _catalogues(file: Path, options: DataOptions) -> dict[str, Any]:
    """SAS keeps its labels in a catalogue beside the data."""
    import pyreadstat

    label_sets = {}
    for catalogue in (file.with_name("formats.sas7bcat"), file.with_suffix(".sas7bcat")):
        if catalogue.is_file():
            label_sets.update(pyreadstat.read_sas7bcat(str(catalogue), encoding=options.encoding)[1].value_labels)
    return label_sets


@contextmanager
def _reading(file: Path, program: str) -> Iterator[None]:
    import pyreadstat

    try:
        yield
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError, OverflowError) as fault:
        about_text = isinstance(fault, UnicodeError) or "encoding" in str(fault) or "character set" in str(fault)
        remedy = "Name its --encoding." if about_text else "It may be truncated, or of another format. Copy it again."
        raise DataError(f"Cannot read {file.name} as a {program} file: {fault}. {remedy}") from None
