"""Tables in many files: partitions, parts that differ, links, and tables that have a log."""

import json
import shutil

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake
from support import assert_same, cells, said

from dr_engine import DataError, cox, curve

_GENERATOR = np.random.default_rng(4)
PEOPLE = pd.DataFrame({"time": _GENERATOR.integers(1, 60, 120), "status": _GENERATOR.integers(0, 2, 120)})
PEOPLE = PEOPLE.assign(dose=[0.5, 1, 2.5] * 40, site=["01", "a b/c"] * 60)


def put(frame, file):
    file.parent.mkdir(parents=True, exist_ok=True)
    frame.to_parquet(file, index=False)


def size(data, **options):
    return curve(data, **options).diagnostics["cohort"]["count"].iloc[-1]


@pytest.mark.parametrize("pattern", ["", "/*/*/*.parquet"])
@pytest.mark.parametrize("extra", [{}, {"file_index": 7}])
def test_partitions_are_below_data_and_have_their_types(tmp_path, pattern, extra):
    folder = tmp_path / "status=1" / "time=5" / "table"
    PEOPLE.assign(**extra).to_parquet(folder, partition_cols=["dose", "site"])
    assert_same(cox(f"{folder}{pattern}", model="dose + site"), cox(PEOPLE, model="dose + site"))


def test_a_folder_above_data_supplies_no_column_but_one_in_a_glob_does(tmp_path):
    PEOPLE.to_parquet(tmp_path / "year=2020", partition_cols=["dose"])
    with pytest.raises(DataError, match="no column 'year'"):
        curve(tmp_path / "year=2020", group="year")
    assert set(curve(f"{tmp_path}/year=2020/*/*", group="year").table.group) == {"2020"}


def test_partitions_of_dates_and_of_missing_values(tmp_path):
    put(pd.DataFrame({"time": ["2015-01-11"], "status": 1}), tmp_path / "born=2015-01-01" / "a.parquet")
    put(pd.DataFrame({"time": ["2015-01-11"], "status": 0}), tmp_path / "born=__HIVE_DEFAULT_PARTITION__" / "a.parquet")
    result = curve(tmp_path, origin="born", missing="drop")
    assert list(cells(result, "survival", "time")) == [10] and said(result, "Dropped 1 subject")


def test_a_part_without_an_exit_column_is_refused_and_without_another_draws_a_warning(tmp_path):
    exits = PEOPLE.assign(death=PEOPLE.time.where(PEOPLE.status == 1), end=PEOPLE.time)
    put(exits[:60], tmp_path / "a.parquet")
    put(exits[60:].rename(columns={"death": "death_day", "dose": "mg"}), tmp_path / "b.parquet")
    with pytest.raises(DataError, match="'death' is not in b.parquet.*rename it"):
        curve(tmp_path, exits="death,end", censored="end")
    assert said(cox(tmp_path, model="dose", missing="drop"), "'dose' is not in b.parquet")
    assert not curve(tmp_path).warnings


def test_parts_of_other_types(tmp_path):
    dated = pd.DataFrame({"born": pd.Timestamp("2015-01-01"), "death": pd.to_datetime(["2015-01-11", None]), "x": 1.0})
    put(dated, tmp_path / "a.parquet")
    put(dated.assign(death=np.nan, x="1"), tmp_path / "b.parquet")  # an empty column of numbers is no conflict
    put(dated.assign(death=None, x=1), tmp_path / "c.parquet")
    options = {"origin": "born", "exits": "death", "closing_date": "2015-02-01", "at": 20}
    result = curve(tmp_path, **options)
    assert cells(result, "risk") == pytest.approx(1 / 6) and not result.warnings
    assert said(curve(tmp_path, group="x", **options), "numbers in a.parquet but text in b.parquet")
    put(dated.assign(death=["11/01/2015", None]), tmp_path / "d.parquet")
    with pytest.raises(DataError, match="dates in a.parquet but text in d.parquet"):
        curve(tmp_path, **options)


def test_parts_with_no_extension_or_behind_a_link_are_read_once(tmp_path):
    table = tmp_path / "table"
    put(PEOPLE[:40], table / "2020" / "a.parquet")
    put(PEOPLE[40:80], table / "000000_0")
    put(PEOPLE[80:], tmp_path / "elsewhere" / "c.parquet")
    for name, target in {"more": tmp_path / "elsewhere", "0-latest": table / "2020", "up": tmp_path}.items():
        (table / name).symlink_to(target)
    (table / "README").write_text("An extract.")
    result = curve(table)
    assert_same(result, curve(PEOPLE))
    assert not result.warnings
    put(PEOPLE[:40], table / "a.parquet.bak")
    (table / "gone").symlink_to(tmp_path / "unmounted")
    result = curve(table)
    assert (
        size(table) == 120 and said(result, "a.parquet.bak is not read") and "gone leads nowhere" in result.serious[0]
    )


@pytest.fixture
def without_the_extra(monkeypatch):
    monkeypatch.setattr("dr_engine.sql.sources.files.lakes.find_spec", lambda _: None)


