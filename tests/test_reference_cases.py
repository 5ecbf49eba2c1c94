"""Stored values from R, the coxrt vignette and a separate implementation; fixtures/README.md has the credits."""

import pytest
from support import CASES, FIXTURES, assert_stored_values, command


@pytest.mark.parametrize("name", CASES)
def test_the_command_gives_the_stored_values(name, monkeypatch):
    monkeypatch.chdir(FIXTURES)
    assert_stored_values(name, command(*CASES[name]["args"], "--format", "csv").stdout)
