"""Feather and Arrow IPC files. The columns in use are copied to scratch Parquet, a batch at a time."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import pyarrow as pa
from ibis import Table

from dr_engine.conventions.errors import DataError
from dr_engine.sql.execution.duckdb import DuckDBExecutor
from dr_engine.sql.sources.files.scratch import view_of_chunks
from dr_engine.sql.sources.frames import declared_by, plain, reading_a_schema
from dr_engine.sql.sources.source import Declared, Source


def open_feather(executor: DuckDBExecutor, name: str, files: Sequence[Path]) -> Source:
    schemas = [next(_batches(file)).schema for file in files]
    for file, schema in zip(files, schemas, strict=True):
        if (schema.names, schema.types) != (schemas[0].names, schemas[0].types):
            raise DataError(
                f"{file.name} and {files[0].name} differ in their columns or types. Files read as one table need "
                "the same; narrow the glob."
            )

    def load(used: Sequence[int]) -> Table:
        batches = (batch for file in files for batch in _batches(file))
        chunks = (pa.table({f"s{i}": plain(batch.field(i), batch.column(i)) for i in used}) for batch in batches)
        return view_of_chunks(executor, name, [f"s{i}" for i in used], chunks)

    def declared(position: int) -> Declared:
        return declared_by(schemas[0].field(position), next(_batches(files[0])).column(position))

    return Source(name, schemas[0].names, load, declared=declared)


def _batches(file: Path) -> Iterator[pa.Table]:
    """Each batch of rows, and at last an empty one."""
    try:
        with pa.OSFile(str(file)) as stream:
            start = stream.read(6)
            stream.seek(0)
            if start.startswith(b"FEA1"):  # the first version has no batches
                from pyarrow.feather import read_table

                yield read_table(stream)
                return
            with reading_a_schema():
                reader = pa.ipc.open_file(stream) if start == b"ARROW1" else pa.ipc.open_stream(stream)
            batches = map(reader.get_batch, range(reader.num_record_batches)) if start == b"ARROW1" else reader
            for batch in batches:
                batch.validate(full=True)
                yield pa.Table.from_batches([batch])
            yield pa.Table.from_batches([], reader.schema)
    except (pa.ArrowException, OSError) as fault:
        raise DataError(f"{file.name} is truncated or damaged ({fault}). Copy it again.") from None
