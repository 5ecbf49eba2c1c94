"""The results of a file's analyses, as one CSV or one JSON."""

import io
import json
from collections.abc import Mapping

import pandas as pd

from dr_engine.conventions.errors import DrEngineError
from dr_engine.results.result import JSON_FORMAT_VERSION, Result
from dr_engine.results.spreadsheets import as_text


def combined_csv(results: Mapping[str, Result]) -> str:
    """Each one's own cells, and its name in a last column."""
    tables = [pd.read_csv(io.StringIO(each.to_csv()), dtype=str, keep_default_na=False) for each in results.values()]
    names = [as_text(name) for name, table in zip(results, tables, strict=True) for _ in range(len(table))]
    return pd.concat(tables, ignore_index=True).assign(analysis=names).to_csv(index=False, lineterminator="\n")


def combined_json(results: Mapping[str, Result], failures: Mapping[str, DrEngineError]) -> str:
    analyses = {name: json.loads(each.to_json()) for name, each in results.items()}
    failed = {"failed": {name: str(fault) for name, fault in failures.items()}} if failures else {}
    return json.dumps({"format_version": JSON_FORMAT_VERSION, "analyses": analyses, **failed}, indent=1) + "\n"
