"""Selecting subjects by conditions, which may compare dates."""

import re
from collections.abc import Callable, Mapping
from functools import partial

import ibis
import pyarrow as pa
from ibis import Table, Value

from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.errors import DataError, FormulaError, counted, listing, shortened
from dr_engine.conventions.option_fields import label
from dr_engine.sql.cohort.elapsed import warn_of_unknown_zone
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.criteria import QUOTED, criteria_of
from dr_engine.sql.formulas.dialects import SQL
from dr_engine.sql.formulas.expressions import (
    COMPARISONS,
    Apply,
    Column,
    Constant,
    Expression,
    columns_in,
    membership,
    parse_condition,
    rewritten,
    walk,
)
from dr_engine.sql.sources.columns import Typed
from dr_engine.sql.sources.date_spellings import CLOCK, iso_date, parse_date, written
from dr_engine.sql.sources.labelled_values import check_comparison
from dr_engine.sql.sources.lookups import looked_up
from dr_engine.sql.sources.source import DAY, Source, Wanted

# Dates in `--where` and `--eligible`, which are held as seconds and so must never meet a plain number.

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


# `--where`: choosing the cohort with an expression of the formula language.

_LONGEST_LIST = 20


class Selection:
    def __init__(self, text: str, prefix: str = "where", is_dated: Callable[[str], bool] = lambda _: False) -> None:
        """`prefix` begins the keys of its columns. `is_dated` is asked of columns that are compared with each other."""
        self._prefix, self._text = prefix, shortened(text)
        refuse_unquoted(text)
        self._condition = parse_condition(text)
        self._keys = {column.name: f"{prefix}{i}" for i, column in enumerate(columns_in(self._condition))}
        if not self._keys:
            raise FormulaError(f"--where {text!r} names no column.")
        self.wanted = self._wanted(is_dated)

    def _wanted(self, is_dated: Callable[[str], bool]) -> dict[str, Wanted]:
        """The columns to read. What a column is compared with says how."""
        wanted = {key: Wanted(name, "covariate", "--where") for name, key in self._keys.items()}
        for part in walk(self._condition):
            name, text = _column_and_value(part) or ("", None)
            if isinstance(text, str):
                wanted[self._keys[name]] = Wanted(name, "date" if is_date(text) else "label", "--where")
        dates = {each.name for each in wanted.values() if each.kind == "date"}
        dates = compared_as_dates(self._condition, dates, is_dated)
        refuse_arithmetic(self._condition, dates)
        return wanted | {self._keys[name]: Wanted(name, "date", "--where") for name in dates}

    def chosen(self, executor: Executor, typed: Typed, table: Table) -> Table:
        """Replace the condition's columns by `chosen`: true, false, or NULL where a missing value leaves it open."""
        texts = {name for name, key in self._keys.items() if table[key].type().is_string()}

        def is_text(part: Expression) -> bool:
            if isinstance(part, Column):
                return part.name in texts
            return isinstance(part, Constant) and isinstance(part.value, str)

        def matched(part: Expression) -> Expression:
            if not isinstance(part, Apply):
                return part
            if pair := _column_and_value(part):
                code = Constant(self._as_stored(*pair, part.operation, typed, is_text=pair[0] in texts))
                part = Apply(part.operation, tuple(code if isinstance(a, Constant) else a for a in part.arguments))
            are_text = list(map(is_text, part.arguments))
            if any(are_text) and not (all(are_text) and part.operation in ("==", "!=")):
                raise self._text_refusal()
            return part

        condition = rewritten(self._condition, matched)
        if is_text(condition):
            raise self._text_refusal()
        kept = [key for key in table.columns if not key.startswith(self._prefix)]
        numbers = {key: table[key].cast("float64") for name, key in self._keys.items() if name not in texts}
        table, listed = self._with_lists(executor, table.mutate(**numbers) if numbers else table, condition)

        def leaf(part: Expression) -> Value | None:
            if isinstance(part, Column):
                return table[self._keys[part.name]]
            return table[listed[part]] if part in listed else None

        return table.select(*kept, chosen=SQL.evaluate(condition, leaf) != 0)

    def _with_lists(
        self, executor: Executor, table: Table, condition: Expression
    ) -> tuple[Table, dict[Expression, str]]:
        """A long list is joined as a table. Written out, it would be compiled again in every later query."""
        listed: dict[Expression, str] = {}
        for part in walk(condition):
            column, values = membership(part) or (None, [])
            if isinstance(column, Column) and len(values) > _LONGEST_LIST and part not in listed:
                key, name = self._keys[column.name], listed.setdefault(part, f"{self._prefix}_list{len(listed)}")
                table = looked_up(executor, table, key, values, {name: pa.array([1.0] * len(values))})
                table = table.mutate(**{name: ibis.ifelse(table[key].isnull(), None, table[name].fill_null(0.0))})
        return table, listed

    def apply(
        self,
        executor: Executor,
        typed: Typed,
        table: Table,
        options: DataOptions,
        *,
        several_rows: bool,
        after_others: bool,
    ) -> tuple[Table, int]:
        """The chosen rows, and the number of subjects left out."""
        for name, key in self._keys.items():
            warn_of_unknown_zone(executor, table, {key: name}, options)
        rows = self.chosen(executor, typed, table)
        warn_of_surprises(executor, table, self._condition, self._keys)
        if several_rows and executor.row(
            "Look for undecided rows", rows.filter(rows.chosen.isnull()).select("chosen").limit(1)
        ):
            # A blank row, as after an exit, goes with its subject's others.
            rows = rows.mutate(chosen=rows.chosen.coalesce(rows.chosen.cast("int32").max().over(group_by=rows.id) == 1))
        kept = rows.chosen.fill_null(False)
        subjects = (lambda where: rows.id.nunique(where=where)) if several_rows else (lambda where: where.sum())
        counts = {"kept": kept, "left": ~kept, "open": rows.chosen.isnull(), "all": kept | ibis.literal(True)}
        totals = executor.row("Apply --where", rows.aggregate(**{k: subjects(v) for k, v in counts.items()}))
        if not totals["kept"]:
            among = " among those that the earlier criteria leave" * after_others
            raise DataError(f"No subject meets --where {self._text!r}{among}. Check its values and their case.")
        if (split := totals["kept"] + totals["left"] - totals["all"]) > 0:
            raise DataError(
                f"--where holds for only some rows of {counted(split, 'subject')}. It selects whole "
                "subjects, so use columns that do not change over time."
            )
        if totals["open"]:
            executor.journal.warn(
                f"--where cannot be decided for {counted(totals['open'], 'subject')} with a missing value; "
                "they are left out."
            )
        return rows.filter(kept).drop("chosen"), totals["left"]

    def _as_stored(self, name: str, value: float | str, operation: str, typed: Typed, *, is_text: bool) -> float | str:
        """What the column is compared with, as the column holds it: a value label's code, or a date's seconds."""
        labels = typed.declared[self._keys[name]].labels
        if is_text == isinstance(value, str):
            check_comparison(name, labels, operation, value)
        if not isinstance(value, str):
            if is_text and operation in ("==", "!="):
                raise FormulaError(
                    f'Column {name!r} holds text. In --where, write {name} {operation} "{label(value)}".'
                )
            return value
        codes = [code for code, text in labels.items() if text == value]
        if len(codes) > 1:
            raise FormulaError(f"In column {name!r}, {value!r} labels {listing(map(label, codes))}. Use the codes.")
        if is_text:
            return codes[0] if codes else value
        stored = iso_date(value) if is_date(value) else codes[0] if codes else None
        if stored is None and re.fullmatch(r"-?[0-9]+([.][0-9]+)?", value):
            check_comparison(name, labels, operation, float(value))
            return float(value)
        if stored is None:
            raise FormulaError(f"--where compares column {name!r}, which holds no such text, with {value!r}.")
        return stored

    def _text_refusal(self) -> FormulaError:
        return FormulaError(
            f"Cannot use --where {self._text!r}: text is compared only with text, by == or != or in, and a "
            'date only with another, or with a quoted ISO date, as in seen >= "2015-01-31".'
        )


def selections_of(executor: Executor, source: Source, options: DataOptions) -> list[Selection]:
    """One for each criterion of --where."""
    is_dated = partial(holds_dates, executor, source)
    criteria = criteria_of("--where", options.where)
    return [Selection(each.condition, f"where{i}_", is_dated) for i, each in enumerate(criteria)]


def _column_and_value(part: Expression) -> tuple[str, float | str] | None:
    if isinstance(part, Apply) and part.operation in COMPARISONS.values():
        for column, other in (part.arguments, part.arguments[::-1]):
            if isinstance(column, Column) and isinstance(other, Constant):
                return column.name, other.value
    return None
