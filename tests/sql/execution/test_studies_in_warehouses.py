"""PostgreSQL and Spark make the cohort that is worked out day by day, as DuckDB does, and analyse it in place."""

import pandas as pd
import pytest
from registries import Design, assert_same_cohort, day_by_day, in_files, made, random_registry, study_file, with_dates
from support import assert_same, command
from warehouses import PASSWORD, WAREHOUSE, put, run

import dr_engine
from dr_engine import OptionError

pytestmark = WAREHOUSE
COX = '[[analysis]]\ncommand = "cox"\nmodel = "age + female"\n'


def loaded(warehouse, tables):
    connection, url = warehouse
    names = {name: put(connection, f"registry_{name}", with_dates(table)) for name, table in tables.items()}
    return {name: {"data": url, "table": table} for name, table in names.items()}


@pytest.mark.parametrize(
    "design",
    [Design(gap=3, stockpile=True, washout=10), Design("observation", gap=1), Design("diabetes", delay=4)],
    ids=lambda design: design.enter,
)
def test_the_cohort_is_the_one_worked_out_day_by_day(warehouse, tmp_path, design):
    tables = random_registry(40, 120)
    there = made(study_file(tmp_path, loaded(warehouse, tables), design))
    assert_same_cohort(there, day_by_day(tables, design))
    assert there.said == made(study_file(tmp_path, in_files(tmp_path, tables), design)).said


def test_a_study_is_analysed_and_written_where_it_is(warehouse, tmp_path):
    (connection, _), tables, design = warehouse, random_registry(41, 200), Design(washout=5)
    expected = dr_engine.run(study_file(tmp_path, in_files(tmp_path, tables), design, COX))["cox"]
    file = study_file(tmp_path, loaded(warehouse, tables), design, COX)
    assert_same(dr_engine.run(file)["cox"], expected, 1e-8)

    run(connection, "CREATE SCHEMA IF NOT EXISTS results")
    written = command("cohort", file, "--output-schema", "results", "--show-sql")
    assert written.returncode == 0 and PASSWORD not in written.stdout + written.stderr, written.stderr
    with pytest.raises(OptionError, match='has a cohort. Give `if_exists="replace"`'):
        dr_engine.cohort(file, output_schema="results")
    dr_engine.cohort(file, output_schema="results", if_exists="replace").close()
    by_hand = day_by_day(tables, design)
    assert sorted(run(connection, "SELECT id, day, drug FROM results.visits")) == list(
        by_hand.visits[["id", "day", "drug"]].itertuples(index=False, name=None)
    )
    assert dict(run(connection, "SELECT step, people FROM results.attrition")) == dict(by_hand.attrition.to_numpy())
    for name in ("subjects", "visits", "attrition"):
        run(connection, f"DROP TABLE results.{name}")


def test_clock_times_text_dates_number_codes_and_the_commonest_equal_duckdb(warehouse, tmp_path):
    tables = {
        "people": pd.DataFrame({"id": [1, 2, 3], "born": ["1950-03-01", "1960-07-09", None]}),
        "fills": pd.DataFrame(
            {
                "id": [1, 2, 3, 1, 2, 2],
                "at": pd.to_datetime(["2020-01-01 23:59"] * 3 + ["2019-12-31 00:01"] * 3).as_unit("us"),
                "item": [100, 100, 100, 230, 231, 990],
                "shop": ["it's", "a_%", "A_%", "a\\b", "ab", "Å"],
            }
        ),
    }

    def cohort(places):
        where = {name: ", ".join(f'{key} = "{value}"' for key, value in keys.items()) for name, keys in places.items()}
        (tmp_path / "study.toml").write_text(
            f"""version = 1
            [tables]
            people = {{ {where["people"]}, id = "id" }}
            fills = {{ {where["fills"]}, id = "id", date = "at", code = "item" }}
            [records]
            a = {{ table = "fills", codes = ["100"], supply = 10 }}
            odd = {{ table = "fills", code = "shop", codes = ["a_*", "it's", 'a\\b'] }}
            [treatment]
            name = "drug"
            levels = ["a"]
            [cohort]
            enter = "treatment"
            close = 2020-02-01
            [baseline]
            age = "years_since(born)"
            shops = "count(odd, 5, 0)"
            rx = {{ table = "fills", characters = 2, most = 5 }}"""
        )
        return made(tmp_path / "study.toml")

    connection, url = warehouse
    there = cohort({name: {"data": url, "table": put(connection, f"odd_{name}", t)} for name, t in tables.items()})
    for name, table in tables.items():
        table.to_parquet(tmp_path / f"{name}.parquet")
    assert_same_cohort(there, cohort({name: {"data": f"{name}.parquet"} for name in tables}))
    assert there.subjects[["shops", "rx_23", "rx_99"]].to_numpy().tolist() == [[2, 1, 0], [1, 1, 1], [1, 0, 0]]


def test_variants_and_their_report_equal_duckdb_and_show_no_password(warehouse, tmp_path):
    tables, design = random_registry(41, 200), Design(washout=5)
    oldest = int(day_by_day(tables, design).subjects.age.max())
    variants = {
        "wider": "cohort.washout = 0",
        "younger": f'where = "age < {oldest}"',
        "none": 'cohort.require.No = "age < 0"',
    }
    more = COX + "".join(f'[[variant]]\nname = "{name}"\n{keys}\n' for name, keys in variants.items())

    def outcome(places, name):
        with pytest.raises(dr_engine.DataError, match="1 of 4 analyses failed") as caught:
            file = study_file(tmp_path, places, design, more)
            dr_engine.run(file, min_cell=10, report=tmp_path / f"{name}.html", tables=tmp_path / name)
        return caught.value.results

    here, there = outcome(in_files(tmp_path, tables), "here"), outcome(loaded(warehouse, tables), "there")
    for name, result in there.items():
        assert_same(result, here[name], 1e-8)
        assert result.warnings == here[name].warnings
    assert "could be subtracted" in there["cox: younger"].warnings[-1]
    for file in [*(tmp_path / "there").glob("table-A-*.csv"), *(tmp_path / "there").glob("figure-3-*.csv")]:
        assert file.read_bytes() == (tmp_path / "here" / file.name).read_bytes()
    assert not [
        f for f in [tmp_path / "there.html", *(tmp_path / "there").iterdir()] if PASSWORD.encode() in f.read_bytes()
    ]
