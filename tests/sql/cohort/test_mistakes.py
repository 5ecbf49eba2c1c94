"""Codes and columns that the defaults would get wrong."""

import numpy as np
import pandas as pd
import pytest
from support import LUNG, advised, assert_same, cells, said

from dr_engine import DataError, FormulaError, cox, curve

ADTTE = pd.DataFrame({"USUBJID": [*"abc"] * 2, "PARAMCD": ["OS"] * 3 + ["PFS"] * 3, "time": [5, 8, 12, 2, 4, 6]})
ADTTE["CNSR"] = [0, 0, 1] * 2


def test_a_censoring_indicator_is_pointed_out():
    options = {"status": "cnsr", "where": 'PARAMCD == "OS"', "at": 8}
    assert said(curve(ADTTE, **options), "give `cause=0, censored=1`; if not, `cause=1`")
    followed = curve(ADTTE, cause=0, censored=1, **options)
    assert cells(followed, "survival") == pytest.approx(1 / 3) and not followed.warnings
    assert not said(curve(ADTTE, cause=1, **options), "CNSR")


def test_a_column_like_an_id_that_repeats_is_pointed_out():
    data = ADTTE.assign(status=1, STUDYID="x")
    assert said(curve(data), "'USUBJID' looks like a subject's id, but has 3 values among 6 subjects")
    assert said(curve(data.rename(columns={"USUBJID": "Patient No"}).assign(id=range(6))), "'Patient No' looks like")
    for quiet in (
        data.drop(columns="USUBJID"),
        data.assign(USUBJID=range(6), SUBJID=1),
        data.assign(USUBJID=[1, "b"] * 3),
        data.drop(columns="USUBJID").assign(patient=[0, 1] * 3),
    ):
        assert not curve(quiet).warnings


def test_codes_with_commas():
    data = pd.DataFrame({"time": [1, 2, 3, 4, 5], "status": ["Lung, NOS", "Colon, NOS", "Lung", "Alive", "Alive"]})

    def risk(cause, censored):
        return cells(curve(data, cause=cause, censored=censored, at=3), "risk")[0]

    assert risk("Lung, NOS", "Alive,Colon, NOS,Lung") == pytest.approx(1 / 5)
    assert risk("Lung, NOS,Colon, NOS", "Alive") == risk(["Lung, NOS", "Colon, NOS"], "Alive") == pytest.approx(2 / 5)
    data.loc[4, "status"] = "NOS"
    assert risk("`Lung, NOS`", "Alive") == pytest.approx(1 / 5)


def test_a_long_list_is_joined_and_not_written_out(lung):
    data, chosen = (
        lung.assign(key=np.where(lung.index == 0, np.nan, 10**7 + lung.index)),
        range(10**7, 10**7 + 4_500, 3),
    )
    data["code"] = data.key.map("C{:.0f}".format, na_action="ignore")
    for column, values in (("key", list(chosen)), ("code", [f"C{each}" for each in chosen])):
        result = curve(data, where=f"{column} not in {values}", at=365, **LUNG)
        assert_same(result, curve(lung[lung.index % 3 > 0], at=365, **LUNG))
        assert said(result, "cannot be decided for 1 subject") and str(chosen[-1]) not in result.sql


def test_a_spline_of_a_column_that_is_mostly_zeros(lung):
    data = lung.assign(dose=np.where(lung.index % 8 == 0, lung.age, 0))
    knots = np.quantile(data.dose[data.dose > 0], [0.05, 0.35, 0.65, 0.95]).tolist()
    result = cox(data, model="rcs(dose)", **LUNG)
    assert_same(result, cox(data, model=f"rcs(dose, {knots})", **LUNG), labels=False)
    assert any("among the values other than 0" in note for note in result.notes)
    few = cox(lung.assign(dose=[1] * 18 + [2] + [0] * 209), model="rcs(dose, 3)", **LUNG)
    assert any("knots at 0.2, 1, 1.8, among its distinct values" in note for note in few.notes)


SIX = pd.DataFrame({"time": range(1, 7), "status": 1, "sex": [*"fffmmm"], "trt": [1, 2, 1, 2, 1, 2]})


@pytest.mark.parametrize(
    "labels, reference, name",
    [({1: "0", 2: "1"}, "f,1", "1"), ({1: "a", 2: "b"}, "f,b", "b"), ({1: "a", 2: "b"}, "f,2", "b")],
)
def test_a_short_reference_takes_labels_before_codes(tmp_path, labels, reference, name):
    SIX.to_stata(tmp_path / "six.dta", value_labels={"trt": labels})
    groups = curve(tmp_path / "six.dta", group="sex,trt", reference=reference, at=1).table.group
    assert {group.partition(" vs ")[2] for group in groups} == {"", f"sex=f, trt={name}"}


