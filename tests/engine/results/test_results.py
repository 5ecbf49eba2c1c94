"""The Result, and what is made from it: CSV, JSON, plots, reports and database tables."""

import io
import json
import logging
import pickle
import shlex

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from matplotlib.figure import Figure
from scipy.stats import chi2
from support import FIXTURES, LABELS, LUNG, NUMBERS, assert_same, command, every_analysis

import dr_engine
from dr_engine import DataError, OptionError, curve, estimate
from dr_engine.inference.intervals import chi_square_tail

ANALYSES = every_analysis()


@pytest.mark.parametrize("name", ANALYSES)
def test_every_analysis_gives_the_same_kind_of_result(name, tmp_path, capfd):
    analysis, data, options = ANALYSES[name]
    files = {"output": tmp_path / "a.parquet", "plot": tmp_path / "a.pdf", "report": tmp_path / "a.html"}
    result = getattr(dr_engine, analysis)(data, **options, **files)
    assert capfd.readouterr() == ("", "")
    assert isinstance(result, dr_engine.Result) and list(result.table) == LABELS + NUMBERS
    assert not result.table.duplicated([*LABELS, "time"]).any()
    written = pd.read_csv(
        io.StringIO(result.to_csv()), converters=dict.fromkeys(NUMBERS, lambda cell: float(cell or "nan"))
    )
    document = json.loads(result.to_json())
    for table in (written, pd.read_parquet(files["output"]), pd.DataFrame(document["table"])):
        np.testing.assert_array_equal(table[NUMBERS].astype(float), result.table[NUMBERS])
    assert (document["format_version"], document["package_version"], document["seed"]) == (1, dr_engine.__version__, 1)
    assert document["counts"]["subjects_read"] == len(data) and document["warnings"] == list(result.warnings)
    assert files["plot"].read_bytes().startswith(b"%PDF") and "SELECT" in result.sql
    report = files["report"].read_text()
    titles = ("What to be careful of", "The question and the cohort", "Every estimate", "Methods", "To reproduce")
    assert all(f"<h2>{title}</h2>" in report for title in titles)
    assert report.count("<img") == len(result.plots) > 0
    assert "<table" in result._repr_html_() and "<html" not in result._repr_html_()
    assert_same(pickle.loads(pickle.dumps(result)), result, 0)


def test_two_empty_results_do_not_pass_as_the_same(lung):
    empty = estimate(lung, period=1_100, at=2_200, method="km", **LUNG)
    with pytest.raises(AssertionError, match="agree on nothing"):
        assert_same(empty, empty)


def test_a_result_cannot_be_changed(lung):
    result = curve(lung, at=365, **LUNG)
    result.table.pop("estimate")
    result.diagnostics["status"].pop("count")
    assert "estimate" in result.table and "count" in result.diagnostics["status"]
    with pytest.raises(AttributeError, match="immutable"):
        result.warnings = ()


def test_plots_draw_on_the_callers_axes(lung):
    result, figure = curve(lung, group="sex", **LUNG), Figure()
    left, right = figure.subplots(1, 2)
    assert result.plot(ax=right) is figure and not left.lines
    assert right.lines[0].get_drawstyle() == "steps-post"
    assert {"At risk", "138", "90"} <= {text.get_text() for text in right.texts}
    with pytest.raises(OptionError, match="Its plots are: survival"):
        result.plot("forest")


def test_hostile_labels_stay_text(lung, tmp_path):
    names = ["=1+1", "@SUM(A1)", "-2+3", "-1", "<script>alert(1)</script>", "\x1b[2J[red]", r"$\frac{$", "_hidden"]
    result = curve(lung.assign(g=np.resize(names, len(lung))), group="g", at=100, plot=tmp_path / "a.svg", **LUNG)
    groups = set(pd.read_csv(io.StringIO(result.to_csv()), dtype=str).group)
    assert {"'=1+1", "'@SUM(A1)", "'-2+3", "-1"} <= groups and set(names) <= set(result.table.group)
    assert "\x1b" not in repr(result) and "[red]" in repr(result)
    assert "<script" not in result.to_html() + result._repr_html_()
    assert {r"$\frac{$", "_hidden"} <= {text.get_text() for text in result.plot().axes[0].get_legend().texts}


def test_a_report_names_no_subject(lung):
    result = curve(lung.assign(id=[f"NHS-{i} (x')" for i in lung.index]), group="ph.ecog", missing="drop", **LUNG)
    assert "NHS-13" in result.warnings[0] and "NHS" not in result.to_html() and "Dropped 1 subject" in result.to_html()


def test_the_reports_command_reproduces_the_result():
    options = {
        "time": "futime",
        "cause": 2,
        "censored": [0, 1],
        "period": 365.25,
        "at": [730.5, 1461],
        "censoring_first": True,
    }
    result = estimate(
        FIXTURES / "pbc_patients.csv", covariates="rcs(age, 3),sex", censoring_model=["1 ~ age", "sex"], **options
    )
    again = pd.read_csv(io.StringIO(command(*shlex.split(result._command)[1:], "--format", "csv").stdout))
    np.testing.assert_allclose(again[NUMBERS], result.table[NUMBERS], atol=1e-9)


def test_warnings_go_to_the_log(caplog):
    with caplog.at_level(logging.WARNING, "dr_engine"):
        result = curve(FIXTURES / "mgus2.csv", method="km")
    assert tuple(caplog.messages) == result.warnings != ()


def test_weights_of_changed_data_are_refused(lung, tmp_path):
    result = estimate(lung, period=100, at=500, covariates="age", weights_output=tmp_path / "w.parquet", **LUNG)
    assert len(pd.read_parquet(tmp_path / "w.parquet")) == np.ceil(lung.time / 100).clip(upper=5).sum()
    lung["time"] += 50
    with pytest.raises(DataError, match="data has changed"):
        result.weights()


def test_output_tables_replace_or_append_only_when_told(lung, tmp_path):
    file = tmp_path / "db.duckdb"
    with duckdb.connect(file) as connection:
        connection.from_arrow(pa.Table.from_pandas(lung)).create("lung")
        connection.execute("CREATE TABLE precious AS SELECT 1")

    def rows(table):
        with duckdb.connect(file) as connection:
            return connection.execute(f"SELECT count(*) FROM {table}").fetchone()[0]

    options = LUNG | {"table": "lung", "period": 500, "at": 500, "output_table": "risks", "weights_table": "weights"}
    count = len(estimate(file, **options).table)
    with pytest.raises(OptionError, match='`if_exists="replace"` or .*append'):
        estimate(file, **options)
    estimate(file, if_exists="append", **options)
    assert (rows("risks"), rows("weights")) == (2 * count, 2 * 228)
    with pytest.raises(DataError, match="age"):  # the weights no longer fit their table, after the risks went in
        estimate(file, if_exists="append", covariates="age", **options)
    assert rows("risks") == 2 * count
    estimate(file, if_exists="replace", covariates="age", **options)
    assert (rows("risks"), rows("weights")) == (count, 228)
    for name in ("lung", "precious"):
        with pytest.raises(OptionError, match="never changed"):
            estimate(file, **options | {"output_table": name, "if_exists": "replace"})
    with pytest.raises(OptionError, match="to be in a database"):
        curve(lung, output_table="risks", **LUNG)


@pytest.mark.parametrize("degrees", [1, 2, 3, 10, 499])
def test_the_chi_square_tail_matches_scipy(degrees):
    statistics = [0, 0.01, degrees, 3 * degrees + 20]
    assert [chi_square_tail(x, degrees) for x in statistics] == pytest.approx(chi2.sf(statistics, degrees), rel=1e-9)
