"""`estimate` against arithmetic, a dense implementation and known truths."""

import dense
import numpy as np
import pandas as pd
import pytest
from support import PBC, cells, fixture, nudged, said, simulated

import dr_engine
from dr_engine.studies.commands import RIGHT_HAZARD, RIGHT_MARKER
from dr_engine.studies.simulate import STUDIES, true_values


def test_eight_subjects_by_hand():
    """Two periods. In period 1 there is one event, with x = 0. Of the others, 1 of 3 with x = 0 and 2 of 4 with
    x = 1 are then censored, so period 2 has weights 3/2 and 2. It has two of each, and one event, with x = 1.

    km: 1 - (7/8)(3/4) = 11/32.  ipcw: h(2) = 2/(3 + 4), so 1 - (7/8)(5/7) = 3/8.
    With saturated models p(1) = 1/4, 0 and p(2) = 0, 1/2, so gformula = (1/4 + 1/2)/2 = 3/8.
    dr: h(2) = [2(1/2) + 1/2 + 2(-1/2) + 1/2 + two censored at 1/2]/(4 + 3) = 2/7, as ipcw.
    aipcw: (1 + 2)/8, since each x's residuals C - lam add up to 0.
    tmle: too few rows go on for any regressor, so M(1) is the weighted mean 2/7, and the risk is ipcw's.
    """
    data = pd.DataFrame(
        {"x": [0, 0, 0, 0, 1, 1, 1, 1], "time": [1, 1, 2, 2, 1, 1, 2, 2], "status": [1, 0, 0, 0, 0, 0, 1, 0]}
    )
    result = dr_engine.estimate(data, at=2, censoring_model="x", event_model="x * C(period)")
    assert cells(result, "risk") == pytest.approx([11 / 32, *[3 / 8] * 5], abs=1e-8)
    assert cells(result, "rmst", method="km") == pytest.approx(1 + 7 / 8)
    greenwood = (21 / 32) ** 2 * (1 / (8 * 7) + 1 / (4 * 3))
    assert cells(result, "risk", "std_error", method="km") == pytest.approx(greenwood**0.5)
    # aipcw's terms: 1 and 0, 0, 0; then (1 - 1/2)/(1/2) x 1/2 twice, 2 - 1/2 and -1/2.
    terms = np.array([1, 0, 0, 0, 0.5, 0.5, 1.5, -0.5])
    assert cells(result, "risk", "std_error", method="aipcw") == pytest.approx(terms.std() / 8**0.5, abs=1e-7)
    weights = result.diagnostics["weights"].iloc[1]
    assert [weights["mean"], weights.maximum, weights.effective_size] == pytest.approx([7 / 4, 2, 49 / 12.5])


@pytest.mark.parametrize("censored", [[0, 1], [0]], ids=["plain", "competing"])
@pytest.mark.parametrize("censoring_first", [False, True])
def test_without_covariates_the_estimators_agree(censored, censoring_first):
    options = PBC | {"censored": censored, "visit_time": None, "at": [1825, 3650], "censoring_first": censoring_first}
    result = dr_engine.estimate(fixture("pbc_patients"), **options)
    for method in ("ipcw", "gformula", "aipcw"):
        assert cells(result, "risk", method=method) == pytest.approx(cells(result, "risk", method="km"), abs=1e-10)


@pytest.mark.parametrize("censored", [[0, 2], [0]], ids=["kaplan-meier", "aalen-johansen"])
def test_on_the_grid_km_is_the_product_limit_estimator(censored):
    data, options = fixture("registry_months"), {"group": "a", "at": [6, 12], "censored": censored}
    result, exact = dr_engine.estimate(data, method="km", **options), dr_engine.curve(data, **options)
    term = {"term": "1"} if censored == [0] else {}
    for column in ("estimate", "std_error"):
        assert cells(result, "risk", column) == pytest.approx(cells(exact, "risk", column, **term), abs=1e-12)
        if not term:
            assert cells(result, "rmst_difference", column) == pytest.approx(cells(exact, "rmst_difference", column))


@pytest.fixture
def reasons():
    generator = np.random.default_rng(3)
    x = generator.normal(size=500)
    times = generator.geometric(1 / (1 + np.exp(2.4 - np.outer([0.8, 0.6, -0.5, -0.9], x))))
    return pd.DataFrame({"x": x, "time": times.min(0), "status": times.argmin(0)})


