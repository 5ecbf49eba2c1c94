"""`--where`: choosing the cohort with an expression of the formula language."""

import re
from collections.abc import Callable
from functools import partial

import ibis
import pyarrow as pa
from ibis import Table, Value

from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.errors import DataError, FormulaError, counted, listing, shortened
from dr_engine.conventions.option_fields import label
from dr_engine.sql.cohort import selection_dates
from dr_engine.sql.cohort.elapsed import warn_of_unknown_zone
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.criteria import criteria_of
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
from dr_engine.sql.sources.date_spellings import iso_date
from dr_engine.sql.sources.lookups import looked_up
from dr_engine.sql.sources.source import Source
from dr_engine.sql.sources.value_labels import check_comparison
from dr_engine.sql.sources.wanted import Wanted

_LONGEST_LIST = 20


class Selection:
    def __init__(self, text: str, prefix: str = "where", is_dated: Callable[[str], bool] = lambda _: False) -> None:
        """`prefix` begins the keys of its columns. `is_dated` is asked of columns that are compared with each other."""
        self._prefix, self._text = prefix, shortened(text)
        selection_dates.refuse_unquoted(text)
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
                wanted[self._keys[name]] = Wanted(name, "date" if selection_dates.is_date(text) else "label", "--where")
        dates = {each.name for each in wanted.values() if each.kind == "date"}
        dates = selection_dates.compared_as_dates(self._condition, dates, is_dated)
        selection_dates.refuse_arithmetic(self._condition, dates)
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
        selection_dates.warn_of_surprises(executor, table, self._condition, self._keys)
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
        stored = iso_date(value) if selection_dates.is_date(value) else codes[0] if codes else None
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
    is_dated = partial(selection_dates.holds_dates, executor, source)
    criteria = criteria_of("--where", options.where)
    return [Selection(each.condition, f"where{i}_", is_dated) for i, each in enumerate(criteria)]


def _column_and_value(part: Expression) -> tuple[str, float | str] | None:
    if isinstance(part, Apply) and part.operation in COMPARISONS.values():
        for column, other in (part.arguments, part.arguments[::-1]):
            if isinstance(column, Column) and isinstance(other, Constant):
                return column.name, other.value
    return None
