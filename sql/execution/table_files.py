"""DuckDB scratch tables that are too large for memory, each in a database file of its own.

DuckDB writes a temporary table to its spill files again after every scan. A table in a file is written once.
"""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import duckdb

from dr_engine.sql.execution.table_names import literal

# Measured values hardly shrink, and to try these on them takes longer than to write them whole.
_SLOW_COMPRESSION = "alp,alprd,fsst,zstd"


class TableFiles:
    """Only for our own connection: this changes a setting, and a transaction can write to just one file."""

    def __init__(self, execute: Callable[[str], None], folder: Path) -> None:
        self._execute, self._folder = execute, folder.resolve()
        self._files: dict[str, Path] = {}
        self.usable = "?" not in str(self._folder)  # DuckDB would take the rest for a URL's query, and misplace its log

    def __contains__(self, name: str) -> bool:
        return name in self._files

    def create(self, name: str, sql: str) -> str:
        """Queries read the table as `name`. Returns the name by which to add rows."""
        file, table = self._folder / f"{name}.duckdb", f"{name}_file.main.stored"
        self._execute(f"SET disabled_compression_methods = '{_SLOW_COMPRESSION}'")
        self._execute(f"ATTACH {literal(str(file))} AS {name}_file (TYPE duckdb)")
        self._files[name] = file
        self._execute(f"CREATE TABLE {table} AS {sql}")
        self._execute(f"CREATE TEMPORARY VIEW {name} AS FROM {table}")
        return table

    def drop(self, name: str) -> None:
        self._execute(f"DROP VIEW IF EXISTS {name}")
        with suppress(duckdb.IOException):  # it is detached even if a full disk refuses its last write
            self._execute(f"DETACH {name}_file")
        self._files.pop(name).unlink()
