"""The command as a user meets it, and analysis files."""

import json
import os
import pty
import shlex
import subprocess
import sys
from contextlib import suppress

import pandas as pd
import pytest
from support import COMMAND, FIXTURES, cells, command

import dr_engine
from dr_engine import OptionError
from dr_engine.analysis_file import read_analysis_file
from dr_engine.cli.help import EXAMPLES
from dr_engine.sql.credentials import redacted, scrubbed
from dr_engine.studies.writing import STUDIES, true_values

LUNG = [FIXTURES / "lung.csv", "--cause", "2", "--censored", "1"]


def test_results_go_to_stdout_and_all_else_to_stderr():
    run = command("curve", *LUNG, "--at", "2000", "--format", "json", "--show-sql")
    assert json.loads(run.stdout)["options"]["at"] == [2000]
    assert all(text in run.stderr for text in ("165 read as the event", "Warning: Follow-up ends", "-- Exits by time"))


def test_the_table_is_headed_by_how_the_data_was_read():
    text = " ".join(command("estimate", *LUNG, "--period", "600", "--at", "600", "--covariates", "age").stdout.split())
    assert (
        "Subjects analysed 228 Person-periods 228 Status 1 63 read as censored Status 2 165 read as the event" in text
    )
    assert "Model: event age + step time effect" in text


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (["curve", *LUNG, "--gruop", "sex"], 2, "--group"),
        (["curve", *LUNG, "--level", "95"], 2, "--level needs a number above 0 and below 1"),
        (["curve", *LUNG, "--at", "1", "--at", "2"], 2, "--at is given twice"),
        (["curve", *LUNG, "postgresql://me:hunter2@localhost/db"], 2, "me:***@localhost"),
        ([], 2, "Usage:"),
        (["curve", FIXTURES / "lung.csv"], 2, "--cause 2 --censored 1"),
        (["cox", *LUNG, "--model", "age", "--where", "status == 1"], 3, "no events"),
    ],
)
def test_exit_statuses(words, status, message):
    run = command(*words)
    assert (run.returncode, run.stdout) == (status, "") and message in run.stderr and "Traceback" not in run.stderr


def test_a_terminal_gets_a_progress_bar():
    ours, theirs = pty.openpty()
    words, shown = [*COMMAND, "cox", *LUNG, "--model", "age", "--bootstrap", "2000"], b""
    with subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=theirs, env={**os.environ, "TERM": "xterm"}):
        os.close(theirs)
        with suppress(OSError):
            while chunk := os.read(ours, 2**16):
                shown += chunk
    os.close(ours)
    assert b"Bootstrap" in shown and b"100%" in shown


@pytest.mark.parametrize("words", [["--help"], ["estimate", "--help"]])
def test_help_imports_nothing_heavy(words):
    run = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], *words], capture_output=True, text=True, check=True
    )
    imported = {line.rpartition("|")[2].strip().partition(".")[0] for line in run.stderr.splitlines()}
    assert "typer" in imported and not imported & {"ibis", "pandas", "statsmodels", "numpy", "duckdb"}


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_in_each_help_runs_as_typed(name, tmp_path):
    lines = command(name, "--help").stdout.partition("Example:\n")[2].splitlines()
    assert shlex.split(lines[-1])[:2] == ["dr-engine", name]
    for line in lines:
        run = command(*shlex.split(line)[1:], cwd=tmp_path)
        assert run.returncode == 0 and run.stdout, run.stderr


@pytest.mark.parametrize(
    ("study", "published"),
    [
        ("trial", [0.112, 0.191, 0.077, 0.140]),
        ("harsh", [0.507, 0.668, 0.396, 0.571]),
        ("waitlist", [0.9818, 0.9463, 0.6835, 0.2551, 0.7829, 0.5802, 0.1921, 0.0611]),
    ],
)
def test_true_values(study, published):
    """From ten million uncensored subjects for the trials, and Ruth et al.'s table A1."""
    assert true_values(STUDIES[study]).value[: len(published)].tolist() == pytest.approx(published, abs=6e-4)


