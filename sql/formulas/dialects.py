"""The same arithmetic on SQL columns and on NumPy arrays, so that a formula is written only once."""

import hashlib
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any, ClassVar

import ibis
import numpy as np
from ibis import Table, Value

from dr_engine.sql.formulas.expressions import Apply, Column, Constant, Expression, Period, membership

_TESTS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
# Where all are censored the weight of staying is infinite. Nobody carries it, but SQL must not overflow.
_SMALLEST_LOG, _LARGEST_LOG = -700.0, 200.0
LARGEST = math.exp(_LARGEST_LOG)
_EXACT = {"+": operator.add, "-": operator.sub, "*": operator.mul}


class Dialect:
    """Operations on numbers; a comparison gives 0 or 1."""

    operations: ClassVar[dict[str, Callable[..., Any]]]

    def constant(self, value: float | str) -> Any:
        raise NotImplementedError

    def apply(self, operation: str, *arguments: Any) -> Any:
        return self.operations[operation](*arguments)

    def evaluate(self, expression: Expression, leaf: Callable[[Expression], Any | None]) -> Any:
        """`leaf` supplies every column, and may supply any larger part that it already has."""
        if isinstance(expression, Constant):
            return self.constant(expression.value)
        known = leaf(expression)
        if known is not None or isinstance(expression, Column | Period):
            return known
        assert isinstance(expression, Apply)
        return self.apply(expression.operation, *(self.evaluate(each, leaf) for each in expression.arguments))


def indicator(condition: Value) -> Value:
    """A condition as 0.0 or 1.0. PostgreSQL casts booleans to integers only."""
    return condition.cast("int32").cast("float64")


def _balanced(combine: Callable[[Value, Value], Value], values: Sequence[Value]) -> Value:
    """Combine as a tree, since a long chain exhausts Python's stack when it is compiled."""
    half = len(values) // 2
    return combine(_balanced(combine, values[:half]), _balanced(combine, values[half:])) if half else values[0]


def total(values: Iterable[Value]) -> Value:
    return _balanced(operator.add, list(values))


def any_of(conditions: Iterable[Value]) -> Value:
    return _balanced(operator.or_, list(conditions))


def bounded_exp_of_column(x: Value) -> Value:
    """As "bounded_exp", and faster in DuckDB. It reads `x` three times, so that must come from a table or a view."""
    low, high = SQL.constant(_SMALLEST_LOG), SQL.constant(_LARGEST_LOG)
    return ibis.cases((x > high, high), (x < low, low), else_=x).exp()


def _sql_power(base: Value, power: Value) -> Value:
    real = (base > 0) | ((base == 0) & (power >= 0)) | ((base < 0) & (power == power.floor()))
    return ibis.ifelse(real, base, None) ** power


class Sql(Dialect):
    """Outside its domain an operation gives NULL, where some engines would raise."""

    operations: ClassVar = {
        **_EXACT,
        **{name: (lambda a, b, test=test: indicator(test(a, b))) for name, test in _TESTS.items()},
        "/": lambda a, b: a / b.nullif(0),
        "**": _sql_power,
        "log": lambda x: ibis.greatest(x, 0.0).nullif(0).ln(),
        "sqrt": lambda x: ibis.ifelse(x >= 0, x, None).sqrt(),
        "exp": lambda x: ibis.cases((x < -700, -700.0), (x <= 700, x)).exp(),
        "abs": lambda x: x.abs(),
        "bounded_exp": lambda x: ibis.least(ibis.greatest(x, _SMALLEST_LOG), _LARGEST_LOG).exp(),
        "kept_finite": lambda x: ibis.least(x, LARGEST),
        "positive_part": lambda x: ibis.greatest(x, 0.0),
        "and": lambda *xs: indicator(_balanced(operator.and_, [x != 0 for x in xs])),
        "or": lambda *xs: indicator(any_of(x != 0 for x in xs)),
        "not": lambda x: indicator(x == 0),
    }

    def constant(self, value: float | str) -> Value:
        # Through text, because engines read 0.1 as a decimal and convert it inexactly.
        return ibis.literal(value) if isinstance(value, str) else ibis.literal(repr(float(value))).cast("float64")

    def evaluate(self, expression: Expression, leaf: Callable[[Expression], Any | None]) -> Any:
        among = membership(expression)
        if among is None or leaf(expression) is not None:
            return super().evaluate(expression, leaf)
        return indicator(self.evaluate(among[0], leaf).isin([self.constant(value) for value in among[1]]))


class Numpy(Dialect):
    operations: ClassVar = {
        **_EXACT,
        **{name: (lambda a, b, test=test: test(a, b) * 1.0) for name, test in _TESTS.items()},
        "/": np.divide,
        "**": np.power,
        "log": np.log,
        "sqrt": np.sqrt,
        "exp": np.exp,
        "abs": np.abs,
        "bounded_exp": lambda x: np.exp(np.minimum(x, _LARGEST_LOG)),
        "kept_finite": lambda x: np.minimum(x, LARGEST),
        "positive_part": lambda x: np.maximum(x, 0.0),
        "and": lambda *xs: reduce(np.logical_and, xs, True) * 1.0,
        "or": lambda *xs: reduce(np.logical_or, xs, False) * 1.0,
        "not": lambda x: (x == 0) * 1.0,
        "total": lambda x: np.cumsum(x, -1),  # over a panel's periods; in SQL it is a window, made by `periods_of`
    }

    def constant(self, value: float | str) -> Any:
        return np.float64(value)


SQL, NUMPY = Sql(), Numpy()


# Where SQL keeps the parts of a bound expression, and the expression as a column of such a table.


def lagged_key(column: Column) -> str:
    """The SQL column that holds a variable's lagged value."""
    key = f"{column.name}_lag{column.lag}" if column.lag else column.name
    return f"{key}_baseline" if column.at_baseline else key


def total_key(total: Expression) -> str:
    """The SQL column that holds a running sum."""
    return "total_" + hashlib.sha256(repr(total).encode()).hexdigest()[:16]


def stored_key(part: Expression) -> str | None:
    """The SQL column that holds this part of an expression, if one does."""
    if isinstance(part, Apply) and part.operation == "total":
        return total_key(part)
    return lagged_key(part) if isinstance(part, Column) else None


def in_sql(expression: Expression, table: Table) -> Table:
    """A bound expression as a column of `table`."""

    def leaf(part: Expression) -> Table | None:
        if isinstance(part, Period):
            return SQL.apply("positive_part", table.period.cast("float64") - (part.lag + 1)) + 1
        return table[key] if (key := stored_key(part)) else None

    return SQL.evaluate(expression, leaf)
