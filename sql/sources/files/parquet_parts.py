"""What differs between the parts of a Parquet table: the folders that name partitions, and their columns."""

import glob
import os
import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

from dr_engine.sql.execution.duckdb import DuckDBExecutor
from dr_engine.sql.execution.table_names import literal
from dr_engine.sql.sources.date_spellings import iso_date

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
