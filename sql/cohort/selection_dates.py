"""Dates in `--where` and `--eligible`, which are held as seconds and so must never meet a plain number."""

import re
from collections.abc import Callable, Mapping

from ibis import Table

from dr_engine.conventions.errors import FormulaError, counted
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.criteria import QUOTED
from dr_engine.sql.formulas.dialects import SQL
from dr_engine.sql.formulas.expressions import COMPARISONS, Apply, Column, Constant, Expression, walk
from dr_engine.sql.sources.date_spellings import CLOCK, iso_date, parse_date, written
from dr_engine.sql.sources.declared import DAY
from dr_engine.sql.sources.source import Source

_CELLS_SEEN = 50
_MIRRORED = {"<": ">", ">": "<", "<=": ">=", ">=": "<="}


def is_date(text: object) -> bool:
    return isinstance(text, str) and re.fullmatch(r"[0-9]{4}-[0-9]{2}-[0-9]{2}", text) is not None


def refuse_unquoted(text: str, place: str = "--where") -> None:
    if match := re.search(r"\b[12][0-9]{3}-[01][0-9]-[0-3][0-9]\b", re.sub(QUOTED, "", text)):
        raise FormulaError(f'In {place}, {match[0]} would be a subtraction. Put the date in quotes: "{match[0]}".')


def holds_dates(executor: Executor, source: Source, name: str) -> bool:
    """By the column's type, or else by some of its cells. Digits alone, as in 20150131, pass for numbers."""
    if len(positions := source.matches(name)) != 1:
        return False
    table = source.load(positions).select(cell=f"s{positions[0]}")
    kind, calendar = table.cell.type(), source.declared(positions[0]).calendar
    if not kind.is_string():
        return kind.is_date() or kind.is_timestamp() or bool(calendar and calendar.otherwise == "date")
    some = table.filter(table.cell.re_search("[0-9]")).order_by("cell").limit(_CELLS_SEEN)
    days = [re.sub(CLOCK, "", cell.strip()) for cell in executor.fetch(f"See if {name} holds dates", some).cell]
    spelled = [day for day in days if not re.fullmatch(r"-?[0-9]*[.,]?[0-9]*", day)]
    return any(parse_date(day, order) is not None for day in spelled for order in ("dmy", "mdy"))


def compared_as_dates(condition: Expression, known: set[str], is_dated: Callable[[str], bool]) -> set[str]:
    """The `known` columns of dates, and every pair of columns that is compared and has one."""
    pairs = [
        {each.name for each in part.arguments if isinstance(each, Column)}
        for part in walk(condition)
        if isinstance(part, Apply)
        and part.operation in COMPARISONS.values()
        and all(isinstance(each, Column) for each in part.arguments)
    ]
    dates = known | {name for name in set().union(*pairs) - known if is_dated(name)}
    while more := {name for pair in pairs if pair & dates for name in pair} - dates:
        dates |= more
    return dates


def refuse_arithmetic(condition: Expression, dates: set[str], place: str = "--where") -> None:
    """`dates` are the columns that are read as such."""
    for part in (part for part in walk(condition) if isinstance(part, Apply)):
        columns = [each.name for each in part.arguments if isinstance(each, Column) and each.name in dates]
        constants = [each for each in part.arguments if isinstance(each, Constant) and is_date(each.value)]
        if columns and not (part.operation in COMPARISONS.values() and len(columns) + len(constants) == 2):
            raise FormulaError(
                f"In {place}, column {columns[0]!r} holds dates, which can only be compared with a quoted date or "
                "another such column. For the time between two dates, add a column of days."
            )


def warn_of_surprises(
    executor: Executor, table: Table, condition: Expression, keys: Mapping[str, str], place: str = "--where"
) -> None:
    """Times of day on a date that is compared, and dates such as 20151231 that are subtracted as numbers."""
    doubts = {}
    for part in (part for part in walk(condition) if isinstance(part, Apply) and len(part.arguments) == 2):
        match part.operation, part.arguments:
            case "-", (Column(one), Column(other)) if all(table[keys[n]].type().is_numeric() for n in (one, other)):
                alike = [table[keys[name]].between(18_000_101, 22_001_231) for name in (one, other)]
                message = f"{place} subtracts {other!r} from {one!r} as numbers, but they look like dates in {{}}."
                doubts[f"{message} If they are, add a column of days."] = alike[0] & alike[1]
            case operation, (Column(name), Constant(day)) | (Constant(day), Column(name)) if is_date(day):
                operation = operation if isinstance(part.arguments[0], Column) else _MIRRORED.get(operation, operation)
                start, column = iso_date(str(day)), table[keys[name]]
                if start is not None and operation not in ("<", ">="):
                    message = (
                        f'In {place}, "{day}" is midnight, and column {name!r} is later that day in {{}}. To take the '
                        f'day whole, use >= "{day}" and < "{written(start + DAY)}".'
                    )
                    doubts[message] = (column > SQL.constant(start)) & (column < SQL.constant(start + DAY))
    if doubts:
        counts = table.aggregate(**{f"doubt{i}": rows.sum() for i, rows in enumerate(doubts.values())})
        for message, count in zip(doubts, executor.row(f"Check the dates in {place}", counts).values(), strict=True):
            if count:
                executor.journal.warn(message.replace("{}", counted(count, "row")))