def test_a_delta_table_is_read_at_its_latest_version(tmp_path):
    write_deltalake(tmp_path, PEOPLE.assign(status=1), partition_by=["dose"])
    write_deltalake(tmp_path, PEOPLE, mode="overwrite", partition_by=["dose"])
    DeltaTable(tmp_path).delete("time > 50")
    assert_same(cox(tmp_path, model="dose + site"), cox(PEOPLE[PEOPLE.time <= 50], model="dose + site"))
    for data in (f"{tmp_path}/*/*.parquet", tmp_path / "dose=0.5"):
        with pytest.raises(DataError, match="deleted or replaced. Give its own folder"):
            curve(data)


def test_deltas_dates_names_and_damage(tmp_path):
    rows = {"Born On": [pd.Timestamp("2015-01-01").date()] * 2, "time": pd.to_datetime(["2015-01-11", "2015-01-21"])}
    write_deltalake(tmp_path, pa.table(rows | {"status": [True, False]}))
    assert list(cells(curve(tmp_path, origin="born on"), "survival", "time")) == [10, 20]
    next(tmp_path.glob("*.parquet")).unlink()
    with pytest.raises(DataError, match="Cannot read the Delta table"):
        curve(tmp_path, origin="born on")


@pytest.mark.usefixtures("without_the_extra")
def test_without_the_extra_only_appends_are_read(tmp_path):
    write_deltalake(tmp_path, PEOPLE[:50], partition_by=["site"])
    write_deltalake(tmp_path, PEOPLE[50:], mode="append")
    put(PEOPLE, tmp_path / "part-of-a-failed-write.parquet")
    assert_same(curve(tmp_path, group="site"), curve(PEOPLE, group="site"))
    DeltaTable(tmp_path).delete("time > 50")
    with pytest.raises(DataError, match=r"\[delta\] extra"):
        curve(tmp_path)


@pytest.mark.parametrize(
    ("operations", "current", "is_read"),
    [(["append", "append"], 1, True), (["append", "overwrite"], 1, False), (["append", "append"], 0, False)],
)
def test_iceberg(tmp_path, operations, current, is_read):
    put(PEOPLE[:50], tmp_path / "data" / "a.parquet")
    put(PEOPLE[50:], tmp_path / "data" / "b.parquet")
    summaries = [{"operation": each, "total-data-files": str(i + 1)} for i, each in enumerate(operations)]
    snapshots = [{"snapshot-id": i, "summary": each} for i, each in enumerate(summaries)]
    (tmp_path / "metadata").mkdir()
    (tmp_path / "metadata" / "v9.metadata.json").write_text("{}")
    latest = {"current-snapshot-id": current, "snapshots": snapshots}
    (tmp_path / "metadata" / "v10.metadata.json").write_text(json.dumps(latest))
    for data in (tmp_path, tmp_path / "data"):
        if is_read:
            assert size(data) == 120
        else:
            with pytest.raises(DataError, match="Iceberg format.*Export its current rows"):
                curve(data)
    renamed = [{"fields": [{"name": name, "id": 1}]} for name in ("time", "day")]
    (tmp_path / "metadata" / "v11.metadata.json").write_text(json.dumps(latest | {"schemas": renamed}))
    with pytest.raises(DataError, match="Iceberg format"):
        curve(tmp_path)


@pytest.mark.parametrize(
    ("second", "instant", "is_read"),
    [
        ("b-0", "2.commit", True),
        ("a-0", "2.commit", False),
        ("b-0", "2.replacecommit", False),
        ("b-0", "2.inflight", False),
    ],
)
def test_hudi(tmp_path, second, instant, is_read):
    put(PEOPLE[:50], tmp_path / "a-0_0-1-0_1.parquet")
    put(PEOPLE[50:], tmp_path / f"{second}_0-2-0_2.parquet")
    (tmp_path / ".hoodie").mkdir()
    for name in ("1.commit", "1.inflight", instant):
        (tmp_path / ".hoodie" / name).write_text('{"operationType": "INSERT"}')
    if is_read:
        assert size(tmp_path) == 120
    else:
        with pytest.raises(DataError, match="Hudi format"):
            curve(tmp_path)


def test_codes_as_partitions_stay_apart_and_a_files_own_column_wins(tmp_path):
    for folder, site in (("icd=174.1/Site=St+Mary", "St Mary"), ("icd=174.10/site=Guys", "Guys")):
        put(PEOPLE.assign(site=site), tmp_path / folder / "a.parquet")
    assert list(curve(tmp_path, group="icd,site").diagnostics["logrank"].group) == [
        "icd=174.1, site=St Mary",
        "icd=174.10, site=Guys",
    ]


def test_a_log_is_not_lost_in_a_zip_or_behind_a_link_and_a_later_exit_column_is_doubted(tmp_path):
    table = tmp_path / "table"
    write_deltalake(table, PEOPLE, partition_by=["dose"])
    write_deltalake(table, PEOPLE.assign(death=5), mode="append", schema_mode="merge")
    assert "was added to the table" in curve(table, exits="death,time", censored="time").serious[0]
    DeltaTable(table).delete("time > 50")
    (tmp_path / "link").symlink_to(table / "dose=0.5")
    with pytest.raises(DataError, match="Delta format"):
        curve(tmp_path / "link")
    with pytest.raises(DataError, match="a table with a log"):
        curve(shutil.make_archive(tmp_path / "a", "zip", table), table="*.parquet")
