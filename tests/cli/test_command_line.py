"""The command as a user meets it."""

import json
import os
import pty
import re
import shlex
import subprocess
import sys
from contextlib import suppress
from dataclasses import fields

import pytest
from support import COMMAND, FIXTURES, command, process

from dr_engine.analyses.catalogue import ANALYSES
from dr_engine.cli.flags import EXAMPLES
from dr_engine.conventions.option_fields import flag_name

LUNG = [FIXTURES / "lung.csv", "--cause", "2", "--censored", "1"]


def test_results_go_to_stdout_and_all_else_to_stderr():
    run = process("curve", *LUNG, "--at", "2000", "--format", "json", "--show-sql")
    assert json.loads(run.stdout)["options"]["at"] == [2000]
    assert all(text in run.stderr for text in ("165 read as the event", "Warning: Follow-up ends", "-- Exits by time"))


def test_the_table_is_headed_by_how_the_data_was_read():
    words = ["estimate", *LUNG, "--period", "600", "--at", "600", "--covariates", "age"]
    assert "1: 63 read as censored; 2: 165 read as the event" in command(*words).stdout
    text = " ".join(command(*words, "--details").stdout.split())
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


@pytest.mark.slow
def test_a_terminal_gets_a_progress_bar():
    ours, theirs = pty.openpty()
    words, shown = [*COMMAND, "cox", *LUNG, "--model", "age", "--bootstrap", "2000"], b""
    with subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=theirs, env={**os.environ, "TERM": "xterm"}):
        os.close(theirs)
        with suppress(OSError):
            while chunk := os.read(ours, 2**16):
                shown += chunk
    os.close(ours)
    assert b"Step 3 of 4: Bootstrap, about" in shown and b"100%" in shown


@pytest.mark.parametrize("words", [["--help"], ["estimate", "--help"]])
def test_help_imports_nothing_heavy(words):
    run = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], *words], capture_output=True, text=True, check=True
    )
    imported = {line.rpartition("|")[2].strip().partition(".")[0] for line in run.stderr.splitlines()}
    assert "typer" in imported and not imported & {"ibis", "pandas", "statsmodels", "numpy", "duckdb"}


@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.slow
def test_the_example_in_each_help_runs_as_typed(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = command(name, "--help").stdout.partition("Example:\n")[2].splitlines()
    assert shlex.split(lines[-1])[:2] == ["dr-engine", name]
    for line in lines:
        run = command(*shlex.split(line)[1:])
        assert run.returncode == 0 and run.stdout, run.stderr


@pytest.mark.parametrize("name", ANALYSES)
def test_help_opens_with_a_few_usual_options_and_groups_all_the_rest(name):
    sections = dict(re.findall(r"^(\w[\w ]*):\n((?:  .*\n)+)", command(name, "--help").stdout, re.MULTILINE))
    flags = {heading: re.findall(r"^  (--[\w-]+)", text, re.MULTILINE) for heading, text in sections.items()}
    kind, usual = ANALYSES[name].options, flags["Most runs need only these"]
    assert list(flags)[:2] == ["Arguments", "Most runs need only these"] and flags["Options"] == ["--help"]
    assert 5 <= len(usual) <= 12 and usual[: len(kind.REQUIRED)] == list(map(flag_name, kind.REQUIRED))
    assert sum(map(len, flags.values())) == len(fields(kind)) + 1
