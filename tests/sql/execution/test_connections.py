"""What a job does to a warehouse: its connection, its outputs, its privileges and its passwords."""

import gc
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from support import FIXTURES, LUNG, ROOT, assert_same, fixture, process
from warehouses import PASSWORD, WAREHOUSE, created, put, run

import dr_engine
from dr_engine import DataError, OptionError, ResourceError, cox, curve, estimate
from dr_engine.sql.execution.executor import Executor

pytestmark = WAREHOUSE


def _state(connection):
    if connection.name == "pyspark":
        session = connection._session
        return (
            session.sql("SHOW TABLES").collect(),
            session.sql("SET").collect(),
            session.sparkContext._jsc.getPersistentRDDs().size(),
        )
    return [connection.con.execute(sql).fetchall() for sql in ("SELECT relname FROM pg_class ORDER BY 1", "SHOW ALL")]


def test_the_callers_connection_is_left_as_it_was_also_after_a_failure(warehouse, lung):
    connection, _ = warehouse
    put(connection, "own", lung.filter(["time", "status", "age"]))
    table, before = connection.table("own", database="study"), _state(connection)
    options = LUNG | {"period": 200, "at": 400}
    weights = estimate(table.filter(table.age > 50), covariates="age", **options).weights()
    local = estimate(lung[lung.age > 50], covariates="age", **options).weights()
    assert weights.censoring_weight.sum().execute() == pytest.approx(local.censoring_weight.sum().execute())
    del weights
    gc.collect()
    with pytest.raises(DataError, match="zero or negative"):
        estimate(table, covariates="log(age - 60)", **options)
    assert _state(connection) == before


def test_results_and_weights_are_written_back(warehouse):
    connection, url = warehouse
    schema = "study" if connection.name == "pyspark" else "results"
    options = {
        "table": put(connection, "registry", fixture("registry_months").head(200)),
        "treatment": "a",
        "at": 12,
        "method": "iptw",
    }
    options |= {"output_table": f"{schema}.effects", "weights_table": f"{schema}.weights"}

    def stored(name):
        if connection.name == "pyspark":  # a session remembers a table's files, and the URL's is another
            connection._session.catalog.refreshTable(f"{schema}.{name}")
        return connection.table(name, database=schema).execute()

    result = dr_engine.ate(url, **options)
    assert sorted(stored("effects").estimate) == sorted(result.table.estimate)
    variance = result.table.query("group == '1'").std_error.item() ** 2
    assert (stored("weights").influence_iptw_1_12 ** 2).sum() == pytest.approx(variance)
    with pytest.raises(OptionError, match="`if_exists ?="):
        dr_engine.ate(url, **options)
    with pytest.raises(DataError, match="no column influence_"):  # other horizons do not fit the weights' columns
        dr_engine.ate(url, if_exists="append", **options | {"at": 6})
    assert len(stored("effects")) == len(result.table)
    dr_engine.ate(url, if_exists="append", **options)
    assert len(stored("weights")) == 400
    dr_engine.ate(url, if_exists="replace", **options | {"at": 6})
    assert set(stored("effects").time) == {6} and len(stored("weights")) == 200


def test_two_jobs_at_once_do_not_collide(warehouse, lung):
    connection, url = warehouse
    table = put(connection, "shared", lung.filter(["time", "status", "age", "sex"]))
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda model: cox(url, table=table, model=model, **LUNG), ("age", "sex")))
    for result, model in zip(results, ("age", "sex"), strict=True):
        assert_same(result, cox(lung, model=model, **LUNG), 1e-8)


def test_a_lost_connection_is_a_clear_error(url, admin, monkeypatch):
    store = Executor.store

    def cut_off(*arguments):
        admin.con.execute("SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE usename = 'reader'")
        return store(*arguments)

    monkeypatch.setattr(Executor, "store", cut_off)
    with pytest.raises(ResourceError, match="connection to PostgreSQL was lost"):
        curve(url, table="study.lung", **LUNG)


def test_a_write_that_fails_leaves_both_tables_intact(url, admin):
    options = LUNG | {"table": "study.lung", "period": 500, "output_table": "results.a", "weights_table": "results.b"}
    estimate(url, at=500, **options)
    admin.con.execute("ALTER TABLE results.b ADD CHECK (period = 1)")
    with pytest.raises(DataError, match="violates check constraint"):
        estimate(url, at=1000, if_exists="replace", **options)
    assert admin.con.execute("SELECT max(time), (SELECT count(*) FROM results.b) FROM results.a").fetchone() == (
        500,
        228,
    )


