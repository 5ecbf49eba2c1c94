"""What differs on Windows. `make test-windows` runs these under Wine."""

import json
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import pytest
from support import COMMAND, FIXTURES, LUNG, assert_same, process

import dr_engine
from dr_engine import DataError, OptionError, ResourceError, curve
from dr_engine.results.atomic import drafts_of
from dr_engine.results.result import presentation_of

pytestmark = [pytest.mark.platform, pytest.mark.skipif(sys.platform != "win32", reason="needs Windows")]
WORDS = ["--cause", "2", "--censored", "1", "--at", "365"]
LONG_RUN = [*COMMAND, "cox", FIXTURES / "lung.csv", "--model", "age", "--bootstrap", "100000", *WORDS]


def test_a_glob_reaches_the_command_whole(tmp_path, lung):
    lung[:100].to_csv(tmp_path / "a.csv")
    lung[100:].to_csv(tmp_path / "b.csv")
    run = process("curve", "*.csv", *WORDS, "--format", "json", cwd=tmp_path)
    assert json.loads(run.stdout)["counts"]["subjects_read"] == 228, run.stderr


def test_a_printed_command_runs_as_it_is(tmp_path, lung):
    (tmp_path / "my data").mkdir()
    lung.assign(town=["a & b", "c"] * 114).to_csv(file := tmp_path / "my data" / "lung.csv")
    options = {"where": 'age > 50 & town == "a & b"', "temp_dir": f"{tmp_path}\\my data\\", "format": "csv"}
    result = curve(file, at=365, **options, **LUNG)
    line = presentation_of(result).command.replace("dr-engine", subprocess.list2cmdline(COMMAND), 1)
    run = subprocess.run(line, shell=True, capture_output=True, text=True)
    assert "'" not in line and run.stdout == result.to_csv(), run.stderr


def test_sqlite_on_a_share_and_by_its_url(tmp_path, lung):
    with closing(sqlite3.connect(file := tmp_path / "a #1.db")) as connection:
        lung.to_sql("lung", connection)
    share = Path(rf"\\localhost\{file.drive[0]}$", *file.parts[1:])
    assert share.exists(), "this needs the drive's administrative share"
    for data in (share, f"sqlite:///{file}"):
        assert_same(curve(data, table="lung", copy_locally=True, **LUNG), curve(lung, **LUNG))


def test_a_path_in_an_analysis_file(tmp_path):
    job = 'version = 1\n[[analysis]]\ncommand = "curve"\ncause = 2\ncensored = 1\ndata = '
    (tmp_path / "a.toml").write_text(f'{job}"{FIXTURES / "lung.csv"}"')
    with pytest.raises(OptionError, match="in single quotes"):
        dr_engine.run(tmp_path / "a.toml")
    (tmp_path / "a.toml").write_text(f"{job}'{FIXTURES / 'lung.csv'}'")
    assert list(dr_engine.run(tmp_path / "a.toml")) == ["curve"]


def test_a_path_with_an_at_sign_is_shown_whole():
    with pytest.raises(DataError, match="ann@uni"):
        curve(r"C:\Users\ann@uni\a.csv")


def test_an_output_that_is_open_elsewhere(tmp_path):
    (file := tmp_path / "a.csv").write_text("earlier")
    with file.open():
        with pytest.raises(ResourceError, match="such as Excel"):
            curve("no such data", output=file)
        with pytest.raises(ResourceError, match="The new one is a-"), drafts_of([file]) as drafts:
            drafts[file].write_text("later")
    assert sorted(each.read_text() for each in tmp_path.iterdir()) == ["earlier", "later"]


_BREAKING = """
import signal, sys, threading, time
from pathlib import Path
from dr_engine.cli.app import main

def press():
    while not list(Path(sys.argv[-1]).glob("*/*.lock")):
        time.sleep(0.1)
    time.sleep(3)
    signal.raise_signal(signal.SIGBREAK)

threading.Thread(target=press, daemon=True).start()
main()
"""


def test_ctrl_break_leaves_no_scratch(tmp_path):
    """The signal is raised from within, since a test has no console of its own to press the keys in."""
    words = [sys.executable, "-c", _BREAKING, *LONG_RUN[len(COMMAND) :], "--temp-dir", tmp_path]
    run = subprocess.run(words, capture_output=True, text=True)
    assert (run.returncode, list(tmp_path.iterdir())) == (128 + signal.SIGBREAK, []), run.stderr


def test_a_later_run_removes_a_killed_ones_scratch_but_not_a_live_ones(tmp_path, lung):
    with subprocess.Popen([*LONG_RUN, "--temp-dir", tmp_path]) as running:
        try:
            while not list(tmp_path.glob("*/*.lock")) and running.poll() is None:
                time.sleep(0.1)
            curve(lung, temp_dir=tmp_path, **LUNG)
            assert len(list(tmp_path.glob("*/*.lock"))) == 1
        finally:
            running.kill()
    curve(lung, temp_dir=tmp_path, **LUNG)
    assert not list(tmp_path.iterdir())
