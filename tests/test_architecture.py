"""The direction of imports, the public surface, and the list of packages."""

import ast
import tomllib

import pytest
from support import ROOT

import dr_engine

ANALYSES = ("dependent_censoring", "curves", "cox_regression", "treatment_effects", "landmarks")


def imports(folder):
    found = set()
    for file in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom):
                found |= {(file.relative_to(ROOT).as_posix(), f"{node.module}.{alias.name}") for alias in node.names}
            elif isinstance(node, ast.Import):
                found |= {(file.relative_to(ROOT).as_posix(), alias.name) for alias in node.names}
    return found


def using(folder, *prefixes):
    return {(file, name) for file, name in imports(folder) if f"{name}.".startswith(tuple(f"{p}." for p in prefixes))}


def test_imports_run_from_cli_to_engine_to_sql():
    assert using("sql", "dr_engine") == using("sql", "dr_engine.sql") != set()
    assert not using("engine", "dr_engine.cli", "typer")
    assert not using("cli", "numpy", "ibis", "dr_engine.inference", *(f"dr_engine.{name}" for name in ANALYSES))


@pytest.mark.parametrize("folder", [*ANALYSES, "inference", "results"])
def test_analyses_share_only_the_cox_fit(folder):
    allowed = {folder, *["cox_regression"] * (folder in ("treatment_effects", "landmarks"))}
    assert not using(f"engine/{folder}", *(f"dr_engine.{name}" for name in ANALYSES if name not in allowed))


def test_only_the_executors_know_the_drivers():
    drivers = using("sql", "duckdb", "psycopg", "pyspark") | using("engine", "duckdb", "psycopg", "pyspark")
    assert {file.rpartition("/")[0] for file, _ in drivers} == {"sql/execution"}


def test_every_package_is_listed_for_the_wheel():
    tool = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    found = {
        ".".join([package, *file.parent.relative_to(ROOT / folder).parts])
        for package, folder in tool["package-dir"].items()
        for file in (ROOT / folder).rglob("__init__.py")
    }
    assert found == set(tool["packages"])


def test_the_public_names():
    functions = {"estimate", "curve", "cox", "ate", "landmark", "simulate", "run"}
    errors = {"DrEngineError", "OptionError", "FormulaError", "DataError", "ResourceError", "EstimationError"}
    assert set(dr_engine.__all__) == {*functions, *errors, "Result", "__version__"}
    assert all(issubclass(getattr(dr_engine, name), dr_engine.DrEngineError) for name in errors)
