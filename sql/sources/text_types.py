"""Finding the type of each column of a text file, from every one of its cells. DuckDB only."""

import re
from collections.abc import Mapping, Sequence

import ibis
from ibis import Table, Value

from dr_engine.conventions.data_options import DataOptions
from dr_engine.sql.execution.builtins import trim
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.sources.numbers import PLAIN, cast_number, decimal_mark, may_have_commas, parsed
from dr_engine.sql.sources.source import Source
from dr_engine.sql.sources.wanted import Kind, Wanted

_MISSING = ("NA", "N/A", "#N/A", "NULL", "null", "NaN", "nan", "<NA>", ".")
_WHOLE = "^(0|-?[1-9][0-9]{0,17})([.]0+)?$"


def from_text(
    executor: Executor, source: Source, raw: Table, wanted: Mapping[str, Wanted], options: DataOptions
) -> Table:
    """The typed columns, in a scratch table, so that the text is parsed only once."""
    plain = [key for key, each in wanted.items() if _starts_plain(source, each, options)]
    table = _scanned(executor, source, raw, plain, options)
    if plain:
        odd = executor.row("Check the numbers", table.aggregate(**{key: table[f"{key}_odd"].any() for key in plain}))
        if any(odd.values()):
            executor.drop(table)
            plain = [key for key in plain if not odd[key]]
            table = _scanned(executor, source, raw, plain, options)
    rest = {key: each for key, each in wanted.items() if key not in plain}
    typed = _typed(executor, source, table, rest, options) if rest else {}
    stored = executor.store(
        f"Typed columns of {source.name}", table.select(**{key: typed.get(key, table[key]) for key in wanted})
    )
    executor.drop(table)
    return stored


def _starts_plain(source: Source, wanted: Wanted, options: DataOptions) -> bool:
    """Whether the first rows suggest ordinary numbers, which can be cast without the slower search for a type."""
    if wanted.kind not in ("number", "covariate") or options.na_values or options.decimal or may_have_commas(source):
        return False
    position = source.position(wanted.name, wanted.purpose)
    return all(row[position] in ("", *_MISSING) or re.match(PLAIN, row[position]) for row in source.sample)


def _scanned(executor: Executor, source: Source, raw: Table, plain: Sequence[str], options: DataOptions) -> Table:
    cast = raw.mutate(**{f"{key}_number": cast_number(raw[key]) for key in plain})
    columns = {
        key: cast[f"{key}_number"] if key in plain else _cell(cast[key], options.na_values) for key in raw.columns
    }
    odd = {f"{key}_odd": ibis.ifelse(columns[key].isnull(), _cell(cast[key], None).notnull(), False) for key in plain}
    return executor.store(f"Cells of {source.name}", cast.select(**columns, **odd))


def _cell(raw: Value, missing: Sequence[str] | None) -> Value:
    cell = trim(raw)
    absent = cell.isin(["", *(_MISSING if missing is None else missing)])
    if missing is None:  # SAS and Stata export their special missing values as .A to .Z
        absent |= raw.contains(".") & cell.re_search("^[.][A-Za-z_]$")
    return ibis.ifelse(absent, None, cell)


def _typed(
    executor: Executor, source: Source, table: Table, wanted: Mapping[str, Wanted], options: DataOptions
) -> dict[str, Value]:
    numeric = {key: each.name for key, each in wanted.items() if each.kind not in ("id", "date")}
    mark = options.decimal or (decimal_mark(executor, source, table, numeric) if numeric else ".")
    if mark == ",":
        executor.journal.note(f"{source.name} is read with decimal commas.")
    readings = {key: _reading(table[key], each.kind, mark) for key, each in wanted.items()}
    cells = table.select(
        *wanted, **{f"{key}_text": ibis.ifelse(readings[key].isnull(), table[key], None) for key in wanted}
    )
    profile: dict[str, Value] = {}
    for key in wanted:
        text = cells[f"{key}_text"]
        profile |= {f"{key}_cells": cells[key].count(), f"{key}_texts": text.count(), f"{key}_example": text.min()}
        profile[f"{key}_truths"] = text.lower().isin(["true", "false"]).sum()
    found = executor.row(f"Find the column types of {source.name}", cells.aggregate(**profile))
    typed = {}
    for key, each in wanted.items():
        count, texts = found[f"{key}_cells"], found[f"{key}_texts"]
        if not texts:
            typed[key] = readings[key]
        elif each.kind == "covariate" and found[f"{key}_truths"] == count:
            typed[key] = (table[key].lower() == "true").cast("float64")
        elif each.kind == "number" or (each.kind == "covariate" and 2 * texts <= count):
            raise each.not_numbers(texts, found[f"{key}_example"], in_text_file=True)
    return typed


def _reading(cell: Value, kind: Kind, mark: str) -> Value:
    """The cell as a number, or NULL where that would lose something, such as an id's leading zeros."""
    if kind == "date":
        return cell
    if kind == "id":
        return ibis.ifelse(cell.re_search(_WHOLE), cell, None).try_cast("int64")
    number = parsed(cell, mark)
    return ibis.ifelse(cell.re_search("^0[0-9]"), None, number) if kind == "label" else number
