"""The course of every analysis: check the outputs, open the data, compute, write, clean up."""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from ibis import Table
from threadpoolctl import threadpool_limits

from dr_engine.analyses.catalogue import ANALYSES
from dr_engine.conventions.errors import DataError, EstimationError, ResourceError
from dr_engine.conventions.journal import Journal
from dr_engine.options import AnalysisOptions
from dr_engine.results import destinations
from dr_engine.results.findings import Findings
from dr_engine.results.provenance import command_line, recorded_options
from dr_engine.results.result import Result
from dr_engine.sql.execution.connect import connect
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.sources.opening import open_sources


def analyse(analysis: str, data: Any, options: AnalysisOptions) -> Result:
    data = data.removeprefix("duckdb://") if isinstance(data, str) else data
    destinations.check_files(data, options)
    with _machine_faults(), connect(data, options, Journal()) as executor:
        findings = _compute(executor, analysis, data, options)
        reopen = partial(_live_weights, analysis, data, options, findings.rows.frame())
        result = Result(
            analysis,
            findings,
            options=recorded_options(data, options),
            command=command_line(analysis, data, options),
            journal=executor.journal,
            engine=executor.engine,
            sql=executor.sql_text(),
            weights=reopen if findings.weights else None,
        )
        destinations.write_all(executor, result, findings, options)
    return result


def _compute(executor: Executor, analysis: str, data: Any, options: AnalysisOptions) -> Findings:
    sources = open_sources(executor, data, options, writable=bool(destinations.tables_of(options)))
    destinations.check_tables(executor, data, options)
    entry_point = ANALYSES[analysis].load()
    # Blocks already run on every core, so BLAS threads would only compete with them. Undefined values
    # are NaN by design, and each analysis reports them.
    with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
        try:
            return entry_point(executor, sources, options)
        except EstimationError as fault:  # there will be no result to hold the warnings, and one may name the cause
            earlier = "".join(f" Earlier warning: {warning}" for warning in executor.journal.warnings)
            raise EstimationError(f"{fault}{earlier}") from None


def _live_weights(analysis: str, data: Any, options: AnalysisOptions, expected: pd.DataFrame) -> Table:
    """Fit again on a connection that stays open for as long as the returned table is in use."""
    unwritten = dict.fromkeys(("output_table", "weights_table", "weights_output"))
    options = replace(options, bootstrap=0, **unwritten)  # type: ignore[arg-type]
    executor = connect(data, options, Journal())
    try:
        with _machine_faults():
            findings = _compute(executor, analysis, data, options)
            now = findings.rows.frame().estimate
            if len(now) != len(expected) or not np.allclose(now, expected.estimate, rtol=1e-6, equal_nan=True):
                raise DataError("The data has changed since this result was computed. Run the analysis again.")
            assert findings.weights
            table = findings.weights().view()
    except BaseException:
        executor.close()
        raise
    weakref.finalize(table.op(), executor.close)
    return table


@contextmanager
def _machine_faults() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise ResourceError("The machine ran out of memory. Lower --memory-limit and --threads.") from None
    except OSError as fault:
        raise ResourceError(
            f"Cannot read or write {fault.filename or 'a scratch file'}: {fault.strerror or fault}. "
            "Check free space and permissions, or give another --temp-dir."
        ) from None
