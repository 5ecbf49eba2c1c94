"""A data frame saved by R, as .rds or .RData. The whole file is held in memory."""

from collections.abc import Sequence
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
from dr_engine.sql.sources.declared import DAY, SECONDS_PER_UNIT, Declared
from dr_engine.sql.sources.files import r_objects
from dr_engine.sql.sources.source import Source

_UNITS = {"secs": 1, "mins": 60, "hours": 3600, "days": DAY, "weeks": 7 * DAY}
_PERIOD_SLOTS = {"year": SECONDS_PER_UNIT["years"], "month": SECONDS_PER_UNIT["months"], "day": DAY}
_PERIOD_SLOTS |= {"hour": 3600, "minute": 60}
_NUMBERS = ("LGL", "INT", "REAL")
_LAST_DAY = 2_932_896  # 9999-12-31, which also stands for R's Inf


def open_r_data(executor: DuckDBExecutor, file: Path, table: str | None, flag: str, options: DataOptions) -> Source:
    parsed = r_objects.parsed(file)
    vectors = _Vectors(file.name, options.encoding or parsed.extra.encoding or "utf-8")
    frame = _frame(vectors, file, parsed.object, table, flag)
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
        value = dict(r_objects.pairs(vector.attributes)).get(name)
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
        labels = dict(r_objects.pairs(vector.attributes)).get("labels")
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
        kind = vector.info.type.name
        if kind in _NUMBERS:
            values = np.asarray(np.ma.getdata(vector.value))
            values = values.astype(values.dtype.newbyteorder("="))
            return pa.array(values, mask=np.ma.getmaskarray(vector.value) | (values != values))
        if kind != "STR":
            return pa.nulls(0)
        try:
            return pa.array(r_objects.texts_of(vector, self._encoding), pa.string())
        except (UnicodeError, LookupError, pa.ArrowException):
            raise DataError(f"{self._file} has text that is not {self._encoding}. Name its --encoding.") from None


def _whole(values: pa.Array, scale: float, most: float) -> pa.Array:
    numbers = values.to_numpy(zero_copy_only=False).astype(float)
    return pa.array(np.floor(np.nan_to_num(numbers).clip(-most, most) * scale).astype(np.int64), mask=np.isnan(numbers))


def _frame(vectors: _Vectors, file: Path, saved: Any, table: str | None, flag: str) -> Any:
    objects = dict(r_objects.pairs(saved))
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
