"""Giving each column in use the type that its purpose needs, from every one of its cells."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import ibis
from ibis import Table, Value

from dr_engine.sql.errors import DataError, counted
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.options import DataOptions
from dr_engine.sql.sources.dates import with_seconds
from dr_engine.sql.sources.numbers import PLAIN, decimal_mark, parsed
from dr_engine.sql.sources.source import Source

Kind = Literal["id", "number", "date", "label", "covariate"]
_WHOLE = "^(0|-?[1-9][0-9]{0,17})([.]0+)?$"


@dataclass(frozen=True)
class Wanted:
    """A column to read. `purpose` is how the user asked for it, such as --time."""

    name: str
    kind: Kind
    purpose: str


@dataclass(frozen=True)
class Typed:
    """Numbers and dates are float64, with NaN as NULL; ids are int64 or text; labels are float64 or text."""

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
        table = _from_text(executor, source, table, wanted, options)
    dates = {key: each.name for key, each in wanted.items() if each.kind == "date"}
    if source.delimiter is not None:
        table = executor.store(f"Typed columns of {source.name}", table)  # parse the text only once
    return Typed(with_seconds(executor, table, dates, options.date_order), labels)


def _from_type(executor: Executor, table: Table, key: str, wanted: Wanted) -> Value:
    column, kind = table[key], table[key].type()
    is_date = kind.is_date() or kind.is_timestamp()
    if kind.is_nested() or kind.is_binary() or kind.is_interval() or kind.is_time():
        raise DataError(f"Column {wanted.name!r} has the type {kind}. Convert it to numbers, text or dates.")
    if is_date and wanted.kind in ("number", "covariate"):
        raise DataError(f"Column {wanted.name!r} ({wanted.purpose}) holds dates. {_date_remedy(wanted)}")
    if is_date and wanted.kind == "date":
        return column
    if kind.is_boolean():
        column = column.cast("int32")
    elif not kind.is_numeric():
        column = column.cast("string").strip().nullif("")
        if wanted.kind != "number":
            return column
        number = ibis.ifelse(column.re_search(PLAIN), column, None).cast("float64")
        odd = column.notnull() & number.isnull()
        found = executor.row("Check numbers", table.aggregate(odd=odd.sum(), example=column.min(where=odd)))
        if found["odd"]:
            raise _not_numbers(wanted, found["odd"], found["example"])
        return number
    if wanted.kind == "id":
        return _numeric_id(executor, table, column)
    if kind.is_float32() and wanted.kind == "number":
        column = column.cast("string")  # a single-precision 0.1 is the time 0.1, not 0.10000000149
    number = column.cast("float64")
    return number if kind.is_integer() or kind.is_boolean() else ibis.ifelse(number.isnan(), None, number)


def _numeric_id(executor: Executor, table: Table, column: Value) -> Value:
    kind = column.type()
    if kind.is_integer() and not kind.is_uint64():
        return column.cast("int64")
    column = ibis.ifelse(column.isnan(), None, column) if kind.is_floating() else column
    odd = ibis.ifelse(column.abs() < 9e18, column != column.round(), column.notnull())
    found = executor.row("Check that ids are whole numbers", table.aggregate(odd=odd.sum()))
    return column.cast("string" if found["odd"] else "int64")


def _from_text(
    executor: Executor, source: Source, table: Table, wanted: Mapping[str, Wanted], options: DataOptions
) -> Table:
    numeric = {key: each.name for key, each in wanted.items() if each.kind not in ("id", "date")}
    mark = options.decimal or (decimal_mark(executor, source, table, numeric) if numeric else ".")
    if mark == ",":
        executor.journal.note(f"{source.name} is read with decimal commas.")
    readings = {key: _reading(table[key], each.kind, mark) for key, each in wanted.items()}
    cells = table.mutate(**{f"{key}_odd": table[key].notnull() & readings[key].isnull() for key in wanted})
    profile = {}
    for key in wanted:
        odd = ibis.ifelse(cells[f"{key}_odd"], cells[key], None)
        profile |= {f"{key}_cells": cells[key].count(), f"{key}_odd": odd.count(), f"{key}_example": odd.min()}
        profile[f"{key}_truths"] = odd.lower().isin(["true", "false"]).sum()
    found = executor.row(f"Find the column types of {source.name}", cells.aggregate(**profile))
    typed = {}
    for key, each in wanted.items():
        counts: dict[str, Any] = {name: found[f"{key}_{name}"] for name in ("cells", "odd", "truths")}
        if not counts["odd"]:
            typed[key] = readings[key]
        elif each.kind == "covariate" and counts["truths"] == counts["cells"]:
            typed[key] = (table[key].lower() == "true").cast("float64")
        elif each.kind == "number" or (each.kind == "covariate" and 2 * counts["odd"] <= counts["cells"]):
            raise _not_numbers(each, counts["odd"], found[f"{key}_example"])
        else:
            typed[key] = table[key]
    return table.select(**typed)


def _reading(cell: Value, kind: Kind, mark: str) -> Value:
    """The cell as a number, or NULL where that would lose something, such as an id's leading zeros."""
    if kind == "date":
        return cell
    if kind == "id":
        return ibis.ifelse(cell.re_search(_WHOLE), cell, None).try_cast("int64")
    number = parsed(cell, mark)
    return ibis.ifelse(number.isnan() | (cell.re_search("^0[0-9]") if kind == "label" else False), None, number)


def _date_remedy(wanted: Wanted) -> str:
    if wanted.kind == "number":
        return "Name the date that is time zero with --origin."
    return "Turn it into a number first, such as the year."


def _not_numbers(wanted: Wanted, count: int, example: str) -> DataError:
    remedy = f"use C({wanted.name}) if they are categories" if wanted.kind == "covariate" else "use --origin for dates"
    return DataError(
        f"Column {wanted.name!r} ({wanted.purpose}) has {counted(count, 'value')} that cannot be read as a "
        f"number, such as {example!r}. Correct them, list missing-value codes in --na-values, check "
        f"--decimal, or {remedy}."
    )
