"""Output tables are kept, locked and checked beforehand, on each engine."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import ibis
import pytest
from support import LUNG, fixture, said
from warehouses import WAREHOUSE, put, run

from dr_engine import DataError, DrEngineError, OptionError, ResourceError, curve, estimate
from dr_engine.results import output_tables
from dr_engine.sql.execution.outputs import Output

VET = fixture("lung")[["time", "status", "age"]]
ROWS = {at: len(curve(VET, at=at, **LUNG).table) for at in ("100", "100,200")}


@dataclass
class Database:
    """It has study.vet, and an empty schema `kept`."""

    connection: object

    def sql(self, statement):
        return run(self.connection, statement)

    def write(self, name="kept.vet", at="100", table=None, **options):
        if table is None:
            table = self.connection.table("vet", database="study")
        return curve(table, at=at, output_table=name, **LUNG | options)

    def refuses(self, message, name="kept.vet", **options):
        """The analysis would fail too, so any other message comes before it."""
        with pytest.raises(DrEngineError, match=message):
            self.write(name, time="no such column", **options)

    def count(self, name="kept.vet"):
        return self.sql(f"SELECT count(*) FROM {name}")[0][0]


def prepared(connection):
    if connection.name == "duckdb":
        run(connection, "CREATE SCHEMA study")
        connection.create_table("vet", VET, database="study")
    else:
        put(connection, "vet", VET)
    run(connection, "DROP SCHEMA IF EXISTS kept CASCADE"), run(connection, "CREATE SCHEMA kept")
    return Database(connection)


@pytest.fixture(params=["duckdb", *(pytest.param(name, marks=WAREHOUSE) for name in ("admin", "spark"))])
def database(request):
    return prepared(ibis.duckdb.connect() if request.param == "duckdb" else request.getfixturevalue(request.param))


def test_replace_keeps_an_added_column_and_the_sources_name_is_free_in_another_schema(database):
    database.write(at="100,200")
    database.sql("ALTER TABLE kept.vet ADD COLUMN remark VARCHAR(9)")
    assert "default of remark" in "".join(database.write(if_exists="replace").notes)
    assert database.sql("SELECT count(*), count(remark) FROM kept.vet") == [(ROWS["100"], 0)]


def test_names_are_resolved_alike_for_reading_and_writing(database):
    (catalog,), *_ = (
        database.sql("SELECT current_catalog") if database.connection.name != "pyspark" else [("spark_catalog",)]
    )
    database.write("Kept.Vet")
    database.write(f"{catalog}.KEPT.VET", if_exists="append")
    database.write(f"{catalog}.kept.second")
    assert (database.count(), database.count("kept.second")) == (2 * ROWS["100"], ROWS["100"])
    for name in ("study.vet", "STUDY.Vet", f"{catalog}.study.vet"):
        database.refuses("is an input", name, if_exists="replace")
    database.refuses("`if_exists=", "kept.VET")
    database.refuses("(?i)absent", "absent.vet")
    database.refuses("(?i)absent", "absent.kept.vet")
    with pytest.raises(OptionError, match="different names"):
        table = database.connection.table("vet", database="study")
        estimate(table, output_table="kept.a", weights_table=f"{catalog}.KEPT.A", at=1, **LUNG)


def test_two_overlapping_replaces_leave_one_result(database, monkeypatch):
    """Both find no table, and then each dawdles between looking at it again and writing it."""
    both, write = threading.Barrier(2, timeout=120), output_tables.write
    monkeypatch.setattr(output_tables, "write", lambda *arguments: (both.wait(), write(*arguments)))
    monkeypatch.setattr(output_tables, "Output", lambda *a: (time.sleep(0.5), Output(*a))[1])
    connection = database.connection
    if connection.name == "postgres":
        other = ibis.postgres.connect(
            host="127.0.0.1", port=connection.con.info.port, user="admin", database="postgres"
        )
        other.con.execute("SET default_transaction_isolation = 'repeatable read'")
    else:
        other = ibis.duckdb.from_connection(connection.con.cursor()) if connection.name == "duckdb" else connection
    # Ibis finds a Spark table by switching the session's database, which two threads cannot do at once.
    tables = [each.table("vet", database="study") for each in (connection, other)]
    for _ in ("created", "replaced"):
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(lambda table: database.write(table=table, if_exists="replace"), tables))
        assert database.count() == ROWS["100"]
    if connection.name == "postgres":
        other.disconnect()


def test_a_table_that_appears_during_the_analysis_is_not_replaced(database, monkeypatch):
    write = output_tables.write
    create = "CREATE TABLE kept.vet AS SELECT 1 AS precious"
    monkeypatch.setattr(output_tables, "write", lambda *arguments: (database.sql(create), write(*arguments)))
    with pytest.raises(OptionError, match="never changed"):
        database.write(if_exists="replace")
    assert database.sql("SELECT precious FROM kept.vet") == [(1,)]


def test_a_column_that_would_round_is_found_before_the_analysis(database):
    database.write("kept.first")
    columns = (
        'method, quantity, "group", term, time, CAST(estimate AS REAL) AS estimate, std_error, lower, upper, p_value'
    )
    columns = columns.replace('"', "`") if database.connection.name == "pyspark" else columns
    database.sql(f"CREATE TABLE kept.vet AS SELECT {columns} FROM kept.first")
    database.refuses("type of estimate can round", if_exists="replace")
    assert said(database.write(if_exists="append"), "type of estimate can round")


def test_weights_with_other_columns_keep_their_table():
    database = prepared(ibis.duckdb.connect())
    table, options = database.connection.table("vet", database="study"), LUNG | {"period": 500, "at": 500}
    estimate(table, weights_table="kept.w", covariates="age", **options)
    database.sql("ALTER TABLE kept.w ADD COLUMN remark TEXT DEFAULT 'mine'")
    named = table.mutate(id="p" + ibis.row_number().cast("string"), older=table.age + 1)
    estimate(named, weights_table="kept.w", covariates="older", if_exists="replace", **options)
    found = database.sql("SELECT count(older), count(age), min(id), min(remark) FROM kept.w")
    assert found == [(228, 0, "p0", "mine")]


def test_a_source_behind_a_view_and_ids_of_another_type_are_safe():
    database, options = prepared(ibis.duckdb.connect()), LUNG | {"period": 500, "at": 500}
    database.sql("CREATE TABLE kept.cohort AS SELECT *, rowid AS id, 1.0 AS censoring_weight FROM study.vet")
    hidden = database.connection.sql("FROM kept.cohort")
    with pytest.raises(OptionError, match="never changed"):
        estimate(hidden, weights_table="kept.cohort", if_exists="replace", **options)
    estimate(hidden, weights_table="kept.w", **options)
    with pytest.raises(DataError, match="type of id would change the values"):
        estimate(
            hidden.mutate(id="0" + hidden.id.cast("string")), weights_table="kept.w", if_exists="append", **options
        )


def test_a_failure_in_a_callers_duckdb_transaction_says_what_became_of_it():
    database = prepared(ibis.duckdb.connect())
    database.write()
    database.sql("UPDATE kept.vet SET term = ''"), database.sql("ALTER TABLE kept.vet ALTER term SET NOT NULL")
    database.sql("BEGIN")
    with pytest.raises(DataError, match="NOT NULL.*roll back your transaction"):
        database.write(if_exists="replace")
    database.sql("ROLLBACK")
    assert database.count() == ROWS["100"]


def test_a_duckdb_file_is_not_another_database(tmp_path):
    connection = ibis.duckdb.connect(file := tmp_path / "extract.duckdb")
    connection.create_table("vet", VET), connection.disconnect()
    with pytest.raises(DataError, match="not in the database 'extract'"):
        curve(file, table="vet", output_table="other.main.risks", **LUNG)
    curve(file, table="vet", output_table="extract.main.risks", **LUNG)


@pytest.mark.warehouse
def test_postgres_never_keeps_old_rows_in_silence(admin, url):
    database = prepared(admin)
    database.write()
    with admin.con.transaction():
        database.sql("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
        assert said(database.write(if_exists="replace"), "Use READ COMMITTED")
    database.sql("GRANT USAGE ON SCHEMA kept TO reader; GRANT ALL ON kept.vet TO reader")
    database.sql(
        "ALTER TABLE kept.vet ENABLE ROW LEVEL SECURITY; CREATE POLICY see ON kept.vet FOR SELECT USING (true)"
    )
    with pytest.raises(DataError, match="keeps old rows"):
        curve(url, table="study.vet", output_table="kept.vet", if_exists="replace", **LUNG)
    assert database.count() == ROWS["100"]


def test_a_result_is_not_written_into_an_archive(tmp_path):
    VET.to_csv(tmp_path / "vet.zip", compression={"method": "zip", "archive_name": "vet.csv"})
    with pytest.raises(OptionError, match="to be in a database"):
        curve(tmp_path / "vet.zip", table="vet.csv", output_table="risks", **LUNG)


@pytest.mark.warehouse
def test_postgres_keeps_grants_indexes_and_views_and_checks_privileges_first(admin, url):
    database = prepared(admin)
    database.write(at="100,200")
    database.sql("CREATE INDEX mine ON kept.vet (time); CREATE VIEW kept.shown AS TABLE kept.vet")
    database.sql(
        "ALTER TABLE kept.vet ADD COLUMN run int NOT NULL DEFAULT 7; ALTER TABLE kept.vet ALTER run DROP DEFAULT"
    )
    database.sql("GRANT USAGE ON SCHEMA kept TO reader; GRANT INSERT ON kept.vet TO reader")
    database.refuses("run needs a value.*Give it a default", if_exists="replace")
    database.sql("ALTER TABLE kept.vet ALTER run SET DEFAULT 8")
    options = LUNG | {"table": "study.vet", "at": 100, "output_table": "kept.vet", "if_exists": "replace"}
    with pytest.raises(ResourceError, match="INSERT and DELETE"):
        curve(url, **options | {"time": "no such column"})
    database.sql("GRANT DELETE ON kept.vet TO reader")
    curve(url, **options)
    assert database.count("kept.shown") == ROWS["100"] and database.sql("SELECT DISTINCT run FROM kept.vet") == [(8,)]
    kept = "SELECT to_regclass('kept.mine') IS NOT NULL, has_table_privilege('reader', 'kept.vet', 'INSERT')"
    assert database.sql(kept) == [(True, True)]


@pytest.mark.warehouse
@pytest.mark.filterwarnings("ignore")
class TestSpark:
    def test_an_external_table_stays_external_without_stale_files(self, spark, tmp_path):
        database, session = prepared(spark), spark._session
        database.write("kept.first", at="100,200")
        database.sql(
            f"CREATE TABLE kept.vet USING parquet PARTITIONED BY (time) LOCATION '{tmp_path}/t' AS TABLE kept.first"
        )
        session.conf.set("spark.sql.sources.partitionOverwriteMode", "dynamic")
        try:
            database.write(if_exists="replace")
            assert session.conf.get("spark.sql.sources.partitionOverwriteMode").lower() == "dynamic"
        finally:
            session.conf.unset("spark.sql.sources.partitionOverwriteMode")
        assert session.catalog.getTable("kept.vet").tableType == "EXTERNAL"
        assert session.read.parquet(f"{tmp_path}/t").count() == database.count() == ROWS["100"]
        assert {name for _, name, _ in database.sql("SHOW TABLES IN kept")} == {"first", "vet"}

    def test_a_failure_puts_the_old_rows_back(self, spark):
        """The first table is overwritten before the second fails."""
        database = prepared(spark)
        table = spark.table("vet", database="study")
        options = LUNG | {"period": 500, "method": "ipcw", "output_table": "kept.a", "weights_table": "kept.b"}
        estimate(table, at=500, **options)
        database.sql("ALTER TABLE kept.b RENAME TO kept.c")
        columns = ", ".join(f"`{name}`" for name in spark.table("c", database="kept").columns if name != "id")
        database.sql(f"CREATE TABLE kept.b AS SELECT CAST(1 AS TINYINT) AS id, {columns} FROM kept.c")
        with pytest.raises(DataError, match="OVERFLOW"):
            estimate(table, at=1000, if_exists="replace", **options)
        assert database.sql("SELECT max(time) FROM kept.a") == [(500,)] and database.count("kept.b") == 228
        assert len(database.sql("SHOW TABLES IN kept")) == 3

    def test_a_stale_lock_a_view_and_an_illegal_name_are_found_first(self, spark, monkeypatch):
        database = prepared(spark)
        monkeypatch.setattr("dr_engine.sql.execution.spark_outputs.LOCK_SECONDS", 0)
        database.sql("CREATE TABLE kept.vet_dr_engine_lock (held INT)")
        with pytest.raises(ResourceError, match="was killed") as refusal:
            database.write(time="no such column")
        database.sql(str(refusal.value).rpartition(" run ")[2])
        database.write()
        database.sql("CREATE VIEW kept.shown AS TABLE kept.vet")
        database.refuses("is a view", "kept.shown", if_exists="replace")
        database.refuses("not a valid name", "kept.my-results")
