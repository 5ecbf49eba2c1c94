"""--competing-risks and --hazard-ratio in `estimate` and `emulate`."""

import dense
import dense_trial
import numpy as np
import pandas as pd
import pytest
from support import THERAPY, assert_same, cells, nudged, said, shuffled, simulated, three_doses

from dr_engine import cox, emulate, estimate

BOTH = {"competing_risks": True, "hazard_ratio": True}
PEOPLE, VISITS = three_doses(1_500).values()
PEOPLE = PEOPLE.assign(arm=PEOPLE.id % 2, high=1 * (PEOPLE.x1 > 0), site=PEOPLE.id % 50)


def test_the_risks_of_all_causes_and_survival_add_up_to_one():
    """With saturated models every method gives the same curves, which are those of the weighted product-limit."""
    options = {"covariates": "high * C(period)", "at": [2, 4], "group": "arm"}
    result = estimate(PEOPLE, **options, method="km,ipcw,gformula,aipcw,ice,tmle", competing_risks=True)
    composite = estimate(PEOPLE, **options, method="km,ipcw", cause=[1, 2])
    crude, adjusted = (cells(composite, "survival", method=method) for method in ("km", "ipcw"))
    total = cells(result, "risk") + cells(result, "competing_risk") + np.concatenate([crude, *[adjusted] * 5])
    assert total == pytest.approx(1, abs=1e-6)
    assert "Risk of status 2 before status 1" in result.to_text() and len(result.plot().axes[0].lines) == 4


@pytest.mark.slow
def test_along_simulated_paths_the_competing_risk_is_that_of_the_other_cause():
    """The two runs factor the hazards in opposite orders, so only the methods without those models agree exactly."""
    options = {"visits": VISITS, "visit_time": "at", "covariates": "x1,marker", "at": 4, "draws": 30}
    options |= {"method": "km,ipcw,gformula,dr,aipcw,ice,tmle"}
    ours, other = estimate(PEOPLE, **options, competing_risks=True), estimate(PEOPLE, **options, cause=2)
    for column in ("estimate", "std_error"):
        assert cells(ours, "competing_risk", column)[:2] == pytest.approx(cells(other, "risk", column)[:2])
        assert cells(ours, "competing_risk", column) == pytest.approx(
            cells(other, "risk", column), rel=0.01, nan_ok=True
        )


def test_without_censoring_the_hazard_ratio_of_equal_arms_is_coxs():
    people = three_doses(900, rule=lambda marker: 0 * marker)["subjects"]
    people = people.assign(arm=pd.qcut(people.x1, 3, labels=False))
    ours = estimate(people, group="arm", at=4, method="km", hazard_ratio=True, reference=1)
    for position, arm in enumerate((0, 2)):
        theirs = cox(people[people.arm.isin([1, arm])], model="C(arm, ref=1)", ties="breslow", robust=True)
        assert cells(ours, "hazard_ratio")[position] == pytest.approx(cells(theirs, "hazard_ratio").item())
        errors = cells(ours, "hazard_ratio", "std_error")[position], cells(theirs, "hazard_ratio", "std_error").item()
        assert errors[0] == pytest.approx(errors[1], rel=0.01)  # ours takes the arms' sizes as fixed


