"""Variables and conditions as SQL, on rows that have the lookbacks."""

from collections.abc import Mapping, Sequence

import ibis
from ibis import Table, Value

from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import FormulaError, level_suggestion, listing
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL
from dr_engine.sql.formulas.expressions import COMPARISONS, Apply, Column, Constant, Expression, rewritten, walk
from dr_engine.sql.registry.definition import UNTREATED, Study
from dr_engine.sql.registry.people import People
from dr_engine.sql.registry.section import within
from dr_engine.sql.registry.variables import TREATMENT, Lookback, Named
from dr_engine.sql.sources.labelled_values import check_comparison
from dr_engine.sql.sources.lookups import distinct_values

_LOGICAL = ("and", "or", "not", *COMPARISONS.values())


class Evaluator:
    """`keys` has the column that holds each variable."""

    def __init__(self, executor: Executor, study: Study, people: People) -> None:
        self._executor, self._study, self._people, self.variables = executor, study, people, study.variables
        self.keys = {name: f"variable{i}" for i, name in enumerate(self.variables.named)}
        self._values: dict[str, list[str]] = {}
        self._named: dict[str, Expression] = {}
        self._texts: set[str] = set()
        for name in self.variables.needed([Named(name) for name in self.keys]):
            with within(self.variables.section(name), executor.journal):
                self._named[name] = self._checked(self.variables.named[name])
                self._texts |= {name} if self._is_text(self._named[name]) or self._labels(self._named[name]) else set()
        self.conditions = {}
        for name, condition in self.variables.conditions.items():
            with within(f"[cohort.require] {name}", executor.journal):
                self.conditions[name] = self._checked(Apply("!=", (condition, Constant(0.0))))

    def lookbacks(self, expressions: Sequence[Expression], known: Sequence[str] = ()) -> list[Lookback]:
        return [each for each in self.variables.leaves(expressions, known) if isinstance(each, Lookback)]

    def added(
        self, rows: Table, lookbacks: Sequence[Lookback], wanted: Mapping[str, Expression], known: Sequence[str] = ()
    ) -> Table:
        """With the `wanted` columns. The rows have the `lookbacks`, and the variables that are `known` already."""
        expressions = list(wanted.values())
        plain = [
            self._people.keys[each.name] for each in self.variables.leaves(expressions, known) if type(each) is Column
        ]
        rows = rows.join(self._people.table.select("subject", *plain).view(), "subject") if plain else rows
        for name in self.variables.needed(expressions, known):
            value = self._value(rows, lookbacks, self._named[name])
            if labels := self._labels(self._named[name]):
                value = ibis.cases(
                    *((value == SQL.constant(code), text) for code, text in labels.items()), else_=value.cast("string")
                )
            rows = rows.mutate(**{self.keys[name]: value})
        return rows.mutate(**{key: self._value(rows, lookbacks, each) for key, each in wanted.items()})

    def is_whole(self, expression: Expression) -> bool:
        """Whether it can be stored as an integer."""
        match expression:
            case Named(name=name):
                return self.is_whole(self._named[name])
            case Lookback(function=function):
                return function not in ("last", "treatment")
            case Constant(float() as value):
                return value.is_integer() and abs(value) < 1e6
            case Apply(operation, arguments):
                return operation in _LOGICAL or (operation == "fill" and all(map(self.is_whole, arguments)))
        return False

    def _value(self, rows: Table, lookbacks: Sequence[Lookback], expression: Expression) -> Value:
        def leaf(part: Expression) -> Value | None:
            if isinstance(part, Apply):
                return (
                    ibis.coalesce(*(SQL.evaluate(each, leaf) for each in part.arguments))
                    if part.operation == "fill"
                    else None
                )
            assert isinstance(part, Column)
            if isinstance(part, Lookback):
                column = rows[f"look{lookbacks.index(part)}"]
                levels = ((column == level, name) for level, name in enumerate(self._study.levels, 1))
                return ibis.cases(*levels, else_=UNTREATED) if part == TREATMENT else column
            column = rows[(self.keys if isinstance(part, Named) else self._people.keys)[part.name]]
            return column if column.type().is_string() else column.cast("float64")

        return SQL.evaluate(expression, leaf)

    def _labels(self, expression: Expression) -> Mapping[float, str]:
        """A column with three or more value labels, taken as it is, becomes their text."""
        if type(expression) is not Column or self._is_text(expression):
            return {}
        labels = self._declared_labels(expression.name)
        return labels if len(labels) > 2 else {}

    def _declared_labels(self, name: str) -> Mapping:
        declared = self._people.declared.get(self._people.keys[name])
        return declared.labels if declared else {}

    def _is_text(self, expression: Expression) -> bool:
        match expression:
            case Named(name=name):
                return name in self._texts
            case Lookback():
                return expression == TREATMENT
            case Column(name):
                return bool(self._people.table[self._people.keys[name]].type().is_string())
            case Constant(value):
                return isinstance(value, str)
        return (
            isinstance(expression, Apply) and expression.operation == "fill" and self._is_text(expression.arguments[0])
        )

    def _checked(self, expression: Expression) -> Expression:
        """With value labels as their codes."""
        expression = rewritten(expression, self._as_stored)
        for part in (part for part in walk(expression) if isinstance(part, Apply)):
            are_text = list(map(self._is_text, part.arguments))
            if any(are_text) and not (all(are_text) and part.operation in ("==", "!=", "fill")):
                raise FormulaError(
                    "It mixes text with numbers. Text is compared only with text in quotes, by == or != or in, and a "
                    "date column of people only with a quoted date."
                )
        return expression

    def _as_stored(self, part: Expression) -> Expression:
        if not (isinstance(part, Apply) and part.operation in COMPARISONS.values()):
            return part
        for column, other in (part.arguments, part.arguments[::-1]):
            if not isinstance(other, Constant):
                continue
            while isinstance(column, Named) and not self._labels(self._named[column.name]):
                column = self._named[column.name]
            if type(column) is Column:
                value = Constant(self._code(column, part.operation, other.value))
                return Apply(part.operation, tuple(value if each is other else each for each in part.arguments))
        return part

    def _code(self, column: Column, operation: str, value: float | str) -> float | str:
        """Text that never occurs would make a column of zeros without a word."""
        labels, is_text = self._declared_labels(column.name), self._is_text(column)
        if is_text == isinstance(value, str):
            check_comparison(column.name, labels, operation, value)
        value = next((code for code, text in labels.items() if text == value), value)
        if is_text and isinstance(value, str):
            if column.name not in self._values:
                table, key = self._people.table, self._people.keys[column.name]
                self._values[column.name] = distinct_values(self._executor, table, table[key], column.name)
            if value not in (known := self._values[column.name]):
                self._executor.journal.warn(
                    f"Column {column.name!r} never equals {value!r}: its values are {from_data(listing(known))}."
                    f"{level_suggestion(value, known[:1000])}"
                )
        return value
