"""Codes and columns that the defaults would get wrong."""

import numpy as np
import pandas as pd
import pytest
from support import LUNG, assert_same, cells, said

from dr_engine import cox, curve

ADTTE = pd.DataFrame({"USUBJID": [*"abc"] * 2, "PARAMCD": ["OS"] * 3 + ["PFS"] * 3, "time": [5, 8, 12, 2, 4, 6]})
ADTTE["CNSR"] = [0, 0, 1] * 2


def test_a_censoring_indicator_is_pointed_out():
    options = {"status": "cnsr", "where": 'PARAMCD == "OS"', "at": 8}
    assert said(curve(ADTTE, **options), "give --cause 0 --censored 1; if not, --cause 1")
    followed = curve(ADTTE, cause=0, censored=1, **options)
    assert cells(followed, "survival") == pytest.approx(1 / 3) and not followed.warnings
    assert not curve(ADTTE, cause=1, **options).warnings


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
