"""--grace-start observed, and strategies within groups."""

import numpy as np
import pandas as pd
import pytest
from support import THERAPY, assert_same, cells, fixture, said, shuffled, simulated

from dr_engine import DataError, FormulaError, OptionError, emulate

PEOPLE, VISITS = simulated("therapy", 1_000).values()
OPTIONS = THERAPY | {"visits": VISITS, "at": 5, "covariates": "x1,marker", "time_effect": "linear"}
OBSERVED = {"grace": 3, "grace_start": "observed"}


def run(people=PEOPLE, **changes):
    return emulate(people, **OPTIONS | changes)


def test_observed_starts_by_hand():
    """Of ten people, two start in period 1, two in period 2, and six never. Nobody leaves before period 2's events.

    F is 0.2 and 0.4, so s(1) = 1/2 and s(2) = 1. An early starter has the weight (1/2) / (2/10) = 2.5. One who waits
    has (1/2) / (8/10) = 0.625, and on starting 0.625 / (2/8) = 2.5. One starter in four dies, so the risk is 1/4.
    With one person less among the late starters, s(1) = (2/10) / (3/10), and the weights are 10/3.
    """
    for late, weight, risk in ((2, 2.5, 1 / 4), (1, 10 / 3, 1 / 3)):
        people = pd.DataFrame({"id": range(10), "time": 2, "status": [1, *[0] * 8, 1]})
        starts = pd.DataFrame({"id": range(2 + late), "at": [0, 0, *[1] * late], "drug": 1})
        visits = pd.concat([people[["id"]].assign(at=-1, drug=0), starts])
        result = run(people, visits=visits, covariates=None, at=2, grace=2, grace_start="observed", time_effect="step")
        assert cells(result, "risk", group="1") == pytest.approx([risk] * 3)
        rows = result.weights().execute().query("group == '1' and period == 2 and weight > 0")
        assert rows.weight.tolist() == pytest.approx([weight] * (2 + late))


def test_observed_starts_do_not_depend_on_order_blocks_or_how_rows_are_counted(monkeypatch):
    twice = [pd.concat([each, each[each.id < 200].eval("id = -1 - id")]) for each in (PEOPLE, VISITS)]
    repeated = run(twice[0], visits=twice[1], **OBSERVED, trials=2)
    monkeypatch.setattr("dr_engine.models.pooled.panel.CELLS", 2_000)
    people = shuffled(PEOPLE.assign(n=1 + (PEOPLE.id < 200)))
    assert_same(run(people, **OBSERVED, trials=2, weights="n", weight_type="frequency"), repeated, 1e-7)


@pytest.mark.slow
def test_the_bootstrap_of_observed_starts_has_the_analytic_spread():
    analytic, resampled = (run(**OBSERVED, bootstrap=count) for count in (None, 300))
    errors = [cells(each, "risk", "std_error", group="1") for each in (analytic, resampled)]
    assert errors[1] == pytest.approx(errors[0], rel=0.15)


@pytest.mark.slow
def test_under_observed_starts_another_level_is_a_deviation():
    visits = VISITS.assign(drug=VISITS.drug * (1 + VISITS.id % 2))
    result = run(visits=visits, **OBSERVED, compare=[0, 2])
    rows = result.weights().execute().query("group == '2'")
    assert rows[rows.drug == 1].deviated.all() and not said(result, "natural course")
    assert rows.query("period == 1").weight.sum() == pytest.approx(1_000, rel=0.03)


@pytest.mark.slow
def test_the_default_grace_period_advises_observed_starts_and_the_protocol_says_which():
    options = {"time": "fup_obs", "status": "death", "visits": fixture("surgery_days"), "visit_time": "day"}
    options |= {"treatment": "op", "period": 30, "grace": 6, "at": 360, "covariates": "age"}
    natural, observed = (emulate(fixture("surgery"), **options, grace_start=each) for each in ("natural", "observed"))
    assert said(natural, 'use `grace_start="observed"`') and not said(observed, "`grace_start=")
    assert np.isfinite(cells(observed, "risk", "lower")).all() and not observed.serious
    assert "when it naturally would" in natural.to_html() and "drawn from the observed starts" in observed.to_html()


