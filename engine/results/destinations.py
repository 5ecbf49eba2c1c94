"""Where results go: files and database tables, checked before the work and written after it."""

import io
import json
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from ibis import Table

from dr_engine.conventions.errors import DrEngineError, EstimationError, OptionError
from dr_engine.conventions.spelling import setting
from dr_engine.options import AnalysisOptions
from dr_engine.results import atomic, output_tables
from dr_engine.results.findings import LABELS, NUMBERS, Findings
from dr_engine.results.result import JSON_FORMAT_VERSION, Result
from dr_engine.results.spreadsheets import as_text
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.execution.streaming import StreamingExecutor
from dr_engine.sql.sources.opening import files_of

_NOT_PARQUET = (".csv", ".tsv", ".txt", ".gz", ".json", ".xlsx", ".xls", ".dta", ".sav", ".rds", ".feather")
_PLOT_KINDS = ("png", "svg", "pdf")


def _schema(by_subgroup: bool) -> pa.Schema:
    columns = [*((name, pa.string()) for name in LABELS), *((name, pa.float64()) for name in NUMBERS)]
    return pa.schema(columns + [("subgroup", pa.string())] * by_subgroup)


def _given(options: AnalysisOptions, *names: str) -> dict[str, str]:
    return {name: getattr(options, name) for name in names if getattr(options, name, None)}


def files_to_write(options: AnalysisOptions) -> dict[str, Path]:
    return {name: Path(file) for name, file in _given(options, "output", "plot", "report", "weights_output").items()}


def tables_of(options: AnalysisOptions) -> dict[str, str]:
    return _given(options, "output_table", "weights_table")


def output_format(options: AnalysisOptions) -> str:
    suffix = Path(options.output or "").suffix.lower()[1:]
    return options.format or (suffix if suffix in ("csv", "json", "parquet") else "table")


def check_files(data: Any, options: AnalysisOptions, other_inputs: Iterable[Path] = ()) -> None:
    files = files_to_write(options)
    if "plot" in files and files["plot"].suffix.lower()[1:] not in _PLOT_KINDS:
        raise OptionError(f"--plot needs a name that ends in .png, .svg or .pdf, not {options.plot!r}.")
    if "output" in files and files["output"].suffix.lower() in (".xlsx", ".xls", ".dta", ".sav", ".gz"):
        raise OptionError("--output writes .csv, .json, .parquet or plain text. Choose one of these.")
    if len({file.resolve() for file in files.values()}) < len(files):
        raise OptionError("Two outputs have the same path. Give each its own.")
    sources = [each for each in (data, *options.tables.values()) if files and files_of(each)]
    inputs = [*other_inputs, *(file for each in sources for file in files_of(each))]
    for name, file in files.items():
        given = setting(**{name: str(file)})
        if file.exists() and any(file.samefile(each) for each in inputs):
            raise OptionError(f"{given} is an input, which is never overwritten. Choose another.")
        in_input = any(Path(each).resolve() in file.resolve().parents for each in sources)
        if in_input and file.suffix.lower() in (".csv", ".parquet", ".txt"):
            raise OptionError(f"{given} would become part of the input folder. Choose another.")
        atomic.check_writable(file)


def check_tables(executor: Executor, data: Any, options: AnalysisOptions) -> None:
    if "weights_output" in files_to_write(options) and not isinstance(executor, StreamingExecutor):
        raise OptionError(f"On {executor.engine}, subjects' rows stay in the cluster. Use --weights-table instead.")
    weights_file = files_to_write(options).get("weights_output")
    if weights_file and weights_file.suffix.lower() in _NOT_PARQUET:
        executor.journal.warn(f"{weights_file.name} holds Parquet, despite its name. End --weights-output in .parquet.")
    if tables := tables_of(options):
        output_tables.check(executor, data, options, tables, _schema(bool(options.by)))


