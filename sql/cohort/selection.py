"""`--where`: choosing the cohort with an expression of the formula language."""

import re

import ibis
from ibis import Table, Value

from dr_engine.conventions.errors import DataError, FormulaError, counted
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL
from dr_engine.sql.formulas.expressions import (
    COMPARISONS,
    Apply,
    Column,
    Constant,
    Expression,
    columns_in,
    parse_condition,
    rewritten,
    walk,
)
from dr_engine.sql.sources.columns import Typed
from dr_engine.sql.sources.dates import parse_date
from dr_engine.sql.sources.wanted import Wanted


class Selection:
    def __init__(self, text: str) -> None:
        self._text = text
        self._condition = parse_condition(text)
        self._keys = {column.name: f"where{i}" for i, column in enumerate(columns_in(self._condition))}
        if not self._keys:
            raise FormulaError(f"--where {text!r} names no column.")

    def wanted(self) -> dict[str, Wanted]:
        """The columns to read. What a column is compared with says how."""
        wanted = {key: Wanted(name, "covariate", "--where") for name, key in self._keys.items()}
        for part in walk(self._condition):
            if pair := _column_and_text(part):
                name, text = pair
                wanted[self._keys[name]] = Wanted(name, "date" if _is_date(text) else "label", "--where")
        return wanted

    def chosen(self, typed: Typed, table: Table) -> Value:
        """True, false, or NULL where a missing value leaves it open."""

        def is_text(part: Expression) -> bool:
            if isinstance(part, Column):
                return bool(table[self._keys[part.name]].type().is_string())
            return isinstance(part, Constant) and isinstance(part.value, str)

        def matched(part: Expression) -> Expression:
            if (pair := _column_and_text(part)) and not is_text(Column(pair[0])):
                assert isinstance(part, Apply)
                number = Constant(self._as_number(*pair, typed))
                part = Apply(part.operation, tuple(number if is_text(a) else a for a in part.arguments))
            if isinstance(part, Apply):
                texts = list(map(is_text, part.arguments))
                if any(texts) and not (all(texts) and part.operation in ("==", "!=")):
                    raise self._text_refusal()
            return part

        condition = rewritten(self._condition, matched)
        if is_text(condition):
            raise self._text_refusal()

        def leaf(part: Expression) -> Value | None:
            if not isinstance(part, Column):
                return None
            column = table[self._keys[part.name]]
            return column if is_text(part) else column.cast("float64")

        return SQL.evaluate(condition, leaf) != 0

    def apply(self, executor: Executor, typed: Typed, table: Table, several_rows: bool) -> tuple[Table, int]:
        """The chosen rows, and the number of subjects left out."""
        rows = table.mutate(chosen=self.chosen(typed, table)).drop(*self._keys.values())
        kept = rows.chosen.fill_null(False)
        subjects = (lambda where: rows.id.nunique(where=where)) if several_rows else (lambda where: where.sum())
        counts = {"kept": kept, "left": ~kept, "open": rows.chosen.isnull(), "all": kept | ibis.literal(True)}
        found = executor.row("Apply --where", rows.aggregate(**{k: subjects(v) for k, v in counts.items()}))
        if not found["kept"]:
            raise DataError(f"No subject meets --where {self._text!r}. Check its values and their case.")
        if (split := found["kept"] + found["left"] - found["all"]) > 0:
            raise DataError(
                f"--where holds for only some rows of {counted(split, 'subject')}. It selects whole "
                "subjects, so use columns that do not change over time."
            )
        if found["open"]:
            executor.journal.warn(
                f"--where cannot be decided for {counted(found['open'], 'subject')} with a missing value; "
                "they are left out."
            )
        return rows.filter(kept).drop("chosen"), found["left"]

    def _as_number(self, name: str, text: str, typed: Typed) -> float:
        codes = {label: code for code, label in typed.value_labels[self._keys[name]].items()}
        found = parse_date(text, "dmy") if _is_date(text) else codes.get(text)
        if found is None and re.fullmatch(r"-?[0-9]+([.][0-9]+)?", text):
            return float(text)
        if found is None:
            raise FormulaError(f"--where compares column {name!r}, which holds no such text, with {text!r}.")
        return found

    def _text_refusal(self) -> FormulaError:
        return FormulaError(
            f"Cannot use --where {self._text!r}: text is compared only with text, by == or != or in, and a "
            'date only with a quoted ISO date, as in seen >= "2015-01-31".'
        )


def _is_date(text: str) -> bool:
    return re.fullmatch(r"[0-9]{4}-[0-9]{2}-[0-9]{2}", text) is not None


def _column_and_text(part: Expression) -> tuple[str, str] | None:
    if isinstance(part, Apply) and part.operation in COMPARISONS.values():
        for column, other in (part.arguments, part.arguments[::-1]):
            if isinstance(column, Column) and isinstance(other, Constant) and isinstance(other.value, str):
                return column.name, other.value
    return None