@pytest.mark.parametrize("censoring_first", [False, True])
@pytest.mark.parametrize("cap", [None, 2.0])
def test_competing_events_and_reasons_match_a_dense_implementation(reasons, censoring_first, cap):
    options = {"covariates": "x", "censoring_model": "3 ~ x", "censored": [0, 3], "time_effect": "linear"}
    result = dr_engine.estimate(reasons, at=5, censoring_first=censoring_first, truncate_weights=cap, **options)
    for method, risk in dense.discrete(reasons, 5, [(3,), (0,)], censoring_first, cap or np.inf).items():
        assert cells(result, "risk", method=method) == pytest.approx(risk, abs=1e-9), method


def test_ipcw_standard_error_matches_nudged_case_weights(reasons):
    result = dr_engine.estimate(reasons.head(80), at=4, covariates="x", method="ipcw")
    rows = result.weights().execute()

    def risk(case_weights):
        weight = rows.censoring_weight * case_weights[rows.id - 1]
        h1, h2 = (
            (weight * rows[name]).groupby(rows.period).sum() / weight.groupby(rows.period).sum()
            for name in ("event", "competing")
        )
        return (h1 * (1 - h1 - h2).cumprod().shift(fill_value=1)).sum()

    assert cells(result, "risk") == pytest.approx(risk(np.ones(80)))
    assert cells(result, "risk", "std_error") == pytest.approx(np.linalg.norm(nudged(risk, 80)), rel=1e-6)


def test_a_sampled_start_ends_at_the_full_maximum_likelihood_fit():
    data = simulated("harsh", 12_000)
    models = {"event_model": "v + marker", "covariate_model": "marker ~ lag(marker, 2)", "time_effect": "linear"}
    result = dr_engine.estimate(
        data["subjects"], visits=data["visits"], visit_time="at", at=5, method="gformula", **models
    )
    rows = data["visits"].merge(data["subjects"]).assign(one=1.0, k=lambda r: r["at"] + 1)
    fitted = result.diagnostics["coefficients"].groupby("model").estimate.agg(list)
    event = dense.logistic(rows[["one", "k", "v", "marker"]], ((rows.k == rows.time) & (rows.status == 1)) * 1.0)
    assert fitted["event"] == pytest.approx(event.tolist(), abs=1e-8)
    markers = rows.groupby("id").marker
    later = rows.assign(lagged=markers.shift(2).fillna(markers.transform("first"))).query("k > 1")
    assert fitted["marker"] == pytest.approx(np.linalg.lstsq(later[["one", "k", "lagged"]], later.marker)[0], abs=1e-9)


@pytest.mark.parametrize("study", ["harsh", "harsh-competing"])
@pytest.mark.parametrize("wrong", ["censoring", "event"])
@pytest.mark.slow
def test_aipcw_needs_only_one_side_right(study, wrong):
    """At 60,000 subjects the standard error is about 0.003, and a wrong model's bias above 0.03."""
    data = simulated(study, 60_000)
    models = {"censoring_model": RIGHT_HAZARD, "event_model": RIGHT_HAZARD, "covariate_model": RIGHT_MARKER}
    models[f"{wrong}_model"] = "exp(marker)"
    result = dr_engine.estimate(
        data["subjects"], visits=data["visits"], visit_time="at", group="arm", at=5, draws=2, **models
    )
    truth = true_values(STUDIES[study]).query("quantity == 'risk' and time == 5").value.to_numpy()
    right, misled = ("gformula", "ipcw") if wrong == "censoring" else ("ipcw", "gformula")
    for method in ("aipcw", right):
        assert cells(result, "risk", method=method) == pytest.approx(truth, abs=0.012)
    assert (truth - cells(result, "risk", method=misled) > 0.025).all()


@pytest.mark.parametrize("censoring_first", [False, True])
def test_simulating_a_covariate_that_cannot_matter_gives_the_exact_answer(harsh, censoring_first):
    """A clock that is 1 higher each period is predicted without error, and is the period under another name."""
    subjects, options = harsh
    options |= {"visits": options["visits"].assign(clock=lambda v: v["at"] + 1.0), "censoring_first": censoring_first}
    drawn = dr_engine.estimate(subjects, censoring_model="v", event_model="v + v:clock", draws=400, **options)
    exact = dr_engine.estimate(subjects, censoring_model="v", event_model="v + v:period", **options)
    assert "monte_carlo_error" not in exact.diagnostics
    for method, tolerance in (("gformula", 1e-9), ("dr", 1e-9), ("aipcw", 1e-3)):
        assert cells(drawn, "risk", method=method) == pytest.approx(cells(exact, "risk", method=method), abs=tolerance)


