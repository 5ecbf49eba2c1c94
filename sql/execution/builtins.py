"""The engines' own functions, where Ibis's form is missing or wrong on one of them."""

import ibis
from ibis import Value


@ibis.udf.scalar.builtin
def trim(text: str) -> str:
    """Ibis's strip lists \\f and \\v among the blanks, which Spark reads as the letters f and v."""
    raise NotImplementedError


@ibis.udf.scalar.builtin
def floor(number: float) -> float:
    """Ibis's casts the result to an integer, which is slow and can overflow."""
    raise NotImplementedError


@ibis.udf.agg.builtin
def bit_or(bits: int) -> int:
    """Ibis has no rule for this on Spark."""
    raise NotImplementedError


@ibis.udf.scalar.builtin
def nfc_normalize(text: str) -> str:
    """DuckDB alone has this."""
    raise NotImplementedError


@ibis.udf.agg.builtin
def product(factor: float) -> float:
    """DuckDB alone has this. It overflows to infinity."""
    raise NotImplementedError


def number_from(name: str, column: Value, *fields: str) -> Value:
    """The engine's function `name` of any constant `fields`, and then a date, timestamp or interval."""
    signature = ((*("string" for _ in fields), column.type()), "float64")
    stub = (lambda field, value: None) if fields else (lambda value: None)
    return ibis.udf.scalar.builtin(stub, name=name, signature=signature)(*fields, column).cast("float64")


def retyped(name: str, column: Value, kind: str) -> Value:
    """The engine's function `name` as a cast, which Ibis would leave out where it thinks that the type is right."""
    return ibis.udf.scalar.builtin(lambda value: None, name=name, signature=((column.type(),), kind))(column)


def aggregate_named(name: str, column: Value) -> Value:
    """The aggregate function `name`, whose result has the column's type."""
    return ibis.udf.agg.builtin(lambda value: None, name=name, signature=((column.type(),), column.type()))(column)
