"""Choosing the engine that holds the data."""

import re
from importlib import import_module
from typing import Any

from ibis import Table

from dr_engine.conventions.credentials import is_url, redacted
from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.errors import OptionError
from dr_engine.conventions.journal import Journal
from dr_engine.sql.execution.duckdb import DuckDBExecutor
from dr_engine.sql.execution.executor import Executor

_WAREHOUSES = {"postgres": "postgres", "postgresql": "postgres", "spark": "spark", "pyspark": "spark"}


def backend_of(data: Any) -> Any | None:
    """The connection behind an Ibis table, if it has one."""
    if not isinstance(data, Table):
        return None
    backends, unbound = data._find_backends()
    if unbound or len(backends) > 1:
        raise OptionError("The Ibis table must come from exactly one connection.")
    return backends[0] if backends else None


def connect(data: Any, options: DataOptions, journal: Journal) -> Executor:
    """An executor on the engine that holds `data`; files and frames get a private DuckDB."""
    backend = backend_of(data)
    if backend is None and not is_url(data):
        backend = backend_of(options.visits)
    engine = re.split("[+:]", data)[0] if is_url(data) else backend.name if backend else "duckdb"
    if engine == "duckdb":
        return DuckDBExecutor(backend, options, journal)
    if engine not in _WAREHOUSES:
        raise OptionError(
            f"Cannot run on {redacted(data) if is_url(data) else engine}. Use a local file, DuckDB, "
            "PostgreSQL (postgresql://) or Spark (spark:// or pyspark://)."
        )
    extra = _WAREHOUSES[engine]
    try:
        module = import_module(f"dr_engine.sql.execution.{extra}")
    except ImportError as fault:
        raise OptionError(
            f"{fault.name or 'The driver'} is not installed. Install dr-engine with its [{extra}] extra."
        ) from None
    if options.memory_limit or options.temp_dir:
        journal.warn("--memory-limit and --temp-dir apply to DuckDB alone; this engine keeps its settings.")
    executor = module.PostgresExecutor if extra == "postgres" else module.SparkExecutor
    return executor(backend or data, options, journal)
