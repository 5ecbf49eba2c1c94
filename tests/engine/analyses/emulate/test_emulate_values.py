"""`emulate` against arithmetic, a row-by-row version, and known truths."""

import dense_trial
import numpy as np
import pandas as pd
import pytest
from support import THERAPY, assert_same, cells, nudged, said, simulated, three_doses

from dr_engine import emulate, estimate
from dr_engine.studies.simulate import STUDIES, true_values

EVERY = "km,ipcw,ice,tmle"


def test_by_hand():
    """Twelve people, of whom six have x = 1. With saturated models, under "always":

    period 1: 4 of the 6 with x = 1 are treated and 2 of the others, so W = 3/2 and 3. One with x = 1 has the event.
              h(1) = (3/2) / 12 = 1/8, where km gives 1/6.
    period 2: 2 of the 3 with x = 1 stay on, and 1 of the 2 others, so W = 9/4 and 6. One with x = 1 has the event.
              h(2) = (9/4) / (2 x 9/4 + 6) = 3/14, where km gives 1/3.
    risk(2) = 1 - (7/8)(11/14) = 5/16. So is the g-formula: half of 1 - (3/4)(1/2) for x = 1, and half of 0.
    """
    people = pd.DataFrame(
        {
            "x": [1] * 6 + [0] * 6,
            "first": [1, 1, 1, 1, 0, 0, 1, 1, 0, 0, 0, 0],
            "second": [1, 1, 1, 0, 0, 0, 1, 0, 0, 0, 0, 0],
            "time": [1] + [2] * 11,
            "status": [1, 1, 0, 1, 1, 0, 0, 0, 0, 0, 0, 0],
        }
    ).rename_axis("id")
    visits = pd.concat(
        people[[name]].set_axis(["drug"], axis=1).assign(at=at) for at, name in enumerate(people[["first", "second"]])
    )
    result = emulate(
        people.reset_index(),
        visits=visits.reset_index(),
        visit_time="at",
        treatment="drug",
        covariates="x",
        event_model="1",
        at=[1, 2],
        strategy="always: drug == 1",
    )
    assert cells(result, "risk", method="km") == pytest.approx([1 / 6, 1 - 5 / 6 * 2 / 3])
    for method in ("ipcw", "tmle"):
        assert cells(result, "risk", method=method) == pytest.approx([1 / 8, 5 / 16])
        assert cells(result, "rmst", method=method) == pytest.approx([1, 2 - 1 / 8])
    weights = result.weights().execute().query("period == 2").set_index("id").sort_index()
    assert weights.weight.to_dict() == pytest.approx({1: 9 / 4, 2: 9 / 4, 3: 0, 6: 6, 7: 0})
    assert weights.deviated.tolist() == [False, False, True, False, True]
    tables = result.diagnostics
    assert tables["adherence"].iloc[:, 2:6].to_numpy().tolist() == [[12, 6, 6, 1], [5, 2, 3, 1]]
    assert tables["weights"].effective_size.tolist() == pytest.approx([12**2 / 27, 10.5**2 / (2 * 81 / 16 + 36)])
    assert tables["overlap"].least_chance.tolist() == pytest.approx([1 / 3, 1 / 2])
    # x's mean goes from 1/2 to 2/3, then from 3/5 to 2/3. Its SD is 1/2 in period 1, and sqrt(9 x 8)/17 in both.
    assert tables["balance"].before.tolist() == pytest.approx([1 / 3, (1 / 6 + 1 / 15) * 17 / 72**0.5])
    assert tables["balance"].after.tolist() == pytest.approx([0, 0], abs=1e-9)


LATE = ["never: drug == 0", "late: drug == (lag(drug) == 1 | marker > 0.5)"]
STEPPED = ["none: drug == 0", "stepped: drug == (marker > 0) + (marker > 1)"]
# The options, and what each of two strategies allows.
DESIGNS = {
    "sustained": ({}, lambda r, a: a == 0, lambda r, a: a == 1),
    "itt": ({"itt": True}, lambda r, a: (a == 0) | (r.period > 1), lambda r, a: (a == 1) | (r.period > 1)),
    "grace": ({"grace": 3}, lambda r, a: a == 0, lambda r, a: (a == 1) | ((r.period < 3) & (r.previous == 0))),
    "dynamic": ({"strategy": LATE}, lambda r, a: a == 0, lambda r, a: a == ((r.previous == 1) | (r.marker > 0.5))),
    "censoring first": ({"censoring_first": True}, lambda r, a: a == 0, lambda r, a: a == 1),
    "capped": ({"truncate_weights": 5}, lambda r, a: a == 0, lambda r, a: a == 1),
    "three levels": ({"strategy": STEPPED}, lambda r, a: a == 0, lambda r, a: a == 1 * (r.marker > 0) + (r.marker > 1)),
    # So few follow that most columns are skipped.
    "small": ({"eligible": "x2 > 1"}, lambda r, a: a == 0, lambda r, a: a == 1),
}


