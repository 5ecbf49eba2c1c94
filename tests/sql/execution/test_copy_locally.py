"""--copy-locally reads what no analysis can run in: SQLite, a read replica, any Ibis backend."""

import sqlite3
from contextlib import closing
from decimal import Decimal

import ibis
import pandas as pd
import polars as pl
import pytest
from support import LUNG, assert_same, cells, command, fixture, said
from warehouses import WAREHOUSE, created, put, run

from dr_engine import DataError, OptionError, ResourceError, cox, curve, estimate

PATIENTS, VISITS = fixture("pbc_patients"), fixture("pbc_visits")
OPTIONS = {"time": "futime", "cause": 2, "visit_time": "day", "model": "age + sex + log(bili)"}
TABLES = {"table": "patients", "visits_table": "visits"}


@pytest.fixture
def registry(tmp_path):
    with closing(sqlite3.connect(file := tmp_path / "registry #1.db")) as connection:
        PATIENTS.to_sql("patients", connection), VISITS.to_sql("visits", connection)
    return file


def with_rows(file, script):
    with closing(sqlite3.connect(file)) as connection:
        connection.executescript(script)
    return {"data": file, "table": "t", "copy_locally": True}


def test_sqlite_as_a_file_a_url_and_an_ibis_table(registry, tmp_path):
    expected, before = cox(PATIENTS, visits=VISITS, **OPTIONS), registry.read_bytes()
    (scratch := tmp_path / "scratch").mkdir()
    connection = ibis.sqlite.connect(registry)
    for place in (
        {"data": registry, **TABLES},
        {"data": f"sqlite://{registry}", **TABLES},
        {"data": connection.table("patients"), "visits": connection.table("visits")},
    ):
        with pytest.raises((DataError, OptionError), match="give `copy_locally=True`"):
            cox(**place, **OPTIONS)
        result = cox(**place, copy_locally=True, temp_dir=scratch, **OPTIONS)
        assert_same(result, expected)
        assert "Data left the server: id, day, bili of" in "".join(result.notes)
    some = connection.table("patients").semi_join(ibis.memtable({"id": [1, 2, 3]}), "id")
    assert cells(curve(some, time="futime", cause=2, at=1, copy_locally=True), "at_risk") == 3
    connection.disconnect()
    assert registry.read_bytes() == before and not list(scratch.iterdir())


def test_the_command_lists_the_tables_and_creates_no_file(registry):
    assert "its tables are: patients, visits" in command("curve", registry, "--copy-locally").stderr
    absent = command("curve", f"sqlite://{registry}x", "--table", "t", "--copy-locally")
    assert absent.returncode == 2 and len(list(registry.parent.iterdir())) == 1


def test_sqlites_cells_count_and_not_its_declared_types(tmp_path):
    """INTEGER does not round 1.5, a blank is missing, and a code among numbers does not make a factor."""
    rows = "(1.5, 1, 60, '2020-01-01', '2020-01-03'), (2, 1, 'NA', '2020-01-01', '2020-01-05'), (3, 1, '', NULL, NULL)"
    place = with_rows(
        tmp_path / "a.sqlite",
        f"CREATE TABLE t (time INTEGER, status, age REAL, born DATE, died DATE); INSERT INTO t VALUES {rows}",
    )
    assert list(cells(curve(**place), "survival", "time")) == [1.5, 2, 3]
    assert list(cells(curve(**place, origin="born", time="died", missing="drop"), "survival", "time")) == [2, 4]
    with pytest.raises(DataError, match="such as 'NA'.*`na_values="):
        curve(**place, where="age > 50")
    assert list(cells(curve(**place, where="age > 50", na_values="NA"), "survival", "time")) == [1.5]


def test_another_ibis_backend_with_visits_from_a_frame():
    table = ibis.polars.connect().create_table("patients", pl.from_pandas(PATIENTS))
    assert_same(cox(table, visits=VISITS, copy_locally=True, **OPTIONS), cox(PATIENTS, visits=VISITS, **OPTIONS))


def test_where_the_option_cannot_apply(registry, lung):
    assert said(curve(lung, copy_locally=True, **LUNG), "`copy_locally=True` is not used")
    with pytest.raises(OptionError, match="only read. Use `output="):
        cox(registry, copy_locally=True, output_table="risks", **TABLES, **OPTIONS)
    with pytest.raises(ResourceError, match="Cannot connect to nosuch://me:\\*\\*\\*@") as refusal:
        curve("nosuch://me:hunter2@localhost/db", table="t", copy_locally=True)
    assert "hunter2" not in str(refusal.value)


@pytest.mark.warehouse
@pytest.mark.filterwarnings("ignore")
def test_a_read_replica(admin, replica, tmp_path):
    place = {"table": put(admin, "patients", PATIENTS), "visits_table": put(admin, "visits", VISITS)}
    url = replica()
    with pytest.raises(ResourceError, match="read-only.*give `copy_locally=True`"):
        cox(url, **place, **OPTIONS)
    result = cox(url, copy_locally=True, **place, **OPTIONS)
    assert_same(result, cox(PATIENTS, visits=VISITS, **OPTIONS))
    sent = "".join(step for step in result.sql.split("\n\n") if step.startswith("-- Copy"))
    assert "bili" in sent and "albumin" not in sent
    options = {"time": "futime", "cause": 2, "period": 365, "at": 365, "table": place["table"]}
    estimate(url, copy_locally=True, weights_output=tmp_path / "w.parquet", **options)
    assert len(pd.read_parquet(tmp_path / "w.parquet")) == len(PATIENTS)


@pytest.mark.parametrize("engine", [pytest.param(name, marks=WAREHOUSE) for name in ("admin", "spark")])
def test_values_arrive_unchanged(request, engine):
    """Ids differ in their 20th digit. The first subject leaves after 36 hours, and the second never."""
    connection = request.getfixturevalue(engine)
    zoned, never = ("TIMESTAMP", "9999-12-31") if engine == "spark" else ("TIMESTAMPTZ", "infinity")
    rows = [(10**19, "2015-01-02 12:00:00+00:00", Decimal("0.1")), (10**19 + 1, never, Decimal("2.25"))]
    selects = [
        f"SELECT CAST({id} AS DECIMAL(20, 0)) AS id, DATE '2015-01-01' AS born, {zoned} '{left}' AS gone, 0 AS status, "
        f"CAST(5.7 AS REAL) AS x, CAST({dose} AS DECIMAL(9, 2)) AS dose, INTERVAL '1 12:00' DAY TO MINUTE AS stay"
        for id, left, dose in rows
    ]
    created(connection, "copied", " UNION ALL ".join(selects))
    url = "pyspark://" if engine == "spark" else request.getfixturevalue("url")
    place = {"data": url, "table": "study.copied", "copy_locally": True, "where": "x >= 5.7"}
    result = curve(**place, origin="born", time="gone", closing_date="2015-01-11", time_zone="UTC", group="dose")
    assert [cells(result, "at_risk", "time", group=dose)[0] for dose in ("0.1", "2.25")] == [1.5, 10]
    assert list(cells(curve(**place, time="stay"), "at_risk", "time")) == [1.5]
    run(connection, "DROP VIEW study.copied")