def test_what_observed_starts_refuse():
    with pytest.raises(OptionError, match="beyond the last, 5, so the timing of starts is not seen"):
        run(grace=9, grace_start="observed")
    with pytest.raises(FormulaError, match=r"no model can use baseline\(drug\)"):
        run(**OBSERVED, event_model="baseline(drug)")


ASSIGNED = PEOPLE.merge(VISITS.query("at == 0")[["id", "drug"]].rename(columns={"drug": "arm"}))


def test_adherence_to_an_assigned_arm_is_each_arm_alone_whether_in_numbers_or_text():
    names = {0: "placebo", 1: "active"}
    people, visits = ASSIGNED.assign(arm=ASSIGNED.arm.map(names)), VISITS.assign(drug=VISITS.drug.map(names))
    result = run(people, visits=visits, group="arm", strategy="adhere: drug == arm", reference="placebo")
    errors = []
    for level, name in names.items():
        alone = run(ASSIGNED, where=f"arm == {level}", strategy=f"adhere: drug == {level}")
        for column in ("estimate", "std_error"):
            assert cells(result, "risk", column, group=name) == pytest.approx(cells(alone, "risk", column))
        errors.append(cells(alone, "risk", "std_error"))
    assert cells(result, "risk_difference", "std_error", group="active vs placebo") == pytest.approx(np.hypot(*errors))
    assert "causal only if they were assigned at random" in " ".join(result.to_text().split())


@pytest.mark.parametrize("design", [{}, OBSERVED | {"trials": 3, "cluster": "id"}])
@pytest.mark.slow
def test_several_strategies_in_each_group(design):
    result, alone = run(group="x3", reference="1,0", **design), run(where="x3 == 1", **design)
    pair = "x3=1, drug=1 vs x3=1, drug=0"
    for column in ("estimate", "std_error"):
        assert cells(result, "risk_difference", column, group=pair) == pytest.approx(
            cells(alone, "risk_difference", column)
        )


@pytest.mark.slow
def test_what_groups_refuse_and_advise():
    assert said(run(ASSIGNED, group="arm"), 'such as `strategy="adhere: drug == arm"`')
    with pytest.raises(DataError, match="Nobody in group 0 enters a trial"):
        run(group="x3", eligible="x3 == 1")
    with pytest.raises(OptionError, match="22 combinations, past the limit of 20"):
        run(PEOPLE.assign(site=PEOPLE.id % 11), group="site")
    people, visits = (
        ASSIGNED.assign(arm=ASSIGNED.arm.map("AB".__getitem__)),
        VISITS.assign(drug=VISITS.drug.map("ab".__getitem__)),
    )
    with pytest.raises(FormulaError, match="no value in common"):
        run(people, visits=visits, group="arm", strategy="adhere: drug == arm")


def test_the_plots_start_from_those_who_follow():
    result, treated = run(), VISITS.query("at == 0").drug.sum()
    figures = result._findings.figures
    assert [counts[0] for _, counts in figures["risk"].at_risk.values()] == [1_000 - treated, treated]
    following, deviated = figures["adherence 1"].lines[:2]
    stopped = VISITS.query("at == 1 and drug == 0").id.isin(VISITS.query("at == 0 and drug == 1").id).sum()
    assert following.y[0] == 1 and deviated.y[:2] == pytest.approx([0, stopped / treated])


@pytest.mark.slow
def test_each_group_has_its_own_end_of_the_data():
    ends = np.where(PEOPLE.x3 == 1, 7, 12)
    people = PEOPLE.assign(time=PEOPLE.time.clip(upper=ends), status=PEOPLE.status.where(PEOPLE.time <= ends, 0))
    design = {"group": "x3", "strategy": "never: drug == 0", "trials": 5}
    result = run(people, **design)
    assert said(result, "Trial 5 cannot be followed past time 3, when the data ends in group 1")
    assert np.isnan(cells(result, "risk", "lower", method="tmle")).tolist() == [False, True]
    with pytest.raises(DataError, match="no model can weight for that. Use `trials=2`"):
        run(people, **design, censoring_first=True, pool_trials=True)
    assert not run(people, **design | {"trials": 2}, censoring_first=True).serious
