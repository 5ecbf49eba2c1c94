"""Delta, Iceberg and Hudi tables. Their folders keep the files of deleted rows, so only a log says which to read."""

import gzip
import json
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
from ibis import Table

from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import DataError
from dr_engine.sql.execution.duckdb import DuckDBExecutor
from dr_engine.sql.execution.table_names import quote
from dr_engine.sql.sources.files.parquet import types_by_part
from dr_engine.sql.sources.files.scratch import view_of_chunks
from dr_engine.sql.sources.frames import declared_by, plain
from dr_engine.sql.sources.source import Declared, Source

_CHUNK_ROWS = 2**19
_HUDI_FILE = re.compile(r"(.+)_[\d-]+_(\d+)\.parquet")
_EXPORT = "Export its current rows as plain Parquet, or query it on Spark with --table."


def can_open_delta(folder: Path) -> bool:
    return (folder / "_delta_log").is_dir() and find_spec("deltalake") is not None


def open_delta(executor: DuckDBExecutor, name: str, folder: Path) -> Source:
    """At its latest version. The columns in use are copied to scratch, a batch at a time."""
    from deltalake import DeltaTable, QueryBuilder

    with _delta_faults(name):
        table = DeltaTable(folder.resolve())
        query = QueryBuilder().register("delta", table)
        schema = pa.RecordBatchReader.from_stream(query.execute("SELECT * FROM delta LIMIT 0")).schema
    executor.journal.note(f"{name} is a Delta table, and is read at version {table.version()}.")

    def chunks(used: Sequence[int]) -> Iterator[pa.Table]:
        columns, held, rows = ", ".join(f"{quote([schema.names[i]])} AS s{i}" for i in used), [], 0
        with _delta_faults(name):
            for batch in pa.RecordBatchReader.from_stream(query.execute(f"SELECT {columns} FROM delta")):
                piece = pa.Table.from_batches([batch])
                held.append(pa.table({field.name: plain(field, piece[field.name]) for field in piece.schema}))
                if (rows := rows + len(piece)) >= _CHUNK_ROWS:
                    yield pa.concat_tables(held)
                    held, rows = [], 0
        yield from [pa.concat_tables(held)] if held else []

    def load(used: Sequence[int]) -> Table:
        return view_of_chunks(executor, name, [f"s{i}" for i in used], chunks(used))

    @cache
    def added_later() -> set[str]:
        with _delta_faults(name):
            files = [unquote(uri.removeprefix("file://")) for uri in table.file_uris()]
        types = types_by_part(executor, files) if len(files) > 1 and all(map(os.path.exists, files)) else {}
        return {column for column, piece in types.items() if len(piece) < len(files)}

    def declared(position: int) -> Declared:
        return replace(declared_by(schema.field(position)), added_later=schema.names[position].lower() in added_later())

    return Source(name, schema.names, load, declared=declared)


@contextmanager
def _delta_faults(name: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as fault:  # they come from several libraries
        reason = from_data(" ".join(str(fault).split())[:300])
        raise DataError(f"Cannot read the Delta table {name} ({reason}). {_EXPORT}") from None


def current_files(files: Sequence[Path]) -> list[Path]:
    """Those that hold a table's rows. Any that lie in a table with more than appends in its log are refused."""
    places = {file: file.parent.resolve() / file.name for file in files}
    for folder in sorted({parent for place in places.values() for parent in place.parents}):
        for kind, (marker, appended) in _LOGS.items():
            if not any(folder.glob(marker)):
                continue
            try:
                current = appended(folder)
            except (ValueError, LookupError, TypeError, AttributeError, OSError):
                current = None
            if current is None:
                remedy = (
                    "Give its own folder, with dr-engine's [delta] extra installed." if kind == "Delta" else _EXPORT
                )
                raise DataError(
                    f"{folder} is a table in {kind} format, and its log does not show appends alone, so its files may "
                    f"hold rows that were deleted or replaced. {remedy}"
                )
            places = {file: at for file, at in places.items() if at in current or not at.is_relative_to(folder)}
    return list(places)


def _of_delta(folder: Path) -> set[Path] | None:
    """A write that failed leaves a file which was never added."""
    commits = sorted((folder / "_delta_log").glob("[0-9]" * 20 + ".json"))
    if not commits or [int(each.stem) for each in commits] != list(range(len(commits))):
        return None
    added = set()
    for action in (json.loads(line) for each in commits for line in each.read_bytes().splitlines() if line.strip()):
        names = (action.get("metaData", {}).get("configuration") or {}).get("delta.columnMapping.mode", "none")
        if "remove" in action or action.get("add", {}).get("deletionVector") or names != "none":
            return None
        if "add" in action:
            added.add(folder / unquote(action["add"]["path"]))
    return added if all(file.exists() for file in added) else None


def _of_iceberg(folder: Path) -> set[Path] | None:
    """Its lists of files are in Avro. But after appends alone, the current snapshot has every file that is there."""

    def read(file: Path) -> Any:
        content = file.read_bytes()
        return json.loads(gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content)

    def version(file: Path) -> int:
        return int(re.findall(r"\d+", file.name)[0])

    latest = read(max(folder.glob(_LOGS["Iceberg"][0]), key=version))
    summaries = {each["snapshot-id"]: each["summary"] for each in latest.get("snapshots", ())}
    files, current = set(folder.rglob("*.parquet")), summaries[latest["current-snapshot-id"]]
    is_whole = int(current.get("total-data-files", len(files))) == len(files)
    is_whole &= not int(current.get("total-delete-files", 0))
    # Columns are known by their ids, and the files keep the names that they had then.
    columns = {(field["name"], field["id"]) for schema in latest.get("schemas", ()) for field in schema["fields"]}
    is_whole &= len(columns) == len(dict(columns)) == len({number for _, number in columns})
    return files if is_whole and all(each["operation"] == "append" for each in summaries.values()) else None


def _of_hudi(folder: Path) -> set[Path] | None:
    """A change writes a file again under the same id, or else a log file beside it."""
    timeline = [*(folder / ".hoodie").glob("[0-9]*"), *(folder / ".hoodie" / "timeline").glob("[0-9]*")]
    done = [each for each in timeline if not each.name.endswith(("requested", "inflight"))]
    for commit in (each for each in done if each.suffix not in (".clean", ".rollback", ".savepoint")):
        content = commit.read_bytes()
        about = json.loads(content) if content.startswith(b"{") else {}
        earlier = {
            stat.get("prevCommit") for stats in about.get("partitionToWriteStats", {}).values() for stat in stats
        }
        only_inserts = earlier <= {None, "null"} and (
            earlier or about.get("operationType", "INSERT").endswith("INSERT")
        )
        if commit.suffix not in (".commit", ".deltacommit") or not only_inserts:
            return None
    stored = [file for file in folder.rglob("*") if ".hoodie" not in file.relative_to(folder).parts]
    names = [match for file in stored if (match := _HUDI_FILE.fullmatch(file.name))]
    unfinished = {each.name[:17].partition(".")[0] for each in timeline} - {e.name[:17].partition(".")[0] for e in done}
    is_changed = len({match[1] for match in names}) < len(names) or any(".log." in file.name for file in stored)
    return None if is_changed or not done or unfinished & {match[2] for match in names} else set(stored)


# What marks each kind of table, and its files if they were only ever appended.
_LOGS: dict[str, tuple[str, Callable[[Path], set[Path] | None]]] = {
    "Delta": ("_delta_log", _of_delta),
    "Iceberg": ("metadata/*.metadata.json*", _of_iceberg),
    "Hudi": (".hoodie", _of_hudi),
}
