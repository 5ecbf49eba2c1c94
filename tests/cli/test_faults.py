"""A run that goes wrong ends with one clear message, leaves no scratch, and keeps earlier outputs."""

import os
import pty
import resource
import signal
import stat
import subprocess
import sys
import time

import duckdb
import pytest
from support import COMMAND, FIXTURES, LUNG, command, process, simulated

from dr_engine import OptionError, ResourceError, curve
from dr_engine.results.atomic import drafts_of

LUNG_WORDS = ["--cause", "2", "--censored", "1"]


@pytest.fixture
def places(tmp_path):
    """Options that put scratch and an earlier output where a test can inspect them."""
    (tmp_path / "scratch").mkdir()
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "result.csv").write_text("earlier")
    yield ["--temp-dir", str(tmp_path / "scratch"), "--output", str(tmp_path / "out" / "result.csv")]
    assert not list((tmp_path / "scratch").iterdir())
    assert [file.read_text() for file in (tmp_path / "out").iterdir()] == ["earlier"]


def assert_one_message(run, text):
    assert (run.returncode, run.stdout, len(run.stderr.splitlines())) == (2, "", 1), run.stderr
    assert text in run.stderr


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_interruption(tmp_path, places, number):
    words = ["cox", FIXTURES / "lung.csv", "--model", "age", "--bootstrap", "100000", *LUNG_WORDS, *places]
    with subprocess.Popen([*COMMAND, *words], stderr=subprocess.PIPE, text=True) as running:
        while not list((tmp_path / "scratch").iterdir()) and running.poll() is None:
            time.sleep(0.05)
        time.sleep(1.5)
        running.send_signal(number)
        message = running.communicate(timeout=120)[1]
    assert (running.returncode, len(message.splitlines())) == (128 + number, 1), message
    assert message.startswith("Interrupted.")


def test_a_terminal_that_hangs_up(tmp_path, places):
    words = ["cox", FIXTURES / "lung.csv", "--model", "age", "--bootstrap", "100000", *LUNG_WORDS, *places]
    ours, theirs = pty.openpty()
    with subprocess.Popen([*COMMAND, *words], stdin=theirs, stdout=theirs, stderr=theirs) as running:
        os.close(theirs)
        while not list((tmp_path / "scratch").iterdir()) and running.poll() is None:
            os.read(ours, 2**16)
        os.close(ours)
        running.send_signal(signal.SIGHUP)
        assert running.wait(120) == 128 + signal.SIGHUP


_SWALLOWING = """
import signal, time
from dr_engine.cli.process import Interruption
with Interruption():
    try:
        signal.raise_signal(signal.SIGTERM)
    except BaseException:
        pass
    try:
        for _ in range(600):
            time.sleep(0.1)
        print("went on")
    finally:
        time.sleep(1.2)
        print("cleaned up")
"""


def test_an_interruption_that_a_library_swallows_comes_again_but_not_during_the_clean_up():
    assert subprocess.run([sys.executable, "-c", _SWALLOWING], capture_output=True, text=True).stdout == "cleaned up\n"


def test_under_nohup_a_hang_up_is_ignored(tmp_path):
    words = ["nohup", *COMMAND, "curve", FIXTURES / "lung.csv", *LUNG_WORDS, "--temp-dir", tmp_path]
    with subprocess.Popen(words, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True) as running:
        while not list(tmp_path.iterdir()) and running.poll() is None:
            time.sleep(0.01)
        running.send_signal(signal.SIGHUP)
        assert "Survival" in running.communicate()[0] and running.returncode == 0


_WRITING = """
import sys
from pathlib import Path
from dr_engine.conventions.private_folders import PrivateFolder
from dr_engine.results.atomic import drafts_of
scratch = PrivateFolder(Path(sys.argv[1]), "dr-engine-")
(scratch.path / "ids").write_text("1")
with drafts_of([Path(sys.argv[1], "weights.parquet")]) as drafts:
    print(*drafts.values(), flush=True)
    input()
"""


def test_a_later_run_removes_what_a_killed_one_left_and_nothing_else(tmp_path, lung):
    (tmp_path / "dr-engine-notes").mkdir()
    options = {"temp_dir": tmp_path, "output": tmp_path / "out.csv", **LUNG}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", _WRITING, tmp_path], **pipes) as other:
        draft = tmp_path / other.stdout.readline().strip()
        assert not (draft.stat().st_mode | draft.parent.stat().st_mode) & 0o077
        curve(lung, **options)
        assert draft.exists() and len(list(tmp_path.glob("*/ids"))) == 1
        other.kill()
    curve(lung, **options)
    assert sorted(each.name for each in tmp_path.iterdir()) == ["dr-engine-notes", "out.csv"]


