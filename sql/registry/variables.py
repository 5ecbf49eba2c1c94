"""The expressions of [baseline], [varying] and [cohort.require]: the language of --where, with lookbacks."""

import ast
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any

from dr_engine.conventions import limits
from dr_engine.conventions.errors import FormulaError, OptionError, listing, suggestion
from dr_engine.sql.cohort import selection
from dr_engine.sql.formulas.expressions import (
    COMPARISONS,
    Apply,
    Column,
    Constant,
    Expression,
    Parser,
    columns_in,
    rewritten,
    walk,
)
from dr_engine.sql.registry.section import within
from dr_engine.sql.sources.date_spellings import iso_date
from dr_engine.sql.sources.source import DAY, folded

_WINDOWED, _SINCE = ("any", "count", "last"), ("days_since", "years_since")


@dataclass(frozen=True)
class Lookback(Column):
    """A `function` of the records `name`, or of that date column `of_people`, from `far` (None is ever) to `near` days
    before. Besides the user's functions there are "date", of the latest; "treatment"; and "unwashed".
    """

    function: str = ""
    far: int | None = None
    near: int = 1
    gap: int = 0
    of_people: bool = False


@dataclass(frozen=True)
class Named(Column):
    """Another variable. A plain `Column` is one of people."""


TREATMENT = Lookback("", function="treatment")


@dataclass(frozen=True)
class Variables:
    """`conditions` are those of [cohort.require], by their names."""

    baseline: Mapping[str, Expression]
    varying: Mapping[str, Expression]
    conditions: Mapping[str, Expression]

    @property
    def named(self) -> dict[str, Expression]:
        return {**self.baseline, **self.varying}

    @property
    def expressions(self) -> list[Expression]:
        return [*self.named.values(), *self.conditions.values()]

    def section(self, name: str) -> str:
        return f"[{'baseline' if name in self.baseline else 'varying'}] {name}"

    def needed(self, expressions: Sequence[Expression], known: Collection[str] = ()) -> list[str]:
        """The variables that these rest on, each after its own, short of those that are `known`."""
        named, graph = self.named, dict[str, list[str]]()
        pending = _variables_in(*expressions)
        while pending:
            if (name := pending.pop()) not in graph and name not in known:
                graph[name] = [each for each in _variables_in(named[name]) if each not in known]
                pending += graph[name]
        return list(TopologicalSorter(graph).static_order())

    def leaves(self, expressions: Sequence[Expression], known: Collection[str] = ()) -> list[Column]:
        """The lookbacks and the columns of people that they rest on."""
        inner = [self.named[name] for name in self.needed(expressions, known)]
        return [each for each in columns_in(*expressions, *inner) if not isinstance(each, Named)]

    @property
    def lookbacks(self) -> list[Lookback]:
        return [each for each in columns_in(*self.expressions) if isinstance(each, Lookback)]

    def records(self, function: str | None = None) -> set[str]:
        of_records = (each for each in self.lookbacks if each.name and not each.of_people)
        return {each.name for each in of_records if function in (None, each.function)}


def _variables_in(*expressions: Expression) -> list[str]:
    return [each.name for each in columns_in(*expressions) if isinstance(each, Named)]


class _Parser(Parser):
    functions = (*_WINDOWED, *_SINCE, "on", "year", "fill", "log", "exp", "sqrt", "abs", "I")

    def __init__(self, text: str, records: Sequence[str]) -> None:
        super().__init__(text, periods=False, longest=limits.FORMULA_LENGTH)
        self._records = records

    def expression(self, node: ast.expr, depth: int = 0) -> Expression:
        match node:
            case ast.Call(func=ast.Name(id="fill"), args=[value, other]):
                return Apply("fill", (self.expression(value, depth + 1), self.expression(other, depth + 1)))
            case ast.Call(func=ast.Name(id="year"), args=[]):
                return Lookback("", function="year")
            case ast.Call(func=ast.Name(id="on"), args=[records, *gap]) if len(gap) < 2:
                return Lookback(self._record(records), function="on", gap=self._days(gap[0]) if gap else 0)
            case ast.Call(func=ast.Name(id=function), args=[since]) if function in _SINCE:
                name = self._name(since)
                return Lookback(name, function=function, of_people=name not in self._records)
            case ast.Call(func=ast.Name(id=function), args=[records, *window]) if (
                function in _WINDOWED and len(window) < 3
            ):
                is_ever = not window or self.expression(window[0]) == Column("ever")
                far, near = None if is_ever else self._days(window[0]), self._days(window[1]) if window[1:] else 1
                if far is not None and far < near:
                    raise self.refusal(f"in {function}(R, FAR, NEAR), FAR is the earlier day, and so the larger number")
                return Lookback(self._record(records), function=function, far=far, near=near)
            case ast.Call(func=ast.Name(id=function)) if function in self.functions[:8]:
                forms = {"on": "on(R, GAP)", "year": "year()", "fill": "fill(x, y)"}
                raise self.refusal(
                    f"write {forms.get(function, function + ('(R)' if function in _SINCE else '(R, FAR, NEAR)'))}"
                )
        return super().expression(node, depth)

    def _name(self, node: ast.expr) -> str:
        if type(parsed := self.expression(node)) is not Column:
            raise self.refusal(f"{self.spelled(ast.unparse(node))} should be a name, without quotes")
        return parsed.name

    def _record(self, node: ast.expr) -> str:
        if (name := self._name(node)) not in self._records:
            raise self.refusal(f"{name!r} is not in [records].{suggestion(name, self._records)}".removesuffix("."))
        return name

    def _days(self, node: ast.expr) -> int:
        match node:
            case ast.Constant(value=int() as days) if days <= limits.STUDY_DAYS:
                return days
        raise self.refusal(
            f"{self.spelled(ast.unparse(node))} should be a whole number of days, from 0 to {limits.STUDY_DAYS:,}"
        )


