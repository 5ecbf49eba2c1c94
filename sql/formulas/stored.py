"""Where SQL keeps the parts of a bound expression, and the expression as a column of such a table."""

import hashlib

from ibis import Table

from dr_engine.sql.formulas.dialects import SQL
from dr_engine.sql.formulas.expressions import Apply, Column, Expression, Period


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
