"""The criteria of --where and --eligible: their names, their counts, and dates."""

import json

import numpy as np
import pandas as pd
import pytest
from support import THERAPY, assert_same, command, simulated

from dr_engine import DataError, FormulaError, OptionError, curve, emulate

PEOPLE, VISITS = simulated("therapy", 400).values()
OPTIONS = THERAPY | {"visits": VISITS, "at": 2, "covariates": None, "method": "km"}


def counts(result):
    return dict(result.diagnostics["cohort"].to_numpy())


def test_where_counts_each_criterion_in_order():
    named = ["Step 1: Crohn's: x1 > 0", "x2 > 0", "not 'a:b': site != 'a:b'"]
    people = PEOPLE.assign(site=PEOPLE.x3.map({0: "a", 1: "a:b"}))
    result = curve(people, where=named, at=12)
    left = [
        400,
        (people.x1 > 0).sum(),
        people.eval("x1 > 0 and x2 > 0").sum(),
        people.eval("x1 > 0 and x2 > 0 and x3 == 0").sum(),
    ]
    assert list(counts(result).items())[1:] == [
        ("Excluded by --where", 400 - left[3]),
        ("Of those, excluded by Step 1: Crohn's", left[0] - left[1]),
        ("Of those, excluded by x2 > 0", left[1] - left[2]),
        ("Of those, excluded by not 'a:b'", left[2] - left[3]),
        ("Subjects analysed", left[3]),
    ]
    one = curve(people, where="x1 > 0 & x2 > 0 & site != 'a:b'", at=12)
    assert_same(result, one)
    assert len(counts(one)) == 3 and isinstance(one.options["where"], str) and result.options["where"] == named
    assert counts(curve(people, where={"high": "x1 > 0"}, at=12))["Of those, excluded by high"] == 400 - left[1]


def test_the_command_repeats_criteria_and_names_stay_text(tmp_path):
    PEOPLE.to_csv(tmp_path / "people.csv")
    words = ["--where", "<b>high</b>: x1 > 0", "--where", "x2 > 0", "--report", tmp_path / "report.html"]
    document = json.loads(command("curve", tmp_path / "people.csv", *words, "--format", "json").stdout)
    assert document["counts"]["subjects_analysed"] == PEOPLE.eval("x1 > 0 and x2 > 0").sum()
    assert "<b>high" not in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("where", "error", "message"),
    [
        (["a: x1 > 0", "A: x2 > 0"], OptionError, "Two criteria of `where=` are called 'a'"),
        ("adults:", OptionError, 'or "NAME: CONDITION"'),
        (["x1 > 0", "x1 < 0"], DataError, "'x1 < 0'` among those that the earlier criteria leave"),
        ([f"x1 > {-n}" for n in range(51)], OptionError, "more than the limit of 50"),
    ],
)
def test_faulty_criteria(where, error, message):
    with pytest.raises(error, match=message):
        curve(PEOPLE, where=where)


def test_eligibility_is_counted_in_subjects_and_in_person_trials():
    result = emulate(PEOPLE, **OPTIONS, trials=6, observed_before=1, eligible=["raised: marker > 0", "x1 < 1"])
    rows = VISITS.merge(PEOPLE).query("at < 6")
    rows["treated"] = rows.groupby("id").drug.cumsum() - rows.drug
    left = [rows]
    for step in ("at >= 1", "treated == 0", "marker > 0", "x1 < 1"):
        left.append(left[-1].query(step))
    table = result.diagnostics["eligibility"]
    assert table.step.tolist()[1:] == ["Observed for 1 period", "Never treated before", "raised", "x1 < 1"]
    assert table.iloc[:, 1:].to_numpy().tolist() == [[each.id.nunique(), len(each)] for each in left]
    flow = counts(result)
    assert flow["Person-trials kept out for earlier treatment"] == len(left[1]) - len(left[2])
    assert flow["Person-trials kept out by raised"] == len(left[2]) - len(left[3])
    assert flow["Not eligible"] == 400 - left[4].id.nunique()


def test_min_cell_rounds_the_counts_of_criteria():
    result = emulate(PEOPLE, **OPTIONS, trials=2, eligible=["most: id > 2", "others: id > 40"], min_cell=10)
    assert not (result.diagnostics["eligibility"].iloc[:, 1:] % 10).any(axis=None)
    assert pd.isna(counts(result)["Person-trials kept out by most"])


DAY = pd.Timestamp("2015-01-01")
DATED = PEOPLE.assign(seen=DAY + pd.to_timedelta(PEOPLE.id, "D"), due=DAY + pd.to_timedelta(400 - PEOPLE.id, "D"))


@pytest.mark.parametrize("kind", ["typed", "text"])
def test_dates_are_compared_with_a_day_and_with_each_other(kind, tmp_path):
    """seen is before due for the ids under 200, and is 11 January or later from id 10 on."""
    people = DATED
    if kind == "text":
        people = tmp_path / "people.csv"
        DATED.assign(seen=DATED.seen.dt.strftime("%d/%m/%Y")).to_csv(people)
    criteria = ["seen < due", 'seen >= "2015-01-11"']
    assert counts(curve(people, where=criteria))["Subjects analysed"] == 190
    assert emulate(people, **OPTIONS, eligible=criteria).diagnostics["eligibility"].subjects.tolist() == [400, 200, 190]


def test_a_date_that_changes_is_read_at_each_trials_start():
    visits = VISITS.assign(seen=DAY + pd.to_timedelta(VISITS["at"], "D"))
    result = emulate(PEOPLE, **OPTIONS | {"visits": visits}, trials=4, eligible='seen > "2015-01-02"')
    assert result.diagnostics["trials"].trial.tolist() == [3, 4]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"eligible": "seen > 2015-10-10"}, "In `eligible=`, 2015-10-10 would be a subtraction"),
        ({"eligible": "seen < due & seen > 5"}, "can only be compared with a quoted date"),
        ({"eligible": 'seen > "2015-02-31"'}, "is not a date"),
        ({"eligible": 'seen > "2015-02-01"', "covariates": "seen"}, "so no model or strategy can use it"),
        ({"eligible": "total(marker) > 0"}, r"cannot use total\(\)"),
        ({"eligible": "baseline(drug) == 0"}, "cannot use the treatment"),
    ],
)
def test_what_eligible_refuses(options, message):
    with pytest.raises(FormulaError, match=message):
        emulate(DATED, **OPTIONS | options)


def test_dates_stay_on_the_calendar_beside_an_origin():
    people = DATED.assign(left=DATED.seen + pd.to_timedelta(DATED.time, "D"))
    visits = VISITS.merge(DATED[["id", "seen"]]).assign(on=lambda d: d.seen + pd.to_timedelta(d["at"], "D"))
    options = OPTIONS | {"visits": visits.drop(columns="seen"), "visit_time": "on", "origin": "seen", "time": "left"}
    result = emulate(people, **options, eligible=["seen < due", 'seen >= "2015-01-11"', "on >= seen", "on < due"])
    assert result.diagnostics["eligibility"].subjects.tolist() == [400, 200, 190, 190, 190]


def test_a_date_that_a_criterion_reads_is_exported_with_the_weights():
    people = PEOPLE.assign(wave=np.where(PEOPLE.id < 300, "1969-12-31", "2016-02-29"))
    for day in people.wave.unique():
        weights = emulate(people, **OPTIONS, eligible=f'wave == "{day}"').weights()
        assert set(weights.wave.execute()) == {day}
