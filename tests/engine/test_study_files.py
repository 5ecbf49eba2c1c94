"""What is done with a study file's cohort: its analyses, its outputs, and disclosure control."""

import gc
import io
import json
import re

import duckdb
import pandas as pd
import pytest
from registries import Design, day_by_day, in_files, random_registry, study_file, with_dates
from support import assert_same, cells, command, said

import dr_engine
from dr_engine import OptionError
from dr_engine.analysis_file import read_analysis_file

TABLES, DESIGN = random_registry(50, 250), Design(gap=5, washout=5)
BY_HAND = day_by_day(TABLES, DESIGN)
CURVE = '[[analysis]]\ncommand = "curve"\nat = [30]\n'


@pytest.fixture
def study(tmp_path):
    return lambda more="": study_file(tmp_path, in_files(tmp_path, TABLES), DESIGN, more)


@pytest.mark.slow
def test_analyses_get_the_cohort_with_death_added_and_the_end_censored(study):
    emulate = '[[analysis]]\ncommand = "emulate"\ncompare = ["b", "a"]\nperiod = 10\nat = [30]\ncovariates = "recent"'
    results = dr_engine.run(study(f'{CURVE}exits = ["stroke"]\n{emulate}'))
    exits = {"exits": "stroke,death,end", "censored": "end", "at": 30, "time_unit": "days"}
    assert_same(results["curve"], dr_engine.curve(BY_HAND.subjects, **exits))
    trial = {"visits": BY_HAND.visits, "visit_time": "day", "treatment": "drug", "untreated": "none", "period": 10}
    trial |= {"strategy": ["b: drug == 'b'", "a: drug == 'a'"], "covariates": "recent"}
    assert_same(results["emulate"], dr_engine.emulate(BY_HAND.subjects, **exits, **trial), 1e-7)
    assert results["curve"].diagnostics["attrition"].to_numpy().tolist() == BY_HAND.attrition.to_numpy().tolist()
    assert said(results["curve"], "is not in people") and not said(results["curve"], "visits are not used")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('exits = ["strok"]', "analysis 1: exits names 'strok'.* Did you mean 'stroke'"),
        ('time = "end"', "time has no meaning here"),
        ('memory_limit = "1GB"', r"Move it to \[defaults\]"),
        ('output_table = "results"', "need a study whose tables are in PostgreSQL or Spark"),
        ('output = "labs.parquet"', "is an input"),
    ],
)
def test_faulty_analyses_of_the_cohort(study, keys, message):
    with pytest.raises(OptionError, match=message):
        read_analysis_file(study(CURVE + keys))


def test_run_prints_one_csv_or_json_with_each_analysis_named(tmp_path, lung):
    lung.to_csv(tmp_path / "lung.csv")
    (tmp_path / "job.toml").write_text(
        'version = 1\n[defaults]\ndata = "lung.csv"\ncause = 2\ncensored = 1\n'
        f'{CURVE}{CURVE}name = "=sex"\ngroup = "sex"'
    )
    results = dr_engine.run(tmp_path / "job.toml")
    table = pd.read_csv(io.StringIO(command("run", tmp_path / "job.toml", "--format", "csv").stdout))
    assert list(table) == [*results["curve"].table, "analysis"] and list(table.analysis.unique()) == ["curve", "'=sex"]
    expected = pd.concat(result.table.estimate for result in results.values())
    assert list(table.estimate) == pytest.approx(list(expected), nan_ok=True)
    document = json.loads(command("run", tmp_path / "job.toml", "--format", "json").stdout)
    assert list(document["analyses"]) == list(results)
    assert document["analyses"]["=sex"]["table"] == json.loads(results["=sex"].to_json())["table"]


@pytest.mark.parametrize("kind", ["parquet", pytest.param("csv", marks=pytest.mark.slow)])
def test_the_tables_are_written_to_a_folder(study, tmp_path, kind):
    run = command("cohort", study(), "--output", tmp_path / "new" / "made", "--format", kind)
    assert re.search(rf"No recent stroke +{BY_HAND.attrition.people[6]}\n", run.stdout), run.stderr
    for name, order in {"subjects": ["id"], "visits": ["id", "day"], "attrition": []}.items():
        found = getattr(pd, f"read_{kind}")(tmp_path / "new" / "made" / f"{name}.{kind}").sort_values(order)
        found, expected = (each.reset_index(drop=True) for each in (found, getattr(BY_HAND, name)))
        found, expected = (each.astype(dict.fromkeys({"entry"} & set(each), str)) for each in (found, expected))
        pd.testing.assert_frame_equal(found, expected, check_dtype=False)


