"""A cohort's tables as files in a folder, or in a schema of the database. Source data is never replaced."""

import os
from collections.abc import Iterable
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
from ibis import Table

from dr_engine.cohorts.options import CohortOptions
from dr_engine.conventions.errors import OptionError, ResourceError
from dr_engine.results import atomic
from dr_engine.results.spreadsheets import as_text
from dr_engine.sql.execution.duckdb import DuckDBExecutor
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.execution.outputs import Output
from dr_engine.sql.execution.streaming import StreamingExecutor
from dr_engine.sql.execution.table_names import name_parts, quote
from dr_engine.sql.registry.building import Built
from dr_engine.sql.registry.definition import PEOPLE
from dr_engine.sql.registry.section import within
from dr_engine.sql.registry.tables import Registry
from dr_engine.sql.sources.opening import files_of, is_path

NAMES = ("subjects", "visits", "attrition")
ATTRITION = pa.schema({"step": pa.string(), "people": pa.int64()})
_OUR_COLUMNS = {"subjects": {"id", "entry", "end"}, "visits": {"id", "day"}, "attrition": set(ATTRITION.names)}


def files_to_write(options: CohortOptions) -> dict[str, Path]:
    return (
        {name: Path(options.output, f"{name}.{options.format or 'parquet'}") for name in NAMES}
        if options.output
        else {}
    )


def tables_to_write(options: CohortOptions) -> dict[str, str]:
    return {name: quote([*name_parts(options.output_schema), name]) for name in NAMES} if options.output_schema else {}


def check(registry: Registry, options: CohortOptions) -> None:
    """Before the work."""
    if options.output:
        _check_files(registry, options)
    if options.output_schema:
        executor = registry.executor
        if isinstance(executor, DuckDBExecutor):
            people = registry.tables[PEOPLE]
            with within(people.section, executor.journal):
                registry.source(PEOPLE)
            if not executor.catalog:
                raise OptionError(
                    "--output-schema needs people to be in a database that is read in place. Use --output."
                )
        named = [table.options.table for table in registry.tables.values() if table.options.table and not table.omop]
        inputs = set(map(executor.outputs.identity, named))
        for name, table in tables_to_write(options).items():
            if executor.outputs.identity(table) in inputs:
                raise OptionError(
                    f"The table {table} is an input, which is never changed. Choose another --output-schema."
                )
            existing = _existing(executor, options)[name]
            executor.outputs.rehearse(table, None if existing is None else sorted(_OUR_COLUMNS[name]), append=False)


def _check_files(registry: Registry, options: CohortOptions) -> None:
    folder, files = Path(options.output or ""), files_to_write(options)
    if not isinstance(registry.executor, StreamingExecutor):
        raise OptionError(
            f"On {registry.executor.engine}, subjects' rows stay in the cluster. Use --output-schema instead."
        )
    paths = [each for reader in registry.readers for each in reader.study.paths if is_path(each)]
    of_omop = {table.data for table in registry.tables.values() if table.omop}
    inputs = [file for each in paths for file in files_of(each)]
    for file in files.values():
        is_inside = any(Path(each).resolve() in file.resolve().parents for each in paths if each not in of_omop)
        is_named = any(file.absolute().match(os.path.abspath(each)) for each in paths)
        is_input = file.exists() and any(
            file.samefile(each) for each in inputs if each.parent not in map(Path, of_omop)
        )
        if is_inside or is_named or is_input:
            raise OptionError(f"{file} would replace an input, or become part of one. Choose another --output.")
    if (others := [file for file in files.values() if file.exists()]) and not files["attrition"].exists():
        raise OptionError(f"{others[0]} exists, and was not written by `cohort`. Choose another --output.")
    if folder.exists() and not folder.is_dir():
        raise ResourceError(f"Cannot write to {folder}: it is a file. Give --output a folder.")
    for file in (
        files.values()
        if folder.exists()
        else [next(each for each in folder.absolute().parents if each.exists()) / ".new"]
    ):
        atomic.check_writable(file)


def _existing(executor: Executor, options: CohortOptions) -> dict[str, Table | None]:
    """Only a whole earlier cohort may be replaced: a registry may well have a table called visits."""
    names = tables_to_write(options)
    existing = {name: executor.find_table(table) for name, table in names.items()}
    there = [name for name, table in existing.items() if table is not None]
    if there and not all(
        table is not None and _OUR_COLUMNS[name] <= set(table.columns) for name, table in existing.items()
    ):
        raise OptionError(
            f"The table {names[there[0]]} exists and was not written by `cohort`; such a table is never changed. "
            "Choose another --output-schema."
        )
    if there and options.if_exists == "refuse":
        raise OptionError(
            f"The schema {options.output_schema!r} has a cohort. Give --if-exists replace, or another schema."
        )
    return existing


def write(executor: Executor, built: Built, options: CohortOptions) -> None:
    attrition = pa.Table.from_pandas(built.attrition, preserve_index=False).cast(ATTRITION)
    files, tables = files_to_write(options), tables_to_write(options)
    if options.output:
        with atomic.explained(Path(options.output)):
            Path(options.output).mkdir(parents=True, exist_ok=True)
    with atomic.drafts_of(files.values()) as drafts:
        for name, file in files.items():
            rows = None if name == "attrition" else getattr(built, name)
            schema = ATTRITION if rows is None else rows.schema().to_pyarrow()
            batches = attrition.to_batches() if rows is None else executor.batches(f"Write {name}", rows)
            with atomic.explained(file):
                write_batches(str(drafts[file]), schema, batches, options.format or "parquet")
        if tables:
            rows_of = {
                "subjects": built.subjects,
                "visits": built.visits,
                "attrition": executor.upload("Attrition", attrition),
            }
            with executor.outputs.locked(list(tables.values())):
                existing = _existing(executor, options)
                outputs = {tables[name]: Output(rows_of[name], existing[name]) for name in NAMES}
                for table, output in outputs.items():
                    if differing := [*output.other_columns, *output.unfit_columns]:
                        raise OptionError(
                            f"The earlier cohort's {table} has the column {differing[0]!r}, which this one lacks or "
                            "has in another type. Drop its three tables, or choose another --output-schema."
                        )
                executor.outputs.write(outputs, append=False)


def write_batches(file: str | pa.NativeFile, schema: pa.Schema, batches: Iterable[pa.RecordBatch], kind: str) -> None:
    from pyarrow import csv, parquet

    names = list(map(as_text, schema.names)) if kind == "csv" else schema.names
    renamed = pa.schema(field.with_name(name) for field, name in zip(schema, names, strict=True))
    with (csv.CSVWriter if kind == "csv" else parquet.ParquetWriter)(file, renamed) as writer:
        for batch in batches:
            columns = batch.cast(schema).columns
            writer.write_batch(
                pa.record_batch(list(map(_as_text, columns)) if kind == "csv" else columns, schema=renamed)
            )


def _as_text(column: pa.Array) -> pa.Array:
    if not pa.types.is_string(column.type) or not pc.any(pc.match_substring_regex(column, r"^[\s=+\-@]")).as_py():
        return column
    return pa.array([text and as_text(text) for text in column.to_pylist()], column.type)
