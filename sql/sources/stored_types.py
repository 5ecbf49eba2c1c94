"""Columns that have a type already, from a database, a frame or a binary file, in the type that their purpose needs."""

from dataclasses import replace

import ibis
from ibis import Table, Value

from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import DataError
from dr_engine.conventions.remarks import SERIOUS
from dr_engine.sql.execution.builtins import trim
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.sources.missing_codes import MissingCodes
from dr_engine.sql.sources.numbers import as_entered, plain_number
from dr_engine.sql.sources.source import Declared, Wanted

_EXACT_IN_SINGLE = 2**24


def declared_by_type(column: Value, declared: Declared) -> Declared:
    if column.type().is_boolean():
        return replace(declared, labels={0.0: "False", 1.0: "True"})
    return replace(declared, tick=1.0) if column.type().is_interval() else declared


def from_type(
    executor: Executor, table: Table, key: str, wanted: Wanted, missing: MissingCodes, *, mixed: bool
) -> Value:
    """`mixed` says that text may be numbers, as in a column of values that many names share."""
    column, kind = table[key], table[key].type()
    if kind.is_nested() or kind.is_binary() or kind.is_time():
        raise DataError(f"Column {wanted.name!r} has the type {kind}. Convert it to numbers, text or dates.")
    if kind.is_date() or kind.is_timestamp():
        if wanted.kind in ("number", "covariate"):
            raise wanted.holds_dates()
        if wanted.kind == "date":
            return column
    if kind.is_interval():
        return executor.interval_seconds(column)
    if kind.is_boolean():
        column = column.cast("int32")
    elif not kind.is_numeric():
        return _from_text(executor, table, column, wanted, missing, mixed)
    if kind.is_float32() and wanted.kind in ("id", "date"):
        _check_digits(executor, table, column, wanted)
    if wanted.kind == "id":
        return _numeric_id(executor, table, column)
    if wanted.kind == "label" and kind.is_signed_integer():
        return column  # which groups faster than a float
    return as_entered(column)


def stored_text(column: Value, missing: MissingCodes) -> Value:
    return missing.without_texts(trim(column.cast("string")).nullif(""))


def _from_text(
    executor: Executor, table: Table, column: Value, wanted: Wanted, missing: MissingCodes, mixed: bool
) -> Value:
    column = stored_text(column, missing)
    if missing.numbers:  # 999.0 is 999, but 0999 is a code or an id of its own
        column = missing.without_numbers(column, ibis.ifelse(column.re_search("^0[0-9]"), None, plain_number(column)))
    if wanted.kind != "number" and not (mixed and wanted.kind in ("covariate", "label")):
        return column
    number = plain_number(column)
    odd = column.notnull() & number.isnull()
    counts = table.aggregate(cells=column.count(), odd=odd.sum(), example=column.min(where=odd))
    totals = executor.row("Check numbers", counts)
    if not totals["odd"]:
        return number
    if wanted.kind == "number" or (wanted.kind == "covariate" and 2 * totals["odd"] <= totals["cells"]):
        raise wanted.not_numbers(totals["odd"], totals["example"], in_text_file=False)
    return column


def _check_digits(executor: Executor, table: Table, column: Value, wanted: Wanted) -> None:
    """Above 16,777,216 single precision skips whole numbers, so 20110101 was stored as 20110100."""
    size = as_entered(column).abs()
    largest = executor.row("Check single precision", table.aggregate(largest=size.max()))["largest"]
    if (largest or 0) > _EXACT_IN_SINGLE:
        executor.journal.warn(
            f"Column {wanted.name!r} is stored in single precision, which cannot hold every digit of numbers such as "
            f"{from_data(largest, '.0f')}, so some {wanted.kind}s have changed. Export it again as text or in double "
            "precision.",
            SERIOUS,
        )


def _numeric_id(executor: Executor, table: Table, column: Value) -> Value:
    kind = column.type()
    if kind.is_integer() and not kind.is_uint64():
        return column.cast("int64")
    column = ibis.ifelse(column.isnan(), None, column) if kind.is_floating() else column
    odd = ibis.ifelse(column.abs() < 9e18, column != column.floor(), column.notnull())
    totals = executor.row("Check that ids are whole numbers", table.aggregate(odd=odd.sum()))
    return column.cast("string" if totals["odd"] else "int64")
