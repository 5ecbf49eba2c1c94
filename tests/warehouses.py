"""Helpers for the tests that use PostgreSQL or Spark."""

import socket
import time

import ibis
import pyarrow as pa
import pytest

WAREHOUSE = [pytest.mark.warehouse, pytest.mark.filterwarnings("ignore")]
PASSWORD = "s3cret-pass"


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def run(connection, sql):
    """A statement's rows, if it has any."""
    if connection.name == "pyspark":
        return list(map(tuple, connection._session.sql(sql).collect()))
    cursor = connection.con.execute(sql)
    return cursor.fetchall() if cursor.description is not None else []


def created(connection, name, select):
    run(connection, f"CREATE OR REPLACE VIEW study.{name} AS {select}")
    return f"study.{name}"


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.1)
    return found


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
