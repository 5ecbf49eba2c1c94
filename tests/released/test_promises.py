"""Programs and files written against a release keep working. Names may be added, after those that exist."""

import json
from ast import literal_eval

import pytest
from surface import HERE, interface, outputs

RELEASED = json.loads((HERE / "0.1.0.json").read_text())


def losses(old, new, place=""):
    """Where `new` no longer holds `old`. A mapping may gain keys, and a list may grow at its end."""
    if isinstance(old, dict) and isinstance(new, dict):
        return [loss for key in old for loss in losses(old[key], new.get(key, "missing"), f"{place}/{key}")]
    if place == "/estimate/method/default":  # a list too, though it is recorded as text
        old, new = list(literal_eval(old)), list(literal_eval(new))
    kept = new[: len(old)] if isinstance(old, list) and isinstance(new, list) else new
    return [] if kept == old else [f"{place}: {old} became {new}"]


def test_a_removal_a_reordering_and_a_changed_default_count_as_losses():
    old = {"columns": ["a", "b"], "default": 1}
    assert not losses(old, {"columns": ["a", "b", "c"], "default": 1, "new": 2})
    assert len(losses(old, {"columns": ["c", "a", "b"], "default": 2})) == len(losses(old, {})) == 2


@pytest.mark.parametrize("part", ["functions", "errors", "result", "flags"])
def test_the_interface_is_kept(part):
    assert RELEASED[part] and losses(RELEASED[part], interface()[part]) == []


def test_no_function_gains_a_required_or_an_earlier_argument():
    for name, now in interface()["functions"].items():
        added = [each for key, each in now.items() if key not in RELEASED["functions"].get(name, now)]
        assert all(each["kind"] == "KEYWORD_ONLY" and each["default"] != "required" for each in added)


def test_a_stored_analysis_file_gives_the_same_rows_columns_and_keys(tmp_path):
    found = outputs(tmp_path)
    assert list(found["results"]) == list(RELEASED["results"])
    assert losses({part: RELEASED[part] for part in found}, found) == []
    assert json.loads((tmp_path / "estimate.json").read_text()).keys() >= RELEASED["results"]["estimate"]["json"].keys()
    assert (tmp_path / "cox.csv").read_text().startswith(",".join(RELEASED["results"]["cox"]["columns"]))
