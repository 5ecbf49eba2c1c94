"""Programs and files written against a release keep working. Names may be added, after those that exist."""

import json
from ast import literal_eval

import pytest
from surface import HERE, RELEASES, interface, outputs

RELEASED = {release: json.loads((HERE / f"{release}.json").read_text()) for release in RELEASES}
# These had a default in the signature, but a call without them was refused.
ALWAYS_NEEDED = {"/cox/model", "/ate/treatment", "/emulate/treatment", "/landmark/state", "/landmark/informative"}
every_release = pytest.mark.parametrize("release", RELEASES)


def losses(old, new, place=""):
    """Where `new` no longer holds `old`. A mapping may gain keys, and a list may grow at its end."""
    if isinstance(old, dict) and isinstance(new, dict):
        return [loss for key in old for loss in losses(old[key], new.get(key, "missing"), f"{place}/{key}")]
    if place == "/estimate/method/default":  # a list too, though it is recorded as text
        old, new = list(literal_eval(old)), list(literal_eval(new))
    if new == "required" and place.removesuffix("/default") in ALWAYS_NEEDED:
        return []
    kept = new[: len(old)] if isinstance(old, list) and isinstance(new, list) else new
    return [] if kept == old else [f"{place}: {old} became {new}"]


def test_a_removal_a_reordering_and_a_changed_default_count_as_losses():
    old = {"columns": ["a", "b"], "default": 1}
    assert not losses(old, {"columns": ["a", "b", "c"], "default": 1, "new": 2})
    assert len(losses(old, {"columns": ["c", "a", "b"], "default": 2})) == len(losses(old, {})) == 2


@every_release
@pytest.mark.parametrize("part", ["functions", "errors", "result", "flags"])
def test_the_interface_is_kept(release, part):
    assert RELEASED[release][part] and losses(RELEASED[release][part], interface()[part]) == []


@every_release
def test_no_function_gains_a_required_or_an_earlier_argument(release):
    for name, now in interface()["functions"].items():
        added = [each for key, each in now.items() if key not in RELEASED[release]["functions"].get(name, now)]
        assert all(each["kind"] == "KEYWORD_ONLY" and each["default"] != "required" for each in added)


@every_release
def test_a_stored_analysis_file_gives_the_same_rows_columns_and_keys(release, tmp_path):
    found, then = outputs(release, tmp_path), RELEASED[release]
    assert list(found["results"]) == list(then["results"])
    assert losses({part: then[part] for part in found}, found) == []
    if release == "b0a37fc":  # whose file also writes its results
        assert json.loads((tmp_path / "estimate.json").read_text()).keys() >= then["results"]["estimate"]["json"].keys()
        assert (tmp_path / "cox.csv").read_text().startswith(",".join(then["results"]["cox"]["columns"]))