@pytest.mark.slow
def test_binary_and_categorical_covariates_follow_their_chain():
    """A chain on three levels drives the event and, by its current level, a 1/2 flag that also does."""
    generator, n = np.random.default_rng(5), 40_000
    moves = np.array([[0.6, 0.3, 0.1], [0.2, 0.5, 0.3], [0.1, 0.2, 0.7]])
    flagged, hazard = np.array([0.1, 0.4, 0.8]), 1 / (1 + np.exp(3 - np.add.outer([0, 0.7, 1.8], [0, 1.0])))
    level, alive, time, visits = np.zeros(n, int), np.ones(n, bool), np.full(n, 4), []
    for k in range(4):
        flag = (generator.random(n) < flagged[level]).astype(int)
        visits.append(
            pd.DataFrame({"id": range(n), "at": k, "level": np.array(list("abc"))[level], "flag": flag + 1})[alive]
        )
        dies = alive & (generator.random(n) < hazard[level, flag])
        time[dies], alive = k + 1, alive & ~dies
        level = (generator.random(n)[:, None] > moves[level].cumsum(1)).sum(1)
    subjects = pd.DataFrame({"id": range(n), "time": time, "status": 1 - alive})
    models = {"event_model": "level + flag", "covariate_model": ["level ~ lag(level)", "flag ~ level"]}
    result = dr_engine.estimate(subjects, visits=pd.concat(visits), visit_time="at", at=4, method="gformula", **models)
    spared = 1 - (hazard[:, 0] * (1 - flagged) + hazard[:, 1] * flagged)
    truth = 1 - np.linalg.matrix_power(spared[:, None] * moves, 4)[0].sum()
    assert cells(result, "risk") == pytest.approx(truth, abs=0.008)
    means = result.diagnostics["covariate_means"]
    assert set(means.covariate) == {"level=b", "level=c", "flag=2"}
    assert means.simulated.to_numpy() == pytest.approx(means.observed, abs=0.012)


@pytest.mark.slow
def test_the_monte_carlo_error_is_the_spread_over_seeds(harsh):
    subjects, options = harsh
    runs = [
        dr_engine.estimate(subjects, covariates="v,marker", draws=3, seed=s, **options | {"at": 5}) for s in range(16)
    ]
    for method in ("gformula", "dr", "aipcw"):
        spread = np.sqrt(np.var([cells(run, "risk", method=method) for run in runs], 0, ddof=1).mean())
        stated = np.mean([run.diagnostics["monte_carlo_error"].query(f"method == '{method}'").risk for run in runs])
        assert stated == pytest.approx(spread, rel=0.35), method


def test_the_default_draws_keep_the_error_under_a_tenth_of_the_standard_error(harsh):
    subjects, options = harsh
    result = dr_engine.estimate(subjects, covariates="v,marker", method="aipcw", **options)
    assert (result.diagnostics["monte_carlo_error"].risk < 0.1 * cells(result, "risk", "std_error")).all()


@pytest.mark.parametrize("wrong", ["censoring_model", "event_model"])
def test_tmle_is_doubly_robust_without_a_covariate_model(wrong):
    data = simulated("harsh-competing", 40_000)
    options = {"visits": data["visits"], "visit_time": "at", "group": "arm", "at": 5, "method": "km,tmle"}
    result = dr_engine.estimate(data["subjects"], covariates="v,I(marker < 0),marker", **options, **{wrong: "1"})
    truth = true_values(STUDIES["harsh-competing"]).query("quantity == 'risk' and time == 5").value.to_numpy()
    assert cells(result, "risk", method="tmle") == pytest.approx(truth, abs=0.012)
    assert (cells(result, "risk", method="km") < truth - 0.025).all()
    assert set(result.diagnostics["coefficients"].model) == {"censoring", "event", "competing"}


def test_tmle_has_no_interval_once_one_subject_holds_most_of_the_weight():
    """Of 21 with x = 1, one is not censored in period 1. It has a weight of 21, against 10 for those with x = 0."""
    data = pd.DataFrame({"x": [1] * 21 + [0] * 12, "time": [1] * 20 + [2] * 11 + [1] * 2, "status": [0] * 28 + [1] * 5})
    result = dr_engine.estimate(data, at=[1, 2], covariates="x", method="ipcw,tmle")
    assert np.isnan(cells(result, "risk", "lower", method="tmle")).tolist() == [False, True]
    assert said(result, "one subject of the 11 left holds 68% of the weight")
