"""Every kind of DATA gives the same result."""

import struct

import duckdb
import ibis
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from support import FIXTURES, LUNG, PBC, assert_same, cells, fixture, said

from dr_engine import DataError, OptionError, cox, curve, estimate

FRAME = fixture("pbc_patients")
OPTIONS = {"time": "futime", "cause": 2, "model": "age + sex + trt"}
WRITERS = {"dta": pyreadstat.write_dta, "sav": pyreadstat.write_sav, "xpt": pyreadstat.write_xport}


@pytest.fixture(scope="module")
def wanted():
    return cox(FIXTURES / "pbc_patients.csv", **OPTIONS)


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d,
        lambda d: d.set_index("id").astype({"sex": "category", "futime": "Int32", "trt": bool}),
        pl.from_pandas,
        lambda d: pl.from_pandas(d).with_columns(pl.col("sex").cast(pl.Categorical)).lazy(),
        pa.Table.from_pandas,
        ibis.memtable,
        lambda d: (
            ibis.duckdb.connect()
            .create_table("t", pa.Table.from_pandas(d))
            .mutate(futime=ibis._.futime.cast("decimal(9,2)"))
        ),
    ],
    ids=["pandas", "pandas types", "polars", "lazy polars", "arrow", "memtable", "ibis"],
)
def test_objects(wanted, convert):
    assert_same(cox(convert(FRAME), **OPTIONS), wanted)


def test_folders_globs_and_partitions(tmp_path, wanted):
    FRAME.to_parquet(tmp_path / "hive", partition_cols=["trt"])
    (tmp_path / "hive" / "_SUCCESS").touch()
    (tmp_path / "text").mkdir()
    FRAME[:100].to_csv(tmp_path / "text" / "a.csv", index=False)
    FRAME[100:].iloc[:, ::-1].to_csv(tmp_path / "text" / "b.csv.gz", index=False, sep=";")
    for data in (tmp_path / "hive", tmp_path / "text", f"{tmp_path}/text/*.csv*", f"{tmp_path}/hive/*/*.parquet"):
        assert_same(cox(data, **OPTIONS), wanted)
    FRAME.drop(columns="age").to_csv(tmp_path / "text" / "c.csv", index=False)
    with pytest.raises(DataError, match="differ in the columns age"):
        cox(tmp_path / "text", **OPTIONS)


def test_a_parent_folder_is_not_a_partition(tmp_path, wanted):
    (tmp_path / "trt=7").mkdir()
    FRAME.to_parquet(tmp_path / "trt=7" / "a.parquet")
    assert_same(cox(tmp_path / "trt=7" / "a.parquet", **OPTIONS), wanted)


@pytest.fixture
def database(tmp_path, pbc):
    with duckdb.connect(tmp_path / "pbc.duckdb") as connection:
        connection.execute("CREATE SCHEMA trial")
        connection.from_arrow(pa.Table.from_pandas(pbc[0])).create("patients")
        connection.from_arrow(pa.Table.from_pandas(pbc[1])).create("trial.visits")
        connection.execute('CREATE VIEW "odd.view" AS FROM patients')
    return tmp_path / "pbc.duckdb"


def test_a_duckdb_file_is_read_and_left_as_it_was(database, pbc):
    options, before = PBC | {"at": 730, "covariates": "log(bili)", "draws": 2}, database.read_bytes()
    result = estimate(database, table='"odd.view"', visits_table="trial.visits", **options)
    assert_same(result, estimate(pbc[0], visits=pbc[1], **options))
    assert_same(estimate(pbc[0], visits=database, visits_table="trial.visits", **options), result)
    assert cells(curve(f"duckdb://{database}", table="patients", time="futime", at=0), "at_risk") == 312
    assert database.read_bytes() == before
    with pytest.raises(DataError, match="has no table 'nope'.*patients"):
        estimate(database, table="nope", at=1)


