"""Each analysis once, through the installed command, for the oldest libraries, the newest Python and Windows."""

import shutil
import sys
from importlib import import_module

import pandas as pd
import pytest
from support import CASES, FIXTURES, assert_stored_values, cells, process

import dr_engine

pytestmark = pytest.mark.platform
ONE_OF_EACH = ["tmle-pbc", "emulate-grace", "ate-melanoma", "curve-competing", "cox-lung-efron", "landmark-pbc"]


@pytest.mark.parametrize("name", ONE_OF_EACH)
def test_it_gives_the_stored_values_and_a_report_and_leaves_nothing(name, tmp_path):
    outputs = ["--output", tmp_path / "a.csv", "--report", tmp_path / "a.html", "--temp-dir", tmp_path]
    run = process(*CASES[name]["args"], *outputs, cwd=FIXTURES, encoding="utf-8", errors="replace")
    assert run.returncode == 0 and ".py:" not in run.stderr, run.stderr
    assert_stored_values(name, (tmp_path / "a.csv").read_text("utf-8"))
    assert "95% interval" in (tmp_path / "a.html").read_text("utf-8")
    assert sorted(file.name for file in tmp_path.iterdir()) == ["a.csv", "a.html"]


def test_a_study_with_a_variant_gets_its_report_and_tables(tmp_path):
    shutil.copy(FIXTURES / "lung.csv", tmp_path)
    (tmp_path / "job.toml").write_text(
        'version = 1\n[[analysis]]\ncommand = "cox"\ndata = "lung.csv"\ncause = 2\ncensored = 1\nmodel = "sex + age"\n'
        '[[variant]]\nname = "crude"\nmodel = "sex"'
    )
    run = process("run", "job.toml", "--report", "a.html", "--tables", "a", cwd=tmp_path, errors="replace")
    assert run.returncode == 0 and ".py:" not in run.stderr, run.stderr
    assert "0.588 (0.424 to 0.816)" in (tmp_path / "a.html").read_text("utf-8")  # as in R
    assert len(list((tmp_path / "a").glob("figure-5-01-*"))) == 2


def test_the_terminal_with_subgroups_table_one_and_disclosure_control():
    words = ["curve", FIXTURES / "lung.csv", "--cause", 2, "--censored", 1, "--by", "sex", "--describe", "age,ph.ecog"]
    run = process(*words, "--at", 365, "--min-cell", 10, "--details", encoding="utf-8")
    assert run.returncode == 0 and "Subjects at baseline" in run.stdout and ".py:" not in run.stderr, run.stderr


FOUR = pd.DataFrame({"time": [10.0, 30, 59, 200], "status": [1, 1, 0, 0], "arm": [1, 2, 1, 2]})
# The library that reads each format, and how to write it.
FORMATS = {
    "parts": ("duckdb", lambda file: FOUR.to_parquet(file, partition_cols=["arm"])),
    "a.feather": ("pyarrow", FOUR.to_feather),
    "a.csv.xz": ("lzma", FOUR.to_csv),
    "a.sav": ("pyreadstat", lambda file: import_module("pyreadstat").write_sav(FOUR, str(file))),
    "a.rds": ("rdata", lambda file: shutil.copy(FIXTURES / "awkward.rds", file)),
    "a.xlsx": ("python_calamine", FOUR.to_excel),
    "delta": ("deltalake", lambda file: import_module("deltalake").write_deltalake(file, FOUR)),
}


@pytest.mark.parametrize("name", FORMATS)
def test_each_library_that_reads_a_format(tmp_path, name):
    library, write = FORMATS[name]
    if sys.platform == "win32" and library in ("python_calamine", "deltalake"):
        pytest.importorskip(library, exc_type=ImportError, reason="Wine 8 lacks a library that Rust's programs need")
    write(tmp_path / name)
    result = dr_engine.curve(tmp_path / name, at=40, time="period" if name == "a.rds" else "time")
    assert cells(result, "survival") == pytest.approx(0.5)
