"""Spark Connect, PySpark frames, and how the work is spread over a cluster."""

import glob
import json

import ibis
import pyarrow as pa
import pytest
from support import LUNG, THERAPY, assert_same, every_analysis, process, simulated
from warehouses import WAREHOUSE, free_port, put, run

import dr_engine
from dr_engine import OptionError, ResourceError, cox, curve

pytestmark = WAREHOUSE
COLUMNS = ["time", "status", "age", "sex"]


@pytest.fixture
def remote(connect_url):
    from pyspark.sql.connect.session import SparkSession

    session = SparkSession(connect_url)
    yield session
    session.stop()


@pytest.mark.parametrize("name", ["estimate", "ate"])
def test_connect_equals_duckdb(spark, connect_url, name):
    analysis, data, options = every_analysis()[name]
    there = options | {"table": put(spark, "subjects", data), "visits": None}
    if "visits" in options:
        there["visits_table"] = put(spark, "visits", options["visits"])
    analyse = getattr(dr_engine, analysis)
    assert_same(analyse(connect_url, **there), analyse(data, **options), 1e-8)


def test_the_command_writes_through_connect_and_hides_the_token(spark, connect_url, lung):
    words = ["--table", put(spark, "lung", lung[COLUMNS]), "--cause", "2", "--censored", "1", "--at", "365"]
    words += ["--output-table", "study.connected", "--if-exists", "replace", "--format", "json"]
    for _ in range(2):
        job = process("curve", f"{connect_url}/;x-token=hunter2", *words)
        assert job.returncode == 0 and "hunter2" not in job.stdout + job.stderr, job.stderr
    assert run(spark, "SELECT count(*) FROM study.connected") == [(len(curve(lung, at=365, **LUNG).table),)]


def test_a_server_that_is_down_is_a_clear_error():
    with pytest.raises(ResourceError, match="Cannot start Spark at sc://127.0.0.1.*Check the address"):
        curve(f"sc://127.0.0.1:{free_port()}", table="t")


@pytest.mark.parametrize("kind", ["in process", "connect"])
def test_frames_and_temporary_views(spark, remote, connect_url, lung, kind):
    session = remote if kind == "connect" else spark._session
    url = f"{connect_url}/;session_id={remote.session_id}" if kind == "connect" else "pyspark://"
    data = lung[COLUMNS].assign(id=lung.index)
    frame = session.createDataFrame(data.drop(columns="age")).cache()
    visits = session.createDataFrame(data[["id", "age"]].assign(day=0))
    frame.createOrReplaceTempView("mine")
    session.conf.set("spark.sql.session.timeZone", "Asia/Tokyo")
    try:
        found = cox(frame, visits=visits, visit_time="day", model="age + sex", **LUNG)
        assert_same(found, cox(lung, model="age + sex", **LUNG), 1e-8)
        assert_same(curve(url, table="mine", at=365, **LUNG), curve(lung, at=365, **LUNG), 1e-8)
        assert session.conf.get("spark.sql.session.timeZone") == "Asia/Tokyo"
        assert frame.storageLevel.useMemory
        assert not [row for row in session.sql("SHOW VIEWS").collect() if "dr_engine" in row.viewName]
    finally:
        session.conf.set("spark.sql.session.timeZone", "UTC")
        session.catalog.dropTempView("mine")


def test_frames_of_two_sessions_are_refused(spark, remote, lung):
    frames = [session.createDataFrame(lung[COLUMNS]) for session in (spark._session, remote)]
    with pytest.raises(OptionError, match="same Spark session"):
        curve(frames[0], visits=frames[1], visit_time="time", **LUNG)


def test_an_ibis_table_over_connect_gives_weights(remote, lung):
    remote.createDataFrame(lung[COLUMNS]).createOrReplaceTempView("lung")
    options = LUNG | {"period": 200, "at": 400, "covariates": "age", "method": "ipcw"}
    there, here = (dr_engine.estimate(each, **options) for each in (ibis.pyspark.connect(remote).table("lung"), lung))
    assert there.weights().censoring_weight.sum().execute() == pytest.approx(
        here.weights().censoring_weight.sum().execute()
    )


