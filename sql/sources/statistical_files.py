"""SAS, Stata and SPSS files. The columns in use are copied to scratch Parquet, a chunk at a time."""

import glob
import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from ibis import Table

from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.errors import DataError
from dr_engine.sql.execution.duckdb import DuckDBExecutor, literal
from dr_engine.sql.sources.source import Source

READERS = {
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
}
CHUNK_ROWS = 500_000
_XPORT_RECORD = 80


def open_statistical(executor: DuckDBExecutor, file: Path, options: DataOptions) -> Source:
    import pyarrow.parquet as parquet
    import pyreadstat

    read = getattr(pyreadstat, READERS[file.suffix.lower()])
    with _reading(file):
        _, meta = read(str(file), metadataonly=True, encoding=options.encoding)
        labels = _value_labels(file, meta, options)
    if read is pyreadstat.read_xport and file.stat().st_size % _XPORT_RECORD:
        raise DataError(f"{file.name} is truncated: it ends inside a record. Export or copy it again.")

    def load(used: Sequence[int]) -> Table:
        names = {f"s{i}": meta.column_names[i] for i in used}
        stem, rows = executor.folder / secrets.token_hex(8), 0
        stored: set[str] = set()
        while True:
            executor.journal.progress(f"Read {file.name}", rows, meta.number_rows)
            with _reading(file):
                chunk, _ = read(
                    str(file),
                    usecols=list(names.values()),
                    row_offset=rows,
                    row_limit=CHUNK_ROWS,
                    encoding=options.encoding,
                )
            # A column that is empty in this chunk has no type; union_by_name fills it in.
            columns = {
                key: _column(chunk[name], meta.readstat_variable_types[name])
                for key, name in names.items()
                if chunk[name].notna().any()
            }
            stored.update(columns)
            table = pa.table({"present": pa.repeat(True, len(chunk)), **columns})
            parquet.write_table(table, f"{stem}-{rows:015d}.parquet")
            rows += len(chunk)
            if len(chunk) < CHUNK_ROWS or rows == meta.number_rows:
                break
        if (meta.number_rows or 0) > rows:
            raise DataError(f"{file.name} is truncated: {rows:,} of {meta.number_rows:,} rows. Copy it again.")
        select = ", ".join(key if key in stored else f"NULL::DOUBLE AS {key}" for key in names)
        parts = literal(f"{glob.escape(str(stem))}-*.parquet")
        sql = f"SELECT {select} FROM read_parquet({parts}, union_by_name = true, hive_partitioning = false)"
        return executor.view(f"Read {file.name}", sql)

    return Source(file.name, meta.column_names, load, value_labels=labels)


def _column(values: pd.Series, stored_as: str) -> pa.Array:
    column = pa.array(values, from_pandas=True)
    return column.cast(pa.float32()) if stored_as == "float" and pa.types.is_floating(column.type) else column


def _value_labels(file: Path, meta: Any, options: DataOptions) -> dict[int, dict[float, str]]:
    import pyreadstat

    sets = dict(meta.value_labels)
    # SAS keeps its labels in a catalogue beside the data.
    for catalogue in (file.with_name("formats.sas7bcat"), file.with_suffix(".sas7bcat")):
        if file.suffix.lower() == ".sas7bdat" and catalogue.is_file():
            sets.update(pyreadstat.read_sas7bcat(str(catalogue), encoding=options.encoding)[1].value_labels)
    found = {i: sets.get(meta.variable_to_label.get(name), {}) for i, name in enumerate(meta.column_names)}
    return {
        i: {float(code): name for code, name in labels.items() if not isinstance(code, str) and code == code}
        for i, labels in found.items()
    }


@contextmanager
def _reading(file: Path) -> Iterator[None]:
    import pyreadstat

    try:
        yield
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError, OverflowError) as fault:
        raise DataError(
            f"Cannot read {file.name}: {fault}. It may be truncated, or need its --encoding named."
        ) from None