def test_a_finished_file_has_the_usual_permissions_or_its_earlier_ones(tmp_path):
    usual, new, old = (tmp_path / name for name in ("usual", "new", "old"))
    usual.touch()
    old.touch(0o640)
    with drafts_of([new, old]) as drafts:
        for draft in drafts.values():
            draft.write_text("done")
    assert [stat.S_IMODE(file.stat().st_mode) for file in (new, old)] == [stat.S_IMODE(usual.stat().st_mode), 0o640]


def test_closed_streams(tmp_path):
    words = ["curve", FIXTURES / "lung.csv", *LUNG_WORDS]
    assert_one_message(process(*words, preexec_fn=lambda: os.close(1)), "Give --output")
    run = process(*words, "--output", tmp_path / "a.csv", preexec_fn=lambda: os.closerange(0, 3))
    assert run.returncode == 0 and (tmp_path / "a.csv").read_text().startswith("method,")


def test_a_failed_run_shows_its_sql(tmp_path):
    (tmp_path / "a.csv").write_text("time,status\n1,1\n-77,0\n")
    run = command("curve", tmp_path / "a.csv", "--show-sql")
    assert run.returncode == 2 and "read_csv" in run.stderr and run.stderr.splitlines()[-1].startswith("Error: ")
    assert "a.csv'" not in command("curve", tmp_path / "a.csv", "--show-sql", "--min-cell", 2).stderr


def _nearly_full_disk():
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2_000, 2_000))


def test_a_full_disk_while_writing(places):
    run = process("curve", FIXTURES / "lung.csv", *LUNG_WORDS, *places, preexec_fn=_nearly_full_disk)
    assert_one_message(run, "Any earlier file is intact")


def test_a_full_disk_while_reading(tmp_path, places):
    (tmp_path / "wide.csv").write_text("time,status\n" + "100,2\n200,1\n" * 1_000, encoding="utf-16")
    assert_one_message(
        process("curve", tmp_path / "wide.csv", *LUNG_WORDS, *places, preexec_fn=_nearly_full_disk), "--temp-dir"
    )


def test_a_full_standard_output():
    with open("/dev/full", "w") as full:
        run = subprocess.run(
            [*COMMAND, "curve", FIXTURES / "lung.csv", *LUNG_WORDS], stdout=full, stderr=subprocess.PIPE, text=True
        )
    assert run.returncode == 2 and run.stderr.startswith("Error: Cannot write the result: No space left")


def test_too_low_a_memory_limit(tmp_path, places):
    simulated("registry", 200_000)["subjects"].to_parquet(tmp_path / "big.parquet")
    assert_one_message(
        process("cox", tmp_path / "big.parquet", "--model", "x1", "--memory-limit", "1MB", *places),
        "Raise --memory-limit",
    )


def test_a_locked_database(tmp_path, places):
    with duckdb.connect(tmp_path / "held.duckdb") as connection:
        connection.execute("CREATE TABLE t AS SELECT 1 AS time, 1 AS status")
        assert_one_message(
            process("curve", tmp_path / "held.duckdb", "--table", "t", *places), "locked by another connection"
        )


def test_a_failed_plot_keeps_the_earlier_table(tmp_path, places, monkeypatch, lung):
    def fail(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("dr_engine.results.plots.render", fail)
    with pytest.raises(ResourceError, match="plot.png: No space left"):
        curve(lung, output=places[3], plot=tmp_path / "out" / "plot.png", **LUNG)


def test_outputs_are_checked_before_the_data_is_read(tmp_path):
    for output, message in ((tmp_path / "absent" / "a.csv", "folder exists"), (tmp_path, "it is a folder")):
        with pytest.raises(ResourceError, match=message):
            curve("no such data", output=output)
    with pytest.raises(OptionError, match="ends in .png, .svg or .pdf"):
        curve("no such data", plot="a.gif")
    with pytest.raises(ResourceError, match="`temp_dir="):
        curve("no such data", temp_dir=tmp_path / "absent")


def test_an_input_is_never_overwritten(tmp_path, lung):
    lung.to_csv(tmp_path / "lung.csv")
    (tmp_path / "link.csv").symlink_to(tmp_path / "lung.csv")
    for data, output in (("lung.csv", "lung.csv"), ("lung.csv", "link.csv"), ("l*.csv", "lung.csv"), (".", "new.csv")):
        with pytest.raises(OptionError, match="input"):
            curve(tmp_path / data, output=tmp_path / output, **LUNG)
