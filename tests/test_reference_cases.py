"""Stored values from R, the coxrt vignette and a separate implementation; fixtures/README.md has the credits."""

import io
import json

import pandas as pd
import pytest
from support import FIXTURES, LABELS, command

CASES = json.loads((FIXTURES / "reference_cases.json").read_text())


@pytest.mark.parametrize("name", CASES)
def test_the_command_gives_the_stored_values(name, monkeypatch):
    monkeypatch.chdir(FIXTURES)
    run = command(*CASES[name]["args"], "--format", "csv")
    table = pd.read_csv(io.StringIO(run.stdout), dtype=dict.fromkeys(LABELS, str))
    for wanted in CASES[name]["expect"]:
        rows = table
        for key in (*LABELS, "time"):
            rows = rows[rows[key] == wanted[key]] if key in wanted else rows
        assert rows[wanted["column"]].tolist() == [pytest.approx(wanted["value"], abs=wanted["tol"])], wanted
