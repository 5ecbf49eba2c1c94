"""Contrasts that the data cannot support have no interval, in every analysis."""

import numpy as np
import pandas as pd
import pytest
from support import cells, fixture, said

import dr_engine

MANY = pd.DataFrame({"time": np.arange(1, 21), "status": np.arange(20) % 4 != 2, "arm": 0})
RUNS = {
    "curve": {"group": "arm", "at": 12},
    "estimate": {"group": "arm", "at": 12},
    "ate": {"treatment": "arm", "at": 12, "bands": True},
    "landmark": {"state": "arm", "informative": 2, "at": 12, "method": "smart,cox"},
}


def contrasts(result):
    rows = result.table[result.table.group.str.contains(" vs ")]
    assert rows.estimate.notna().any()
    return rows[["std_error", "lower", "upper", "p_value"]]


@pytest.mark.parametrize("bootstrap", [0, 20])
@pytest.mark.parametrize("arm", [1, -1], ids=["compared", "reference"])
@pytest.mark.parametrize("name", RUNS)
def test_a_group_without_events_is_not_tested(name, arm, bootstrap):
    lone = pd.DataFrame({"time": [25] * (1 if name in ("curve", "estimate") else 8), "status": False, "arm": arm})
    result = getattr(dr_engine, name)(pd.concat([MANY, lone]), bootstrap=bootstrap, **RUNS[name])
    assert contrasts(result).isna().all(axis=None)
    assert any(said(result, f"no event {place} {arm} by time 12") for place in ("in group", "under treatment")) or said(
        result, "starting state has no events"
    )


def test_nor_is_a_treatment_under_which_all_have_the_event():
    melanoma = fixture("melanoma")
    treated = melanoma.index.isin(melanoma.query("status == 1 and time < 1500").index[::9])
    result = dr_engine.ate(melanoma.assign(a=treated * 1), treatment="a", covariates="age", at=1826, bands=True)
    assert contrasts(result).isna().all(axis=None) and said(result, "same outcome under treatment 1")


@pytest.mark.parametrize("name", ["curve", "estimate"])
def test_nor_is_a_group_of_one_with_the_event(name):
    lone = pd.DataFrame({"time": [5], "status": True, "arm": 1})
    result = getattr(dr_engine, name)(pd.concat([MANY, lone]), method="km", **RUNS[name])
    assert contrasts(result).isna().all(axis=None) and said(result, "same outcome in group 1")


@pytest.mark.parametrize("name", ["curve", "estimate", "ate"])
def test_a_contrast_gets_its_interval_from_the_first_event_on(name):
    late = pd.DataFrame({"time": [8, 25, 25, 25], "status": [True, False, False, False], "arm": 1})
    result = getattr(dr_engine, name)(pd.concat([MANY, late]), **RUNS[name] | {"at": [7, 8]})
    method = "aiptw" if name == "ate" else "km"
    assert np.isnan(cells(result, "risk_difference", "p_value", method=method)).tolist() == [True, False]


@pytest.mark.parametrize("name", ["estimate", "ate"])
def test_a_replicate_without_events_gives_an_infinite_ratio_not_a_huge_one(name):
    """The reference has one event, which a third of the resamples lose."""
    data = fixture("registry_months").head(200)
    first = data.query("a == 0 and status == 1").time.idxmin()
    data["status"] = data.status.mask((data.a == 0) & (data.status == 1) & (data.index != first), 0)
    options = {"treatment": "a"} if name == "ate" else {"group": "a", "period": 6, "time_effect": "linear"}
    result = getattr(dr_engine, name)(data, covariates="x1", at=24, bootstrap=60, level=0.6, **options)
    assert (
        np.isinf(cells(result, "risk_ratio", "upper")).all() and np.isfinite(cells(result, "risk_ratio", "lower")).all()
    )


def test_unadjusted_contrasts_say_so_and_name_the_command_that_adjusts():
    data, caveat = fixture("registry_months"), "compared as they are"
    result = dr_engine.estimate(data, group="a", covariates="x1", period=6, at=12)
    assert caveat in " ".join(repr(result).split())
    assert caveat in result.to_html().partition("What to be careful of")[2].partition("<h2>")[0]
    assert any(note.endswith('`ate` with `treatment="a"`') for note in result.notes)
    assert caveat in repr(dr_engine.curve(data, group="a", at=12))
    assert caveat not in repr(dr_engine.ate(data, treatment="a", covariates="x1", at=12))
