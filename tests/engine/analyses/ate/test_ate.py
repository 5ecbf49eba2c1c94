"""`ate` against arithmetic, Aalen–Johansen, a dense implementation and nudged case weights."""

import dense
import numpy as np
import pandas as pd
import pytest
from support import assert_same, cells, fixture, nudged, said, shuffled, simulated, split_rows

from dr_engine import DataError, EstimationError, FormulaError, ate, curve
from dr_engine.analyses.ate.terms import interpolation
from dr_engine.studies.observational import Registry

SATURATED = {"treatment": "a", "event_model": "strata(a)", "censoring_model": "strata(a)", "treatment_model": "1"}
MODELS = {"treatment": "a", "covariates": "x1,x2,x3"}


@pytest.fixture
def registry():
    return fixture("registry_months")


def test_no_censoring_by_hand():
    """Treated: 1 event in 1 with w = 0, and 1 in 3 with w = 1. Untreated: 1 in 3, and 0 in 1.

    Each w is half of the cohort, so the risks are (1/3 + 0)/2 and (1 + 1/3)/2. The weights are 4 and 4/3, so
    each level has an effective size of 8^2/(16 + 3 x 16/9) = 3.
    """
    data = pd.DataFrame(
        {"a": [1, 1, 1, 1, 0, 0, 0, 0], "w": [0, 1, 1, 1, 0, 0, 0, 1], "status": [1, 1, 0, 0, 1, 0, 0, 0]}
    )
    result = ate(data.assign(time=5 - 4 * data.status), treatment="a", event_model="strata(a, w)", covariates="w", at=3)
    assert cells(result, "risk") == pytest.approx([1 / 6, 2 / 3] * 3)
    overlap, balance = result.diagnostics["overlap"], result.diagnostics["balance"]
    assert overlap.effective_size.tolist() == pytest.approx([3, 3]) and overlap.smallest_g.tolist() == [1, 1]
    assert [balance.before[0], balance.after[0]] == pytest.approx([(3 / 4 - 1 / 4) / (1 / 2), 0], abs=1e-9)


@pytest.mark.parametrize("causes", [1, 2, 3])
def test_saturated_models_equal_aalen_johansen(registry, causes):
    status = np.where(registry.status == 2, [0, 2, 2 + registry.index % 2][causes - 1], registry.status)
    data, at = registry.assign(status=status, a=registry.a + (registry.x3 * registry.a).astype(int)), [1, 7, 24]
    result, wanted = ate(data, at=at, **SATURATED), curve(data, group="a", at=at, method="aalen-johansen")
    for method in ("gformula", "iptw", "aiptw"):
        for column in ("estimate", "std_error"):
            assert cells(result, "risk", column, method=method) == pytest.approx(
                cells(wanted, "risk", column, term="1"), abs=1e-10
            )