def test_a_callers_transaction_survives_our_failure(admin):
    with admin.con.transaction(force_rollback=True):
        admin.con.execute("CREATE VIEW study.broken AS SELECT time / 0 AS time, status FROM study.lung")
        with pytest.raises(DataError, match="division by zero"):
            curve(admin.table("broken", database="study"), **LUNG)
        assert admin.con.execute("SELECT 1").fetchone() == (1,)


def test_missing_privileges_are_found_before_the_work(url):
    with pytest.raises(ResourceError, match="CREATE on the schema"):
        curve(url, table="study.lung", output_table="study.mine", time="no such column")
    with pytest.raises(DataError, match="no readable table or view 'study.absent'"):
        curve(url, table="study.absent")


def test_the_password_is_never_shown(url, tmp_path):
    words = [
        "--table",
        "study.lung",
        "--cause",
        "2",
        "--censored",
        "1",
        "--format",
        "json",
        "--show-sql",
        "--report",
        tmp_path / "a.html",
    ]
    runs = [
        process("curve", each, *words)
        for each in (url, url.replace(PASSWORD, PASSWORD + "x"), url.replace(PASSWORD, PASSWORD + "%zz"))
    ]
    assert [each.returncode for each in runs] == [0, 2, 2] and "reader:***@" in runs[0].stdout
    assert PASSWORD not in "".join(each.stdout + each.stderr for each in runs) + (tmp_path / "a.html").read_text()


def test_a_password_that_is_also_a_word_of_the_message_is_not_given_away(url):
    with pytest.raises(ResourceError, match='password authentication failed for user "reader"') as refusal:
        curve(url.replace(PASSWORD, "reader"), table="study.lung")
    assert str(refusal.value).count("***") == 1


def test_enums_and_domains(url, admin, lung):
    run(admin, "CREATE TYPE sex AS ENUM ('man', 'female'); CREATE TYPE study.grade AS ENUM ('low', 'high')")
    run(admin, "CREATE DOMAIN years AS numeric(5, 1); CREATE DOMAIN age AS years; CREATE DOMAIN study.days AS int")
    run(admin, "CREATE DOMAIN gender AS sex")
    data = lung[["time", "status", "age"]].assign(
        sex=lung.sex.map({1: "man", 2: "female"}), grade=lung.index.map(lambda i: ["low", "high"][i % 2])
    )
    columns = "time::study.days, status, age::age, sex::sex, sex::gender AS gender, grade::study.grade"
    table = created(admin, "typed", f"SELECT {columns} FROM {put(admin, 'untyped', data)}")
    options = LUNG | {"model": "age + sex + grade"}
    for place in ({"data": url, "table": table}, {"data": admin.table("typed", database="study")}):
        for copy in (False, True):
            assert_same(cox(**place, copy_locally=copy, **options), cox(data, **options))
        assert_same(curve(**place, group="gender", **LUNG), curve(data, group="sex", **LUNG))
    declared = cox(url, table=table, categories="declared", **options)
    assert {"sex[female]", "grade[high]"} < set(declared.table.term)


def test_unused_columns_numeric_ids_and_the_date_style(url, admin, lung):
    data = lung[["time", "status"]].assign(id=lung.index, wave=np.where(lung.sex == 1, "2020-01-15", "2020-02-01"))
    unused = "point(1, 2) AS home, '1 day'::interval(3) AS stay, 0::numeric(2, 5) AS small, 'x'::text AS secret"
    columns = f"time, status, id::numeric, wave::date, {unused}"
    run(admin, f"CREATE TABLE study.odd AS SELECT {columns} FROM {put(admin, 'plain', data)}")
    run(admin, "REVOKE ALL ON study.odd FROM reader; GRANT SELECT (time, status, id, wave) ON study.odd TO reader")
    for copy in (False, True):
        found = cox(
            f"{url}?options=-c%20DateStyle%3DSQL,DMY", table="study.odd", model="C(wave)", copy_locally=copy, **LUNG
        )
        assert_same(found, cox(data, model="C(wave)", **LUNG))


def test_the_guides_job_runs(port, admin, tmp_path):
    for name in ("pbc_patients", "pbc_visits"):
        put(admin, name, pd.read_csv(FIXTURES / f"{name}.csv"))
    (tmp_path / "job.toml").write_text(
        (ROOT / "docs" / "how-to" / "warehouse.md").read_text().split("```toml\n")[1].split("```")[0]
    )
    environment = {
        "PGHOST": "127.0.0.1",
        "PGPORT": str(port),
        "PGDATABASE": "postgres",
        "DB_USER": "reader",
        "DB_PASSWORD": PASSWORD,
    }
    job = process("run", tmp_path / "job.toml", env=os.environ | environment)
    assert job.returncode == 0, job.stderr
    assert {"aipcw", "cox"} <= set(admin.table("pbc", database="results").method.execute())
    assert PASSWORD not in (tmp_path / "risks.json").read_text()
