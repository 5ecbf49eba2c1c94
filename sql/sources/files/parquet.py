"""Reading Parquet files, and tables in several parts."""

import base64
import glob
import os
import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa

from dr_engine.conventions.errors import DataError
from dr_engine.sql.execution.duckdb import DuckDBExecutor
from dr_engine.sql.execution.table_names import literal, quote
from dr_engine.sql.sources.date_spellings import iso_date
from dr_engine.sql.sources.frames import declared_by, has_categories, interval_brackets, reading_a_schema
from dr_engine.sql.sources.source import Declared, Source, source_of

# What differs between the parts of a Parquet table: the folders that name partitions, and their columns.

_NULLS = ("__HIVE_DEFAULT_PARTITION__", "NULL", "null", "")
# A code with a leading zero stays text.
_PARTITION_TYPES = {
    "BIGINT": r"0|-?[1-9]\d{0,17}",
    "DOUBLE": r"-?(0|[1-9]\d{0,14})(\.\d+)?([eE][-+]?\d{1,2})?",
    "TIMESTAMP": r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(\.\d+)?",
}
_KINDS = {
    "numbers": r"U?\w*INT\w*(?<!INTERVAL)$|FLOAT|DOUBLE|DECIMAL|BOOLEAN",
    "times with a zone": r"TIMESTAMP.*ZONE",
    "dates": r"DATE|TIMESTAMP",
    "text": r"VARCHAR",
}


@dataclass(frozen=True)
class Partition:
    """A column that folders name, as an SQL value for each file. Those in `lacking` are in no such folder."""

    values: list[str]
    lacking: list[str]


def partitions_of(name: str, files: Sequence[Path], columns: Collection[str]) -> dict[str, Partition]:
    """From the folders below DATA. A glob's own folders count too. One that names any of the `columns`, which every
    file has, says no more than they do, and may have lost a zero or a space.
    """
    folders, data = [Path(os.path.abspath(file)).parent for file in files], os.path.expanduser(name)
    root = Path(os.path.abspath(data) if os.path.isdir(data) else os.path.commonpath(folders))
    by_file = [_named(folder.relative_to(root).parts) if folder.is_relative_to(root) else {} for folder in folders]
    if any(by_file) and not os.path.isdir(data):
        typed = root.parts[len(Path.cwd().parts) :] if not os.path.isabs(data) else root.parts
        by_file = [_named(typed) | of_file for of_file in by_file]
    spelled = {key.lower(): key for of_file in reversed(by_file) for key in of_file}
    by_file = [
        {spelled[key.lower()]: text for key, text in of_file.items() if key.lower() not in columns}
        for of_file in by_file
    ]
    partitions = {}
    for key in dict.fromkeys(key for of_file in by_file for key in of_file):
        texts = [None if of_file.get(key, "") in _NULLS else of_file[key] for of_file in by_file]
        kind = _type_of([text for text in texts if text is not None])
        values = [f"{'NULL' if text is None else literal(text)}::{kind}" for text in texts]
        partitions[key] = Partition(
            values, [file.name for file, of_file in zip(files, by_file, strict=True) if key not in of_file]
        )
    return partitions


def _named(folders: Sequence[str]) -> dict[str, str]:
    return {unquote(key): unquote(value) for key, sign, value in (f.partition("=") for f in folders) if key and sign}


def _type_of(texts: Sequence[str]) -> str:
    if all(iso_date(text) is not None for text in texts) and texts:
        return "DATE"
    fitting = (kind for kind, form in _PARTITION_TYPES.items() if all(re.fullmatch(form, t, re.ASCII) for t in texts))
    kind = next(fitting, "VARCHAR")
    are_codes = kind == "DOUBLE" and len(set(map(float, texts))) < len(set(texts))  # as 174.1 and 174.10 are
    return "VARCHAR" if are_codes else kind


def listed(paths: Sequence[str]) -> str:
    return f"[{', '.join(literal(glob.escape(path)) for path in paths)}]"


def types_by_part(executor: DuckDBExecutor, paths: Sequence[str]) -> dict[str, dict[str, str]]:
    """DuckDB's, by column in lower case and then by file."""
    sql = f"SELECT file_name, name, coalesce(num_children, 0), duckdb_type FROM parquet_schema({listed(paths)})"
    types: dict[str, dict[str, str]] = defaultdict(dict)
    below: dict[str, int] = {}  # the nested fields that are still to come
    for path, name, children, kind in executor.records("Compare the parts' columns", sql):
        if path not in below:  # the file's root
            below[path] = 0
        elif below[path]:
            below[path] += children - 1
        else:
            types[name.lower()][path], below[path] = "NESTED" if children else str(kind), children
    return types


def kinds_among(types: Mapping[str, str]) -> dict[str, str]:
    """A file for each kind of value in one column."""
    example_files: dict[str, str] = {}
    for path, kind in types.items():
        example_files.setdefault(
            next((name for name, form in _KINDS.items() if re.match(form, kind)), kind.lower()), path
        )
    return example_files


def empty_in(executor: DuckDBExecutor, paths: Sequence[str]) -> set[tuple[str, str]]:
    """The files and columns that have no value. A writer gives those any type."""
    sql = (
        f"SELECT file_name, lower(path_in_schema) FROM parquet_metadata({listed(paths)}) GROUP BY ALL "
        "HAVING bool_and(stats_null_count IS NOT DISTINCT FROM num_values)"
    )
    return {(path, name) for path, name in executor.records("Find the parts' empty columns", sql)}


