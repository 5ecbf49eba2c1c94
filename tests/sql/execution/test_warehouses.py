"""PostgreSQL and Spark give DuckDB's results. `make test-warehouse` runs these; they start their own servers."""

import gc
import os
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from support import FIXTURES, LUNG, ROOT, assert_same, cells, daily_cohort, every_analysis, fixture, process, shapes
from warehouses import PASSWORD, WAREHOUSE, created, put, run

import dr_engine
from dr_engine import DataError, OptionError, ResourceError, cox, curve, estimate
from dr_engine.sql.execution.executor import Executor
from validation.studies import cohort

pytestmark = WAREHOUSE
ANALYSES = every_analysis()


@pytest.mark.parametrize("name", ANALYSES)
def test_each_analysis_equals_duckdb(warehouse, name):
    (connection, url), (analysis, data, options) = warehouse, ANALYSES[name]
    there = options | {"table": put(connection, "subjects", data), "visits": None}
    if "visits" in options:
        there["visits_table"] = put(connection, "visits", options["visits"])
    analyse = getattr(dr_engine, analysis)
    for bootstrap in (0, 3):
        assert_same(analyse(url, bootstrap=bootstrap, **there), analyse(data, bootstrap=bootstrap, **options), 1e-8)


@pytest.mark.parametrize("analysis", ["ate", "emulate"])
def test_chosen_terms_indicators_and_imputations_equal_duckdb(warehouse, analysis):
    (connection, url), people = warehouse, cohort("threshold", 2_000, 1)["subjects"]
    people = people.assign(b=people.b.mask(people.id % 9 == 0))
    stacked = pd.concat(people.assign(d=people.d + m * (people.id % 2), imp=m) for m in (1, 2))
    options = {"treatment": "trt", "covariates": "a,b", "candidates": "c,d", "at": 3}
    options |= {"missing": "indicator", "imputation": "imp"}
    analyse = getattr(dr_engine, analysis)
    there, here = analyse(url, table=put(connection, "subjects", stacked), **options), analyse(stacked, **options)
    assert there.diagnostics["formulas"].equals(here.diagnostics["formulas"]) and len(here.diagnostics["selection"])
    assert_same(there, here, 1e-7)


@pytest.mark.parametrize("name", ["ate", "trials"])
def test_more_measures_equal_duckdb(warehouse, name):
    (connection, url), (analysis, data, options) = warehouse, ANALYSES[name]
    options = options | dict.fromkeys(("overlap", "competing_risks", "hazard_ratio", "rates"), True)
    options |= {"trim": 0.02, "truncate_weights": 0.99} | ({"sensitivity": 2} if analysis == "emulate" else {})
    there = options | {"table": put(connection, "subjects", data), "visits": None}
    if "visits" in options:
        there["visits_table"] = put(connection, "visits", options["visits"])
    there, here = getattr(dr_engine, analysis)(url, **there), getattr(dr_engine, analysis)(data, **options)
    assert_same(there, here, 1e-7)
    pd.testing.assert_frame_equal(there.diagnostics["follow_up"], here.diagnostics["follow_up"])


def test_a_lab_that_is_not_yet_measured_equals_duckdb(warehouse):
    (connection, url), people, visits = warehouse, fixture("therapy_subjects"), fixture("therapy_visits")
    visits = visits.assign(marker=visits.marker.mask(visits["at"] < visits.id % 3))
    options = {"visit_time": "at", "covariates": "x1,marker", "at": 4, "draws": 3, "missing": "indicator"}
    tables = {"table": put(connection, "subjects", people), "visits_table": put(connection, "visits", visits)}
    assert_same(estimate(url, **tables, **options), estimate(people, visits=visits, **options), 1e-7)


