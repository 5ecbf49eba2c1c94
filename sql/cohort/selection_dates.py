"""Dates in `--where`, which are held as seconds and so must never meet a plain number."""

import re
from collections.abc import Mapping

from ibis import Table

from dr_engine.conventions.errors import FormulaError, counted
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL
from dr_engine.sql.formulas.expressions import COMPARISONS, Apply, Column, Constant, Expression, walk
from dr_engine.sql.sources.date_spellings import iso_date, written
from dr_engine.sql.sources.declared import DAY

_QUOTED = r"`[^`]*`|\"[^\"]*\"|'[^']*'"
_MIRRORED = {"<": ">", ">": "<", "<=": ">=", ">=": "<="}


def is_date(text: object) -> bool:
    return isinstance(text, str) and re.fullmatch(r"[0-9]{4}-[0-9]{2}-[0-9]{2}", text) is not None


def refuse_unquoted(text: str, place: str = "--where") -> None:
    if found := re.search(r"\b[12][0-9]{3}-[01][0-9]-[0-3][0-9]\b", re.sub(_QUOTED, "", text)):
        raise FormulaError(f'In {place}, {found[0]} would be a subtraction. Put the date in quotes: "{found[0]}".')


def refuse_arithmetic(condition: Expression, dates: set[str]) -> None:
    """`dates` are the columns that are read as such."""
    for part in (part for part in walk(condition) if isinstance(part, Apply)):
        columns = [each.name for each in part.arguments if isinstance(each, Column) and each.name in dates]
        constants = [each for each in part.arguments if isinstance(each, Constant) and is_date(each.value)]
        if columns and not (part.operation in COMPARISONS.values() and len(columns) + len(constants) == 2):
            raise FormulaError(
                f"In --where, column {columns[0]!r} holds dates, which can only be compared with a quoted date. For "
                "the time between two dates, add a column of days."
            )


def warn_of_surprises(executor: Executor, table: Table, condition: Expression, keys: Mapping[str, str]) -> None:
    """Times of day on a date that is compared, and dates such as 20151231 that are subtracted as numbers."""
    doubts = {}
    for part in (part for part in walk(condition) if isinstance(part, Apply) and len(part.arguments) == 2):
        match part.operation, part.arguments:
            case "-", (Column(one), Column(other)) if all(table[keys[n]].type().is_numeric() for n in (one, other)):
                alike = [table[keys[name]].between(18_000_101, 22_001_231) for name in (one, other)]
                message = f"--where subtracts {other!r} from {one!r} as numbers, but they look like dates in {{}}."
                doubts[f"{message} If they are, add a column of days."] = alike[0] & alike[1]
            case operation, (Column(name), Constant(day)) | (Constant(day), Column(name)) if is_date(day):
                operation = operation if isinstance(part.arguments[0], Column) else _MIRRORED.get(operation, operation)
                start, column = iso_date(str(day)), table[keys[name]]
                if start is not None and operation not in ("<", ">="):
                    message = (
                        f'In --where, "{day}" is midnight, and column {name!r} is later that day in {{}}. To take the '
                        f'day whole, use >= "{day}" and < "{written(start + DAY)}".'
                    )
                    doubts[message] = (column > SQL.constant(start)) & (column < SQL.constant(start + DAY))
    if doubts:
        counts = table.aggregate(**{f"doubt{i}": rows.sum() for i, rows in enumerate(doubts.values())})
        for message, count in zip(doubts, executor.row("Check the dates in --where", counts).values(), strict=True):
            if count:
                executor.journal.warn(message.replace("{}", counted(count, "row")))
