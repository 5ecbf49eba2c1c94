"""All that a user's program can rely on, as plain data.

With a release installed, `python surface.py COMMIT` prints the record of that release. It runs the analysis file
COMMIT.toml, which should use what the release added.
"""

import inspect
import json
import os
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import pandas as pd
from typer.main import get_command

import dr_engine
from dr_engine.cli.app import app

HERE = Path(__file__).parent
# Each release, with the studies that it added to `simulate`.
RELEASES = {
    "b0a37fc": [
        *("trial", "trial-30", "trial-20", "trial-10", "harsh", "harsh-competing", "prevention", "registry"),
        *("waitlist", "waitlist-mixed", "truncated"),
    ],
    "0427cf0": ["therapy"],
}


def parameters(function):
    return {
        name: {"kind": each.kind.name, "default": "required" if each.default is each.empty else repr(each.default)}
        for name, each in inspect.signature(function).parameters.items()
    }


def interface():
    public = {name: getattr(dr_engine, name) for name in dr_engine.__all__}
    members = {name: getattr(dr_engine.Result, name) for name in dir(dr_engine.Result) if not name.startswith("_")}
    return {
        "functions": {name: parameters(each) for name, each in public.items() if inspect.isfunction(each)},
        "errors": {
            name: {"exit_status": each.exit_status, "bases": {base.__name__: True for base in each.__mro__}}
            for name, each in public.items()
            if name.endswith("Error")
        },
        "result": {name: parameters(each) if callable(each) else "property" for name, each in members.items()},
        "flags": {
            name: {each.opts[0]: "switch" if getattr(each, "is_flag", False) else "value" for each in command.params}
            for name, command in get_command(app).commands.items()
        },
    }


def run_stored_file(release, folder):
    shutil.copy(HERE / f"{release}.toml", Path(folder) / "analyses.toml")
    with mock.patch.dict(os.environ, FIXTURES=str(HERE.parent.parent / "fixtures")):
        return dr_engine.run(Path(folder) / "analyses.toml")


def shape_of(result):
    """A result's names and their order, without its numbers."""
    document = json.loads(result.to_json())
    rows = result.table[["method", "quantity", "group", "term", "time"]].to_csv(index=False, header=False)
    return {
        "attributes": {name: type(getattr(result, name)).__name__ for name in ("analysis", "warnings", "notes", "sql")},
        "columns": list(result.table),
        "rows": rows.splitlines(),
        "diagnostics": {name: list(table) for name, table in result.diagnostics.items()},
        "plots": list(result.plots),
        "json": {key: type(value).__name__ for key, value in document.items()},
        "format_version": document["format_version"],
        "counts": document["counts"],
        "options": {name: value for name, value in document["options"].items() if "/" not in str(value)},
    }


def simulated(study, folder):
    truth = dr_engine.simulate(study, output=folder, subjects=20)
    return {"returned": list(truth), **{file.name: list(pd.read_csv(file)) for file in sorted(folder.glob("*.csv"))}}


def outputs(release, folder):
    results = run_stored_file(release, folder)
    return {
        "studies": {study: simulated(study, Path(folder) / study) for study in RELEASES[release]},
        "results": {name: shape_of(result) for name, result in results.items()},
        "weights": {file.stem: list(pd.read_parquet(file)) for file in sorted(Path(folder).glob("*.parquet"))},
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        json.dump(interface() | outputs(sys.argv[1], scratch), sys.stdout, indent=1)