@pytest.mark.parametrize(
    "design",
    [
        {"trials": 5, "washout": 2, "observed_before": 1, "pool_trials": True, "eligible": ["seen < due", "x1 > -2"]},
        {"trials": 3, "grace": 2, "grace_start": "observed", "group": "x3", "where": ["a: seen < due", "x1 > -2"]},
    ],
    ids=["washout", "observed starts"],
)
def test_trial_designs_equal_duckdb(warehouse, design):
    """Nobody is treated at time 0 or 1, so the first trial is left out."""
    (connection, url), people, visits = warehouse, fixture("calendar_subjects"), fixture("calendar_visits")
    day = pd.Timestamp("2015-01-01")
    people = people.assign(seen=(day + pd.to_timedelta(people.id, "D")).dt.date, due="2017-06-30")
    visits = visits.assign(drug=visits.drug * (visits.day > 1))
    options = {"visit_time": "day", "start": "start", "treatment": "drug", "at": 4, "time_effect": "linear", **design}
    options |= {"covariates": "marker,baseline(marker),total(marker)"}
    tables = {"table": put(connection, "subjects", people), "visits_table": put(connection, "visits", visits)}
    there, here = dr_engine.emulate(url, **tables, **options), dr_engine.emulate(people, visits=visits, **options)
    assert_same(there, here, 1e-7)
    assert there.diagnostics["cohort"].equals(here.diagnostics["cohort"]) and any(here.diagnostics["trials"].left_out)
    if "eligible" in design:
        assert there.weights().due.topk(2).execute().due.tolist() == ["2017-06-30"]


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("curve", {"cluster": "site", "method": "km", "censored": [0, 2]}),
        ("landmark", {"cluster": "site"}),
        ("landmark", {"cluster": "site", "time_grid": 0.5}),
        ("estimate", {"weights": "n", "weight_type": "frequency", "method": "ipcw", "event_model": None}),
        ("ate", {"cluster": "site", "horizon": 30, "censored": [0, 2], "censoring_model": ["2 ~ x1", "a"]}),
    ],
)
def test_clusters_and_frequencies_equal_duckdb(warehouse, name, changes):
    (connection, url), (analysis, data, options) = warehouse, ANALYSES[name]
    data, options = data.assign(site=data.index % 40, n=1 + data.index % 3), options | changes
    there = options | {"table": put(connection, "subjects", data), "visits": None}
    if "visits" in options:
        there["visits_table"] = put(connection, "visits", options["visits"])
    analyse = getattr(dr_engine, analysis)
    assert_same(analyse(url, **there), analyse(data, **options), 1e-8)


@pytest.mark.parametrize("missing", ["drop", "rows"])
def test_dropping_missing_values_equals_duckdb(warehouse, missing):
    (connection, url), heart = warehouse, fixture("heart")
    heart = heart.assign(age=heart.age.mask(heart.index % 9 == 2), site=heart.id % 35)
    options = {
        "start": "start",
        "time": "stop",
        "status": "event",
        "model": "age",
        "cluster": "site",
        "missing": missing,
    }
    there, here = cox(url, table=put(connection, "gaps", heart), **options), cox(heart, **options)
    assert_same(there, here, 1e-8)
    assert there.warnings == here.warnings and there.diagnostics["dropped"].equals(here.diagnostics["dropped"])


def test_subgroups_table_one_and_disclosure_control_equal_duckdb(warehouse, pbc):
    (connection, url), (people, visits) = warehouse, pbc
    people = people.assign(arm=people.trt.map({0: "it's", 1: "drug"}).mask(people.id < 4, "Tinyville"))
    options = {"time": "futime", "cause": 2, "censored": [0, 1], "visit_time": "day", "group": "arm", "at": 1825}
    options |= {"by": "sex", "describe": "age,C(edema)", "min_cell": 5}
    there = curve(url, table=put(connection, "people", people), visits_table=put(connection, "seen", visits), **options)
    here = curve(people, visits=visits, **options)
    assert_same(there, here, 1e-8)
    pd.testing.assert_frame_equal(there.diagnostics["description"], here.diagnostics["description"])
    assert "Tinyville" not in there.sql and "drug" not in there.sql and "SELECT" in there.sql


def test_views_decimals_dates_rows_and_hostile_labels(warehouse):
    connection, url = warehouse
    heart, origin = fixture("heart"), pd.Timestamp("1967-10-01")
    data = heart.assign(
        born=origin.date(),
        start=(origin + pd.to_timedelta(heart.start, "D")).dt.strftime("%d/%m/%Y %H:%M"),
        stop=origin + pd.to_timedelta(heart.stop, "D"),
        age=[Decimal(f"{age:.3f}") for age in heart.age],
        event=heart.event == 1,
        site=heart.surgery.map({0: "it's \\ 100%s", 1: '"; DROP TABLE x; --'}),
    )
    table = created(connection, "transplants", f"SELECT * FROM {put(connection, 'heart', data)}")
    options = {
        "origin": "born",
        "start": "start",
        "time": "stop",
        "status": "event",
        "where": "year > 0.5",
        "model": "age + site + transplant",
    }
    assert_same(cox(url, table=table, **options), cox(data, **options), 1e-8)