# Parquet, read in place. DuckDB ignores the Arrow schema inside, which alone knows of durations, zones and factors.

Fields = Mapping[str, Mapping[str, pa.Field]]  # by column, then by file


def open_parquet(executor: DuckDBExecutor, name: str, files: Sequence[Path]) -> Source:
    paths = list(map(str, files))
    fields, types, empty = _arrow_fields(executor, paths), {}, set[tuple[str, str]]()
    if len(paths) > 1 or "=" in paths[0]:
        types = types_by_part(executor, paths)
        empty = {
            (path, column)
            for column, file_types in types.items()
            for path in file_types
            if file_types[path] == '"NULL"'
        }
        if mixed := {column for column, file_types in types.items() if len(kinds_among(file_types)) > 1}:
            empty |= {(path, column) for path, column in empty_in(executor, paths) if column in mixed}
    changes = _conversions(fields, types, empty)
    alike = defaultdict(list)
    for path in paths:
        alike[f"REPLACE ({', '.join(changes[path])})" if path in changes else ""].append(path)
    partitions = partitions_of(
        name, files, [column for column, file_types in types.items() if len(file_types) == len(paths)]
    )
    if "file_index" in types:  # which hides DuckDB's own
        scans = [(change, [path]) for change, file_types in alike.items() for path in file_types]
    else:
        scans = list(alike.items())
    position, selects = {path: i for i, path in enumerate(paths)}, []
    for change, file_types in scans:
        select = f"SELECT * {change} {_scan(file_types)}"
        if partitions:
            by_file = {key: [each.values[position[path]] for path in file_types] for key, each in partitions.items()}
            select = _with_partitions(change, file_types, by_file)
        selects.append(select)
    table = executor.view(f"Read {name}", " UNION ALL BY NAME ".join(selects))

    def declared(column: str) -> Declared:
        file_types = types.get(column.lower(), {})
        lacking = [Path(path).name for path in paths if types and path not in file_types]
        kinds = kinds_among({path: kind for path, kind in file_types.items() if (path, column.lower()) not in empty})
        if column in partitions:
            return Declared(lacking=partitions[column].lacking)
        differing = [f"{kind} in {Path(path).name}" for kind, path in kinds.items()] if len(kinds) > 1 else []
        filled = {
            path: field for path, field in fields.get(column.lower(), {}).items() if (path, column.lower()) not in empty
        }
        return replace(_declared(filled, column), lacking=lacking, kinds=differing)

    return source_of(name, table, declared)


def _scan(paths: Sequence[str]) -> str:
    # DuckDB would find partitions anywhere in the path, so that a parent named status=old would replace a column.
    return f"FROM read_parquet({listed(paths)}, union_by_name = true, hive_partitioning = false)"


def _with_partitions(change: str, paths: Sequence[str], values: Mapping[str, Sequence[str]]) -> str:
    """A folder's value stands in for any column of its name."""
    index = "1" if len(paths) == 1 else "file_index::BIGINT + 1"
    named = ", ".join(f"[{', '.join(each)}][{index}] AS {quote([f'partition {key}'])}" for key, each in values.items())
    others = ", ".join(literal(text.lower()) for key in values for text in (key, f"partition {key}"))
    renamed = ", ".join(f"{quote([f'partition {key}'])} AS {quote([key])}" for key in values)
    rows = f"SELECT * {change}, {named} {_scan(paths)}"
    return f"SELECT COLUMNS(lambda name: lower(name) NOT IN ({others})), {renamed} FROM ({rows})"


def _arrow_fields(executor: DuckDBExecutor, paths: Sequence[str]) -> Fields:
    sql = f"SELECT file_name, value FROM parquet_kv_metadata({listed(paths)}) WHERE key = 'ARROW:schema' ORDER BY 1"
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
    fields: Fields, types: Mapping[str, Mapping[str, str]], empty: set[tuple[str, str]]
) -> dict[str, list[str]]:
    """For each file that needs it, SQL that gives its columns the others' type, precision and unit, and intervals as
    text.
    """
    changes: dict[str, list[str]] = defaultdict(list)
    for name, kinds in types.items():
        column, filled = quote([name]), [kind for path, kind in kinds.items() if (path, name) not in empty]
        for path, kind in kinds.items():
            if (path, name) in empty:
                changes[path] += [f"NULL::{filled[0]} AS {column}"] if filled and filled[0] != "NESTED" else []
            elif kind == "FLOAT" and "DOUBLE" in filled:
                changes[path].append(f"{column}::VARCHAR::DOUBLE AS {column}")
    for name, by_file in fields.items():
        column, by_file = quote([name]), {path: field for path, field in by_file.items() if (path, name) not in empty}
        for path, field in by_file.items():
            if brackets := interval_brackets(field):
                ends = f"""{column}."left" || ', ' || {column}."right" """
                changes[path].append(f"'{brackets[0]}' || {ends} || '{brackets[1]}' AS {quote([field.name])}")
        ticks = {path: tick for path, field in by_file.items() if (tick := declared_by(field).tick)}
        for path, tick in ticks.items():
            if (scale := tick / next(iter(ticks.values()))) != 1:
                changes[path].append(f"{column} * '{scale:.0e}'::DOUBLE AS {quote([by_file[path].name])}")
    return {path: of_file for path, of_file in changes.items() if of_file}


def _declared(fields: Mapping[str, pa.Field], name: str) -> Declared:
    by_file = {path: field for path, field in fields.items() if not pa.types.is_null(field.type)}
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
