"""Giving each column in use the type that its purpose needs, from every one of its cells."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import ibis
from ibis import Table, Value

from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.errors import DataError
from dr_engine.sql.execution.builtins import trim
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL
from dr_engine.sql.sources.dates import with_seconds
from dr_engine.sql.sources.numbers import PLAIN
from dr_engine.sql.sources.source import Source
from dr_engine.sql.sources.text_types import from_text
from dr_engine.sql.sources.wanted import Wanted


@dataclass(frozen=True)
class Typed:
    """Numbers and dates are float64, with NaN as NULL; ids are int64 or text; labels are numbers or text."""

    table: Table
    value_labels: dict[str, dict[float, str]]


def read_columns(executor: Executor, source: Source, wanted: Mapping[str, Wanted], options: DataOptions) -> Typed:
    positions = {key: source.position(each.name, each.purpose) for key, each in wanted.items()}
    loaded = source.load(sorted(set(positions.values())))
    table = loaded.select(**{key: loaded[f"s{position}"] for key, position in positions.items()})
    labels = {key: source.value_labels.get(position, {}) for key, position in positions.items()}
    labels.update({key: {0.0: "False", 1.0: "True"} for key in wanted if table[key].type().is_boolean()})
    if source.delimiter is None:
        table = table.select(**{key: _from_type(executor, table, key, each) for key, each in wanted.items()})
    else:
        table = from_text(executor, source, table, wanted, options)
    dates = {key: each.name for key, each in wanted.items() if each.kind == "date"}
    return Typed(with_seconds(executor, table, dates, options.date_order), labels)


def _from_type(executor: Executor, table: Table, key: str, wanted: Wanted) -> Value:
    column, kind = table[key], table[key].type()
    is_date = kind.is_date() or kind.is_timestamp()
    if kind.is_nested() or kind.is_binary() or kind.is_interval() or kind.is_time():
        raise DataError(f"Column {wanted.name!r} has the type {kind}. Convert it to numbers, text or dates.")
    if is_date and wanted.kind in ("number", "covariate"):
        raise DataError(f"Column {wanted.name!r} ({wanted.purpose}) holds dates. {wanted.date_remedy}")
    if is_date and wanted.kind == "date":
        return column
    if kind.is_boolean():
        column = column.cast("int32")
    elif not kind.is_numeric():
        column = trim(column.cast("string")).nullif("")
        if wanted.kind != "number":
            return column
        number = ibis.ifelse(column.re_search(PLAIN), column, None).cast("float64")
        odd = column.notnull() & number.isnull()
        found = executor.row("Check numbers", table.aggregate(odd=odd.sum(), example=column.min(where=odd)))
        if found["odd"]:
            raise wanted.not_numbers(found["odd"], found["example"], in_text_file=False)
        return number
    if wanted.kind == "id":
        return _numeric_id(executor, table, column)
    if wanted.kind == "label" and kind.is_signed_integer():
        return column  # which groups faster than a float
    if kind.is_float32() and wanted.kind == "number":
        column = column.cast("string")  # a single-precision 0.1 is the time 0.1, not 0.10000000149
    number = column.cast("float64")
    return number if kind.is_integer() or kind.is_boolean() else number.nullif(SQL.constant(math.nan))


def _numeric_id(executor: Executor, table: Table, column: Value) -> Value:
    kind = column.type()
    if kind.is_integer() and not kind.is_uint64():
        return column.cast("int64")
    column = ibis.ifelse(column.isnan(), None, column) if kind.is_floating() else column
    odd = ibis.ifelse(column.abs() < 9e18, column != column.round(), column.notnull())
    found = executor.row("Check that ids are whole numbers", table.aggregate(odd=odd.sum()))
    return column.cast("string" if found["odd"] else "int64")
