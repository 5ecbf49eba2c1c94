"""Users' table and file names, which are always quoted and never pasted into SQL."""

import re
from collections.abc import Sequence

from dr_engine.conventions.errors import OptionError

_PART = r'"((?:[^"]|"")+)"|([^."]+)'


def name_parts(name: str) -> list[str]:
    """Split catalog.schema.table; double quotes protect a part that has a dot in it."""
    if not re.fullmatch(rf"(?:{_PART})(?:\.(?:{_PART})){{0,2}}", name):
        raise OptionError(f'{name!r} is not a table name. Write table, schema.table or "odd.name".')
    return [quoted.replace('""', '"') or bare for quoted, bare in re.findall(_PART, name)]


def quote(parts: Sequence[str], mark: str = '"') -> str:
    return ".".join(mark + part.replace(mark, mark * 2) + mark for part in parts)


def literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"