class Events:
    """What Spark has logged since this was made."""

    def __init__(self, session):
        self._context = session.sparkContext
        (self._file,) = glob.glob(session.conf.get("spark.eventLog.dir") + "/*")
        self._start = len(self._lines())

    def _lines(self):
        self._context.range(1).count()  # the end of a job flushes the log
        self._context._jsc.sc().listenerBus().waitUntilEmpty()
        with open(self._file) as log:
            return log.readlines()

    def all(self):
        return list(map(json.loads, self._lines()[self._start :]))


def gathered(plan, parent=""):
    """The operators of a plan that feed one task with rows that are neither summed nor limited."""
    if "Exchange SinglePartition" in plan["simpleString"] or plan["nodeName"] == "Coalesce":
        (child,) = plan["children"]
        while child["nodeName"].startswith(("WholeStageCodegen", "InputAdapter", "Project")):
            (child,) = child["children"]
        if not child["nodeName"].endswith(("Aggregate", "Limit")) or "percentile" in child["simpleString"]:
            yield f"{parent} of {child['simpleString']}"
    for child in plan["children"]:
        yield from gathered(child, plan["nodeName"])


@pytest.mark.parametrize("analysis", ["estimate", "emulate"])
def test_no_step_passes_200_000_subjects_through_one_task(spark, analysis):
    data, session = simulated("therapy", 200_000), spark._session
    data["visits"] = data["visits"].query("at < 4")
    options = THERAPY if analysis == "emulate" else {"visit_time": "at", "draws": 2}
    options = options | {"at": 4, "covariates": "rcs(x1, 3),marker", "truncate_weights": 0.999}
    places = {}
    for flag, name in (("table", "subjects"), ("visits_table", "visits")):
        places[flag] = f"study.many_{name}"
        if not session.catalog.tableExists(places[flag]):
            session.createDataFrame(pa.table(data[name])).repartition(2).write.saveAsTable(places[flag])
    # Spark merges partitions of under a megabyte, as even 200,000 narrow rows can be.
    settings = [
        "adaptive.coalescePartitions.minPartitionSize=16k",
        "codegen.wholeStage=true",
        "codegen.factoryMode=FALLBACK",
    ]
    url, events = "pyspark://?" + "&".join(f"spark.sql.{each}" for each in settings), Events(session)
    analyse = getattr(dr_engine, analysis)
    assert_same(analyse(url, **places, **options), analyse(data["subjects"], visits=data["visits"], **options), 1e-8)

    logged = events.all()
    plans = [each["sparkPlanInfo"] for each in logged if "sparkPlanInfo" in each]
    assert len(plans) > 20 and [found for plan in plans for found in gathered(plan)] == []
    stages = {}
    for task in (each for each in logged if each["Event"] == "SparkListenerTaskEnd"):
        rows = task["Task Metrics"]["Shuffle Read Metrics"]["Total Records Read"]
        stages.setdefault(task["Stage ID"], []).append((rows, task["Task Info"]["Executor ID"]))
    large = [tasks for tasks in stages.values() if sum(rows for rows, _ in tasks) >= 100_000]
    assert len(large) > 3 and {executor for tasks in large for _, executor in tasks} == {"0", "1"}
    assert [tasks for tasks in large if max(tasks)[0] > 0.75 * sum(rows for rows, _ in tasks)] == []


def test_the_test_of_plans_sees_a_window_over_all_rows(spark):
    events = Events(spark._session)
    run(spark, "SELECT max(n) FROM (SELECT row_number() OVER (ORDER BY -id) AS n FROM range(100))")
    assert any(list(gathered(each["sparkPlanInfo"])) for each in events.all() if "sparkPlanInfo" in each)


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
    assert totals[1] < 1.1 * totals[0] < 40_000  # half of it is the sample that the check of the form takes
