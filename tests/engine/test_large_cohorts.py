"""The short cuts and the pieces that large cohorts need change no result."""

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from support import assert_same, cells, every_analysis, simulated

import dr_engine
from dr_engine import DataError
from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.journal import Journal
from dr_engine.sql.execution.duckdb import DuckDBExecutor, TableFiles

STUDY = simulated("prevention", 400)
PEOPLE = STUDY["subjects"].assign(status=lambda d: np.where(d.id % 4 == 0, 1, d.status))
VISITS = STUDY["visits"]
CARRIED = "Person-periods, with values carried forward"


def run(visits, people=PEOPLE, **options):
    options = {"at": 60, "covariates": "x1,tc", "draws": 2, "time_effect": "linear"} | options
    return dr_engine.estimate(people, visits=visits, visit_time="at", **options)


def early(visits):
    """A little before its start, a period still sees the value; but it is off the grid."""
    return visits.assign(at=visits["at"] - 0.25 * (visits["at"] > 0))


@pytest.mark.parametrize("length", [1, 0.1, 1 / 12])
def test_a_visit_in_every_period_is_not_expanded(length):
    people, options = PEOPLE.assign(time=PEOPLE.time * length), {"period": length, "at": 40 * length}
    direct, carried = (run(each.assign(at=each["at"] * length), people, **options) for each in (VISITS, early(VISITS)))
    assert CARRIED in carried.sql and CARRIED not in direct.sql
    assert_same(direct, carried)


@pytest.mark.parametrize(
    "change",
    [
        lambda visits: visits.drop(visits.index[visits["at"] == 33][:1]),
        lambda visits: visits.assign(tc=visits.tc.mask(visits["at"] == 33)),
        # As many rows as periods, but not one for each.
        lambda visits: pd.concat([visits[visits["at"] != 34], visits[visits["at"] == 33]]),
        lambda visits: pd.concat([visits, visits[visits["at"] == 0].assign(at=-1, tc=9.0)]),
    ],
    ids=["missed", "empty", "repeated", "earlier"],
)
def test_visits_that_are_nearly_regular_are_carried_forward(change):
    visits = change(VISITS)
    assert_same(run(visits), run(early(visits)))


def test_a_visit_time_that_overflows_when_counted_in_periods_is_carried_forward():
    people = pd.DataFrame({"id": range(6), "time": [1, 2, 2, 3, 1, 3], "status": [1, 0, 1, 0, 0, 1]})
    visits = pd.DataFrame({"id": [*range(6), 3], "at": [0.0] * 6 + [1.0], "x": [1.0, 2, 3, 4, 5, 6, 2]})
    small = visits.assign(at=(visits["at"] * 1e-9).mask(visits.id == 0, -1e300))
    options = {"visit_time": "at", "covariates": "x", "method": "ipcw"}
    usual = dr_engine.estimate(people, visits=visits, at=3, **options)
    found = dr_engine.estimate(people.assign(time=people.time * 1e-9), visits=small, period=1e-9, at=3e-9, **options)
    assert cells(found, "risk") == pytest.approx(cells(usual, "risk"))


def test_a_visit_too_early_to_count_in_periods_is_carried_forward():
    visits = VISITS.assign(at=VISITS["at"].astype(float).mask((VISITS["at"] == 0) & (VISITS.id == 7), -1e200))
    assert_same(run(visits), run(VISITS))


def test_visits_in_order_of_id_are_not_sorted(monkeypatch, tmp_path):
    monkeypatch.setattr("dr_engine.sql.execution.duckdb.DuckDBExecutor.few_subjects", 400)
    VISITS.to_parquet(tmp_path / "ordered.parquet")
    VISITS.sample(frac=1, random_state=1).to_parquet(tmp_path / "shuffled.parquet")
    ordered, shuffled = (run(tmp_path / f"{name}.parquet", group="arm") for name in ("ordered", "shuffled"))
    assert "a stratum of subjects at a time" in ordered.sql and "a pool of subjects at a time" not in shuffled.sql
    assert_same(ordered, shuffled)


@pytest.mark.parametrize("change", [lambda visits: visits, early], ids=["on the grid", "off it"])
def test_measurements_in_a_scratch_file_give_the_same_result(change, monkeypatch, tmp_path):
    visits, database, scratch = change(VISITS), tmp_path / "registry.duckdb", tmp_path / "scratch"
    scratch.mkdir()
    with duckdb.connect(database) as con:
        con.from_df(PEOPLE).create("people")
        con.from_df(visits).create("visits")
    whole, created, create = run(visits, group="arm"), [], TableFiles.create
    monkeypatch.setattr(DuckDBExecutor, "few_subjects", 400)
    monkeypatch.setattr(DuckDBExecutor, "many_subjects", 400)
    monkeypatch.setattr(TableFiles, "create", lambda *given: created.append(given) or create(*given))
    options = {"table": "people", "visits_table": "visits", "output_table": "results", "temp_dir": scratch}
    assert_same(run(None, database, group="arm", **options), whole)
    assert len(created) == 1 and not list(scratch.iterdir())
    with duckdb.connect(database) as con:
        assert len(con.table("results")) == len(whole.table)


def test_order_is_seen_however_threads_share_the_file(monkeypatch, tmp_path):
    """Each thread starts at a row group of its own, so a look by several would see subjects far apart."""
    monkeypatch.setattr("dr_engine.sql.execution.duckdb.DuckDBExecutor.few_subjects", 200_000)
    subject = np.arange(4_000_000) // 20
    pd.DataFrame({"subject": subject}).to_parquet(tmp_path / "rows.parquet", row_group_size=1_000_000)
    with DuckDBExecutor(None, DataOptions(threads=4), Journal()) as executor:
        rows = executor.view("Read", f"FROM '{tmp_path / 'rows.parquet'}'")
        people = executor.store("People", executor.upload("Keys", {"subject": np.arange(200_000)}))
        sql = executor.compile(rows.join(people, "subject"))
        assert all(executor._starts_in_order(sql) for _ in range(20))


