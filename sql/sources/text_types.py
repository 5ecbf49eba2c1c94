"""Finding the type of each column of a text file, from every one of its cells. DuckDB only."""

import re
from collections.abc import Mapping
from enum import Enum, auto

import ibis
from ibis import Table, Value

from dr_engine.conventions.data_options import DataOptions
from dr_engine.sql.execution.builtins import nfc_normalize, trim
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.sources.detection_limits import as_limits
from dr_engine.sql.sources.missing_codes import DEFAULT_MARKS, MissingCodes
from dr_engine.sql.sources.numbers import PLAIN, decimal_mark, may_have_commas, parsed, sound_number
from dr_engine.sql.sources.source import DAY, Kind, Source, Wanted

_WHOLE = "^(0|-?[1-9][0-9]{0,17})([.]0+)?$"
_MEASURES = ("number", "covariate")
_DIGITS = "^(0|-?[1-9][0-9]{0,16})$"
# As pandas, Python and PostgreSQL write them.
_DURATION = "^(-?[0-9]+) days?(?:,? [+]?([0-9]{1,2}):([0-9]{2}):([0-9]{2}(?:[.][0-9]+)?))?$"


class Found(Enum):
    DURATIONS = auto()  # which are read in seconds
    LIMITS = auto()  # of detection


def from_text(
    executor: Executor,
    source: Source,
    raw: Table,
    wanted: Mapping[str, Wanted],
    missing: Mapping[str, MissingCodes],
    options: DataOptions,
) -> tuple[Table, dict[str, Found]]:
    """The typed columns, in a scratch table so that the text is parsed once; and what some were found to hold."""
    plain = []
    if not (options.decimal or may_have_commas(source)):
        plain = [key for key, each in wanted.items() if _starts_plain(source, each, missing[key])]
    table = _scanned(executor, source, raw, {key: wanted[key].kind for key in plain}, missing)
    if plain:
        odd = executor.row("Check the numbers", table.aggregate(**{key: table[f"{key}_odd"].any() for key in plain}))
        if any(odd.values()):
            executor.drop(table)
            plain = [key for key in plain if not odd[key]]
            table = _scanned(executor, source, raw, {key: wanted[key].kind for key in plain}, missing)
    if not (rest := {key: each for key, each in wanted.items() if key not in plain}):
        return table.select(*source.carried, *wanted), {}
    typed, detected = _typed(executor, source, table, rest, missing, options)
    if typed is table:
        return table.select(*source.carried, *wanted), detected
    stored = executor.store(f"Typed columns of {source.name}", typed.select(*source.carried, *wanted))
    executor.drop(table)
    return stored, detected


def _starts_plain(source: Source, wanted: Wanted, missing: MissingCodes) -> bool:
    """Whether the first rows suggest ordinary numbers, which can be cast without the slower search for a type."""
    if wanted.kind == "date" or missing.texts or missing.replace_defaults:
        return False
    position = source.position(wanted.name, wanted.purpose)
    pattern = PLAIN if wanted.kind in _MEASURES else _DIGITS
    return all(row[position] in ("", *DEFAULT_MARKS) or re.match(pattern, row[position]) for row in source.sample)


def _plainly(cell: Value, cast: Value, kind: Kind) -> Value:
    """The `cast` of a plain number, or NULL. An id or a code must read back the same, or 007 would be 7."""
    if kind in _MEASURES:
        return sound_number(cell, cast)
    whole = ibis.ifelse((cast.cast("string") == cell) & (cell.length() <= 18), cast, None)
    return whole if kind == "id" else whole.cast("float64")


def _scanned(
    executor: Executor, source: Source, raw: Table, plain: Mapping[str, Kind], missing: Mapping[str, MissingCodes]
) -> Table:
    # The view keeps the casts apart. Ibis would copy each to wherever it is used, and DuckDB then repeats it.
    kinds = {key: "float64" if kind in _MEASURES else "int64" for key, kind in plain.items()}
    cast = raw.mutate(**{f"{key}_cast": raw[key].try_cast(kind) for key, kind in kinds.items()}).view()
    cast = cast.mutate(**{f"{k}_number": _plainly(cast[k], cast[f"{k}_cast"], kind) for k, kind in plain.items()})
    cells = {key: _cell(cast[key], missing[key]) for key in missing}
    columns = {key: cast[f"{key}_number"] if key in plain else nfc_normalize(cells[key]) for key in missing}
    odd = {f"{key}_odd": ibis.ifelse(columns[key].isnull(), cells[key].notnull(), False) for key in plain}
    return executor.store(f"Cells of {source.name}", cast.select(*source.carried, **columns, **odd))


