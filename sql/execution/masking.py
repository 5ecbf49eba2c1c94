"""SQL for a log under --min-cell. Our queries carry levels, extremes and counts as literals."""

from typing import Any

import sqlglot
from sqlglot.errors import TokenError


def without_values(sql: str, dialect: Any) -> str:
    """With ? for every string and number."""
    try:
        tokens = sqlglot.tokenize(sql, dialect)
    except TokenError:
        return "-- withheld"
    parts, end = [], 0
    for token in tokens:
        if token.token_type.name.endswith(("STRING", "NUMBER")):
            parts += [sql[end : token.start], "?"]
            end = token.end + 1
    return "".join([*parts, sql[end:]])