@pytest.mark.parametrize("design", DESIGNS)
def test_one_pass_equals_row_by_row(design):
    options, *strategies = DESIGNS[design]
    data, levels, covariates = simulated("therapy", 1_500), 2, ["marker", "x1"]
    if design == "three levels":
        data, levels = three_doses(2_000), 3
    at = [1, 2, 3, 4]
    result = emulate(
        data["subjects"],
        **THERAPY | {"visits": data["visits"], "covariates": covariates, "at": at},
        **options,
        method=EVERY,
        time_effect="linear",
    )
    rows = dense_trial.person_periods(data["subjects"], data["visits"], 4)
    rows = rows[rows.x2 > 1] if design == "small" else rows
    how = options.get("censoring_first", False), options.get("truncate_weights", np.inf)
    influences, gains = [], []
    for allows, name in zip(strategies, result.diagnostics["adherence"].group.unique(), strict=True):
        own, terms = dense_trial.with_models(dense_trial.clones(rows, allows, levels), covariates, levels, *how)
        tmle, ice = ([dense_trial.sequential(own, terms, t, targeted) for t in at] for targeted in (True, False))
        expected = {
            "km": [dense_trial.product_limit(own, own.at_risk * 1.0, t) for t in at],
            "ipcw": [dense_trial.product_limit(own, own.w, t) for t in at],
            "ice": [risk for risk, _ in ice],
            "tmle": [risk for risk, _ in tmle],
        }
        for method, risks in expected.items():
            assert cells(result, "risk", method=method, group=name) == pytest.approx(risks, abs=1e-8), method
        influences.append(np.array([influence for _, influence in tmle]))
        errors = cells(result, "risk", "std_error", method="tmle", group=name)
        variances = (influences[-1] ** 2).sum(1)
        gains.append(np.array([dense_trial.variance_gain(own, t, v) for t, v in zip(at, variances, strict=True)]))
        assert errors == pytest.approx(np.sqrt(variances + gains[-1]), abs=1e-8)
    assert np.any(gains) or design not in ("grace", "dynamic")
    shares = [gain / (own**2).sum(1) for gain, own in zip(gains[:2], influences, strict=False)]
    for quantity, of in (("risk", lambda values: values), ("time_lost", lambda values: np.cumsum(values, 0) - values)):
        one, other = map(of, influences[:2])
        variance = ((other - one) ** 2 + shares[0][:, None] * one**2 + shares[1][:, None] * other**2).sum(1)
        errors = cells(result, f"{quantity}_difference", "std_error", method="tmle")
        assert errors == pytest.approx(np.sqrt(variance), abs=1e-8)


@pytest.mark.slow
def test_the_contrasts_of_km_and_ipcw_have_the_variance_of_nudged_case_weights():
    """Under a grace period a subject's clones share their first periods, so the two risks covary."""
    data = simulated("therapy", 400)
    result = emulate(data["subjects"], **THERAPY | {"visits": data["visits"], "at": 6, "covariates": "x3"}, grace=3)
    rows = result.weights().execute().query("not deviated")
    rows = rows.assign(y=rows.event * 1, d=rows.competing * 1)
    for method, weight in (("km", np.ones(len(rows))), ("ipcw", rows.weight)):

        def risks(case_weights, weight=weight):
            own = weight * case_weights[rows.id]
            sums = [
                np.bincount(rows.period - 1 + 6 * (rows.group == "1"), own * x).reshape(2, 6)
                for x in (1, rows.y, rows.d)
            ]
            surviving = np.cumprod(1 - (sums[1] + sums[2]) / sums[0], 1)
            return (np.column_stack([[1, 1], surviving[:, :-1]]) * sums[1] / sums[0]).sum(1)

        influence = nudged(risks, 400)
        assert cells(result, "risk", "std_error", method=method) == pytest.approx(np.linalg.norm(influence, axis=0))
        error = cells(result, "risk_difference", "std_error", method=method)
        assert error == pytest.approx(np.linalg.norm(influence @ [-1, 1])) and error < 0.999 * np.linalg.norm(influence)


