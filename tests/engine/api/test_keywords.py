"""What an editor, a type checker and `help` say of the functions is what they do."""

import doctest
import inspect
import re
import subprocess
import sys
from dataclasses import fields
from typing import get_args, get_type_hints

import pytest
from support import LUNG, THERAPY, assert_same, fixture

import dr_engine
from dr_engine import OptionError
from dr_engine.analyses.catalogue import ANALYSES
from dr_engine.cohorts.options import CohortOptions, RunOptions
from dr_engine.conventions.option_fields import accepted_by
from dr_engine.studies.commands import StudyName
from dr_engine.studies.simulate import STUDIES
from scripts import options_page, signatures


@pytest.mark.parametrize("generator", [signatures, options_page])
def test_the_generated_files_are_those_of_the_declared_options(generator):
    assert generator.FILE.read_text(encoding="utf-8") == generator.text(), "run `make generate`"


@pytest.mark.parametrize(
    ("name", "leading", "required"),
    [
        ("estimate", ["at", "period", "group"], []),
        ("curve", ["group", "at"], []),
        ("cox", ["model"], ["model"]),
        ("ate", ["treatment", "at"], ["treatment"]),
        ("landmark", ["state", "informative", "at"], ["state", "informative"]),
        ("emulate", ["treatment", "at", "period", "strategy"], ["treatment"]),
    ],
)
def test_the_questions_options_come_first_and_the_required_look_it(name, leading, required, lung):
    function = getattr(dr_engine, name)
    data, *keywords = inspect.signature(function).parameters.values()
    assert data.name == "data" and [each.name for each in keywords[: len(leading)]] == leading
    assert [each.name for each in keywords if each.default is each.empty] == required
    assert {each.name for each in keywords} == {each.name for each in fields(ANALYSES[name].options)}
    hints = get_type_hints(function)
    assert hints["return"] is dr_engine.Result and get_args(hints["missing"]) == ("refuse", "drop", "rows", "indicator")
    assert "Any" not in map(str, hints.values()) and not re.search(r"(?<!-)--[a-z]", function.__doc__)
    for absent in required:
        with pytest.raises(OptionError, match=f"`{absent}=` is required"):
            function(lung, **{each: "x" for each in required if each != absent})


@pytest.mark.parametrize(("function", "kind"), [(dr_engine.run, RunOptions), (dr_engine.cohort, CohortOptions)])
def test_the_functions_of_files_have_their_options_types_and_defaults(function, kind):
    declared = {each.name: each for each in fields(kind)}
    for each in list(inspect.signature(function).parameters.values())[1:]:
        accepted = accepted_by(declared[each.name].metadata["read"])
        assert each.default == declared[each.name].default and each.annotation in (accepted, accepted | None)


def test_simulate_offers_every_study():
    assert get_args(StudyName) == tuple(STUDIES)


RIGHT = """
from datetime import date
from pathlib import Path

import numpy as np
import polars

import dr_engine

result = dr_engine.emulate(Path("a.csv"), treatment="drug", at=np.arange(3), strategy={"never": "drug == 0"})
dr_engine.estimate("a.csv", at=[1, 2.5], method=["km", "tmle"], covariates=["age"], censored=[0, "lost"], timing="grid")
dr_engine.curve(polars.DataFrame(), where={"adults": "age >= 18"}, labels={"trt": {0: "placebo"}, "bili": "Bili"})
dr_engine.cox("a.csv", model="age", ties="breslow", na_values={"age": [99]}, closing_date=date(2020, 1, 1))
dr_engine.ate("a.csv", treatment="a", horizon=5, method="aiptw", truncate_weights=0.99, reference=1, cluster=None)
dr_engine.landmark("a.csv", state="score", informative=2, bins=(1, 3), report=Path("a.html"))
dr_engine.simulate("claims", output="claims", format="parquet")
serious: tuple[str, ...] = dr_engine.run("a.toml")["main"].serious + result.serious
"""
WRONG = {
    'dr_engine.ate("a.csv", treatment="a", truncate_weight=5)': 'did you mean "truncate_weights"',
    'dr_engine.cox("a.csv", model="age", ties="exact")': 'Argument "ties"',
    'dr_engine.emulate("a.csv", treatment="a", method=["aipcw"])': "aipcw",
    'dr_engine.estimate("a.csv", at=5, method="tmel")': 'Argument "method"',
    'dr_engine.emulate("a.csv", at=5)': 'Missing named argument "treatment"',
    'dr_engine.curve("a.csv", bootstrap="many")': 'Argument "bootstrap"',
    'dr_engine.curve(["a.csv"])': "Argument 1",
    'dr_engine.cohort("a.toml", format="json")': 'Argument "format"',
    'dr_engine.kurve("a.csv")': 'no attribute "kurve"',
    "result.headlines": 'no attribute "headlines"',
}


@pytest.mark.slow
def test_mypy_accepts_a_users_right_calls_and_flags_each_wrong_one(tmp_path):
    (tmp_path / "script.py").write_text(RIGHT + "\n".join(WRONG) + "\n")
    command = [sys.executable, "-m", "mypy", "--ignore-missing-imports", "script.py"]
    printed = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False).stdout
    errors = dict(re.findall(r"^script.py:(\d+): error: (.*)", printed, re.MULTILINE))
    first = RIGHT.count("\n") + 1
    assert list(errors) == [str(first + i) for i in range(len(WRONG))], printed
    assert [part for part, error in zip(WRONG.values(), errors.values(), strict=True) if part not in error] == []


DOCUMENTED = [getattr(dr_engine, name) for name in dr_engine.__all__ if name.islower() and name[0] != "_"]


@pytest.mark.parametrize("documented", [*DOCUMENTED, dr_engine.Result, dr_engine.Result.replicates])
def test_each_docstring_has_an_example_that_runs(documented, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(documented.__doc__, {}, documented.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    assert attempted and not failed


def test_strategies_and_criteria_as_dicts_are_those_as_text():
    people, options = (
        fixture("therapy_subjects"),
        THERAPY | {"visits": fixture("therapy_visits"), "at": 3, "method": "km"},
    )
    strategies, criteria = {"no": "drug == 0", "it's on": "drug == 1"}, {"x1: high": "x1 > 0", "marked": "marker > -1"}
    as_dicts = dr_engine.emulate(people, strategy=strategies, eligible=criteria, where={"low": "x2 < 2"}, **options)
    strategy, eligible = ([f"{name}: {text}" for name, text in each.items()] for each in (strategies, criteria))
    as_text = dr_engine.emulate(people, strategy=strategy, eligible=eligible, where="low: x2 < 2", **options)
    assert_same(as_dicts, as_text)
    assert list(as_dicts.headline.group[:2]) == list(strategies)
    assert list(as_dicts.diagnostics["eligibility"].step[-2:]) == list(criteria)
    with pytest.raises(OptionError, match="`strategy=` has a colon or == in the name 'a: b'. Rename it"):
        dr_engine.emulate(people, strategy={"a: b": "drug == 0"}, **options)


def test_a_misspelt_keyword_is_an_option_error_that_suggests_the_right_one(lung):
    with pytest.raises(OptionError, match="Did you mean 'bootstrap'"):
        dr_engine.curve(lung, bootstraps=5, **LUNG)
