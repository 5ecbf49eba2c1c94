"""Choosing the engine that holds the data."""

import os
import re
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

from ibis import Table

from dr_engine.conventions.credentials import is_url, redacted
from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.errors import OptionError
from dr_engine.conventions.journal import Journal
from dr_engine.sql.execution.duckdb import DuckDBExecutor
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.execution.servers import IbisServer, Server, SqliteServer

_WAREHOUSES = {"postgres": "postgres", "postgresql": "postgres", "spark": "spark", "pyspark": "spark", "sc": "spark"}


def is_spark_frame(data: Any) -> bool:
    return type(data).__module__.startswith("pyspark.sql") and hasattr(type(data), "createOrReplaceTempView")


def backend_of(data: Any) -> Any | None:
    """The connection behind an Ibis table, or the session behind a PySpark frame."""
    if is_spark_frame(data):
        return data.sparkSession
    if not isinstance(data, Table):
        return None
    backends, unbound = data._find_backends()
    if unbound or len(backends) > 1:
        raise OptionError("The Ibis table must come from exactly one connection.")
    return backends[0] if backends else None


def engine_of(data: Any) -> str:
    """By Ibis's name, or a URL's scheme. Files and frames are DuckDB's."""
    if is_url(data):
        return str(re.split("[+:]", data)[0])
    return "spark" if is_spark_frame(data) else getattr(backend_of(data), "name", "duckdb")


def path_in(url: str) -> str:
    """Of a database file. In sqlite:///C:/data.db the third slash is no part of it."""
    path = url.partition("://")[2]
    return path[1:] if sys.platform == "win32" and re.match("/[A-Za-z]:", path) else path


def connect(data: Any, options: DataOptions, journal: Journal) -> Executor:
    """An executor on the engine that holds `data`; files and frames get a private DuckDB."""
    holder = data if is_url(data) or backend_of(data) or is_url(options.visits) else options.visits
    engine = engine_of(holder)
    if engine == "duckdb" or options.copy_locally:
        return DuckDBExecutor(backend_of(holder) if engine == "duckdb" else None, options, journal)
    if engine not in _WAREHOUSES:
        raise OptionError(
            f"Cannot run on {redacted(holder) if is_url(holder) else engine}: the engines are DuckDB, PostgreSQL "
            "(postgresql://) and Spark (sc://, spark:// or pyspark://). To copy the columns in use to this machine, "
            "give --copy-locally."
        )
    if options.memory_limit or options.temp_dir:
        journal.warn("--memory-limit and --temp-dir apply to DuckDB alone; this engine keeps its settings.")
    return _warehouse(holder, options, journal)


def _warehouse(data: Any, options: DataOptions, journal: Journal) -> Any:
    extra = _WAREHOUSES[engine_of(data)]
    try:
        module = import_module(f"dr_engine.sql.execution.{extra}")
    except ImportError as fault:
        raise OptionError(
            f"{fault.name or 'The driver'} is not installed. Install dr-engine with its [{extra}] extra."
        ) from None
    executor = module.PostgresExecutor if extra == "postgres" else module.SparkExecutor
    return executor(backend_of(data) or data, options, journal)


def server_of(executor: DuckDBExecutor, data: Any, options: DataOptions) -> Server:
    """What --copy-locally reads: a URL, a caller's connection or an SQLite file. The executor will close it."""
    backend, is_file = backend_of(data), isinstance(data, Path)
    key = str(data) if backend is None else id(backend)
    if key not in executor.servers:
        engine = "sqlite" if is_file else engine_of(data)
        if engine in _WAREHOUSES:
            server = _warehouse(data, options, executor.journal)
            server.steps = executor.steps
        elif engine != "sqlite":
            server = IbisServer(backend) if backend else IbisServer.at(data)
        elif backend:
            server = SqliteServer(backend)
        else:
            server = SqliteServer.of_file(data if is_file else Path(os.path.expanduser(path_in(data))))
        executor.servers[key] = server
        if options.has_visits:
            server.begin_reading()
    return executor.servers[key]
