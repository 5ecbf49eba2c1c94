"""Servers of our own, on loopback."""

import glob
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager

import ibis
import pytest
from support import fixture
from warehouses import PASSWORD, free_port, put


@contextmanager
def server(program, *words):
    """Make a data folder with this program, and serve it."""
    programs = os.path.dirname(max(glob.glob("/usr/lib/postgresql/*/bin/initdb"), default=shutil.which("initdb")))
    user, number = "postgres" if os.geteuid() == 0 else None, free_port()  # the server refuses to run as root
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)

        def run(program, *words):
            line = [f"{programs}/{program}", "-D", f"{folder}/data", *words]
            subprocess.run(line, user=user, cwd=folder, check=True, stdout=subprocess.DEVNULL)

        run(program, *words)
        with open(f"{folder}/data/pg_hba.conf", "w") as rules:
            rules.write("host all,replication admin 127.0.0.1/32 trust\nhost all all 127.0.0.1/32 scram-sha-256\n")
        run("pg_ctl", "-w", "-l", f"{folder}/log", "-o", f"-p {number} -h 127.0.0.1 -k {folder} -F", "start")
        try:
            yield number
        finally:
            run("pg_ctl", "-m", "immediate", "stop")


@pytest.fixture(scope="session")
def port():
    """Its default collation is not bytewise."""
    locale = ["--locale=C", "--locale-provider=icu", "--icu-locale=en"]
    with server("initdb", "-U", "admin", "-A", "trust", "-E", "UTF8", *locale) as number:
        yield number


@pytest.fixture
def replica(port, url):
    """A function that starts a hot standby of the server as it is then, and gives its URL."""
    source = ["-h", "127.0.0.1", "-p", str(port), "-U", "admin", "--checkpoint=fast", "--no-sync", "-R"]
    with ExitStack() as started:
        yield lambda: url.replace(f":{port}/", f":{started.enter_context(server('pg_basebackup', *source))}/")


@pytest.fixture(scope="session")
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


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    """Two executors in processes of their own. The driver serves Spark Connect too."""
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
        options |= {"plugins": "org.apache.spark.sql.connect.SparkConnectPlugin"}
        options |= {"connect.grpc.binding.address": "127.0.0.1", "connect.grpc.binding.port": free_port()}
        options |= {"eventLog.enabled": True, "eventLog.dir": str(tmp_path_factory.mktemp("events"))}
        options |= {"eventLog.compress": False, "eventLog.rolling.enabled": False}
        session = builder.config(map={f"spark.{name}": value for name, value in options.items()}).getOrCreate()
        session.sql("CREATE DATABASE study")
        yield ibis.pyspark.connect(session)
        session.stop()


@pytest.fixture
def connect_url(spark):
    return f"sc://127.0.0.1:{spark._session.conf.get('spark.connect.grpc.binding.port')}"


@pytest.fixture(params=["postgres", "spark"])
def warehouse(request):
    """A connection that can load tables, and the URL by which we reach them."""
    if request.param == "spark":
        return request.getfixturevalue("spark"), "pyspark://"
    return request.getfixturevalue("admin"), request.getfixturevalue("url")