def test_a_code_without_a_label_among_labelled_ones(tmp_path, lung):
    lung.assign(race=[4, *lung.index[1:] % 3])[["time", "status", "race"]].to_stata(
        tmp_path / "a.dta", value_labels={"race": dict(enumerate("abc"))}
    )
    assert said(cox(tmp_path / "a.dta", model="race", **LUNG), "none for 4, so alone it is used as a number")
    followed = cox(tmp_path / "a.dta", model="race", na_values="race=4", missing="drop", **LUNG)
    assert "race[c]" in set(followed.table.term)


def test_indicators_are_not_taken_for_times():
    with pytest.raises(DataError, match="only 0 and 1"):
        curve(pd.DataFrame({"stroke": [1, 0, None], "death": [0, 1, 0]}), exits="stroke,death")


def test_dates_in_where():
    data = SIX.head(2).assign(dx=["2015-12-30 09:00", "2015-12-31 10:00"], a=20151231, b=20160101)
    for where, refusal in {
        'dx > "2010-01-01" & dx - time > 30': "only be compared with a quoted date",
        'dx > "2010-01-01" & dx < 20160101': "only be compared with a quoted date",
        "a >= 2015-10-10": "in quotes",
        "sex == 1": 'write sex == "1"',
    }.items():
        with pytest.raises(FormulaError, match=refusal):
            curve(data, where=where)
    assert curve(data, where="dx < a").diagnostics["cohort"]["count"].tolist() == [2, 1, 1]
    assert said(curve(data, where="b - a > 30"), "look like dates in 2 rows")
    assert said(curve(data, where='"2015-12-31" >= dx'), 'later that day in 1 row. To take the day whole, use >= "2015')
    assert not curve(data, where='dx < "2016-01-01"').warnings


def test_summer_time_does_not_break_a_tie_of_dates():
    summer, winter = (pd.Timestamp(day, tz="Europe/Oslo") for day in ("2015-07-01", "2015-12-01"))
    data = pd.DataFrame({"born": [summer], "stroke": winter, "death": pd.Timestamp("2015-12-01")})
    result = curve(data, origin="born", exits="stroke,death", closing_date="2015-12-01", at=153)
    assert cells(result, "survival") == 0 and not said(result, "after the closing date")


def test_entry_after_the_closing_date():
    data = pd.DataFrame({"born": ["2015-01-01", "2021-01-01"], "time": [None, None], "status": 0}).astype(
        {"time": "str"}
    )
    options = {"origin": "born", "closing_date": "2015-01-11"}
    with pytest.raises(DataError, match="'born' is after `closing_date=") as refusal:
        curve(data, **options)
    followed = curve(data, **advised(str(refusal.value)), **options)
    assert list(cells(followed, "at_risk", "time")) == [10]


def test_an_epoch_spares_dates_written_as_digits():
    """Day 20,089 from 1960 is 2015-01-01."""
    data = pd.DataFrame({"born": [20_089, 20_089], "a": [20150111, None], "b": [None, 99_999]})
    result = curve(data, origin="born", exits="a,b", censored="b", date_epoch="1960-01-01")
    assert cells(result, "survival", "time")[0] == 10 and said(result, "date 2233-10-15, which is often a code")


def test_a_cell_that_is_no_date_is_quoted_whole():
    data = pd.DataFrame({"born": "2015-01-01", "time": ["2015-01-11", "00:00:00"], "status": 1})
    with pytest.raises(DataError, match="has '00:00:00'"):
        curve(data, origin="born")
    assert cells(curve(data, origin="born", na_values="00:00:00", missing="drop"), "median") == 10


def test_markers_and_decimal_codes_in_text(tmp_path):
    (file := tmp_path / "a.csv").write_text("time,status,sex,icd\n1,1,f,250.1\n2,1,NA,250.10\n3,1,m,250\n")
    assert said(curve(file, group="sex", na_values=999), "add NA to `na_values=")
    assert "NA" not in set(curve(file, group="sex", na_values="999,NA", missing="drop").table.group)
    assert said(curve(file, group="icd"), "250.1 and 250.10 are one value")


@pytest.mark.parametrize("unit, days", [("days", 1), ("years", 365.25)])
def test_a_missing_code_among_durations_counts_days(unit, days):
    data = pd.DataFrame({"time": pd.to_timedelta([10, 999], "D"), "status": 1})
    assert cells(curve(data, unit=unit, na_values=999, missing="drop"), "median") == pytest.approx(10 / days)


def test_repeats_that_combine_nothing_say_so(lung):
    visits = pd.DataFrame({"id": lung.index, "day": 0, "lab": lung.age})
    options = LUNG | {"visits": visits, "visit_time": "day", "model": "lab", "repeats": "mean"}
    assert said(cox(lung.assign(id=lung.index), **options), "`repeats=` is not used")
