"""What gives the report again: the file, the versions, and the size of each source."""

import platform
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Any

import tomlkit
from tomlkit.items import AoT

from dr_engine.conventions.credentials import redacted
from dr_engine.conventions.errors import listing, printable
from dr_engine.results.readable import Section, shown_count
from dr_engine.sql.sources.row_counts import RowCounts
from dr_engine.version import __version__

_PLACES = ("data", "visits", "predict", "omop", "codes_file")
_LIBRARIES = ("duckdb", "ibis-framework", "numpy", "pandas", "statsmodels")


def file_text(document: Mapping[str, Any]) -> str:
    """Written out afresh, because the file's own text could have a password anywhere, even in a comment."""
    written = tomlkit.document()
    for key, value in _without_secrets((), document).items():
        if isinstance(value, dict):
            written[key] = _section(value)
        elif isinstance(value, list) and value:
            written[key] = AoT(list(map(_section, value)))
        else:
            written[key] = value
    return tomlkit.dumps(written)


def value_text(path: Sequence[str], value: Any) -> str:
    return "" if value is None else _inline(_without_secrets(path, value)).as_string()


def _section(table: Mapping[str, Any]) -> Any:
    section = tomlkit.table()
    for key, value in table.items():
        section[key] = _inline(value)
    return section


def _inline(value: Any) -> Any:
    if not isinstance(value, dict):
        return tomlkit.item(value)
    table = tomlkit.inline_table()
    for key, each in value.items():
        table[key] = _inline(each)
    return table


def _without_secrets(path: Sequence[str], value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _without_secrets([*path, key], each) for key, each in value.items()}
    if isinstance(value, list):
        return [_without_secrets(path, each) for each in value]
    return redacted(value) if isinstance(value, str) and (path[-1] in _PLACES or "://" in value) else value


def versions() -> str:
    libraries = listing(f"{name} {version(name)}" for name in _LIBRARIES)
    return f"dr-engine {__version__}, on Python {platform.python_version()} with {libraries}"


def sources_table(rows: RowCounts, min_cell: int | None) -> Section:
    lines = [
        [printable(role), printable(name), shown_count(count, f"<{min_cell}")] for (role, name), count in rows.items()
    ]
    footnote = f"The counts are rounded to multiples of {min_cell}." if min_cell else ""
    return Section("The sources", ["Table", "Source", "Rows"], lines, 2, footnote)
