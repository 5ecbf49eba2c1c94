"""PostgreSQL and Spark give DuckDB's results. `make test-warehouse` runs these; they start their own servers."""

import gc
import glob
import os
import shutil
import socket
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import ibis
import pandas as pd
import pyarrow as pa
import pytest
from support import (
    FIXTURES,
    LUNG,
    ROOT,
    assert_same,
    cells,
    daily_cohort,
    every_analysis,
    fixture,
    process,
    shapes,
    simulated,
)

import dr_engine
from dr_engine import DataError, OptionError, ResourceError, cox, curve, estimate
from dr_engine.sql.execution.executor import Executor

pytestmark = [pytest.mark.warehouse, pytest.mark.filterwarnings("ignore")]
ANALYSES = every_analysis()
PASSWORD = "s3cret-pass"


@pytest.fixture(scope="module")
def port():
    """A server of our own on loopback, whose default collation is not bytewise."""
    programs = os.path.dirname(shutil.which("initdb") or max(glob.glob("/usr/lib/postgresql/*/bin/initdb")))
    user = "postgres" if os.geteuid() == 0 else None  # the server refuses to run as root
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        number = probe.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)

        def run(program, *words):
            subprocess.run(
                [f"{programs}/{program}", "-D", f"{folder}/data", *words],
                user=user,
                cwd=folder,
                check=True,
                stdout=subprocess.DEVNULL,
            )

        run(
            "initdb",
            "-U",
            "admin",
            "-A",
            "trust",
            "-E",
            "UTF8",
            "--locale=C",
            "--locale-provider=icu",
            "--icu-locale=en",
        )
        with open(f"{folder}/data/pg_hba.conf", "w") as rules:
            rules.write("host all admin 127.0.0.1/32 trust\nhost all all 127.0.0.1/32 scram-sha-256\n")
        run("pg_ctl", "-w", "-l", f"{folder}/log", "-o", f"-p {number} -h 127.0.0.1 -k {folder} -F", "start")
        yield number
        run("pg_ctl", "-m", "immediate", "stop")


@pytest.fixture(scope="module")
def admin(port):
    connection = ibis.postgres.connect(host="127.0.0.1", port=port, user="admin", database="postgres")
    connection.con.execute(
        f"CREATE ROLE reader LOGIN PASSWORD '{PASSWORD}'; CREATE SCHEMA study; GRANT USAGE ON SCHEMA study TO reader;"
        "ALTER DEFAULT PRIVILEGES IN SCHEMA study GRANT SELECT ON TABLES TO reader;"
        "CREATE SCHEMA results AUTHORIZATION reader"
    )
    put(connection, "lung", fixture("lung").dropna(subset="age").filter(["time", "status", "age", "sex"]))
    yield connection
    connection.disconnect()


@pytest.fixture
def url(port, admin):
    return f"postgresql://reader:{PASSWORD}@127.0.0.1:{port}/postgres"


def put(connection, name, frame):
    """Load a frame with its missing values as NULL, and return its qualified name."""
    rows = pa.Table.from_pandas(frame, preserve_index=False)
    if connection.name == "pyspark":
        connection._session.createDataFrame(rows).write.mode("overwrite").saveAsTable(f"study.{name}")
    else:
        connection.create_table(name, schema=ibis.Schema.from_pyarrow(rows.schema), database="study", overwrite=True)
        with connection.con.cursor().copy(f"COPY study.{name} FROM STDIN") as copy:
            for row in rows.to_pylist():
                copy.write_row(list(row.values()))
    return f"study.{name}"


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    """Two executors in processes of their own."""
    import pyspark

    with pytest.MonkeyPatch.context() as patch:
        home = tmp_path_factory.mktemp("spark")
        for name in ("bin", "jars", "python"):  # the workers write under the home folder
            (home / name).symlink_to(os.path.join(os.path.dirname(pyspark.__file__), name))
        settings = {
            "SPARK_HOME": str(home),
            "SPARK_SCALA_VERSION": "2.13",
            "SPARK_LOCAL_IP": "127.0.0.1",
            "PYSPARK_PYTHON": sys.executable,
        }
        for name, value in settings.items():
            patch.setenv(name, value)
        builder = pyspark.sql.SparkSession.builder.master("local-cluster[2,1,1024]")
        options = {
            "sql.shuffle.partitions": 2,
            "ui.enabled": False,
            "ui.showConsoleProgress": False,
            "sql.warehouse.dir": str(home / "tables"),
        }
        # Hundreds of tiny queries: compiling each for speed would take most of the time.
        options |= {
            f"{side}.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC" for side in ("driver", "executor")
        }
        options |= {"sql.codegen.wholeStage": False, "sql.codegen.factoryMode": "NO_CODEGEN", "log.level": "ERROR"}
        session = builder.config(map={f"spark.{name}": value for name, value in options.items()}).getOrCreate()
        session.sql("CREATE DATABASE study")
        yield ibis.pyspark.connect(session)
        session.stop()


