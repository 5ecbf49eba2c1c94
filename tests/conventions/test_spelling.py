"""Messages name an option as the caller spells it, in a form that can be typed back."""

import logging
import re
import tomllib

import pytest
from support import FIXTURES, LUNG, advised, command

import dr_engine
from dr_engine import DataError, OptionError
from dr_engine.callers import KEYS, KEYWORDS


@pytest.mark.parametrize(
    ("message", "in_python", "in_toml"),
    [
        ("Use an earlier --at.", "Use an earlier `at=`.", "Use an earlier `at`."),
        ("Use --at 36.5 or earlier", "Use `at=36.5` or earlier", "Use `at = 36.5` or earlier"),
        ("as in --bins 10,20.", "as in `bins=[10, 20]`.", "as in `bins = [10, 20]`."),
        ("--missing drop, or", '`missing="drop"`, or', '`missing = "drop"`, or'),
        ("--missing dropped", "`missing=` dropped", "`missing` dropped"),
        ("Use --method km,life-table.", 'Use `method=["km", "life-table"]`.', 'Use `method = ["km", "life-table"]`.'),
        ("Add --robust 2 times", "Add `robust=True` 2 times", "Add `robust = true` 2 times"),
        ("is --cause 2 --censored 1.", "is `cause=2, censored=1`.", "is `cause = 2` and `censored = 1`."),
        ("--decimal , or --decimal .", '`decimal=","` or `decimal="."`', '`decimal = ","` or `decimal = "."`'),
        ("subjects' --where 'a --at 1' is", "subjects' `where='a --at 1'` is", "subjects' `where = 'a --at 1'` is"),
        ("Column 'x --at' or --unknown, a--at", "Column 'x --at' or --unknown, a--at", None),
    ],
)
def test_flags_become_keywords_and_keys(message, in_python, in_toml):
    assert KEYWORDS.respelled(message) == in_python == KEYS.respelled(in_python)
    assert KEYS.respelled(message) == (in_toml or message) == KEYWORDS.respelled(in_toml or message)


def test_a_value_with_quotes_and_backslashes_comes_back_whole():
    values = ["""name == "it's --at 3" """, r"a\b"]
    for value in values:
        assert advised(KEYWORDS.respelled(f"No subject meets --where {value!r}.")) == {"where": value}
        assert tomllib.loads(KEYS.respelled(f"--where {value!r}").strip("`")) == {"where": value}
    assert tomllib.loads(KEYS.setting(("where", value) for value in values).strip("`")) == {"where": values}


def test_a_wrong_value_is_not_blamed_on_another_and_a_password_is_not_echoed(lung):
    with pytest.raises(OptionError, match="^`robust` needs true or false, not 'no'"):
        dr_engine.cox(lung, model="age", robust="no")
    with pytest.raises(OptionError, match="^`at=` cannot be a URL. Give that as the data.$"):
        dr_engine.curve(lung, at="postgresql://u:hunter2@host/db")
    with pytest.raises(OptionError, match="Did you mean 'ties'"):
        dr_engine.cox(lung, model="age", tie="efron")


def test_each_caller_hears_of_its_own_spelling(tmp_path):
    lung, rest = FIXTURES / "lung.csv", " needs a number of at least 0.5, not "
    with pytest.raises(OptionError, match="^`truncate_weights=`" + rest):
        dr_engine.estimate(lung, at=5, truncate_weights=0)
    assert "--truncate-weights" + rest in command("estimate", lung, "--at", 5, "--truncate-weights", 0).stderr

    file, head = tmp_path / "job.toml", f"version = 1\n[[analysis]]\ncommand = 'estimate'\ndata = '{lung}'\nat = 5\n"
    file.write_text(head + "truncate_weights = 0")
    assert "job.toml, analysis 1: `truncate_weights`" + rest in command("run", file).stderr
    file.write_text(head)
    with pytest.raises(DataError, match="that is `cause = 2` and `censored = 1`"):
        dr_engine.run(file)
    with pytest.raises(OptionError, match="^`min_cell=` needs"):
        dr_engine.run(file, min_cell=1)
    assert "Error: --min-cell needs" in command("run", file, "--min-cell", 1).stderr
    with pytest.raises(OptionError, match="^`subjects=` needs"):
        dr_engine.simulate("trial", output=tmp_path, subjects=0)
    assert "Error: --subjects needs" in command("simulate", "trial", "--output", tmp_path, "--subjects", 0).stderr


def test_warnings_the_log_and_the_printed_result_speak_python_too(lung, caplog):
    with caplog.at_level(logging.WARNING, "dr_engine"):
        result = dr_engine.estimate(lung, period=365, at=730, where="age > 40", **LUNG)
    assert any("Use `period=" in warning for warning in result.warnings) and "Use `period=" in caplog.text
    assert "`details=True` adds" in str(result) and not re.search(" --[a-z]", result.to_text(details=True))