def write_all(
    executor: Executor, result: Result, findings: Findings, options: AnalysisOptions, *, with_warnings: bool = True
) -> None:
    """Unless it is `with_warnings`, the files that hold them are left to `write_with_warnings`."""
    worded = _with_warnings(result, options)
    files = {name: file for name, file in files_to_write(options).items() if with_warnings or name not in worded}
    tables = tables_of(options)
    wants_weights = "weights_output" in files or "weights_table" in tables
    if wants_weights and not findings.weights:
        raise EstimationError(
            f"There are no weights to write, since no weighting method works. {' '.join(result.warnings)}"
        )
    weights = findings.weights() if wants_weights and findings.weights else None
    writers: dict[str, Callable[[Path], object]] = {
        **worded,
        "plot": lambda file: file.write_bytes(_plots(findings, files["plot"].suffix.lower()[1:])),
        "weights_output": lambda file: _write_rows(executor, weights, file),
    }
    with atomic.drafts_of(files.values()) as drafts:
        for name, file in files.items():
            with atomic.explained(file):
                writers[name](drafts[file])
        if tables:
            rows = {"output_table": executor.upload("The result", _arrow(result)), "weights_table": weights}
            output_tables.write(executor, tables, rows, options.if_exists)


def write_with_warnings(result: Result, options: AnalysisOptions) -> None:
    writers, files = _with_warnings(result, options), files_to_write(options)
    atomic.write({files[name]: write for name, write in writers.items() if name in files})


def _with_warnings(result: Result, options: AnalysisOptions) -> dict[str, Callable[[Path], object]]:
    return {
        "output": lambda file: _write_result(result, output_format(options), file),
        "report": lambda file: file.write_text(result.to_html(), encoding="utf-8"),
    }


def result_as(result: Result, kind: str) -> str:
    return result.to_csv() if kind == "csv" else result.to_json() if kind == "json" else repr(result)


def _arrow(result: Result) -> pa.Table:
    table = result.table
    labels = {name: [text or None for text in table[name]] for name in table if name not in NUMBERS}
    return pa.table(
        labels | {name: pa.array(table[name], from_pandas=True) for name in NUMBERS}, _schema("subgroup" in table)
    )


def _write_result(result: Result, kind: str, file: Path) -> None:
    if kind == "parquet":
        from pyarrow import parquet

        parquet.write_table(_arrow(result), file)
    else:
        file.write_text(result_as(result, kind), encoding="utf-8")


def _write_rows(executor: Executor, rows: Table, file: Path) -> None:
    from pyarrow import parquet

    assert isinstance(executor, StreamingExecutor)
    schema = rows.schema().to_pyarrow()
    with parquet.ParquetWriter(file, schema) as writer:
        for batch in executor.batches("Write the weights", rows):
            writer.write_batch(batch.cast(schema))


def _plots(findings: Findings, kind: str) -> bytes:
    from dr_engine.results.plots import render

    if not findings.figures:
        raise EstimationError("There is no plot that --min-cell allows: too few had the event. Leave out --plot.")
    return render(list(findings.figures.values()), kind)


# The results of a file's analyses, as one CSV or one JSON.


def combined_csv(results: Mapping[str, Result]) -> str:
    """Each one's own cells, and its name in a last column."""
    tables = [pd.read_csv(io.StringIO(each.to_csv()), dtype=str, keep_default_na=False) for each in results.values()]
    names = [as_text(name) for name, table in zip(results, tables, strict=True) for _ in range(len(table))]
    return pd.concat(tables, ignore_index=True).assign(analysis=names).to_csv(index=False, lineterminator="\n")


def combined_json(results: Mapping[str, Result], failures: Mapping[str, DrEngineError]) -> str:
    analyses = {name: json.loads(each.to_json()) for name, each in results.items()}
    failed = {"failed": {name: str(fault) for name, fault in failures.items()}} if failures else {}
    return json.dumps({"format_version": JSON_FORMAT_VERSION, "analyses": analyses, **failed}, indent=1) + "\n"
