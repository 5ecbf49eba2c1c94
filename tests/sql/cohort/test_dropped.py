"""--missing drop and --missing rows, and who is shown to have been dropped."""

import numpy as np
import pandas as pd
import pytest
from support import assert_same, said

from dr_engine import DataError, OptionError, ate, cox, curve, estimate
from validation import pitfalls

ROWS = pitfalls.gaps(np.random.default_rng(1), 300)["subjects"]


def test_missing_rows_is_the_same_as_removing_them():
    complete, options = ROWS.dropna(), {"start": "start", "model": "lab"}
    with pytest.raises(DataError, match='`missing="rows"` leaves those rows out'):
        cox(ROWS, **options)
    result = cox(ROWS, missing="rows", **options)
    assert_same(result, cox(complete, **options))
    flow = result.diagnostics["cohort"].set_index("stage")["count"]
    assert flow["Subjects read"] == 300 and flow["Subjects analysed"] == complete.id.nunique()
    assert (
        flow["Rows dropped for missing values"] == result.diagnostics["dropped"].dropped.sum() == ROWS.lab.isna().sum()
    )
    assert not result.serious and not said(result, "leave a gap")

    grouped, options = ROWS.assign(high=np.sign(ROWS.lab)), {"start": "start", "group": "high", "at": 60}
    assert_same(curve(grouped, missing="rows", **options), curve(grouped.dropna(), **options))


def test_an_analysis_that_needs_unbroken_follow_up_refuses_it():
    with pytest.raises(OptionError, match='for `cox` and `curve`.* Use `missing="drop"`'):
        estimate(ROWS, start="start", at=6, missing="rows")


def people(lacking):
    """100 in each arm, of whom 40 have the event. `lacking` are the positions, in arm b, of those without an x."""
    data = pd.DataFrame(
        {"time": np.tile(np.arange(1, 101), 2), "arm": np.repeat(["a", "b"], 100), "x": np.arange(200) % 7.0}
    )
    data.loc[100 + np.array(lacking, int), "x"] = np.nan
    return data.assign(status=(data.time <= 40) * 1, id=range(200))


@pytest.mark.parametrize("where", ["subjects", "visits"])
def test_the_dropped_are_shown_by_group_and_outcome(where):
    data, options = people([0, 1, 50, 51, 52]), {"covariates": "x", "at": 50, "missing": "drop"}
    if where == "visits":
        options |= {"visits": data[["id", "x"]].assign(at=0), "visit_time": "at"}
        data = data.drop(columns="x")
    for result in (ate(data, treatment="arm", **options), estimate(data, group="arm", method="ipcw", **options)):
        assert result.diagnostics["dropped"].to_numpy().tolist() == [
            ["a", "0", 0, 60],
            ["a", "1", 0, 40],
            ["b", "0", 3, 57],
            ["b", "1", 2, 38],
        ]
        assert said(result, "3 of 60 with status 0 in group b, 2 of 40 with status 1 in group b") and not result.serious


def test_dropping_those_with_the_event_is_serious_and_min_cell_hides_the_counts():
    data, options = people(range(20)), {"treatment": "arm", "covariates": "x", "at": 50, "missing": "drop"}
    assert "share of events among the dropped" in ate(data, **options).serious[0]
    hidden = ate(people([3]), min_cell=10, **options)
    assert "dropped" not in hidden.diagnostics and not said(hidden, "with status")


def test_the_dropped_are_compared_in_all_in_subgroups_and_by_their_frequencies():
    """Each time, 20 of arm b's 40 events are lost."""
    data, options = people(range(20)), {"at": 50, "missing": "drop"}
    assert curve(data.assign(arm=data.arm.where(data.x.notna())), group="arm", **options).serious
    counts = data.assign(x=data.x * 0, time=99 - 98 * data.status).groupby(["time", "status", "arm", "x"], dropna=False)
    weighted = {"treatment": "arm", "covariates": "x", "weights": "size", "weight_type": "frequency"}
    assert (
        "20 of 40 with status 1 in group b"
        in ate(counts.size().reset_index(name="size"), **weighted, **options).serious[0]
    )
    others = pd.concat([people([]).assign(x=1.0, site="large")] * 30)
    sites = pd.concat([data.assign(site="small"), others]).drop(columns="id")
    result = curve(sites, group="arm", strata="x", by="site", **options)
    assert "share of events" in result.serious[0] and list(result.diagnostics["dropped"])[-1] == "subgroup"


def test_losing_the_rows_with_the_events_is_serious_in_cox():
    lost = ROWS.assign(lab=ROWS.lab.fillna(0).mask((ROWS.status == 1) & (ROWS.id % 2 == 0)))
    for missing in ("rows", "drop"):
        assert cox(lost, start="start", model="lab", missing=missing).serious
