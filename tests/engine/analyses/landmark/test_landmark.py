"""`landmark` against the paper's worked weights, a dense implementation and known truths."""

import dense
import numpy as np
import pandas as pd
import pytest
from support import as_rows, assert_same, cells, said, shuffled, simulated, split_rows

from dr_engine import DataError, OptionError, cox, curve, landmark

OPTIONS = {"state": "score", "informative": 2}


@pytest.fixture
def rows():
    data = simulated("waitlist", 250)
    return as_rows(data["subjects"], data["visits"]).assign(region=0)


def test_the_papers_worked_weights():
    """Ruth et al., tables 2 to 4: MELD 30 for 12 days, 31 for 3, 35 for 10 and 31 for 3.

    Each score has 10,000 sojourns, transplanted so as to give the table's K. Then the weights at days 12, 26 and
    28 are 1/0.8744, 1/(0.8744 x 0.8974 x 0.7281 x 0.9560) and the same with 0.8974 last.
    """
    parts = [
        pd.DataFrame(
            {"id": 0, "score": [30, 31, 35, 31], "start": [0, 12, 15, 25], "time": [12, 15, 25, 28], "status": 0}
        )
    ]
    for score, others, transplants in ((30, 9_999, {12: 1256}), (31, 9_998, {1: 440, 3: 586}), (35, 9_999, {10: 2719})):
        days = np.repeat(list(transplants), list(transplants.values()))
        time = np.append(days, np.full(others - len(days), 12))
        parts.append(
            pd.DataFrame(
                {
                    "id": score * 10**5 + np.arange(others),
                    "score": score,
                    "start": 0,
                    "time": time,
                    "status": 2 * (np.arange(others) < len(days)),
                }
            )
        )
    result = landmark(pd.concat(parts), start="start", at=[12, 26, 28], weight_at="at", **OPTIONS)
    assert result.diagnostics["weights"].query("state == '30'").maximum.tolist() == pytest.approx(
        [1.1436, 1.8309, 1.9505], abs=1e-4
    )


def test_five_subjects_by_hand():
    """In state b there are three sojourns, and one ends in a transplant at length 1, so K_b = 2/3 from there.

    From a, at time 3: subject 1 has been in b for 2 and weighs 3/2; subjects 3 and 4 weigh 1. Subject 1 dies,
    so S = 1 - (3/2)/(7/2) = 4/7, and M = (7/2)^2/(17/4) = 49/17.
    """
    data = pd.DataFrame(
        [
            (1, "a", 0, 1, 0),
            (1, "b", 1, 3, 1),
            (2, "a", 0, 1, 0),
            (2, "b", 1, 2, 2),
            (3, "a", 0, 5, 0),
            (4, "a", 0, 5, 0),
            (5, "b", 0, 4, 0),
        ],
        columns=["id", "score", "start", "time", "status"],
    )
    result = landmark(data, start="start", at=3, **OPTIONS)
    assert cells(result, "survival", group="a") == pytest.approx([2 / 3, 4 / 7, 4 / 7])
    assert cells(result, "survival", "std_error", group="a", method="smart") == pytest.approx(
        4 / 7 * (3 / 4 * 17 / 49) ** 0.5
    )
    assert cells(result, "survival", group="b") == pytest.approx([1, 1, 1 / 2])
    assert said(result, "Few subjects reach state a (4), b (3)")


def test_reasons_and_regions_match_a_dense_implementation(rows):
    rows = rows.assign(region=rows.id % 2, status=np.where((rows.status == 2) & (rows.id % 3 == 0), 3, rows.status))
    result = landmark(rows, start="start", state="score", informative=[2, 3], strata="region", at=25, method="smart")
    assert cells(result, "survival") == pytest.approx(
        [dense.smart(rows, score, 25, (2, 3)) for score in (1, 2)], abs=1e-12
    )


def test_continuous_times_match_a_dense_implementation(rows):
    """Lengths in 1/1024 of a day keep the dense implementation's subtractions exact."""
    rows = rows.head(150).assign(time=np.random.default_rng(0).integers(1, 20_000, 150) / 1024)
    rows = rows.assign(time=rows.groupby("id").time.cumsum())
    rows = rows.assign(start=rows.groupby("id").time.shift(fill_value=0))
    result = landmark(rows, start="start", at=20, method="smart", **OPTIONS)
    assert cells(result, "survival") == pytest.approx([dense.smart(rows, score, 20) for score in (1, 2)], abs=1e-12)


def test_shape_order_and_unit_of_time_change_nothing(rows, monkeypatch):
    options = OPTIONS | {"at": [7, 30], "bootstrap": 3, "method": "km,ipcw,smart,cox"}
    data, wanted = simulated("waitlist", 250), landmark(rows, start="start", **options)
    monkeypatch.setattr("dr_engine.analyses.landmark.state_risk_sets._ROWS_IN_HAND", 500)
    assert_same(
        landmark(shuffled(data["subjects"]), visits=shuffled(data["visits"]), visit_time="at", **options), wanted
    )
    assert_same(landmark(split_rows(rows), start="start", memory_limit="150MB", **options), wanted)
    years = rows.assign(start=rows.start / 365.25, time=rows.time / 365.25)
    in_years = landmark(years, start="start", **options | {"at": [7 / 365.25, 30 / 365.25]})
    assert cells(in_years, "survival") == pytest.approx(cells(wanted, "survival"))


