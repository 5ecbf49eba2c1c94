"""`estimate`: the order of events, who completes follow-up, who is at risk, and who cannot remain uncensored."""

import numpy as np
import pandas as pd
import pytest
from support import LUNG, cells, said, staggered

from dr_engine import OptionError, curve, estimate

TEN = pd.DataFrame({"time": [1, 1, 2, 2, 2, 2, 3, 3, 3, 3], "status": [1, 0, 1, 0, 0, 0, 1, 0, 2, 2]})
FIRST = {"censored": [0, 2], "censoring_first": True}


@pytest.mark.parametrize("horizon", [2, 3, 5])
def test_with_censoring_first_the_risk_does_not_depend_on_the_horizon(horizon):
    """The censored leave first, so 1 of 9 fails in period 1 and 1 of 5 in period 2."""
    result = estimate(TEN, at=2, horizon=horizon, method="km,ipcw,gformula,aipcw", **FIRST)
    assert cells(result, "risk") == pytest.approx([1 - 8 / 9 * 4 / 5] * 4)
    assert not said(result, "--period")


@pytest.mark.parametrize("horizon", [3, 4])
@pytest.mark.parametrize(("completed", "staying"), [(None, 3 / 4), (2, 2 / 3), ([0, 2], 3 / 4)])
def test_censoring_at_the_last_time_is_completed_follow_up(horizon, completed, staying):
    result = estimate(TEN, at=3, horizon=horizon, completed=completed, method="km,ipcw,gformula,aipcw", **FIRST)
    assert cells(result, "risk") == pytest.approx([1 - 8 / 9 * 4 / 5 * staying] * 4)


def test_a_completed_code_is_censoring_and_needs_censoring_first():
    result = estimate(TEN, at=3, completed=2, censoring_first=True, method="km")
    assert cells(result, "risk") == pytest.approx(1 - 8 / 9 * 4 / 5 * 2 / 3)
    assert any("changes no estimate" in note for note in estimate(TEN, at=2, completed=2, **FIRST).notes)
    with pytest.raises(OptionError, match="`completed=` has no meaning without `censoring_first=True`"):
        estimate(TEN, at=3, completed=2)


def test_a_group_that_ends_before_the_cohort_does_is_pointed_out():
    data = pd.concat([TEN.assign(g="a"), TEN.assign(g="b", time=TEN.time + 1)])
    assert said(estimate(data, group="g", at=3, **FIRST), "3 of 4 subjects in group a leave period 3")


@pytest.mark.parametrize("censoring_first", [False, True])
def test_the_plot_the_table_and_curve_count_the_same_people_at_risk(lung, censoring_first):
    at = [200, 400, 600]
    result = estimate(lung, period=100, at=at, method="km", censoring_first=censoring_first, **LUNG)
    wanted = [(lung.time >= time).sum() for time in at]
    assert cells(result, "still_at_risk").tolist() == wanted == cells(curve(lung, at=at, **LUNG), "at_risk").tolist()
    texts = [text.get_text() for text in result.plot().axes[0].texts]
    assert texts == ["Still at risk", "", *(str((lung.time >= time).sum()) for time in range(0, 601, 100))]
    assert "At risk in the period  Still at risk" in result.to_text(details=True)


@pytest.mark.parametrize("dropout", [0, 0.05])
@pytest.mark.parametrize("censoring_first", [False, True])
def test_intervals_are_empty_from_when_late_entrants_cannot_remain(dropout, censoring_first):
    """Everyone could be followed through period 4; entrants after 5 are then censored for certain."""
    options = {"covariates": "x,entry", "at": [3, 8], "censoring_first": censoring_first}
    result = estimate(staggered(dropout=dropout, censoring_first=censoring_first), **options)
    for quantity in ("risk", "survival", "rmst"):
        for method, empty in (("km", [False, False]), ("ipcw", [False, True]), ("aipcw", [False, True])):
            assert np.isnan(cells(result, quantity, "lower", method=method)).tolist() == empty
    assert np.isfinite(cells(result, "risk")).all() and said(result, "cannot remain uncensored")


def test_heavy_censoring_alone_keeps_its_intervals(harsh):
    result = estimate(harsh[0], covariates="v,I(marker < 0)", **harsh[1])
    assert np.isfinite(cells(result, "risk", "lower", method="aipcw")).all() and not said(result, "cannot remain")


def test_one_subject_followed_past_the_planned_end_is_pointed_out():
    """The 80 who complete period 5 are no longer at the last time, so 20 events are left among 21."""
    data = pd.DataFrame({"time": [5] * 100 + [6], "status": [1] * 20 + [0] * 81})
    result = estimate(data, at=5, censoring_first=True, method="km")
    assert cells(result, "risk") == pytest.approx(20 / 21) and said(result, "hazard from 0.2 to 0.95")
    assert said(result, "censor all later follow-up at 5")
    mended = estimate(data.assign(time=5), at=5, censoring_first=True, method="km")
    assert cells(mended, "risk") == pytest.approx(20 / 101) and not mended.warnings


def test_censoring_at_scheduled_visits_is_no_failure_of_positivity():
    generator = np.random.default_rng(2)
    x = generator.normal(size=2_000)
    event, censoring = np.ceil(generator.exponential(40 * np.exp(-x / 2))), 6 * generator.geometric(0.12, 2_000)
    data = pd.DataFrame({"time": np.minimum(event, censoring), "status": event <= censoring, "x": x})
    spline, step = (estimate(data, at=[13, 24], covariates="x", method="aipcw", time_effect=e) for e in (None, "step"))
    assert said(spline, 'Use `time_effect="step"`') and not said(spline, "cannot remain") and not step.warnings
    assert cells(spline, "risk", "std_error") == pytest.approx(cells(step, "risk", "std_error"), rel=0.05)
