"""A data frame saved by R, as .rds or .RData. rdata parses the whole file in memory; no R code is run."""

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
from dr_engine.sql.sources.arrow_columns import declared_by
from dr_engine.sql.sources.declared import DAY, Declared
from dr_engine.sql.sources.source import Source

_UNITS = {"secs": 1, "mins": 60, "hours": 3600, "days": DAY, "weeks": 7 * DAY}
_NUMBERS = ("LGL", "INT", "REAL")
_LAST_DAY = 2_932_896  # 9999-12-31, which also stands for R's Inf


def open_r_data(executor: DuckDBExecutor, file: Path, table: str | None, flag: str, options: DataOptions) -> Source:
    parsed = _parsed(file)
    vectors = _Vectors(file.name, options.encoding or parsed.extra.encoding or "utf-8")
    frame = _frame(vectors, file, parsed.object, table, flag)
    names = [name or "" for name in vectors.attribute(frame, "names")]

    def load(used: Sequence[int]) -> Table:
        columns = {f"s{i}": vectors.column(names[i], frame.value[i]) for i in used}
        return executor.upload(f"Read {file.name}", columns)

    return Source(file.name, names, load, declared=lambda i: vectors.declared(names[i], frame.value[i]))


def _parsed(file: Path) -> Any:
    from rdata.parser import parse_data

    try:
        with warnings.catch_warnings(action="ignore"):  # they are about the file's extension
            return parse_data(file.read_bytes(), extension=".rds")
    except (MemoryError, OSError):
        raise
    except Exception as fault:  # the parser has no error class of its own
        raise DataError(
            f"{file.name} is truncated, damaged, or holds an R object that cannot be read here ({fault}). Save a "
            "plain data frame again with saveRDS()."
        ) from None


def _pairs(pairlist: Any) -> Iterator[tuple[str, Any]]:
    """The names and values of an object's attributes, or of a workspace."""
    while pairlist is not None and pairlist.info.type.name == "LIST":
        symbol = pairlist.tag and (pairlist.tag.referenced_object or pairlist.tag)
        value, pairlist = pairlist.value
        if symbol:
            yield symbol.value.value.decode(errors="replace"), value


class _Vectors:
    """Reads R's vectors, whose attributes make them factors, dates or labelled codes."""

    def __init__(self, file: str, encoding: str) -> None:
        self._file, self._encoding = file, encoding

    def attribute(self, vector: Any, name: str) -> list[Any]:
        found = dict(_pairs(vector.attributes)).get(name)
        return [] if found is None else list(self._values(found).to_pylist())

    def column(self, name: str, vector: Any) -> pa.Array:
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
        if "POSIXct" in classes:
            return Declared(zone=next(iter(self.attribute(vector, "tzone")), None) or None)
        labels = dict(_pairs(vector.attributes)).get("labels")
        if labels is None:
            return Declared()
        pairs = zip(self._values(labels).to_pylist(), self.attribute(labels, "names"), strict=False)
        return Declared(labels={code: text for code, text in pairs if code is not None and text})

    def _without_user_missing(self, vector: Any, values: pa.Array) -> pa.Array:
        cells = values.to_pandas()
        missing = cells.isin(self.attribute(vector, "na_values"))
        if limits := self.attribute(vector, "na_range"):
            missing |= cells.between(*limits)
        return pa.array(cells.mask(missing), values.type, from_pandas=True)

    def _values(self, vector: Any) -> pa.Array:
        from rdata.conversion import convert_char

        kind = vector.info.type.name
        if kind in _NUMBERS:
            values = np.asarray(np.ma.getdata(vector.value))
            values = values.astype(values.dtype.newbyteorder("="))
            return pa.array(values, mask=np.ma.getmaskarray(vector.value) | (values != values))
        if kind != "STR":
            return pa.nulls(0)
        try:
            with warnings.catch_warnings(action="error"):  # rdata would keep undecodable text as bytes
                texts = [convert_char(each, default_encoding=self._encoding) for each in vector.value]
            return pa.array(texts, pa.string())
        except (UserWarning, LookupError, pa.ArrowException):
            raise DataError(f"{self._file} has text that is not {self._encoding}. Name its --encoding.") from None


def _whole(values: pa.Array, scale: float, most: float) -> pa.Array:
    numbers = values.to_numpy(zero_copy_only=False).astype(float)
    return pa.array(np.floor(np.nan_to_num(numbers).clip(-most, most) * scale).astype(np.int64), mask=np.isnan(numbers))


def _frame(vectors: _Vectors, file: Path, saved: Any, table: str | None, flag: str) -> Any:
    objects = dict(_pairs(saved))
    if table and not objects:
        raise OptionError(f"The table {table!r} was asked for, but {file.name} holds one object. Drop {flag}.")
    objects = objects or {file.stem: saved}
    frames = {name: each for name, each in objects.items() if "data.frame" in vectors.attribute(each, "class")}
    if not frames:
        raise DataError(f"{file.name} holds no data frame. Save one with saveRDS().")
    if table in frames or (table is None and len(frames) == 1):
        return frames[table or next(iter(frames))]
    raise DataError(f"{file.name} needs one data frame. Name it with {flag}, from: {listing(frames)}.")