def test_a_callers_connection_is_left_as_it_was(pbc):
    connection = ibis.duckdb.connect(threads=2)
    patients = connection.create_table("patients", pa.Table.from_pandas(pbc[0]))
    options = PBC | {"visits": FIXTURES / "pbc_visits.csv", "at": 730, "threads": 1, "bootstrap": 2}
    before = set(connection.list_tables())
    weights = estimate(patients, covariates="bili", **options).weights()
    assert weights.filter(weights.period == 1).count().execute() == 312
    del weights
    with pytest.raises(DataError, match="log"):
        estimate(patients, covariates="log(edema)", **options)
    assert connection.con.execute("SELECT current_setting('threads')").fetchone() == (2,)
    assert set(connection.list_tables()) == before


@pytest.mark.parametrize("kind", WRITERS)
def test_statistical_files_in_chunks(tmp_path, wanted, kind, monkeypatch):
    monkeypatch.setattr("dr_engine.sql.sources.files.statistical.CHUNK_ROWS", 104)
    file = tmp_path / f"pbc.{kind}"
    WRITERS[kind](FRAME, file)
    assert_same(cox(file, **OPTIONS), wanted)
    file.write_bytes(file.read_bytes()[:-1_001])
    with pytest.raises(DataError, match="truncated"):
        cox(file, **OPTIONS)


@pytest.mark.parametrize("kind", WRITERS)
def test_the_formats_dates(tmp_path, wanted, kind):
    entered = pd.Timestamp("1959-06-01") + pd.to_timedelta(FRAME.id, "D")
    dated = FRAME.assign(entered=entered.dt.date, futime=(entered + pd.to_timedelta(FRAME.futime, "D")).dt.date)
    WRITERS[kind](dated, tmp_path / f"pbc.{kind}")
    assert_same(cox(tmp_path / f"pbc.{kind}", origin="entered", **OPTIONS), wanted)


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_value_labels_and_special_missing_values(tmp_path, lung, kind):
    data = lung[["time", "status", "sex"]].assign(race=lung.index % 3)
    labels = {"status": {1: "Alive", 2: "Dead"}, "sex": {1: "Male", 2: "Female"}, "race": {0: "A", 1: "B", 2: "C"}}
    coded = (
        data.assign(time=data.time.astype(object).mask(data.index == 0, "a"))
        if kind == "dta"
        else data.replace({"time": {306: 9999}})
    )
    special = {"missing_user_values": {"time": ["a"]}} if kind == "dta" else {"missing_ranges": {"time": [9999]}}
    file = tmp_path / f"lung.{kind}"
    WRITERS[kind](coded, file, variable_value_labels=labels, **special)
    kept = data.iloc[1:] if kind == "dta" else data[data.time != 306]
    result = curve(
        file, group="sex", cause="Dead", censored=1, missing="drop", reference=2, where='race != "C"', at=365
    )
    assert_same(result, curve(kept, group="sex", reference=2, where="race != 2", at=365, **LUNG), labels=False)
    assert "Male vs Female" in set(result.table.group)
    fitted = cox(file, model="race", missing="drop", **LUNG)
    assert cells(fitted, "coefficient", term="race[C]") == pytest.approx(
        cells(cox(kept, model="C(race)", **LUNG), "coefficient")[1]
    )


def test_single_precision_times_keep_their_decimal_value():
    data = pd.DataFrame({"time": np.array([0.3, 1], "float32"), "status": [1, 0]})
    assert cells(curve(data, at=0.3), "survival") == 0.5


