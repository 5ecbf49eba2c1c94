"""The direction of imports, the public surface, and the list of packages."""

import ast
import re
import tomllib
from graphlib import TopologicalSorter

from support import ROOT

import dr_engine
from dr_engine.analyses.catalogue import ANALYSES
from dr_engine.checks.listed import CHECKS
from dr_engine.discrete_time.methods import METHODS, estimator, names_of

# A package may import only those after it.
LAYERS = [
    "cli",
    "api",
    "run_file",
    "study_report",
    "negative_controls",
    "analysis_file",
    "variants",
    "callers",
    "cohorts",
    "run_analysis",
    "computing",
    "subgroups",
    "imputation",
    "studies",
    "checks",
    "analyses",
    "discrete_time",
    "model_form",
    "results",
    "models",
]
LAYERS += ["inference", "options", "sql", "conventions", "version"]


def module_of(file):
    folder, *rest = file.relative_to(ROOT).with_suffix("").parts
    return ".".join(["dr_engine", *([] if folder == "engine" else [folder]), *rest]).removesuffix(".__init__")


FILES = {
    module_of(file): file for top in ("cli", "engine", "sql", "conventions") for file in (ROOT / top).rglob("*.py")
}
TREES = {module: ast.parse(file.read_text()) for module, file in FILES.items()}


def imported_by(module):
    """Every module that it names, also inside functions and for type checks alone."""
    names = set()
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom):
            names |= {
                f"{node.module}.{a.name}" if f"{node.module}.{a.name}" in FILES else node.module for a in node.names
            }
        elif isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
    return names


IMPORTS = [(module, name) for module in FILES for name in imported_by(module)]
OURS = [(module, name) for module, name in IMPORTS if name.startswith("dr_engine.") and module != "dr_engine"]


def test_imports_run_one_way_through_the_layers():
    backwards = [(a, b) for a, b in OURS if LAYERS.index(a.split(".")[1]) > LAYERS.index(b.split(".")[1])]
    assert len(OURS) > 500 and backwards == []


def test_no_modules_import_each_other_in_a_circle():
    graph = {module: {name for importer, name in OURS if importer == module} for module in FILES}
    assert set(TopologicalSorter(graph).static_order()) == set(FILES)


def test_each_command_has_a_folder_that_no_other_imports():
    folders = {path.parent.name for path in (ROOT / "engine" / "analyses").glob("*/options.py")}
    assert folders == set(ANALYSES)
    inside = [(a.split(".")[2], b.split(".")[2]) for a, b in OURS if ".analyses." in a and ".analyses." in b]
    assert {importer for importer, imported in inside if importer != imported} == {"catalogue"}
    outside = [(a, b) for a, b in OURS if ".analyses." not in a and ".checks." not in a]
    assert {b for _, b in outside if ".analyses." in b} == {"dr_engine.analyses.catalogue"}


def test_the_command_line_holds_no_statistics_and_the_rest_no_typer():
    outside = {(a.split(".")[1] == "cli", b.split(".")[0]) for a, b in IMPORTS if a != "dr_engine"}
    assert not outside & {(True, "numpy"), (True, "ibis"), (False, "typer")}
    assert not [b for a, b in OURS if ".cli" in a and b.split(".")[1] in ("inference", "models", "sql")]


def test_no_module_uses_anothers_private_names():
    """Within a module, an attribute that starts with an underscore is its own, or one of these libraries'."""
    allowed = {
        "_find_backends",
        "_run_pre_execute_hooks",
        "_session",
        "_jdf",
        "_jsc",
        "_jsparkSession",
        "_mode",
        "_gateway",
        "_gateway_client",
        "_active_session",
        "_read",
    }
    for module, tree in TREES.items():
        own = {getattr(node, "name", None) or getattr(node, "id", None) for node in ast.walk(tree)}
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom):
                assert not [alias.name for alias in node.names if re.match("_[^_]", alias.name)], module
            if isinstance(node, ast.Attribute) and re.match("_[^_]", node.attr) and node.attr not in own | allowed:
                assert ast.unparse(node.value) in ("self", "other"), (module, ast.unparse(node))


def test_the_top_of_sql_lists_the_steps_of_the_work():
    steps = {module.split(".")[2] for module in FILES if module.startswith("dr_engine.sql.")}
    assert steps == {
        "sources",
        "registry",
        "cohort",
        "formulas",
        "person_periods",
        "person_time",
        "trials",
        "clones",
        "units",
        "timing",
        "patterns",
        "risk_sets",
        "weights",
        "resampling",
        "execution",
    }


def test_a_discrete_time_methods_name_is_spelled_in_its_table_alone():
    names, folders = (
        set(names_of(METHODS)),
        (".discrete_time.", ".analyses.estimate.", ".analyses.emulate.", ".checks.period"),
    )
    spelling = {
        module
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if any(folder in module for folder in folders) and isinstance(node, ast.Constant) and node.value in names
    }
    assert spelling == {"dr_engine.discrete_time.methods"}
    assert all(callable(estimator(function)) for m in METHODS for function in (m.risk, m.influence) if function)


def test_every_check_is_listed_once_and_no_analysis_runs_one_by_itself():
    defined = [
        f"{module.rpartition('.')[2]}:{node.name}"
        for module, tree in TREES.items()
        for node in tree.body
        if ".checks." in module
        and isinstance(node, ast.FunctionDef)
        and ast.unparse(node.returns) == "Iterator[Remark]"
    ]
    assert sorted(defined) == sorted(check for checks in CHECKS.values() for check in checks)
    assert {a for a, b in OURS if ".checks." in b and ".checks." not in a} == {"dr_engine.computing"}


def test_the_architecture_page_names_only_what_exists():
    paths = re.findall(
        r"`((?:cli|engine|sql|conventions|tests)/[\w./]*)`", (ROOT / "docs" / "architecture.md").read_text()
    )
    assert paths and [path for path in paths if not (ROOT / path).exists()] == []


def test_only_the_executors_know_the_drivers():
    drivers = [module for module, name in IMPORTS if name.split(".")[0] in ("duckdb", "psycopg", "pyspark")]
    assert {module.rpartition(".")[0] for module in drivers} == {"dr_engine.sql.execution"}


def test_every_package_is_listed_for_the_wheel():
    tool = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    found = {
        ".".join([package, *file.parent.relative_to(ROOT / folder).parts])
        for package, folder in tool["package-dir"].items()
        for file in (ROOT / folder).rglob("__init__.py")
    }
    assert found == set(tool["packages"])


def test_the_public_names():
    functions = {"estimate", "curve", "cox", "ate", "landmark", "emulate", "simulate", "run", "cohort"}
    errors = {"DrEngineError", "OptionError", "FormulaError", "DataError", "ResourceError", "EstimationError"}
    assert set(dr_engine.__all__) == {*functions, *errors, "Result", "__version__"}
    assert all(issubclass(getattr(dr_engine, name), dr_engine.DrEngineError) for name in errors)
