"""Numbers written as text: which cells are numbers, and with which decimal mark."""

import math
import re
from collections.abc import Mapping

import ibis
from ibis import Table, Value

from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import DataError
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL
from dr_engine.sql.sources.source import Source

_SIGN, _EXPONENT = "^[-+−]?", "([eE][-+]?[0-9]+)?$"
_SPACES = " '’\u00a0\u202f"
PLAIN = rf"{_SIGN}([0-9]+[.]?[0-9]*|[.][0-9]+){_EXPONENT}"


def _written_with(mark: str) -> str:
    """A number with this decimal mark, and perhaps with thousands separators."""
    separators = _SPACES + ",."[mark == ","]
    digits = f"([0-9]+|[1-9][0-9]{{0,2}}([{separators}][0-9]{{3}})+)"
    return f"{_SIGN}({digits}([{mark}][0-9]*)?|[{mark}][0-9]+){_EXPONENT}"


def parsed(cell: Value, mark: str) -> Value:
    """A text cell as a number in DuckDB; NULL where it is not one."""
    bare = cell.re_replace(f"[{_SPACES}{',.'[mark == ',']}]", "").replace("−", "-").replace(",", ".")
    slow = ibis.ifelse(cell.re_search(_written_with(mark)), bare, None).try_cast("float64")
    quick = cell if mark == "." else ibis.ifelse(cell.contains("."), None, cell)
    return ibis.coalesce(sound_number(quick, quick.try_cast("float64")), slow)


def plain_number(cell: Value) -> Value:
    """A text cell such as -1.5e3 as a number, on every engine; NULL where it is not one."""
    return ibis.ifelse(cell.re_search(PLAIN), cell.replace("−", "-"), None).cast("float64")


def as_entered(column: Value) -> Value:
    """A numeric column as float64, with NaN as NULL. A single-precision 5.7 is 5.7, not 5.699999809."""
    kind, number = column.type(), column.cast("float64")
    if kind.is_decimal():  # engines convert long decimals inexactly, and text exactly
        return column.cast("string").cast("float64").nullif(SQL.constant(math.nan))
    if kind.is_float32():  # whole numbers are exact already, which their shortest text is not
        number = ibis.ifelse(number.abs() >= 2**24, number, column.cast("string").cast("float64"))
    return number.nullif(SQL.constant(math.nan)) if kind.is_floating() else number


def sound_number(cell: Value, cast: Value) -> Value:
    """From DuckDB's own quick `cast` of the cell, which would also take 1_000 and NaN for numbers."""
    return ibis.ifelse(cell.contains("_") | cast.isnan(), None, cast)


def decimal_mark(executor: Executor, source: Source, table: Table, names: Mapping[str, str]) -> str:
    """The file's decimal mark. It asks when cells such as 1,234 could be read either way."""
    examples, sampled, doubtful = {}, _marks_in_sample(source), may_have_commas(source)
    for key in names:
        cell = table[key]
        # Without semicolons or decimal commas a full stop raises no doubt, and the test is costly.
        marked = cell.contains(",") | cell.contains(".") if doubtful else cell.contains(",")
        candidate = ibis.ifelse(marked, cell, None)
        point, comma = (candidate.re_search(_written_with(mark)) for mark in ".,")
        for reading, holds in {".": point & ~comma, ",": comma & ~point, "?": point & comma}.items():
            examples[key, reading] = cell.min(where=holds)
    aliases = {f"example{i}": example for i, example in enumerate(examples.values())}
    example_cells = dict(
        zip(examples, executor.row("Find the decimal mark", table.aggregate(**aliases)).values(), strict=True)
    )
    example_cells = {key: cell for key, cell in example_cells.items() if cell is not None}
    marks = {reading for _, reading in example_cells} - {"?"}
    if example_cells and not marks:
        marks = sampled
    if len(marks) == 1 or not example_cells:
        return marks.pop() if marks else "."
    (key, _), cell = max(example_cells.items(), key=lambda item: item[0][1])
    raise DataError(
        f"Column {names[key]!r} of {source.name} has {from_data(repr(cell))}, and the file does not settle whether the "
        "decimal mark is a comma or a full stop. Say which with --decimal , or --decimal ."
    )


def may_have_commas(source: Source) -> bool:
    """Whether there is any sign that a full stop might not be the decimal mark."""
    return source.delimiter == ";" or "," in _marks_in_sample(source)


def _marks_in_sample(source: Source) -> set[str]:
    patterns = {mark: re.compile(_written_with(mark)) for mark in ".,"}
    readings = [[mark for mark in ".," if patterns[mark].match(cell)] for cell in set().union(*source.sample)]
    return {marks[0] for marks in readings if len(marks) == 1}