def test_simulate_is_seeded_and_spares_other_files(tmp_path, monkeypatch):
    monkeypatch.setattr("dr_engine.studies.writing._SUBJECTS_AT_ONCE", 100)
    for folder, kind in (("a", "csv"), ("b", "parquet"), ("a", "csv")):
        dr_engine.simulate(
            "prevention" if folder == "b" else "trial", output=tmp_path / folder, subjects=250, format=kind
        )
    assert pd.read_parquet(tmp_path / "b" / "subjects.parquet").id.tolist() == list(range(1, 251))
    dr_engine.simulate("trial", output=tmp_path / "c", subjects=250)
    assert (tmp_path / "a" / "visits.csv").read_bytes() == (tmp_path / "c" / "visits.csv").read_bytes()
    (tmp_path / "subjects.csv").write_text("mine")
    with pytest.raises(OptionError, match="not written by `simulate`"):
        dr_engine.simulate("registry", output=tmp_path)


def job(folder, text):
    (folder / "job.toml").write_text(text)
    return folder / "job.toml"


def test_a_version_1_file_runs_with_paths_relative_to_it(tmp_path, lung):
    lung.to_csv(tmp_path / "lung.csv")
    file = job(
        tmp_path,
        'version = 1\n[defaults]\ndata = "lung.csv"\ncause = 2\ncensored = [1]\ngroup = "sex"\n'
        '[[analysis]]\ncommand = "curve"\nat = [365]\noutput = "curve.json"\n'
        '[[analysis]]\nname = "adjusted"\ncommand = "cox"\nmodel = "age + sex"\nmemory-limit = "1GB"\n',
    )
    results = dr_engine.run(file)
    assert (
        list(results) == ["curve", "adjusted"]
        and json.loads((tmp_path / "curve.json").read_text())["analysis"] == "curve"
    )
    assert cells(results["adjusted"], "coefficient", term="age") == pytest.approx(0.01704533185)  # R's coxph


CURVE = '[[analysis]]\ncommand = "curve"\ndata = "a.csv"\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CURVE, "reads version = 1"),
        ("version = 2\n" + CURVE, "Upgrade"),
        ("version = 1\n", "lists no analysis"),
        ("version = 1\nanalyses = 1\n", "unknown key 'analyses'"),
        ("version = 1\n" + CURVE + CURVE + "gruop = 'a'", "analysis 2: Unknown option 'gruop'. Did you mean 'group'"),
        ("version = 1\n[defaults]\nmodel = 'x'\n" + CURVE, "no analysis takes the default 'model'"),
        ("version = 1\n" + CURVE.replace("a.csv", "${NOT_SET_ANYWHERE}"), "NOT_SET_ANYWHERE is not set"),
        ("version = 1\n" + (CURVE + "output = 'o.csv'\n") * 2, "two analyses write"),
        ("version = 1\n" + CURVE + "output = 'job.toml'", "is an input"),
        ("version = ", "not valid UTF-8 TOML"),
    ],
)
def test_faulty_analysis_files(tmp_path, text, message):
    with pytest.raises(OptionError, match=message):
        dr_engine.run(job(tmp_path, text))


def test_a_secret_from_the_environment_is_escaped(tmp_path, monkeypatch):
    monkeypatch.setenv("SECRET", "p@ss/word")
    file = job(tmp_path, "version = 1\n" + CURVE.replace("a.csv", "postgresql://me:${SECRET}@localhost/db"))
    assert read_analysis_file(file)[0].data == "postgresql://me:p%40ss%2Fword@localhost/db"


@pytest.mark.parametrize(
    "url", ["postgresql://me:hun@ter2@localhost/db", "postgres://localhost/db?user=me&password=hun%40ter2"]
)
def test_passwords_are_starred_out(url):
    assert "hun" not in redacted(url) and "localhost/db" in redacted(url)
    assert "ter2" not in scrubbed("bad password hun@ter2 for host ter2@localhost", url).replace("ter2@localhost", "")
