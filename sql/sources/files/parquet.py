"""Parquet, read in place. DuckDB ignores the Arrow schema inside, which alone knows of durations, zones and factors."""

import base64
import glob
import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path

import pyarrow as pa

from dr_engine.conventions.errors import DataError
from dr_engine.sql.execution.duckdb import DuckDBExecutor
from dr_engine.sql.execution.table_names import literal, quote
from dr_engine.sql.sources.arrow_columns import declared_by, has_categories, interval_brackets, reading_a_schema
from dr_engine.sql.sources.declared import Declared
from dr_engine.sql.sources.source import Source, source_of

Fields = Mapping[str, Mapping[str, pa.Field]]  # by column, then by file


def open_parquet(executor: DuckDBExecutor, name: str, files: Sequence[Path]) -> Source:
    # Only folders below DATA can be partitions; otherwise a parent named status=old would replace a column.
    root = os.path.commonpath([file.resolve().parent for file in files])
    root = str(Path(name).resolve()) if os.path.isdir(name) else root
    hive = all("=" in str(file.resolve().parent)[len(root) :] for file in files)

    def scan(paths: Sequence[str]) -> str:
        return f"FROM read_parquet({_listed(paths)}, union_by_name = true, hive_partitioning = {hive})"

    paths = list(map(str, files))
    table, fields = executor.view(f"Read {name}", scan(paths)), _arrow_fields(executor, paths)
    doubles = [column for column, kind in table.schema().items() if kind.is_float64()]
    if changes := _conversions(executor, paths, fields, doubles):
        alike = defaultdict(list)
        for path in paths:
            alike[f"REPLACE ({', '.join(changes[path])})" if path in changes else ""].append(path)
        selects = [f"SELECT * {change} {scan(own)}" for change, own in alike.items()]
        table = executor.view(f"Read {name} in common types", " UNION ALL BY NAME ".join(selects))
    return source_of(name, table, partial(_declared, fields))


def _listed(paths: Sequence[str]) -> str:
    return f"[{', '.join(literal(glob.escape(path)) for path in paths)}]"


def _arrow_fields(executor: DuckDBExecutor, paths: Sequence[str]) -> Fields:
    sql = f"SELECT file_name, value FROM parquet_kv_metadata({_listed(paths)}) WHERE key = 'ARROW:schema' ORDER BY 1"
    fields: dict[str, dict[str, pa.Field]] = defaultdict(dict)
    for path, encoded in executor.records("Read the Arrow schema", sql):
        with suppress(ValueError, OSError):  # the data is still readable without it
            stored = base64.b64decode(encoded)
            with reading_a_schema() if b"pandas." in stored else nullcontext():
                schema = pa.ipc.read_schema(pa.py_buffer(stored))
            for field in schema:
                fields[field.name.lower()][path] = field
    return fields


def _conversions(
    executor: DuckDBExecutor, paths: Sequence[str], fields: Fields, doubles: Sequence[str]
) -> dict[str, list[str]]:
    """For each file that needs it, SQL that gives its columns the others' precision and unit, and intervals as text."""
    changes, lowered = defaultdict(list), {name.lower() for name in doubles}
    sql = f"SELECT file_name, name FROM parquet_schema({_listed(paths)}) WHERE type = 'FLOAT'"
    for path, name in executor.records("Find single-precision columns", sql) if len(paths) > 1 else ():
        if name.lower() in lowered:
            changes[path].append(f"{quote([name])}::VARCHAR::DOUBLE AS {quote([name])}")
    for name, by_file in fields.items():
        column = quote([name])
        for path, field in by_file.items():
            if brackets := interval_brackets(field):
                ends = f"""{column}."left" || ', ' || {column}."right" """
                changes[path].append(f"'{brackets[0]}' || {ends} || '{brackets[1]}' AS {quote([field.name])}")
        ticks = {path: tick for path, field in by_file.items() if (tick := declared_by(field).tick)}
        for path, tick in ticks.items():
            if (scale := tick / next(iter(ticks.values()))) != 1:
                changes[path].append(f"{column} * '{scale:.0e}'::DOUBLE AS {quote([by_file[path].name])}")
    return changes


def _declared(fields: Fields, name: str) -> Declared:
    by_file = {path: field for path, field in fields.get(name.lower(), {}).items() if not pa.types.is_null(field.type)}
    if not by_file:
        return Declared()
    (path, first), *_ = by_file.items()
    for other, field in by_file.items():
        if _meaning(field) != _meaning(first):
            raise DataError(
                f"Column {name!r} is {first.type} in {Path(path).name}, but {field.type} in {Path(other).name}. "
                "Write it with one type."
            )
    if has_categories(first) and not interval_brackets(first):
        import pyarrow.parquet as parquet

        with suppress(StopIteration), parquet.ParquetFile(path) as file:
            rows = next(file.iter_batches(columns=[first.name]))
            return declared_by(first, pa.chunked_array([rows.column(0)]))
    zones = {declared_by(field).zone for field in by_file.values()}
    return declared_by(first) if len(zones) == 1 else Declared()


def _meaning(field: pa.Field) -> tuple[object, ...]:
    """What must agree before two files' numbers can share a column."""
    declared = declared_by(field)
    return declared.tick is None, getattr(field.type, "freq", None)