@pytest.fixture(params=["postgres", "spark"])
def warehouse(request):
    """A connection that can load tables, and the URL by which we reach them."""
    if request.param == "spark":
        return request.getfixturevalue("spark"), "pyspark://"
    return request.getfixturevalue("admin"), request.getfixturevalue("url")


@pytest.mark.parametrize("name", ANALYSES)
def test_each_analysis_equals_duckdb(warehouse, name):
    (connection, url), (analysis, data, options) = warehouse, ANALYSES[name]
    there = options | {"table": put(connection, "subjects", data), "visits": None}
    if "visits" in options:
        there["visits_table"] = put(connection, "visits", options["visits"])
    analyse = getattr(dr_engine, analysis)
    for bootstrap in (0, 3):
        assert_same(analyse(url, bootstrap=bootstrap, **there), analyse(data, bootstrap=bootstrap, **options), 1e-8)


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
    run = connection.raw_sql if connection.name == "pyspark" else connection.con.execute
    run(f"CREATE VIEW study.seen AS SELECT * FROM {put(connection, 'heart', data)}")
    options = {
        "origin": "born",
        "start": "start",
        "time": "stop",
        "status": "event",
        "where": "year > 0.5",
        "model": "age + site + transplant",
    }
    assert_same(cox(url, table="study.seen", **options), cox(data, **options), 1e-8)


def created(connection, name, select):
    run = connection.raw_sql if connection.name == "pyspark" else connection.con.execute
    run(f"CREATE VIEW study.{name} AS {select}")
    return f"study.{name}"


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
    table, run = connection.table("zoned", database="study"), connection.raw_sql if spark else connection.con.execute
    options = {"origin": "born", "time_zone": "Europe/Oslo", "closing_date": "2015-12-31"}
    run("SET TIME ZONE 'America/New_York'")
    try:
        found = [curve(table, time=time, **options) for time in ("zoned", "dated", "noon", "never")]
    finally:
        run("SET TIME ZONE 'UTC'")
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


def _state(connection):
    if connection.name == "pyspark":
        session = connection._session
        return (
            session.catalog.listTables(),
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
    assert [run.returncode for run in runs] == [0, 2, 2] and "reader:***@" in runs[0].stdout
    assert PASSWORD not in "".join(run.stdout + run.stderr for run in runs) + (tmp_path / "a.html").read_text()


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
    run = process("run", tmp_path / "job.toml", env=os.environ | environment)
    assert run.returncode == 0, run.stderr
    assert {"aipcw", "cox"} <= set(admin.table("pbc", database="results").method.execute())
    assert PASSWORD not in (tmp_path / "risks.json").read_text()


@pytest.mark.parametrize("analysis", ["estimate", "ate"])
def test_the_rows_reaching_the_spark_driver_stop_growing(spark, analysis, monkeypatch):
    from pyspark.sql.classic.dataframe import DataFrame

    received, to_arrow = [], DataFrame.toArrow
    monkeypatch.setattr(DataFrame, "toArrow", lambda frame: received.append(to_arrow(frame)) or received[-1])
    for method in ("collect", "toPandas", "toLocalIterator"):
        monkeypatch.setattr(DataFrame, method, lambda *_: pytest.fail("rows reached the driver uncounted"))
    data, totals = simulated("registry", 160_000)["subjects"].assign(time=lambda d: d.time // 200 + 1), []
    options = {"treatment": "a"} if analysis == "ate" else {"method": "aipcw"}
    for size in (40_000, 160_000):
        table = spark.create_view(f"rows{size}", ibis.memtable(data.head(size)), overwrite=True)
        received.clear()
        getattr(dr_engine, analysis)(table, covariates="x1,x2", at=4, **options)
        totals.append(sum(map(len, received)))
    assert totals[1] < 1.1 * totals[0] < 20_000