def test_without_terms_in_the_hazards_tmle_is_ipcw():
    data = simulated("therapy", 1_500)
    result = emulate(data["subjects"], **THERAPY | {"visits": data["visits"], "at": [3, 8]}, event_model="1")
    # The errors differ a little, as the weights add up to the cohort only roughly.
    for column, tolerance in (("estimate", 1e-10), ("std_error", 0.02)):
        for quantity in ("risk", "risk_difference", "time_lost"):
            assert cells(result, quantity, column, method="tmle") == pytest.approx(
                cells(result, quantity, column, method="ipcw"), rel=tolerance
            )


def test_a_strategy_that_binds_nothing_is_estimate():
    data = simulated("therapy", 1_500)
    options = {"visits": data["visits"], "visit_time": "at", "at": [6, 14], "method": EVERY}
    natural = emulate(data["subjects"], treatment="drug", strategy="natural: true", covariates="x1,marker", **options)
    plain = estimate(data["subjects"], covariates="x1,marker,drug", **options)
    for column in ("estimate", "std_error"):
        for quantity in ("risk", "time_lost"):
            assert cells(natural, quantity, column) == pytest.approx(cells(plain, quantity, column), nan_ok=True)


@pytest.mark.parametrize("wrong", [{"treatment_model": "1", "censoring_model": "1"}, {"event_model": "1"}])
@pytest.mark.slow
def test_tmle_is_doubly_robust(wrong):
    data = simulated("therapy", 40_000)
    result = emulate(data["subjects"], **THERAPY | {"visits": data["visits"], "at": 12}, method=EVERY, **wrong)
    truth = true_values(STUDIES["therapy"]).query("quantity == 'risk_difference' and time == 12").value.item()
    assert cells(result, "risk_difference", method="tmle") == pytest.approx(truth, abs=0.012)
    misled = "ice" if "event_model" in wrong else "ipcw"
    assert cells(result, "risk_difference", method=misled) > truth + 0.04
    assert said(result, "the standardised difference in") == (misled == "ipcw")


@pytest.mark.slow
def test_three_levels_under_a_dynamic_rule_recover_the_truth():
    """The truth is the share with the event among a million people who are made to follow the rule."""
    rules = {"none": lambda marker: 0 * marker, "stepped": lambda marker: 1 * (marker > 0) + (marker > 1)}
    data = three_doses(60_000)
    result = emulate(
        data["subjects"], **THERAPY | {"visits": data["visits"], "covariates": "x1,marker", "at": 4}, strategy=STEPPED
    )
    for name, rule in rules.items():
        truth = (three_doses(1_000_000, rule)["subjects"].status == 1).mean()
        error = cells(result, "risk", "std_error", method="tmle", group=name).item()
        assert error < 0.012 and cells(result, "risk", method="tmle", group=name) == pytest.approx(truth, abs=3 * error)
        assert abs(cells(result, "risk", method="km", group=name) - truth) > 0.03


def test_a_band_lies_between_the_pointwise_interval_and_bonferronis():
    data = simulated("therapy", 1_500)
    options = THERAPY | {"visits": data["visits"], "at": [3, 6, 9, 12], "bands": True, "grace": 3}
    result = emulate(data["subjects"], **options)
    for method in ("km", "ipcw", "tmle"):
        value, error, upper = (
            cells(result, "risk_difference_band", c, method=method) for c in ("estimate", "std_error", "upper")
        )
        assert error == pytest.approx(cells(result, "risk_difference", "std_error", method=method))
        assert ((upper - value) / error > 2.1).all() and ((upper - value) / error < 2.498).all()
    single = emulate(data["subjects"], **options | {"at": 12})
    assert cells(single, "risk_band", "upper") == pytest.approx(cells(single, "risk", "upper"))


def test_eligibility_on_a_baseline_column_is_where():
    data = simulated("therapy", 1_500)
    options = THERAPY | {"visits": data["visits"], "at": 12, "method": EVERY}
    eligible = emulate(data["subjects"], eligible="x1 > 0", **options)
    assert_same(eligible, emulate(data["subjects"], where="x1 > 0", **options), 1e-8)
    assert eligible.diagnostics["cohort"].set_index("stage")["count"]["Eligible"] == (data["subjects"].x1 > 0).sum()