@pytest.mark.slow
@pytest.mark.parametrize("cluster", [None, "site"])
def test_km_and_ipcw_have_the_variance_of_nudged_case_weights(cluster):
    """The untreated follow both strategies, so their clones covary."""
    data = simulated("therapy", 500)
    people = data["subjects"].assign(site=lambda d: d.id // 5, n=lambda d: 1 + d.id % 3 / 2)
    options = THERAPY | {"visits": data["visits"], "at": 8, "covariates": "x3", "time_effect": "linear"}
    options["strategy"] = ["0: drug == 0", "1: true"]
    result = emulate(people, **options, **BOTH, cluster=cluster, weights="n", weight_type="sampling")
    rows = result.weights().execute().query("not deviated")
    cell, owner = rows.period - 1 + 8 * (rows.group == "1"), rows.id // 5 if cluster else rows.id
    for method, weight in (("km", rows.case_weight), ("ipcw", rows.weight * rows.case_weight)):

        def measures(case_weights, weight=weight):
            n, y, d = (
                np.bincount(cell, weight * case_weights[owner] * x).reshape(2, 8)
                for x in (1, rows.event, rows.competing)
            )
            before = np.column_stack([[1, 1], np.cumprod(1 - (y + d) / n, 1)[:, :-1]])
            risk, competing = (np.cumsum(before * each / n, 1) for each in (y, d))
            return np.array(
                [*competing[:, -1], np.diff(competing[:, -1]).item(), np.exp(dense.log_hazard_ratio(risk, competing))]
            )

        errors = np.linalg.norm(nudged(measures, 100 if cluster else 500), axis=0)
        for column, expected in (("estimate", measures(np.ones(500))), ("std_error", errors)):
            quantities = ("competing_risk", "competing_risk_difference", "hazard_ratio")
            found = np.concatenate([cells(result, quantity, column, method=method) for quantity in quantities])
            assert found == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_tmle_row_by_row_and_by_the_chain_rule():
    people, visits = PEOPLE, VISITS.assign(drug=1 * (VISITS.drug > 0))
    options = {"visit_time": "at", "treatment": "drug", "covariates": "marker,x1", "time_effect": "linear", "itt": True}
    result = emulate(people, visits=visits, **options, at=4, method="tmle", **BOTH)
    rows, curves, influences = (
        dense_trial.person_periods(people, visits, 4),
        np.empty((2, 2, 4)),
        np.empty((2, 2, 4, 1_500)),
    )
    for level in (0, 1):
        clones = dense_trial.clones(rows, lambda r, a, level=level: (a == level) | (r.period > 1), 2)
        own, terms = dense_trial.with_models(clones, ["marker", "x1"], 2)
        for cause, each in enumerate([own, own.assign(y=own.d, d=own.y, h1=own.h2, h2=own.h1)]):
            for t in range(4):
                curves[cause, level, t], influences[cause, level, t] = dense_trial.sequential(each, terms, t + 1, True)
    assert cells(result, "competing_risk") == pytest.approx(curves[1, :, -1])
    assert cells(result, "competing_risk", "std_error") == pytest.approx(np.linalg.norm(influences[1, :, -1], axis=1))
    slopes = nudged(lambda w: dense.log_hazard_ratio(*curves + (w - 1).reshape(curves.shape)), curves.size)
    ratio = np.exp(dense.log_hazard_ratio(*curves))
    assert cells(result, "hazard_ratio") == pytest.approx(ratio)
    assert cells(result, "hazard_ratio", "std_error") == pytest.approx(
        ratio * np.linalg.norm(slopes @ influences.reshape(16, -1))
    )


@pytest.mark.slow
def test_the_bootstrap_agrees_and_row_order_changes_nothing():
    options = {
        "visit_time": "at",
        "covariates": "x1,marker",
        "at": [2, 4],
        "group": "arm",
        "method": "aipcw,tmle",
        **BOTH,
    }
    analytic, drawn = (estimate(PEOPLE, visits=VISITS, **options, draws=4, bootstrap=count) for count in (0, 150))
    for quantity in ("competing_risk", "hazard_ratio"):
        assert cells(drawn, quantity, "std_error") == pytest.approx(cells(analytic, quantity, "std_error"), rel=0.2)
    assert_same(analytic, estimate(shuffled(PEOPLE), visits=shuffled(VISITS), **options, draws=4, memory_limit="200MB"))


def test_options_that_cannot_apply_and_a_group_without_events():
    result = estimate(PEOPLE, at=4, censored=[0, 2], method="km", **BOTH)
    assert said(result, "`competing_risks=True` is not used") and said(result, "`hazard_ratio=True` is not used")
    result = estimate(PEOPLE.assign(status=PEOPLE.status * PEOPLE.arm), at=4, group="arm", method="km", **BOTH)
    assert (
        np.isnan(cells(result, "hazard_ratio")).all()
        and np.isnan(cells(result, "competing_risk_difference", "lower")).all()
    )
    assert any("competing event has no variance in group 0" in each for each in result.notes)
