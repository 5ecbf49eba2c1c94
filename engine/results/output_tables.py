"""Which database tables may be written. All that can be known of them is checked before the work."""

from collections.abc import Mapping
from typing import Any

import ibis
import ibis.expr.operations as ops
import pyarrow as pa
from ibis import Schema, Table

from dr_engine.conventions.errors import DataError, OptionError, listing
from dr_engine.conventions.option_fields import flag_name
from dr_engine.options import AnalysisOptions
from dr_engine.results.findings import LABELS, NUMBERS
from dr_engine.sql.execution.connect import backend_of
from dr_engine.sql.execution.duckdb import DuckDBExecutor
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.execution.outputs import Output
from dr_engine.sql.execution.table_names import quote
from dr_engine.sql.sources.opening import files_of

# What every table that we write has: the result; the weights by period, and by subject.
_OUR_COLUMNS = {
    "output_table": [{*LABELS, *NUMBERS}],
    "weights_table": [
        {"id", "group", "period", "start", "stop", "event", "competing", "censored", "censoring_weight"},
        {"id", "treatment", "propensity", "treatment_weight", "censoring_weight"},
    ],
}


def check(
    executor: Executor, data: Any, options: AnalysisOptions, tables: Mapping[str, str], result: pa.Schema
) -> None:
    """`tables` has the name given to each option."""
    if isinstance(executor, DuckDBExecutor) and not executor.catalog:
        if executor.servers:
            raise OptionError("With --copy-locally, the server is only read. Use --output or --weights-output.")
        if not backend_of(data):
            raise OptionError("Output tables need the data to be in a database. For a file, use --output.")
    identities = {flag: executor.outputs.identity(name) for flag, name in tables.items()}
    if len(set(identities.values())) < len(tables):
        raise OptionError("--output-table and --weights-table need different names.")
    inputs = set(map(executor.outputs.identity, _input_names(data, options)))
    for flag, name in tables.items():
        if identities[flag] in inputs:
            raise OptionError(f"The table {name!r} is an input, which is never changed. Choose another name.")
        existing = _existing(executor, flag, name, options.if_exists)
        columns = None if existing is None else sorted(set.intersection(*_OUR_COLUMNS[flag]))
        executor.outputs.rehearse(name, columns, append=options.if_exists == "append")
        if existing is not None and flag == "output_table":
            _check_columns(executor, name, Output(ibis.table(Schema.from_pyarrow(result)), existing), options.if_exists)


def _check_columns(executor: Executor, name: str, output: Output, if_exists: str) -> None:
    """The result's columns are always the same, so any others, and any other types, are the owner's choice."""
    if required := sorted(set(output.other_columns) & set(executor.outputs.required_columns(name))):
        raise DataError(f"In {name!r}, {listing(required)} needs a value in every row. Give it a default.")
    if if_exists == "append" and output.new_columns:
        raise DataError(
            f"Cannot append to {name!r}, which has no column {listing(output.new_columns)}. Choose another table."
        )
    if output.other_columns:
        executor.journal.note(f"In {name!r}, the new rows have the default of {listing(output.other_columns)}.")
    if output.unfit_columns:
        problem = (
            f"In {name!r}, the type of {listing(output.unfit_columns)} can round or change our values. Give labels a "
            "text type and numbers double precision, or choose another table."
        )
        if if_exists == "replace":
            raise DataError(problem)
        executor.journal.warn(problem)


def _input_names(data: Any, options: AnalysisOptions) -> list[str]:
    # Visits from a file of their own may be named as a member of an archive.
    names = [options.table, None if files_of(options.visits) else options.visits_table]
    for given in (each for each in (data, options.visits) if isinstance(each, Table)):
        for node in given.op().find(ops.DatabaseTable):
            names.append(quote([part for part in (node.namespace.catalog, node.namespace.database, node.name) if part]))
    return [name for name in names if name]


def _existing(executor: Executor, flag: str, name: str, if_exists: str) -> Table | None:
    existing = executor.find_table(name)
    # Without our columns it could be source data, even the table under a view that we read.
    if existing is not None and not any(ours <= set(existing.columns) for ours in _OUR_COLUMNS[flag]):
        raise OptionError(
            f"The table {name!r} exists and was not written by {flag_name(flag)}; such a table is never changed. "
            "Choose another name."
        )
    if existing is not None and if_exists == "refuse":
        raise OptionError(
            f"The table {name!r} exists. Give --if-exists replace or --if-exists append, or another name."
        )
    return existing


def write(executor: Executor, tables: Mapping[str, str], rows: Mapping[str, Table], if_exists: str) -> None:
    """The tables are looked at again under the lock, since another job may have written them meanwhile."""
    with executor.outputs.locked(list(tables.values())):
        outputs = {}
        for flag, name in tables.items():
            outputs[name] = Output(rows[flag], _existing(executor, flag, name, if_exists))
            if if_exists == "append" and (extra := outputs[name].new_columns):
                raise DataError(
                    f"Cannot append to {name!r}, which has no column {listing(extra)}. Choose another table."
                )
            if if_exists == "append" and flag == "weights_table" and (unfit := outputs[name].unfit_columns):
                raise DataError(
                    f"Cannot append to {name!r}, where the type of {listing(unfit)} would change the values. Choose "
                    "another table."
                )
        executor.outputs.write(outputs, append=if_exists == "append")