@pytest.mark.parametrize(("ties", "levels"), [("efron", 2), pytest.param("breslow", 3, marks=pytest.mark.slow)])
def test_estimates_and_standard_errors_match_nudged_case_weights(registry, ties, levels):
    data = registry.head(70).assign(time=lambda d: np.ceil(d.time / 6), id=range(70))
    if levels == 3:
        data = data.assign(a=data.id // 2 % 3, status=np.where(data.id % 8 == 0, 3, data.status))
    fit = lambda w: dense.ate(data, ["x1"], 4, w, ties == "efron")  # noqa: E731
    influence = nudged(fit, 70)
    result = ate(data, treatment="a", covariates="x1", at=4, ties=ties)
    assert cells(result, "risk") == pytest.approx(fit(np.ones(70)).ravel(), abs=1e-8)
    assert cells(result, "risk", "std_error") == pytest.approx(np.linalg.norm(influence, axis=0).ravel(), rel=1e-4)
    difference = np.linalg.norm(influence[:, :, 1:] - influence[:, :, :1], axis=0).ravel()
    assert cells(result, "risk_difference", "std_error") == pytest.approx(difference, rel=1e-4)
    rows = result.weights().order_by("id").execute()
    assert rows.influence_aiptw_1_4.to_numpy() == pytest.approx(influence[:, 2, 1], abs=1e-6)
    clustered = ate(data.assign(site=data.id % 10), treatment="a", covariates="x1", at=4, ties=ties, cluster="site")
    by_site = influence.reshape(7, 10, *influence.shape[1:]).sum(0)
    assert cells(clustered, "risk", "std_error") == pytest.approx(np.linalg.norm(by_site, axis=0).ravel(), rel=1e-4)


def test_the_bootstrap_draws_clusters_and_a_treatment_needs_several(registry):
    """With everyone in a cluster twice, drawing subjects would make the errors 29% too small."""
    once, options = registry.head(400).assign(id=range(400)), {"treatment": "a", "at": 12, "method": "iptw"}
    twice = pd.concat([once, once]).rename(columns={"id": "twin"})
    drawn = ate(twice, cluster="twin", bootstrap=200, **options)
    assert cells(drawn, "risk", "std_error") == pytest.approx(
        cells(ate(once, **options), "risk", "std_error"), rel=0.15
    )
    with pytest.raises(DataError, match="one cluster with treatment 0"):
        ate(once.assign(site=once.id * once.a), cluster="site", **options)


@pytest.mark.parametrize(
    ("whole_days", "causes"),
    [(True, 2), *(pytest.param(*case, marks=pytest.mark.slow) for case in [(False, 2), (False, 1), (True, 3)])],
)
def test_interpolation_matches_the_direct_sum(monkeypatch, whole_days, causes):
    data = Registry(whole_days).draw(np.random.default_rng(4), np.arange(3_000 if causes < 3 else 9_000))["subjects"]
    data["status"] = np.where(data.status == 2, [0, 2, 2 + data.id % 2][causes - 1], data.status)
    options = {"treatment": "a", "covariates": "x1,x2,x3", "at": [200, 1500] if causes < 3 else [100, 300]}
    options |= {"censoring_model": "x1 + x2 + strata(x4)"} if causes == 1 else {}
    used, original = [], interpolation.lattices
    monkeypatch.setattr("dr_engine.analyses.ate.terms.by_subject.lattices", lambda *a: used.append(1) or original(*a))
    monkeypatch.setattr(interpolation, "_NODE_CELLS", 2**19)
    interpolated = ate(data, **options)
    rows = interpolated.weights().order_by("id").execute().filter(like="influence")
    assert len(used) > 8
    monkeypatch.setattr(interpolation, "_FEWEST_TIMES", 10**9)
    direct = ate(data, **options)
    assert_same(interpolated, direct, 1e-8)
    assert (
        np.abs(rows - direct.weights().order_by("id").execute().filter(like="influence")).max().max() * len(data) < 1e-7
    )


def test_row_order_scale_splitting_and_resources_change_nothing(registry):
    options = {"treatment": "a", "at": [12, 24], "covariates": "x1,x2,strata(x3)", "bands": True}
    wanted = ate(registry, **options)
    assert_same(
        ate(shuffled(registry).assign(x1=lambda d: 1e3 * d.x1 + 2e7), threads=1, memory_limit="100MB", **options),
        wanted,
        1e-8,
    )
    assert_same(ate(split_rows(registry), start="start", **options), wanted)


@pytest.mark.parametrize(
    ("change", "moved"),
    [
        ({"event_model": "a * x1", "competing_model": "a + x1 + x2 + x3"}, {"gformula", "aiptw"}),
        ({"competing_model": "2 ~ strata(a)"}, {"gformula", "aiptw"}),
        ({"censoring_model": "strata(x3)"}, {"iptw", "aiptw"}),
        ({"treatment_model": "x1"}, {"iptw", "aiptw"}),
    ],
)
def test_each_model_moves_only_the_estimators_that_use_it(registry, change, moved):
    before, after = (ate(registry, at=24, **MODELS, **each).table.query("quantity == 'risk'") for each in ({}, change))
    assert set(before.method[(before.estimate - after.estimate).abs() > 1e-12]) == moved


@pytest.mark.parametrize("method", ["gformula", "iptw"])
def test_a_method_alone_gives_the_same(registry, method):
    alone, together = ate(registry, at=[12, 24], method=method, **MODELS), ate(registry, at=[12, 24], **MODELS)
    for column in ("estimate", "std_error"):
        assert cells(alone, "risk", column) == pytest.approx(cells(together, "risk", column, method=method))


@pytest.mark.parametrize(
    ("wrong", "misled"),
    [({"event_model": "a"}, "gformula"), ({"treatment_model": "1", "censoring_model": "1"}, "iptw")],
)
@pytest.mark.slow
def test_aiptw_is_doubly_robust(wrong, misled):
    """The true difference at one year is -0.0278; at 150,000 subjects its standard error is 0.0015."""
    data = simulated("registry", 150_000)["subjects"]
    result = ate(data, treatment="a", covariates="x1,x2,x3,x4,x5,x6", at=365, **wrong)
    assert cells(result, "risk_difference", method="aiptw") == pytest.approx(-0.0278, abs=0.004)
    assert cells(result, "risk_difference", method=misled) > -0.0228


def test_bands_lie_between_pointwise_and_bonferroni(registry):
    result = ate(registry, at=[6, 12, 18, 24], bands=True, method="aiptw", **MODELS)
    width = (cells(result, "risk_difference_band", "upper") - cells(result, "risk_difference")) / cells(
        result, "risk_difference", "std_error"
    )
    assert width == pytest.approx(width[0]) and 2.1 < width[0] < 2.498


def test_an_event_and_a_censoring_tied_at_the_last_time():
    data = pd.DataFrame({"a": [0, 0, 0, 0, 1, 1, 1], "time": [1, 2, 3, 3, 1, 3, 3], "status": [1, 0, 1, 0, 0, 1, 0]})
    assert cells(ate(data, at=3, **SATURATED), "risk") == pytest.approx([1 - 3 / 4 / 2, 1 / 2] * 3)
    with pytest.raises(EstimationError, match="G, reaches 0 at time 3.* Lower `at="):
        ate(data, at=4, **SATURATED)
    beyond = ate(data, at=4, method="gformula", treatment="a")
    assert np.isnan(cells(beyond, "risk")).all() and said(beyond, "ends at 3")


def test_staying_through_a_censoring_hazard_of_one_fails_the_weighting_methods_alone(tmp_path):
    x = np.linspace(0, 1, 200)
    data = pd.DataFrame(
        {
            "a": np.arange(200) % 2,
            "x": x,
            "time": np.where((x > 0.3) & (x < 1), 1, 2),
            "status": ((x < 0.1) | (x == 1)) * 1,
        }
    )
    options = {"treatment": "a", "censoring_model": "x", "at": 2}
    with pytest.raises(EstimationError, match="G, reaches 0 at time 1,"):
        ate(data, method="iptw,aiptw", **options)
    with pytest.raises(EstimationError, match="no weights to write.*G, reaches 0 at time 1,"):
        ate(data, weights_output=tmp_path / "weights.parquet", **options)
    result = ate(data, **options)
    assert said(result, "No estimate by iptw, aiptw") and np.isnan(cells(result, "risk")[2:]).all()
    assert cells(result, "risk")[:2] == pytest.approx(cells(ate(data, method="gformula", **options), "risk"))


def test_large_jumps_and_poor_overlap_are_reported_not_clipped():
    generator = np.random.default_rng(0)
    x = generator.normal(size=400)
    data = pd.DataFrame(
        {"x": x, "a": (3 * x > generator.logistic(size=400)) * 1, "time": np.ceil(generator.exponential(np.exp(-x)))}
    )
    result = ate(data.assign(status=1), treatment="a", covariates="x", at=1)
    assert said(result, "hazard jump is above 1") and said(result, "outside [0, 1]") and said(result, "Overlap is poor")


@pytest.mark.parametrize(
    ("change", "options", "error", "message"),
    [
        ({"a": 1}, {}, DataError, "needs two or more"),
        ({}, {"covariates": "a,x1"}, FormulaError, "cannot predict itself"),
        (
            {"x3": lambda d: d.a * d.x3},
            {"event_model": "strata(a, x3)", "method": "aiptw"},
            EstimationError,
            "nobody with treatment 0",
        ),
        ({"start": 0.5}, {"start": "start"}, DataError, "cannot handle delayed entry"),
    ],
)
def test_refusals(registry, change, options, error, message):
    with pytest.raises(error, match=message):
        ate(registry.assign(**change), **MODELS | {"at": 12} | options)


def test_a_stratum_is_not_extended_past_its_follow_up(registry):
    short = (registry.x3 == 1) & (registry.time > 6)
    data = registry.assign(time=registry.time.mask(short, 6), status=registry.status.mask(short, 0))
    result = ate(data, treatment="a", event_model="a + strata(x3)", at=[6, 12])
    assert np.isnan(cells(result, "risk", time=12)).tolist() == [True, True, False, False, True, True]
    assert np.isfinite(cells(result, "risk", time=6)).all() and said(result, "ends at 6 in a stratum")


def test_a_replicate_that_loses_a_treatments_stratum_fails():
    data = pd.DataFrame({"a": [0] * 40 + [1] * 22, "s": [0, 1] * 20 + [0] * 20 + [1] * 2, "time": 1, "status": 1})
    result = ate(data, treatment="a", event_model="strata(a, s)", method="gformula", at=1, bootstrap=40)
    assert cells(result, "risk", "lower").tolist() == [1, 1] and said(result, "replicates failed")


def test_rounding_error_is_neither_tested_nor_divided_by(registry):
    all_fail = ate(registry.assign(status=1, time=registry.time % 5 + 1), at=5, **SATURATED)
    assert (
        not cells(all_fail, "risk_difference").any() and not (cells(all_fail, "risk_difference", "p_value") < 1).any()
    )
    assert (cells(all_fail, "risk", "lower") == 1).all()
    none_untreated = ate(registry.assign(status=registry.status * registry.a), at=12, **MODELS)
    assert np.isnan(cells(none_untreated, "risk_ratio")).all() and said(none_untreated, "separation in a[1]")