def test_km_and_cox_are_the_plain_estimators_when_no_censoring_is_informative(rows):
    rows = rows.assign(status=rows.status % 2)
    starters = rows.groupby("id").agg(score=("score", "first"), time=("time", "last"), status=("status", "last"))
    result = landmark(rows, start="start", at=30, method="km,cox", **OPTIONS)
    plain, fitted = curve(starters, group="score", at=30), cox(starters, model="C(score)", at=30)
    for column in ("estimate", "std_error"):
        assert cells(result, "survival", column, method="km") == pytest.approx(cells(plain, "survival", column))
    ratio = cells(fitted, "hazard_ratio")[0]
    assert cells(result, "hazard_ratio") == pytest.approx(ratio)
    assert cells(result, "survival", method="cox") == pytest.approx(
        cells(fitted, "baseline_survival") ** np.array([1, ratio])
    )


def test_smart_is_unbiased_and_sharper_while_km_is_biased():
    data = simulated("waitlist", 60_000)
    result = landmark(data["subjects"], visits=data["visits"], visit_time="at", at=[3, 7, 30, 90], **OPTIONS)
    truth = np.array([0.9818, 0.9463, 0.6835, 0.2551, 0.7829, 0.5802, 0.1921, 0.0611])
    assert (
        np.abs(cells(result, "survival", method="smart") - truth)
        < 3.5 * cells(result, "survival", "std_error", method="smart")
    ).all()
    assert (cells(result, "survival", method="km", time=90) > truth[[3, 7]] + 0.02).all()
    smart, ipcw = (cells(result, "survival", "std_error", method=method, group="2") for method in ("smart", "ipcw"))
    assert (smart < 0.7 * ipcw).all()


def test_bins_make_the_states(rows):
    noisy = split_rows(rows)
    noisy["score"] = noisy.score * 10 + np.random.default_rng(0).uniform(0, 9, len(noisy)) * (noisy.index % 2)
    result = landmark(noisy, start="start", bins=20, at=30, **OPTIONS)
    assert_same(result, landmark(rows, start="start", at=30, **OPTIONS), labels=False)
    assert result.diagnostics["states"].state.tolist() == ["<20", ">=20"]
    with pytest.raises(DataError, match="Group a score with `bins="):
        landmark(noisy, start="start", at=30, **OPTIONS)


def test_a_curve_of_zero_empties_the_estimate_under_the_papers_rule():
    """The one sojourn in b ends in a transplant, so K_b is 0 at time 4, when subject 3 dies."""
    rows = [(1, "a", 0, 1, 1), (2, "a", 0, 2, 0), (2, "b", 2, 4, 2), (3, "a", 0, 4, 1), (4, "a", 0, 9, 0)]
    data, options = pd.DataFrame(rows, columns=["id", "score", "start", "time", "status"]), OPTIONS | {"start": "start"}
    result = landmark(data, at=[3, 5], weight_at="at", method="smart", **options)
    assert cells(result, "survival", group="a") == pytest.approx([3 / 4, np.nan], nan_ok=True)
    assert said(result, "a censoring curve is 0 for someone at risk at the event time 4")
    # With the death at 5 instead, that weight is never used, whatever times are asked for.
    later = landmark(data.assign(time=[1, 2, 4, 5, 9]), at=[4, 5], weight_at="at", method="smart", **options)
    assert cells(later, "survival", group="a") == pytest.approx([3 / 4, 3 / 8])


def test_follow_up_after_an_informative_censoring_is_refused(rows):
    with pytest.raises(DataError, match="informative censoring, before the subject's last row"):
        landmark(rows.assign(status=rows.status.mask(rows.id.duplicated(keep="last"), 2)), start="start", **OPTIONS)


def test_without_at_the_curves_are_whole(rows):
    whole = landmark(rows, start="start", method="smart", **OPTIONS).table.query(
        "quantity == 'survival' and group == '2' and time <= 30"
    )
    assert whole.estimate.iloc[-1] == pytest.approx(dense.smart(rows, 2, 30))


def test_refusals(rows):
    with pytest.raises(DataError, match="codes 3, which would be competing events"):
        landmark(rows.assign(status=rows.status.replace({2: 3})), start="start", **OPTIONS)
    with pytest.raises(OptionError, match="`informative=` is required"):
        landmark(rows, state="score")
    with pytest.raises(DataError, match="`strata=` takes baseline columns"):
        landmark(rows.assign(region=rows.score), start="start", strata="region", **OPTIONS)


def test_a_cox_fit_that_fails_leaves_the_other_methods(rows, monkeypatch):
    options = OPTIONS | {"start": "start", "at": 30, "bootstrap": 3}
    wanted = landmark(rows, method="smart", **options)
    monkeypatch.setattr("dr_engine.models.newton._MOST_EVALUATIONS", 1)
    result = landmark(rows, method="smart,cox", **options)
    assert cells(result, "survival", "lower", method="smart") == pytest.approx(cells(wanted, "survival", "lower"))
    assert np.isnan([*cells(result, "survival", method="cox"), *cells(result, "hazard_ratio")]).all()
    assert said(result, "No estimate by cox")
