"""Reading R's .rds and .RData files."""

import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from ibis import Table

from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.errors import DataError, OptionError, listing
from dr_engine.sql.execution.duckdb import DuckDBExecutor
from dr_engine.sql.sources.frames import declared_by
from dr_engine.sql.sources.source import DAY, SECONDS_PER_UNIT, Declared, Source

# R's saved objects, parsed by rdata, with the kinds of vector that it gets wrong or lacks. No R code is run.

_RAW, _HAS_ATTRIBUTES = 24, 1 << 9
# As R does, since Windows calls it that. Five bytes have no character there, and keep their own.
_CP1252 = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(0x80, 0xA0)}
_LATIN1_NAMES = ("latin1", "iso88591")
_MARKED_LATIN1, _MARKED_UTF8 = 1 << 2, 1 << 3


def parsed(file: Path) -> Any:
    from rdata.parser import DEFAULT_ALTREP_MAP, parse_data

    compact = {b"compact_intseq": _integers, b"deferred_string": _deferred_text}
    settings = {"expand_altrep": True, "altrep_constructor_dict": {**DEFAULT_ALTREP_MAP, **compact}}
    try:
        content = file.read_bytes()
        with warnings.catch_warnings(action="ignore"):  # they are about the file's extension
            try:
                return parse_data(content, extension=".rds", **settings)  # type: ignore[arg-type]
            except NotImplementedError:
                return _with_raw_vectors(content, settings)
    except (MemoryError, OSError):
        raise
    except Exception as fault:  # the parser has no error class of its own
        raise DataError(
            f"{file.name} is truncated, damaged, or holds an R object that cannot be read here ({fault}). Save a "
            "plain data frame again with saveRDS()."
        ) from None


def pairs(pairlist: Any) -> Iterator[tuple[str, Any]]:
    """The names and values of an object's attributes, or of a workspace."""
    while pairlist is not None and pairlist.info.type.name == "LIST":
        symbol = pairlist.tag and (pairlist.tag.referenced_object or pairlist.tag)
        value, pairlist = pairlist.value
        if symbol:
            yield symbol.value.value.decode(errors="replace"), value


def texts_of(vector: Any, encoding: str) -> list[str | None]:
    """`encoding` is that of the strings which do not mark their own."""
    is_latin1 = re.sub(r"[\W_]", "", encoding.lower()) in _LATIN1_NAMES

    def decoded(string: Any) -> str | None:
        if string.value is None or isinstance(string.value, str):
            return string.value
        if string.info.gp & _MARKED_UTF8:
            return str(string.value, "utf-8")
        if string.info.gp & _MARKED_LATIN1 or is_latin1:
            return str(string.value, "latin-1").translate(_CP1252)
        return str(string.value, encoding)

    return list(map(decoded, vector.value))


def _info(kind: str) -> Any:
    from rdata.parser import RObjectInfo, RObjectType

    return RObjectInfo(RObjectType[kind], False, False, False, 0, 0)


def _integers(state: Any) -> tuple[Any, np.ndarray]:
    """Such as n:1, whose end rdata cuts off."""
    count, first, step = map(int, state.value)
    return _info("INT"), (first + step * np.arange(count)).astype(np.int32)


def _deferred_text(state: Any) -> tuple[Any, list[Any]]:
    """as.character() stores the numbers. A whole one is written in full, so that it matches the same id elsewhere."""
    from rdata.parser import RObject

    numbers, info = state.value[0].value, _info("CHAR")
    values = np.ma.filled(np.ma.asarray(numbers).astype(float), np.nan) + 0.0
    texts = (None if np.isnan(value) else f"{value:.15g}".replace("inf", "Inf") for value in values)
    return _info("STR"), [RObject(info, text, None) for text in texts]


def _with_raw_vectors(content: bytes, settings: dict[str, Any]) -> Any:
    """Parse again, and pass over those, since a column that is not in use must not stop the others."""
    from rdata.parser import RObject
    from rdata.parser._xdr import ParserXDR

    class Parser(ParserXDR):
        def parse_R_object(self, references: Any = None, codes: Any = None, info_int: int | None = None) -> Any:
            start = self.file.tell()
            if info_int is None and (flags := self.parse_int()) & 0xFF == _RAW:
                self.parse_string(self.parse_int())
                attributes = self.parse_R_object(references, codes) if flags & _HAS_ATTRIBUTES else None
                return RObject(_info("RAW"), None, attributes)
            self.file.seek(start)
            return super().parse_R_object(references, codes, info_int)

    header = re.match(rb"(RDX[23]\n)?X\n", content)
    if not header:
        raise NotImplementedError("it was saved with ascii = TRUE")
    return Parser(memoryview(content)[header.end() :], **settings).parse_all()


# A data frame saved by R, as .rds or .RData. The whole file is held in memory.

_UNITS = {"secs": 1, "mins": 60, "hours": 3600, "days": DAY, "weeks": 7 * DAY}
_PERIOD_SLOTS = {"year": SECONDS_PER_UNIT["years"], "month": SECONDS_PER_UNIT["months"], "day": DAY}
_PERIOD_SLOTS |= {"hour": 3600, "minute": 60}
_NUMBERS = ("LGL", "INT", "REAL")
_LAST_DAY = 2_932_896  # 9999-12-31, which also stands for R's Inf