def _cell(raw: Value, missing: MissingCodes) -> Value:
    cell = trim(raw)
    marks = ["", *missing.texts, *(() if missing.replace_defaults else DEFAULT_MARKS)]
    absent = ibis.literal(marks).contains(cell)  # IN would become a join of every row, even where a CASE needs few
    if not missing.replace_defaults:  # SAS and Stata export their special missing values as .A to .Z
        absent |= raw.contains(".") & cell.re_search("^[.][A-Za-z_]$")
    return ibis.ifelse(absent, None, cell)


def _typed(
    executor: Executor,
    source: Source,
    table: Table,
    wanted: Mapping[str, Wanted],
    missing: Mapping[str, MissingCodes],
    options: DataOptions,
) -> tuple[Table, dict[str, Found]]:
    limited = {}
    for key in (key for key, each in wanted.items() if options.detection_limits and each.may_have_limits):
        if (cell := as_limits(executor, table, table[key], wanted[key].name)) is not None:
            limited[key] = cell
    table = table.mutate(**limited) if limited else table
    numeric = {key: each.name for key, each in wanted.items() if each.kind not in ("id", "date")}
    mark = options.decimal or (decimal_mark(executor, source, table, numeric) if numeric else ".")
    if mark == ",":
        executor.journal.note(f"{source.name} is read with decimal commas.")
    for key in (key for key in wanted if missing[key].numbers):
        number = _reading(table[key], "label" if wanted[key].kind in ("id", "date") else wanted[key].kind, mark)
        table = table.mutate(**{key: missing[key].without_numbers(table[key], number)})
    readings = {key: _reading(table[key], each.kind, mark) for key, each in wanted.items()}
    cells = table.select(
        *wanted, **{f"{key}_text": ibis.ifelse(readings[key].isnull(), table[key], None) for key in wanted}
    )
    profile: dict[str, Value] = {}
    for key, each in wanted.items():
        text = cells[f"{key}_text"]
        profile |= {f"{key}_cells": cells[key].count(), f"{key}_texts": text.count(), f"{key}_example": text.min()}
        profile[f"{key}_truths"] = text.lower().isin(["true", "false"]).sum()
        if missing[key].replace_defaults and missing[key].texts:
            profile[f"{key}_marker"] = text.min(where=text.isin(DEFAULT_MARKS))
        if each.kind == "label":
            padded = ibis.ifelse(cells[key].contains(mark), cells[key], None)
            fraction = ibis.ifelse(padded.re_search("^[0-9]+[.,][0-9]*[1-9]0*$"), padded, None)
            profile[f"{key}_merged"] = fraction.nunique() - fraction.re_replace("0+$", "").nunique()
        if each.kind == "number":
            profile[f"{key}_durations"] = text.re_search(_DURATION).sum()
    totals = executor.row(f"Find the column types of {source.name}", cells.aggregate(**profile))
    typed, held = dict[str, Value](), dict.fromkeys(limited, Found.LIMITS)
    for key, each in wanted.items():
        count, texts = totals[f"{key}_cells"], totals[f"{key}_texts"]
        if marker := totals.get(f"{key}_marker"):
            executor.journal.warn(
                f"In column {each.name!r}, {marker!r} is a value, since --na-values replaces the usual marks of a "
                f"missing one. If it is missing, add {marker} to --na-values."
            )
        if not texts:
            typed |= {} if each.kind == "date" else {key: readings[key]}  # dates are still text
            if totals.get(f"{key}_merged"):
                executor.journal.warn(
                    f"Column {each.name!r} is read as numbers, so codes such as 250.1 and 250.10 are one value. To "
                    "keep them apart, begin each with a letter, or store them as text in Parquet."
                )
        elif each.kind == "covariate" and totals[f"{key}_truths"] == count:
            typed[key] = (table[key].lower() == "true").cast("float64")
        elif each.kind == "number" and totals[f"{key}_durations"] == count:
            typed[key] = _duration_seconds(table[key])
            held[key] = Found.DURATIONS
        elif each.kind == "number" or (each.kind == "covariate" and 2 * texts <= count):
            raise each.not_numbers(texts, totals[f"{key}_example"], in_text_file=True)
    return table.mutate(**typed) if typed else table, held


def _duration_seconds(cell: Value) -> Value:
    days, hours, minutes, seconds = (cell.re_extract(_DURATION, i).try_cast("float64") for i in range(1, 5))
    return days * DAY + (hours * 3600 + minutes * 60 + seconds).fill_null(0)


def _reading(cell: Value, kind: Kind, mark: str) -> Value:
    """The cell as a number, or NULL where that would lose something, such as an id's leading zeros."""
    if kind == "date":
        return cell
    if kind == "id":
        return ibis.ifelse(cell.re_search(_WHOLE), cell, None).try_cast("int64")
    number = parsed(cell, mark)
    return ibis.ifelse(cell.re_search("^0[0-9]"), None, number) if kind == "label" else number