def test_stored_values_keep_their_meaning(warehouse):
    """Of four people, 999 is nobody's value and two have 5.7, in one town. They leave after 1.5 and 30 days."""
    connection, url = warehouse
    rows = [("5.7", "Orle\u0301ans", "1 12:00"), ("5.7", "Orléans", "30 00:00"), ("5.2", "a", "1 00:00")]
    selects = [
        f"SELECT CAST({x} AS REAL) AS x, '{town}' AS town, INTERVAL '{time}' DAY TO MINUTE AS time, 1 AS status"
        for x, town, time in [*rows, ("999", "a", "1 00:00")]
    ]
    table = created(connection, "stored", " UNION ALL ".join(selects))
    towns = ["Orléans", "a", *map(str, range(30))]
    result = curve(url, table=table, group="town,x", where=f"x >= 5.7 & town in {towns}", na_values=999)
    assert list(cells(result, "survival", "time", group="town=Orléans, x=5.7")) == [1.5, 30]
    assert set(result.table.group) == {"town=Orléans, x=5.7"}
    months = created(connection, "months", "SELECT INTERVAL '1-2' YEAR TO MONTH AS time, 1 AS status")
    assert cells(curve(url, table=months, unit="months"), "median") == pytest.approx(14)


def test_zoned_times_do_not_depend_on_the_connection(warehouse):
    """Midnight in Oslo is 23:00 UTC in winter and 22:00 in summer, and 1 July is 181 days after 1 January."""
    connection, _ = warehouse
    spark = connection.name == "pyspark"
    zoned, plain = ("TIMESTAMP", "TIMESTAMP_NTZ") if spark else ("TIMESTAMPTZ", "TIMESTAMP")
    created(
        connection,
        "zoned",
        f"SELECT {zoned} '2015-01-01 00:00:00+01:00' AS born, {zoned} '2015-07-01 00:00:00+02:00' AS zoned, "
        f"DATE '2015-07-01' AS dated, {plain} '2015-07-01 12:00:00' AS noon, DATE '9999-12-31' AS never, 0 AS status",
    )
    table = connection.table("zoned", database="study")
    options = {"origin": "born", "time_zone": "Europe/Oslo", "closing_date": "2015-12-31"}
    run(connection, "SET TIME ZONE 'America/New_York'")
    try:
        found = [curve(table, time=time, **options) for time in ("zoned", "dated", "noon", "never")]
        groups = set(curve(table, time="dated", group="zoned,noon", **options).table.group)
        assert groups == {"zoned=2015-06-30 22:00:00+00, noon=2015-07-01 12:00:00"}
    finally:
        run(connection, "SET TIME ZONE 'UTC'")
    assert [cells(each, "at_risk", "time")[0] for each in found] == pytest.approx([181 - 1 / 24, 181, 181.5, 364])


@pytest.mark.parametrize("shape", ["periods", "exits and names"])
def test_registry_shapes(warehouse, shape):
    (connection, url), (main, visits, options) = warehouse, shapes(*daily_cohort(seed=1))[shape]
    there = {"table": put(connection, "main", main)}
    if visits is not None:
        there["visits_table"] = put(connection, "labs", visits.astype({"value": str}))
        options["repeats"] = "mean"
    options["model"] = "age + site + I(lab in [5.7, 6.4]) + pulse"
    assert_same(cox(url, **there, **options), cox(main, visits=visits, **options), 1e-8)


def test_closing_dates_padding_and_limits_of_detection(warehouse):
    (connection, url), by_shape = warehouse, shapes(*daily_cohort(seed=1))
    register, rows = by_shape["exits and names"][0], by_shape["periods"][0]
    register = register[register.entered < pd.Timestamp("2016-12-01").date()]
    register = register.assign(lab=register.age.map(str).mask(register.age < 50, "<50"), code=register.died.notna() * 1)
    padded = pd.concat([rows, rows[rows.status > 0].assign(start=7, status=None)]).astype({"status": float})
    dated = {"origin": "entered", "closing_date": "2016-11-30", "model": "lab", "detection_limits": True}
    for name, data, options in (
        ("ways", register, dated | {"exits": "died,moved", "censored": "moved"}),
        ("coded", register, dated | {"time": "died", "status": "code"}),
        ("padded", padded, {"period_column": "start", "censored": [0, 2], "model": "age"}),
    ):
        assert_same(cox(url, table=put(connection, name, data), **options), cox(data, **options), 1e-8)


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
    with pytest.raises(OptionError, match="--if-exists"):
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
        (ROOT / "docs" / "warehouse.md").read_text().split("```toml\n")[1].split("```")[0]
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