def open_r_data(executor: DuckDBExecutor, file: Path, table: str | None, flag: str, options: DataOptions) -> Source:
    saved = parsed(file)
    vectors = _Vectors(file.name, options.encoding or saved.extra.encoding or "utf-8")
    frame = _frame(vectors, file, saved.object, table, flag)
    names = [name or "" for name in vectors.attribute(frame, "names")]

    def load(used: Sequence[int]) -> Table:
        columns = {f"s{i}": vectors.column(names[i], frame.value[i]) for i in used}
        return executor.upload(f"Read {file.name}", columns)

    return Source(file.name, names, load, declared=lambda i: vectors.declared(names[i], frame.value[i]))


class _Vectors:
    """Reads R's vectors, whose attributes make them factors, dates or labelled codes."""

    def __init__(self, file: str, encoding: str) -> None:
        self._file, self._encoding = file, encoding

    def attribute(self, vector: Any, name: str) -> list[Any]:
        value = dict(pairs(vector.attributes)).get(name)
        return [] if value is None else list(self._values(value).to_pylist())

    def column(self, name: str, vector: Any) -> pa.Array:
        if "POSIXlt" in self.attribute(vector, "class"):
            raise DataError(f"Column {name!r} is a POSIXlt, which is a list. Convert it with as.POSIXct().")
        if vector.info.type.name in ("RAW", "CPLX"):
            raise DataError(f"Column {name!r} holds raw bytes or complex numbers. Convert it with as.integer().")
        if vector.info.type.name not in (*_NUMBERS, "STR") or self.attribute(vector, "dim")[1:] not in ([], [1]):
            raise DataError(f"Column {name!r} is a list or a matrix. Save each of its parts as a column of its own.")
        values, classes = self._values(vector), self.attribute(vector, "class")
        if "factor" in classes:
            codes = pc.subtract(values.cast(pa.int32()), 1)
            values = pa.array(self.attribute(vector, "levels"), pa.string()).take(codes)
        elif "integer64" in classes:
            whole = np.asarray(vector.value, "=f8").view(np.int64)
            values = pa.array(whole, mask=whole == np.iinfo(np.int64).min)
        elif "Date" in classes:
            values = _whole(values, 1, _LAST_DAY).cast(pa.int32()).cast(pa.date32())
        elif "POSIXct" in classes:
            values = _whole(values, 1e6, _LAST_DAY * DAY).cast(pa.timestamp("us", "UTC"))
        elif "Period" in classes:  # whose own numbers are only its seconds
            for slot, seconds in _PERIOD_SLOTS.items():
                values = pc.add(values, pc.multiply(pa.array(self.attribute(vector, slot), pa.float64()), seconds))
        elif "haven_labelled_spss" in classes:
            values = self._without_user_missing(vector, values)
        return values

    def declared(self, name: str, vector: Any) -> Declared:
        classes = self.attribute(vector, "class")
        if "factor" in classes:
            levels = pa.array(self.attribute(vector, "levels"), pa.string()).dictionary_encode()
            return declared_by(pa.field(name, levels.type), pa.chunked_array([levels]))
        if "difftime" in classes:
            return Declared(tick=_UNITS[self.attribute(vector, "units")[0]])
        if {"Duration", "Interval", "Period"} & set(classes):  # lubridate's
            return Declared(tick=1.0)
        if "POSIXct" in classes:
            return Declared(zone=next(iter(self.attribute(vector, "tzone")), None) or None)
        labels = dict(pairs(vector.attributes)).get("labels")
        if labels is None:
            return Declared()
        labelled = zip(self._values(labels).to_pylist(), self.attribute(labels, "names"), strict=False)
        return Declared(labels={code: text for code, text in labelled if code is not None and text})

    def _without_user_missing(self, vector: Any, values: pa.Array) -> pa.Array:
        cells = values.to_pandas()
        missing = cells.isin(self.attribute(vector, "na_values"))
        if limits := self.attribute(vector, "na_range"):
            missing |= cells.between(*limits)
        return pa.array(cells.mask(missing), values.type, from_pandas=True)

    def _values(self, vector: Any) -> pa.Array:
        kind = vector.info.type.name
        if kind in _NUMBERS:
            values = np.asarray(np.ma.getdata(vector.value))
            values = values.astype(values.dtype.newbyteorder("="))
            return pa.array(values, mask=np.ma.getmaskarray(vector.value) | (values != values))
        if kind != "STR":
            return pa.nulls(0)
        try:
            return pa.array(texts_of(vector, self._encoding), pa.string())
        except (UnicodeError, LookupError, pa.ArrowException):
            raise DataError(f"{self._file} has text that is not {self._encoding}. Name its --encoding.") from None


def _whole(values: pa.Array, scale: float, most: float) -> pa.Array:
    numbers = values.to_numpy(zero_copy_only=False).astype(float)
    return pa.array(np.floor(np.nan_to_num(numbers).clip(-most, most) * scale).astype(np.int64), mask=np.isnan(numbers))


def _frame(vectors: _Vectors, file: Path, saved: Any, table: str | None, flag: str) -> Any:
    objects = dict(pairs(saved))
    if table and not objects:
        raise OptionError(f"The table {table!r} was asked for, but {file.name} holds one object. Drop {flag}.")
    objects = objects or {file.stem: saved}
    frames = {name: each for name, each in objects.items() if "data.frame" in vectors.attribute(each, "class")}
    if not frames:
        raise DataError(f"{file.name} holds no data frame. Save one with saveRDS().")
    if table in frames or (table is None and len(frames) == 1):
        return frames[table or next(iter(frames))]
    remedy = f"Name it with {flag}" if flag else "Unpack it, and name it with --table"
    raise DataError(f"{file.name} needs one data frame. {remedy}, from: {listing(frames)}.")