def sas7bdat(columns):
    """A minimal one-page, 32-bit SAS data set of numeric columns, since no Python library writes the format."""
    rows, width, size = len(next(iter(columns.values()))), len(columns), 8192
    header = bytearray(1024)
    header[12:32] = bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")
    header[32:40], header[70], header[84:92] = bytes([0x22, 0x22, 0, 0x22, 0x22, 1, 2, 0x31]), 20, b"SAS FILE"
    struct.pack_into("<iii", header, 196, len(header), size, 2)
    header[216:224] = b"9.0401M0"
    row_size = bytearray(b"\xf7" * 4 + bytes(476))
    struct.pack_into("<ii", row_size, 20, 8 * width, rows)
    struct.pack_into("<i", row_size, 60, rows)
    text = bytes(28) + b"".join(name.encode().ljust(8) for name in columns)

    def listed(signature, entries):
        return struct.pack("<IH6x", signature, len(entries) + 8) + entries + bytes(8)

    parts = [
        bytes(row_size),
        b"\xf6" * 4 + struct.pack("<i4x", width),
        struct.pack("<IH", 0xFFFFFFFD, len(text) - 8) + text[2:],
        listed(0xFFFFFFFF, b"".join(struct.pack("<HHH2x", 0, 28 + 8 * i, len(name)) for i, name in enumerate(columns))),
        listed(0xFFFFFFFC, b"".join(struct.pack("<ii2xBx", 8 * i, 8, 1) for i in range(width))),
        *[struct.pack("<I48x", 0xFFFFFBFE)] * width,
    ]
    meta, data, end = bytearray(size), bytearray(size), size
    struct.pack_into("<HHH", meta, 16, 0, len(parts), len(parts))
    for i, part in enumerate(parts):
        end -= len(part)
        meta[end : end + len(part)] = part
        struct.pack_into("<ii", meta, 24 + 12 * i, end, len(part))
    struct.pack_into("<HH", data, 16, 256, rows)
    data[24 : 24 + 8 * width * rows] = np.column_stack(list(columns.values())).astype("<f8").tobytes()
    return bytes(header + meta + data)


def test_sas_data_sets(tmp_path, lung):
    special = np.frombuffer(bytes.fromhex("0000000000fdffff"), "<f8")[0]  # .A
    columns = {"time": lung.time, "status": lung.status, "age": np.where(lung.index == 0, special, lung.age)}
    (tmp_path / "lung.sas7bdat").write_bytes(sas7bdat(columns))
    result = cox(tmp_path / "lung.sas7bdat", model="age", missing="drop", **LUNG)
    assert_same(result, cox(lung[1:], model="age", **LUNG))
    assert said(result, "Dropped 1 subject")


def test_workbooks(tmp_path, pbc):
    patients, visits = pbc
    origin, file = pd.Timestamp("1980-01-31 08:30"), tmp_path / "pbc.xlsx"
    with pd.ExcelWriter(file) as book:
        pd.DataFrame(["Mayo Clinic trial"]).to_excel(book, sheet_name="Patients", header=False, index=False)
        dated = patients.assign(entered=origin, futime=origin + pd.to_timedelta(patients.futime, "D"))
        dated.to_excel(book, sheet_name="Patients", startrow=2, startcol=1, index=False)
        visits.assign(day=origin + pd.to_timedelta(visits.day, "D")).to_excel(book, sheet_name="Visits", index=False)
    options = OPTIONS | {"model": "age + log(bili)", "visit_time": "day"}
    assert_same(
        cox(file, sheet="patients", visits_sheet="Visits", origin="entered", **options),
        cox(patients, visits=visits, **options),
    )
    with pytest.raises(DataError, match="`sheet=.*Patients, Visits"):
        cox(file, **OPTIONS)
    file.write_bytes(file.read_bytes()[:5_000])
    with pytest.raises(DataError, match="truncated"):
        cox(file, **OPTIONS)


def test_refusals(tmp_path):
    FRAME.to_parquet(tmp_path / "a.parquet")
    (tmp_path / "a.parquet").write_bytes((tmp_path / "a.parquet").read_bytes()[:-100])
    for data, error, message in (
        (tmp_path / "a.parquet", DataError, "truncated"),
        (tmp_path / "absent.csv", DataError, "no data at"),
        ([1, 2], OptionError, "Cannot read a list"),
        ("mysql://me:hunter2@localhost/db", OptionError, r"Cannot run on mysql://me:\*\*\*@localhost"),
        (FRAME.assign(age=[1, "x"] * 156), DataError, "mixes types"),
    ):
        with pytest.raises(error, match=message):
            cox(data, **OPTIONS)


def test_a_lazy_frame_whose_order_changes_keeps_its_rows_together(lung):
    orders = iter(range(100))
    rows = pl.from_pandas(lung).lazy()
    lazy = rows.map_batches(lambda each: each.sample(fraction=1, shuffle=True, seed=next(orders)))
    assert_same(curve(lazy, group="sex", **LUNG), curve(lung, group="sex", **LUNG))
