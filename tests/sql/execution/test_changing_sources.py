"""A source that changes during a run gives the result of one state of it, or says that it changed."""

from contextlib import contextmanager

import ibis
import pandas as pd
import pytest
from support import LUNG, assert_same, cells, fixture
from warehouses import WAREHOUSE, put, run, wait_for

from dr_engine import DataError, cox, curve
from dr_engine.sql.execution.executor import Executor

PEOPLE = fixture("lung")[["time", "status", "sex"]].assign(id=lambda d: d.index)
VISITS = pd.DataFrame({"id": PEOPLE.id, "day": 0, "age": fixture("lung").age})
WITH_VISITS = LUNG | {"visit_time": "day", "model": "age + sex"}


@pytest.fixture
def after(monkeypatch):
    """Have something happen once, right after the first step whose name starts so."""

    def arrange(step, change):
        running, pending = Executor.running.__wrapped__, [change]

        def watched(executor, name, sql):
            yield from running(executor, name, sql)
            if name.startswith(step) and pending:
                pending.pop()()

        monkeypatch.setattr(Executor, "running", contextmanager(watched))
        return pending

    return arrange


@pytest.fixture(params=["duckdb", *(pytest.param(name, marks=WAREHOUSE) for name in ("admin", "spark"))])
def database(request):
    """A connection with the tables study.people and study.seen, and a function that writes through another."""
    if request.param == "duckdb":
        connection = ibis.duckdb.connect()
        other = connection.con.cursor()
        other.execute("CREATE SCHEMA study")
        for name, rows in (("people", PEOPLE), ("seen", VISITS)):
            connection.create_table(name, rows, database="study")
        yield connection, other.execute
        return
    connection = request.getfixturevalue(request.param)
    put(connection, "people", PEOPLE), put(connection, "seen", VISITS)
    if request.param == "spark":
        yield connection, connection._session.sql
    else:
        import psycopg

        with psycopg.connect(connection.con.info.dsn, autocommit=True) as other:
            yield connection, other.execute


def tables(connection):
    return [connection.table(name, database="study") for name in ("people", "seen")]


def test_rows_that_come_or_go_after_the_first_count_change_nothing(database, after):
    connection, write = database
    expected = cox(PEOPLE, model="sex", **LUNG)
    empty = (
        "INSERT OVERWRITE study.people"
        if connection.name == "pyspark"
        else "TRUNCATE study.people; INSERT INTO study.people"
    )
    pending = after("Count the rows", lambda: write(f"{empty} VALUES (5000, 2, 3, 900), (1, 2, 3, 901)"))
    assert_same(cox(tables(connection)[0], model="sex", **LUNG), expected, 1e-8)
    assert not pending and run(connection, "SELECT count(*) FROM study.people") == [(2,)]


def test_subjects_and_visits_are_of_one_moment(database, after):
    """Without a snapshot, the new subject's visit would be read and the subject not."""
    connection, write = database
    expected = cox(PEOPLE, visits=VISITS, **WITH_VISITS)
    rows = ["people VALUES (500, 2, 1, 900)", "seen VALUES (900, 0, 60), (0, 1, 99)"]
    pending = after("Count the rows", lambda: [write(f"INSERT INTO study.{each}") for each in rows])
    people, seen = tables(connection)
    if connection.name == "postgres":
        assert_same(cox(people, visits=seen, **WITH_VISITS), expected, 1e-8)
    else:
        with pytest.raises(DataError, match="data changed.*Run again"):
            cox(people, visits=seen, **WITH_VISITS)
    assert not pending and "229" in str(cox(people, visits=seen, **WITH_VISITS))


@pytest.mark.warehouse
def test_a_table_reloaded_while_we_wait_for_it_is_read_whole(admin, url, after):
    """A snapshot from before a TRUNCATE sees an empty table."""
    put(admin, "people", PEOPLE), put(admin, "seen", VISITS), put(admin, "fresh", VISITS)
    pending = after(
        "Find the column types", lambda: run(admin, "TRUNCATE study.seen; INSERT INTO study.seen TABLE study.fresh")
    )
    found = cox(url, table="study.people", visits_table="study.seen", **WITH_VISITS)
    assert not pending
    assert_same(found, cox(PEOPLE, visits=VISITS, **WITH_VISITS), 1e-8)


@pytest.mark.warehouse
def test_no_lock_or_transaction_outlasts_the_reading(admin, url, after):
    put(admin, "people", PEOPLE), put(admin, "seen", VISITS)
    locks = "SELECT count(*) FROM pg_locks JOIN pg_stat_activity USING (pid) WHERE usename = 'reader'"
    pending = after("Rows of the Cox model", lambda: wait_for(lambda: run(admin, locks) == [(0,)], 5))
    cox(url, table="study.people", visits_table="study.seen", **WITH_VISITS)
    assert not pending


def test_a_random_sample_is_drawn_once():
    """Every subject has an event at a time of their own, so the curve falls by one over their number."""
    table = ibis.memtable({"time": range(1, 1001), "status": [1] * 1000}).filter(ibis.random() < 0.5)
    result = curve(table, group="status")
    assert 1 - cells(result, "survival")[0] == pytest.approx(1 / cells(result, "at_risk")[0])


@pytest.mark.parametrize("kind", ["parquet", "csv"])
@pytest.mark.parametrize("change", ["rewritten", "cut", "removed"])
def test_a_file_that_changes_while_it_is_read_stops_the_run(tmp_path, after, kind, change):
    file = tmp_path / f"people.{kind}"
    getattr(PEOPLE, f"to_{kind}")(file, index=False)
    changes = {
        "rewritten": lambda: getattr(PEOPLE.head(226), f"to_{kind}")(file, index=False),
        "cut": lambda: file.write_bytes(file.read_bytes()[:999]),
        "removed": file.unlink,
    }
    after("Count the rows", changes[change])
    with pytest.raises(DataError, match=f"data changed.*people.{kind}"):
        cox(file, model="sex", **LUNG)


def test_a_file_that_changes_once_it_is_no_longer_needed_does_not(tmp_path, after):
    PEOPLE.to_parquet(file := tmp_path / "people.parquet")
    expected = cox(file, model="sex", bootstrap=2, **LUNG)
    pending = after("Bootstrap", file.unlink)
    assert_same(cox(file, model="sex", bootstrap=2, **LUNG), expected)
    assert not pending