def test_a_column_that_varies_only_in_the_last_subjects_is_found(monkeypatch):
    first = VISITS.groupby("id").tc.transform("first")
    visits, options = VISITS.assign(tc=VISITS.tc.where(VISITS.id > 300, first)), {"method": "ipcw", "draws": None}
    whole = run(visits, **options)
    monkeypatch.setattr("dr_engine.sql.cohort.history._FIRST_SUBJECTS", 10)
    assert_same(run(visits, **options), whole)
    assert not np.allclose(whole.table.estimate, run(VISITS.assign(tc=first), **options).table.estimate, 1e-6)


@pytest.mark.parametrize("time_effect", ["step", "spline"])
def test_a_start_from_the_crude_rates_ends_where_statsmodels_leads(time_effect, monkeypatch):
    options = {"covariates": "x1,x2,tc", "time_effect": time_effect, "group": "arm"}
    fitted, given_up = run(VISITS, **options), []
    monkeypatch.setattr("dr_engine.models.pooled.pooled_fitting.fit_patterns", lambda *_, **__: given_up.append(1))
    assert_same(run(VISITS, **options), fitted)
    assert len(given_up) == 6  # the censoring, event and covariate models of both arms


def test_one_late_row_off_the_grid_is_found(monkeypatch):
    monkeypatch.setattr("dr_engine.sql.cohort.history._GLANCE", 0)
    extra = VISITS[VISITS["at"] == 10].assign(at=10.5, tc=9.0)
    assert_same(run(pd.concat([VISITS, extra])), run(VISITS))  # the visit at 11 replaces it before any period starts


def test_two_values_at_the_start_of_one_period_are_refused():
    with pytest.raises(DataError, match="two different values at one time: 1 subject"):
        run(pd.concat([VISITS, VISITS[VISITS["at"] == 33].head(1).assign(tc=9.0)]))


@pytest.mark.parametrize("name", ["estimate", "cox", "ate", "landmark", "emulate", "trials", "dated-trials"])
@pytest.mark.slow
def test_ranges_samples_and_scratch_files_change_nothing(name, monkeypatch):
    analysis, data, options = every_analysis()[name]
    whole = getattr(dr_engine, analysis)(data, **options)
    monkeypatch.setattr("dr_engine.sql.execution.duckdb.DuckDBExecutor.sort_rows", 400)
    monkeypatch.setattr("dr_engine.sql.execution.duckdb.DuckDBExecutor.few_subjects", 100)
    monkeypatch.setattr("dr_engine.sql.cohort.history._FIRST_SUBJECTS", 3)
    monkeypatch.setattr("dr_engine.sql.execution.streaming._MEMORY_BYTES", 0)
    monkeypatch.setattr("dr_engine.sql.patterns._SAMPLED_ROWS", 100)
    monkeypatch.setattr("dr_engine.sql.patterns._SPARE", 2)
    pieces = getattr(dr_engine, analysis)(data, **options)
    assert name == "ate" or "in ranges of subjects" in pieces.sql
    assert_same(pieces, whole, 1e-7)
    assert pieces.warnings == whole.warnings


@pytest.mark.parametrize("odd", ["0300", "+300", "0x12C", "3_00", "299.6", "1" + "0" * 18])
def test_an_id_that_only_looks_like_a_number_stays_itself(odd, tmp_path):
    rows = [f"{number},{1 + number % 7},1" for number in range(1, 30_001)]
    (tmp_path / "a.csv").write_text("\n".join(["id,time,status", *rows, f"{odd},1,0"]))
    result = dr_engine.curve(tmp_path / "a.csv", at=1)
    assert result.table.query("quantity == 'risk'").estimate.tolist() == pytest.approx([30_000 // 7 / 30_001])


def test_disclosure_control_can_read_the_sql_of_ranges(monkeypatch):
    monkeypatch.setattr("dr_engine.sql.execution.duckdb.DuckDBExecutor.sort_rows", 5_000)
    steps = [step for step in run(early(VISITS), min_cell=5).sql.split("\n\n") if "in ranges of subjects" in step]
    assert any(CARRIED in step for step in steps) and all("SELECT" in step for step in steps)


@pytest.mark.parametrize(("room", "held"), [(1e6, 20), (5.5, 5), (1.5, 0)])
@pytest.mark.parametrize("width", [1, 30])
def test_prepared_blocks_stay_in_memory_within_the_budget_if_a_tenth_of_them_fit(room, held, width, monkeypatch):
    """Twenty blocks of a thousand 8-byte keys, each laid out `width` times as large; `room` is in such blocks."""
    monkeypatch.setattr("dr_engine.sql.execution.streaming._MEMORY_BYTES", room * 8_000 * width)
    with DuckDBExecutor(None, DataOptions(), Journal()) as executor:
        keys = executor.upload("Keys", pa.table({"subject": np.arange(20_000)}))
        blocks = executor.blocks({"keys": keys}, [20_000], 1_000, lambda b: b.tables["keys"]["subject"].repeat(width))
        assert [blocks.reduce("Sum", np.sum) for _ in range(2)] == [width * 19_999 * 20_000 // 2] * 2
        assert len(blocks._kept._in_memory) == held
