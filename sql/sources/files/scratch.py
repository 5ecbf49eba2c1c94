"""Scratch copies, for files that DuckDB cannot read in place."""

import csv
import glob
import secrets
from collections.abc import Iterable, Sequence
from pathlib import Path

import pyarrow as pa
from ibis import Table

from dr_engine.sql.execution.duckdb import DuckDBExecutor
from dr_engine.sql.execution.table_names import literal


def new_folder(executor: DuckDBExecutor) -> Path:
    """A copy has a folder to itself, so that it can keep the name that messages show."""
    folder = executor.folder / secrets.token_hex(8)
    folder.mkdir()
    return folder


def write_rows(executor: DuckDBExecutor, name: str, rows: Iterable[Sequence[str]]) -> tuple[Path, int]:
    """A CSV file, and the characters in its longest row."""
    copy = new_folder(executor) / name
    with copy.open("w", encoding="utf-8", newline="") as stream:
        longest = max(map(csv.writer(stream).writerow, rows), default=0)
    return copy, longest


def view_of_chunks(executor: DuckDBExecutor, name: str, keys: Sequence[str], chunks: Iterable[pa.Table]) -> Table:
    """Write each chunk as Parquet, and read them all as one table with the columns `keys`."""
    import pyarrow.parquet as parquet

    folder = new_folder(executor)
    stored: set[str] = set()
    parquet.write_table(pa.table({"present": pa.array([], pa.bool_())}), folder / "empty.parquet")
    for number, chunk in enumerate(chunks):
        # A column that is empty in this chunk may have no type; union_by_name fills it in.
        filled = {key: chunk[key] for key in keys if chunk[key].null_count < len(chunk)}
        stored.update(filled)
        rows = pa.table({"present": pa.repeat(True, len(chunk)), **filled})
        parquet.write_table(rows, folder / f"{number:012d}.parquet")
    select = ", ".join(key if key in stored else f"NULL::DOUBLE AS {key}" for key in keys)
    parts = literal(f"{glob.escape(str(folder))}/*.parquet")
    sql = f"SELECT {select} FROM read_parquet({parts}, union_by_name = true, hive_partitioning = false)"
    return executor.view(f"Read {name}", sql)
