"""`ate`'s horizon, its model for each reason for censoring, and horizons that cannot be weighted."""

import numpy as np
import pandas as pd
import pytest
from support import assert_same, cells, fixture, said

from dr_engine import OptionError, ate, curve
from dr_engine.analyses.ate.terms import interpolation

MODELS = {"treatment": "a", "covariates": "x1,x2"}


def two_reasons(subjects, step=0.01, seed=1):
    """An inert treatment. Those with a high x drop out (2), and those with a low one move away (3), and later."""
    generator = np.random.default_rng(seed)
    x, a = generator.normal(size=subjects).clip(-2, 2), generator.integers(0, 2, subjects)
    ends = [np.full(subjects, 12.0), generator.exponential(15 * np.exp(-x * x / 2))]
    ends += [generator.exponential(25 * np.exp(-x * a)), 3 + generator.exponential(25 * np.exp(x * a))]
    ends = np.ceil(np.array(ends) / step) * step
    return pd.DataFrame({"time": ends.min(0), "status": ends.argmin(0), "x": x, "a": a})


REASONS = {"treatment": "a", "censored": [0, 2, 3], "at": 10, "treatment_model": "1", "event_model": "a"}
EACH = REASONS | {"censoring_model": ["2 ~ a * x", "3 ~ a * x", "1"]}


def test_a_horizon_is_the_same_as_cutting_the_data():
    """Those censored at the horizon itself have completed, as if they had been followed a little further."""
    data = fixture("registry_months")
    completes = (data.time > 24) | ((data.time == 24) & (data.status == 0))
    cut = data.assign(time=data.time.where(~completes, 24.5), status=data.status.where(~completes, 9))
    wanted = ate(cut, **MODELS, at=[12, 24], censored=[0, 9], censoring_model=["0 ~ a + x1 + x2", "1"])
    result = ate(data, **MODELS, at=[12, 24], horizon=24)
    assert_same(result, wanted)
    assert cells(ate(data, **MODELS, horizon=24), "risk") == pytest.approx(cells(result, "risk", time=24))
    with pytest.raises(OptionError, match="`at=36` is beyond `horizon=24`"):
        ate(data, **MODELS, at=36, horizon=24)


def test_saturated_models_of_each_reason_equal_aalen_johansen_on_tied_times():
    data = two_reasons(600, step=1)
    result = ate(data, **REASONS | {"event_model": "strata(a)", "censoring_model": ["3 ~ strata(a)", "strata(a)"]})
    wanted = curve(data, group="a", censored=[0, 2, 3], at=10)
    for column in ("estimate", "std_error"):
        assert cells(result, "risk", column) == pytest.approx(np.tile(cells(wanted, "risk", column), 3), abs=1e-10)


@pytest.mark.slow
def test_a_model_for_each_reason_removes_the_bias_that_one_model_leaves():
    data = two_reasons(40_000, step=0.1)
    each, one = (ate(data, **REASONS | {"censoring_model": m}, horizon=10) for m in (EACH["censoring_model"], "a * x"))
    for result, is_right in ((each, True), (one, False)):
        assert (cells(result, "risk_difference", "p_value", method="aiptw") > 0.05) == is_right
    assert list(each.diagnostics["coefficients"].model.unique()) == ["event", "censoring 2", "censoring 3", "treatment"]
    assert one.options["censoring_model"] == "a * x" and "--censoring-model 'a * x'" in one.to_html().replace(
        "&#39;", "'"
    )


@pytest.mark.slow
def test_influence_values_through_each_reason_are_derivatives_in_the_case_weight():
    data = two_reasons(80, step=1).assign(id=range(80))
    options = EACH | {"censoring_model": ["2 ~ x", "3 ~ x", "1"], "ties": "breslow", "at": 8}
    influence = ate(data, **options).weights().order_by("id").execute().filter(like="influence")
    for i in [data.index[data.status == code][0] for code in (1, 2, 3)]:
        up, down = (
            cells(ate(data.assign(w=1 + step * (data.id == i)), weights="w", weight_type="sampling", **options), "risk")
            for step in (1e-3, -1e-3)
        )
        assert influence.iloc[i].to_numpy() == pytest.approx((up - down) / 2e-3, abs=1e-6)


@pytest.mark.slow
def test_interpolation_over_several_reasons_matches_the_direct_sum(monkeypatch):
    data, used, original = two_reasons(3_000), [], interpolation.whole_lattice
    monkeypatch.setattr(
        "dr_engine.analyses.ate.terms.by_subject.whole_lattice", lambda a: used.append(a) or original(a)
    )
    interpolated = ate(data, **EACH | {"event_model": "a + x"})
    monkeypatch.setattr(interpolation, "_FEWEST_TIMES", 10**9)
    assert_same(interpolated, ate(data, **EACH | {"event_model": "a + x"}), 1e-8)
    assert used and len(used[0]) == 3


@pytest.mark.parametrize("bootstrap", [0, 5])
def test_a_late_horizon_leaves_the_earlier_ones_as_they_were(bootstrap):
    options = {"treatment": "a", "covariates": "age", "censoring_model": "strata(a)", "bootstrap": bootstrap}
    both, early = (ate(fixture("melanoma"), at=at, **options) for at in ([1826, 5000], 1826))
    kept = both.table[both.table.time == 1826].reset_index(drop=True)
    pd.testing.assert_frame_equal(kept, early.table, rtol=1e-7)
    assert np.isnan(cells(both, "risk", method="aiptw", time=5000)).all()
    assert said(both, "No estimate by iptw, aiptw at the later times") and not both.serious


def test_the_weights_are_judged_at_the_time_of_the_answer():
    """Follow-up ends just before 5.99 in one arm, so the answer is at 3. At 5.99 the other has one subject left."""
    generator = np.random.default_rng(1)
    a, event = np.arange(1_000) % 2, generator.exponential(10, 1_000)
    lost = np.append([5.98, 7], generator.uniform(0, 5.9, 998))
    event[:2] = 9
    data = pd.DataFrame({"a": a, "time": np.minimum(event, lost), "status": event < lost})
    result = ate(data, treatment="a", at=[3, 5.99])
    assert not result.serious and "no reliable answer" not in repr(result)
    assert np.isnan(cells(result, "risk", "lower", method="aiptw", time=5.99)).all()
