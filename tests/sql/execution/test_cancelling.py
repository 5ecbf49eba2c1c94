"""Ctrl-C and SIGTERM end the work in the server, not only in the client."""

import signal
import subprocess
import sys
import threading

import pytest
from support import COMMAND
from warehouses import WAREHOUSE, created, run, wait_for

from dr_engine import curve

pytestmark = WAREHOUSE
SIGNALS = [signal.SIGINT, signal.SIGTERM]
# A job that exits on SIGTERM, as a scheduler's wrapper does, and then goes on using its connection.
EMBEDDED = """
import signal, sys, ibis, dr_engine
signal.signal(signal.SIGTERM, lambda *_: sys.exit())
connection = ibis.connect(sys.argv[1])
try:
    dr_engine.curve(connection.table("slow", database="study"))
except SystemExit:
    print(connection.con.execute("SELECT 42").fetchone())
"""
SLOW_ON_SPARK = "SELECT id + 1 AS time, 1 AS status FROM range(0, 1000000000000000, 1, 1) WHERE hash(id, id) = hash(id)"


def interrupted(words, is_working, number):
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as job:
        try:
            wait_for(is_working, 120)
            job.send_signal(number)
            return *job.communicate(timeout=60), job.returncode
        finally:
            job.kill()


@pytest.fixture
def sleeping(admin):
    created(admin, "slow", "SELECT time, status FROM study.lung, pg_sleep(600)")
    yield lambda: run(admin, "SELECT pid FROM pg_stat_activity WHERE wait_event = 'PgSleep'")
    run(admin, "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE wait_event = 'PgSleep'")


@pytest.mark.parametrize("number, more", [*((each, []) for each in SIGNALS), (signal.SIGTERM, ["--copy-locally"])])
def test_the_postgres_query_is_cancelled(admin, url, sleeping, number, more):
    _, message, status = interrupted([*COMMAND, "curve", url, "--table", "study.slow", *more], sleeping, number)
    assert (status, len(message.splitlines()), sleeping()) == (128 + number, 1, []), message
    with admin.con.transaction():
        run(admin, "LOCK TABLE study.lung NOWAIT")


def test_a_killed_client_leaves_no_query_either(url, sleeping):
    interrupted([*COMMAND, "curve", url, "--table", "study.slow"], sleeping, signal.SIGKILL)
    assert wait_for(lambda: not sleeping(), 10)


def test_a_callers_connection_works_after_their_own_signal_handler(url, sleeping):
    output, message, _ = interrupted([sys.executable, "-c", EMBEDDED, url], sleeping, signal.SIGTERM)
    assert (output, message, sleeping()) == ("(42,)\n", "", [])


@pytest.mark.parametrize("number", SIGNALS)
def test_jobs_are_cancelled_through_connect(spark, connect_url, number):
    jobs = spark._session.sparkContext.statusTracker().getActiveJobsIds
    words = [*COMMAND, "curve", connect_url, "--table", created(spark, "slow", SLOW_ON_SPARK)]
    _, message, status = interrupted(words, jobs, number)
    assert (status, len(message.splitlines())) == (128 + number, 1), message
    assert wait_for(lambda: not jobs(), 20)


@pytest.mark.parametrize("stop", [KeyboardInterrupt, SystemExit])
def test_our_jobs_are_cancelled_in_a_callers_session_and_theirs_are_not(spark, stop):
    session, main = spark._session, threading.get_ident()
    jobs = session.sparkContext.statusTracker().getActiveJobsIds
    slow = session.table(created(spark, "slow", SLOW_ON_SPARK))

    def theirs():
        with pytest.raises(Exception, match="cancelled"):
            slow.count()

    def interrupt(*_):
        raise stop

    def signal_when_both_run():
        wait_for(lambda: len(jobs()) == 2)
        signal.pthread_kill(main, signal.SIGUSR1)

    threads = [threading.Thread(target=each) for each in (theirs, signal_when_both_run)]
    threads[0].start()
    before = list(wait_for(jobs))
    threads[1].start()
    handler = signal.signal(signal.SIGUSR1, interrupt)
    try:
        with pytest.raises(stop):
            curve(slow)
        assert wait_for(lambda: list(jobs()) == before, 20)
        assert not [each for each in session.sql("SHOW TABLES").collect() if "dr_engine" in each.tableName]
    finally:
        signal.signal(signal.SIGUSR1, handler)
        session.sparkContext.cancelAllJobs()
        for thread in threads:
            thread.join()


def test_the_command_stops_its_own_spark_in_the_middle_of_a_job(tmp_path):
    """A new Spark has no tables, so the script makes a view before it runs the command."""
    script = (
        "import sys; from pyspark.sql import SparkSession; from dr_engine.cli.app import main;"
        "SparkSession.builder.master('local[1]').config(map=dict(each.split('=') for each in sys.argv[2:]))"
        ".getOrCreate().sql(sys.argv[1]).createTempView('slow');"
        "sys.argv[1:] = ['curve', 'pyspark://', '--table', 'slow']; main()"
    )
    settings = {
        "eventLog.enabled": "true",
        "eventLog.dir": tmp_path,
        "eventLog.compress": "false",
        "ui.enabled": "false",
    }
    settings |= {"driver.host": "127.0.0.1", "sql.warehouse.dir": tmp_path / "tables"}
    words = [
        sys.executable,
        "-c",
        script,
        SLOW_ON_SPARK,
        *(f"spark.{name}={value}" for name, value in settings.items()),
    ]

    def logged(event):
        return any(event in file.read_text() for file in tmp_path.rglob("events_*"))

    _, message, status = interrupted(words, lambda: logged("SparkListenerJobStart"), signal.SIGTERM)
    assert status == 143 and "Interrupted." in message and "Traceback" not in message
    assert logged("cancelled")