def test_no_input_and_no_file_of_anothers_is_replaced(study, tmp_path):
    file, labs = study(), tmp_path / "labs.parquet"
    before = labs.read_bytes()
    labs.rename(tmp_path / "visits.parquet")
    file.write_text(file.read_text().replace("labs.parquet", "visits.parquet"))
    with pytest.raises(OptionError, match="would replace an input"):
        dr_engine.cohort(file, output=tmp_path)
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "subjects.parquet").write_text("mine")
    with pytest.raises(OptionError, match="was not written by `cohort`"):
        dr_engine.cohort(file, output=tmp_path / "mine")
    assert (tmp_path / "visits.parquet").read_bytes() == before
    assert [each.read_text() for each in (tmp_path / "mine").iterdir()] == ["mine"]


@pytest.mark.slow
def test_the_tables_are_written_to_a_schema_of_a_duckdb_file(tmp_path):
    with duckdb.connect(tmp_path / "registry.duckdb") as connection:
        for name, table in TABLES.items():
            connection.from_df(with_dates(table)).create(name)
        connection.execute("CREATE SCHEMA made; CREATE TABLE visits AS SELECT 1 AS mine")
    file = study_file(tmp_path, {name: {"data": "registry.duckdb", "table": name} for name in TABLES}, DESIGN)
    with pytest.raises(OptionError, match="visits.* exists and was not written by `cohort`"):
        dr_engine.cohort(file, output_schema="main", if_exists="replace")
    dr_engine.cohort(file, output_schema="made").close()
    with pytest.raises(OptionError, match='Give `if_exists="replace"`'):
        dr_engine.cohort(file, output_schema="made")
    dr_engine.cohort(file, output_schema="made", if_exists="replace").close()
    with duckdb.connect(tmp_path / "registry.duckdb") as connection:
        assert connection.sql("SELECT count(*) FROM made.visits").fetchall() == [(len(BY_HAND.visits),)]
        assert connection.sql("FROM main.visits").fetchall() == [(1,)]


def test_min_cell_rounds_the_attrition_and_keeps_the_subjects_rows(study, tmp_path):
    file = study()
    tables = dr_engine.cohort(file, min_cell=10)
    shown = tables.attrition.to_pyarrow()["people"].to_pylist()
    assert all(each % 10 == 0 for each in shown) and (BY_HAND.attrition.people % 10).any()
    assert shown == pytest.approx(list(BY_HAND.attrition.people), abs=10) and list(tables) == ["attrition"]
    assert not re.search(r"\b[1-9] (row|id|subject)|p\d", " ".join([*tables.warnings, *tables.notes]))
    with pytest.raises(OptionError, match="`min_cell=` forbids"):
        _ = tables.subjects
    with pytest.raises(OptionError, match="`min_cell=` forbids"):
        dr_engine.cohort(study("[defaults]\nmin_cell = 10"), output=tmp_path / "made")


