"""Functions that every engine has, where Ibis's own form is missing or wrong on one of them."""

import ibis


@ibis.udf.scalar.builtin
def trim(text: str) -> str:
    """Ibis's strip lists \\f and \\v among the blanks, which Spark reads as the letters f and v."""
    raise NotImplementedError


@ibis.udf.agg.builtin
def bit_or(bits: int) -> int:
    """Ibis has no rule for this on Spark."""
    raise NotImplementedError