def read_variables(
    baseline: Mapping[str, Any],
    varying: Mapping[str, Any],
    conditions: Mapping[str, Any],
    records: Sequence[str],
    treatment: Mapping[str, Sequence[str]],
) -> Variables:
    """`treatment` has its levels under its name, if there is one."""
    if len(baseline) + len(varying) + len(conditions) > limits.STUDY_VARIABLES:
        raise OptionError(
            f"There are more than the limit of {limits.STUDY_VARIABLES} variables and conditions. For many codes, use "
            "commonest."
        )
    for name in baseline.keys() & varying.keys():
        raise OptionError(
            f"{name!r} is in both [baseline] and [varying]. Keep the second: it makes {name}_at_entry too."
        )
    names: dict[str, Expression] = {folded(name): Named(name) for name in (*baseline, *varying)}
    names |= {folded(name): TREATMENT for name in treatment}

    def parsed(section: str, given: Mapping[str, Any]) -> dict[str, Expression]:
        parsed_variables = {}
        for name, text in given.items():
            # In age = "age", the second is the column of people.
            others = {key: each for key, each in names.items() if each != Named(name) or given is conditions}
            with within(f"[{section}] {name}"):
                parsed_variables[name] = _parsed(text, records, others, next(iter(treatment.values()), ()))
        return parsed_variables

    variables = Variables(
        parsed("baseline", baseline), parsed("varying", varying), parsed("cohort.require", conditions)
    )
    try:
        variables.needed(variables.expressions)
    except CycleError as fault:
        circle = fault.args[1]
        raise FormulaError(
            f"{variables.section(circle[0])} rests on itself: {listing(circle)}. Break the circle."
        ) from None
    for name, expression in variables.varying.items():
        with within(f"[varying] {name}"):
            _check_varying(expression)
    return variables


def _parsed(text: Any, records: Sequence[str], names: Mapping[str, Expression], levels: Sequence[str]) -> Expression:
    if not isinstance(text, str):
        raise OptionError(f'It needs an expression in quotes, as in "any(stroke, 365)", not {text!r}.')
    selection.refuse_unquoted(text, "the expression")
    parser = _Parser(text, records)

    def resolved(part: Expression) -> Expression:
        if type(part) is Column:
            return names.get(folded(part.name), part)
        if not (isinstance(part, Apply) and part.operation in COMPARISONS.values()):
            return part
        for step, (column, other) in ((1, part.arguments), (-1, part.arguments[::-1])):
            value = other.value if isinstance(other, Constant) else None
            if column == TREATMENT and value is not None and value not in levels:
                raise parser.refusal(f"the treatment's levels are {listing(levels)}, and never {value!r}")
            if type(column) is Column and selection.is_date(value):
                if (seconds := iso_date(str(value))) is None:
                    raise parser.refusal(f"there is no such date as {value}")
                dates = Lookback(column.name, function="date", of_people=True), Constant(seconds / DAY)
                return Apply(part.operation, dates[::step])
        return part

    return rewritten(parser.expression(parser.syntax(parser.tame)), resolved)


def _check_varying(expression: Expression) -> None:
    for part in (each for each in walk(expression) if isinstance(each, Lookback)):
        if part.near == 0:
            raise FormulaError(
                "NEAR cannot be 0 here, since a record on the day of an event would foretell it. Use 1, or move it to "
                "[baseline]."
            )
        if part.function == "days_since":
            raise FormulaError(
                f"days_since would change every day. Use windows such as any({part.name}, 30), or move it to "
                "[baseline]."
            )
    for part in _unfilled(expression):
        if part.function == "last" and part.far is not None:
            raise FormulaError(
                f"last({part.name}, {part.far}) turns missing when the window is empty, and an empty visit would keep "
                f"the old value. Say what it is then, as in fill(last({part.name}, {part.far}), 0), or leave out FAR."
            )


def _unfilled(expression: Expression) -> Iterator[Lookback]:
    if isinstance(expression, Lookback):
        yield expression
    elif isinstance(expression, Apply):
        for argument in expression.arguments[expression.operation == "fill" :]:
            yield from _unfilled(argument)