def test_an_expression_keeps_the_scratch_tables_for_as_long_as_it_lasts(study, tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    women = dr_engine.cohort(study(), temp_dir=scratch).subjects.filter(lambda table: table.female == 1)
    gc.collect()
    result = dr_engine.curve(women, exits="stroke,death,end", censored="end", at=0.5)
    assert cells(result, "at_risk") == BY_HAND.subjects.female.sum() and any(scratch.iterdir())
    del women
    gc.collect()
    assert not any(scratch.iterdir())


def test_the_file_to_start_from_finds_the_columns_and_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = [place["data"] for place in in_files(tmp_path, TABLES, "csv").values()]
    text = command("cohort", "--describe-tables", *reversed(files)).stdout
    assert 'observed = { data = "observed.csv", id = "id", date = "joined", until = "left" }' in text
    assert 'fills = { data = "fills.csv", id = "id", date = "filled", code = "atc", days = "days" }' in text
    assert f"GFR ({(TABLES['labs'].test == 'GFR').sum()})" in text
    (tmp_path / "study.toml").write_text(text)
    run = command("cohort", "study.toml", "--format", "csv")
    assert run.stdout.startswith("step,people\npeople,250\n"), run.stderr


def test_an_on_treatment_analysis_censors_at_the_change(study):
    keys = 'exits = ["stroke", "drug_changed"]\ncensored = ["drug_changed"]'
    subjects = BY_HAND.subjects
    time = subjects[["stroke", "drug_changed", "death", "end"]].min(axis=1)
    status = (subjects.stroke == time) + 2 * ((subjects.death == time) & (subjects.stroke != time))
    expected = dr_engine.curve(pd.DataFrame({"time": time, "status": status}), at=30)
    found = dr_engine.run(study(CURVE + keys))["curve"]
    assert cells(found, "risk") == pytest.approx(cells(expected, "risk")) and len(cells(found, "risk")) == 2


def test_under_min_cell_a_code_of_one_person_is_not_described(tmp_path):
    rows = [(1, "Q99")] * 20 + [(person, "E11") for person in range(12)]
    pd.DataFrame(rows, columns=["id", "icd"]).assign(day="2020-01-31").to_csv(tmp_path / "codes.csv", index=False)
    pd.DataFrame({"id": range(12)}).to_csv(tmp_path / "people.csv", index=False)
    text = command("cohort", "--describe-tables", *tmp_path.iterdir(), "--min-cell", 10).stdout
    assert "E11" in text and "Q99" not in text


@pytest.mark.slow
def test_a_study_in_which_nobody_is_ever_untreated(study):
    keys = 'exits = ["stroke", "drug_changed"]\ncensored = ["drug_changed"]\nperiod = 10\nat = [30]\nitt = true'
    result = dr_engine.run(study(f'[[analysis]]\ncommand = "emulate"\n{keys}'))["emulate"]
    options = {"exits": "stroke,drug_changed,death,end", "censored": "drug_changed,end", "period": 10, "at": 30}
    assert_same(result, dr_engine.emulate(BY_HAND.subjects, treatment="drug_at_entry", itt=True, **options), 1e-7)
    assert "none (the level before follow-up)" in result.to_text()


@pytest.mark.slow
def test_calendar_trials_from_a_study_file(tmp_path):
    design = Design(enter="observation", gap=5)
    trials = {"period": 10, "at": 30, "trials": 6, "washout": 2, "observed_before": 1, "pool_trials": True, "itt": True}
    keys = "".join(f"{key} = {json.dumps(value)}\n" for key, value in trials.items())
    file = study_file(tmp_path, in_files(tmp_path, TABLES), design, f'[[analysis]]\ncommand = "emulate"\n{keys}')
    made = day_by_day(TABLES, design)
    options = {"visits": made.visits, "visit_time": "day", "treatment": "drug", "untreated": "none", "start": "start"}
    expected = dr_engine.emulate(made.subjects, exits="stroke,death,end", censored="end", **options, **trials)
    assert_same(dr_engine.run(file)["emulate"], expected, 1e-7)


@pytest.mark.slow
def test_the_commonest_codes_are_screened_as_candidates(tmp_path):
    """The study's own confounder, diabetes, is left out of the covariates, and must be found among the codes."""
    assert command("simulate", "claims", "--subjects", 20_000, "--output", tmp_path).returncode == 0
    study = (tmp_path / "analysis.toml").read_text().split("[[analysis]]")[0]
    study = study.replace("[baseline]", '[baseline]\ndx = { table = "diagnoses", within = 3650 }')
    analysis = 'name = "a"\ncommand = "ate"\ncovariates = "age"\ncandidates = "dx_*"\nat = 360\n'
    (tmp_path / "codes.toml").write_text(f"{study}[[analysis]]\n{analysis}")
    run = command("run", tmp_path / "codes.toml", "--format", "json")
    assert "dx_E11" in [row["added"] for row in json.loads(run.stdout)["analyses"]["a"]["diagnostics"]["selection"]]
