"""The scale on which a time-varying column is simulated: the column itself, or the one expression of it in use."""

from collections.abc import Iterator, Sequence

import numpy as np

from dr_engine.sql.formulas.dialects import NUMPY
from dr_engine.sql.formulas.expressions import (
    Apply,
    Column,
    Constant,
    Expression,
    Period,
    columns_in,
    is_constant,
    shifted,
    walk,
)

DRAWN = Column("the drawn value")
_UNDONE_BY = {"+": "-", "-": "+", "*": "/", "/": "*"}


def uses_of(name: str, expression: Expression) -> Iterator[Expression]:
    """The largest parts of an expression that depend on this column alone, at one time, moved to the present."""
    columns = columns_in(expression)
    is_alone = [(column.name, column.at_baseline) for column in columns] == [(name, False)]
    if is_alone and not any(isinstance(part, Period) for part in walk(expression)):
        yield shifted(expression, -columns[0].lag)
    elif isinstance(expression, Apply):
        for argument in expression.arguments:
            yield from uses_of(name, argument)


def is_through(use: Expression, scale: Expression) -> bool:
    """Whether `use` can be computed from the value of `scale`, without the column itself."""
    if use == scale or is_constant(use):
        return True
    return isinstance(use, Apply) and all(is_through(argument, scale) for argument in use.arguments)


def shared_scale(name: str, uses: Sequence[Expression]) -> Expression:
    """The largest expression through which every use goes: log(x) for log(x) + I(log(x)^2); at worst the column."""
    for part in reversed(list(walk(uses[0]))) if uses else ():
        if not is_constant(part) and all(is_through(use, part) for use in uses):
            return part
    return Column(name)


def undone(scale: Expression, value: Expression = DRAWN) -> Expression | None:
    """The column as an expression of DRAWN, the value of `scale`; None if not every draw gives one value of it."""
    match scale:
        case Column():
            return value
        case Apply("log", (inner,)):
            return undone(inner, Apply("exp", (value,)))
        case Apply("sqrt", (inner,)):
            return undone(inner, Apply("*", (value, value)))
        case Apply(operation, (inner, Constant(float() as number))) if operation in _UNDONE_BY and number:
            return undone(inner, Apply(_UNDONE_BY[operation], (value, Constant(number))))
        case Apply("+" | "*" as operation, (Constant() as constant, inner)) if not is_constant(inner):
            return undone(Apply(operation, (inner, constant)), value)
        case Apply("-", (Constant() as constant, inner)):
            return undone(inner, Apply("-", (constant, value)))
    return None


def column_from(inverse: Expression, drawn: np.ndarray) -> np.ndarray:
    return NUMPY.evaluate(inverse, lambda part: drawn if part == DRAWN else None)


def safe_scale(uses: Sequence[Expression]) -> Expression | None:
    """A part of one of these uses such that they all exist whatever is drawn for it."""
    draws = np.linspace(-30, 30, 121)
    for scale in (part for use in uses for part in reversed(list(walk(use))) if not is_constant(part)):
        inverse = undone(scale)
        column = column_from(inverse, draws) if inverse else draws * np.nan
        known = {columns_in(scale)[0]: column, scale: draws}
        usable = inverse or all(is_through(use, scale) for use in uses)
        if usable and all(np.isfinite(NUMPY.evaluate(use, known.get)).all() for use in uses):
            return scale
    return None
