"""PostgreSQL and Spark give DuckDB's results. `make test-warehouse` runs these; they start their own servers."""

from decimal import Decimal

import pandas as pd
import pytest
from support import assert_same, cells, daily_cohort, every_analysis, fixture, shapes
from warehouses import WAREHOUSE, created, put, run

import dr_engine
from dr_engine import cox, curve, estimate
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
