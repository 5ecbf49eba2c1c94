"""`estimate`: what must not matter, what each option changes, and what it says."""

import numpy as np
import pandas as pd
import pytest
from support import PBC, as_rows, assert_same, cells, said, shuffled, simulated, split_rows

import dr_engine
from dr_engine import DataError, FormulaError, OptionError

METHODS = {"km", "ipcw", "gformula", "dr", "aipcw"}
MODELS = {"at": [1825, 3650], "covariates": "age,sex,log(bili),platelet", "draws": 4, "time_effect": "linear"}


@pytest.mark.slow
def test_all_shapes_of_a_cohort_agree(pbc):
    patients, visits = pbc
    options = PBC | MODELS | {"bootstrap": 3, "missing": "drop"}
    wanted = dr_engine.estimate(patients, visits=visits, **options)
    rows = as_rows(patients, visits, "futime", "day")
    for data in (rows, split_rows(rows, "futime")):
        assert_same(dr_engine.estimate(data, **options | {"start": "start", "visit_time": None}), wanted)
    moved = visits.merge(patients[["id", "age"]])
    assert_same(dr_engine.estimate(shuffled(patients.drop(columns="age")), visits=shuffled(moved), **options), wanted)
    halves = split_rows(patients, "futime")
    assert_same(dr_engine.estimate(halves, start="start", visits=visits, **options), wanted)


def test_rescaled_covariates_threads_and_memory_change_nothing(harsh):
    subjects, options = harsh
    options |= {"covariates": "v,marker", "bootstrap": 3, "draws": 3}
    wanted = dr_engine.estimate(subjects, **options)
    options["visits"] = options["visits"].assign(marker=lambda v: 1e4 * v.marker + 20150131)
    assert_same(
        dr_engine.estimate(subjects.assign(v=subjects.v / 1e6), threads=1, memory_limit="100MB", **options),
        wanted,
        1e-8,
    )


def test_the_size_of_blocks_and_batches_changes_nothing(harsh, monkeypatch):
    subjects, options = harsh
    options |= {"covariates": "v,marker", "bootstrap": 4, "draws": 7}
    wanted = dr_engine.estimate(subjects, **options)
    monkeypatch.setattr("dr_engine.models.pooled.panel.CELLS", 1_000)
    monkeypatch.setattr("dr_engine.inference.bootstrap._BATCH_ROWS", 3_000)
    monkeypatch.setattr("dr_engine.discrete_time.estimators.expectations._PATH_CELLS", 1)
    monkeypatch.setattr("dr_engine.sql.execution.streaming._MEMORY_BYTES", 0)
    assert_same(dr_engine.estimate(subjects, **options), wanted)


def with_competing_events(**change):
    data = simulated("harsh-competing", 800)
    options = {"visits": data["visits"], "visit_time": "at", "group": "arm", "at": 5, "covariates": "v,marker"}
    return dr_engine.estimate(data["subjects"], **options | {"draws": 2} | change)


@pytest.fixture(scope="module")
def unchanged():
    return with_competing_events()


@pytest.fixture(scope="module")
def together():
    return with_competing_events(bootstrap=3)


@pytest.mark.parametrize(
    ("change", "moved"),
    [
        ({"censoring_model": "v"}, {"ipcw", "dr", "aipcw"}),
        ({"censoring_model": "0 ~ marker"}, {"ipcw", "dr", "aipcw"}),
        ({"truncate_weights": 1.3}, {"ipcw", "dr", "aipcw"}),
        ({"event_model": "marker + I(marker**2)"}, {"gformula", "dr", "aipcw"}),
        ({"competing_model": "1"}, {"gformula", "dr", "aipcw"}),
        ({"covariate_model": "marker ~ 1"}, {"gformula", "dr", "aipcw"}),
        ({"draws": 5}, {"gformula", "dr", "aipcw"}),
        ({"seed": 2}, {"gformula", "dr", "aipcw"}),
        ({"time_effect": "linear"}, METHODS - {"km"}),
        ({"knots": [1, 2, 4]}, METHODS - {"km"}),
        ({"censoring_first": True}, METHODS),
        ({"level": 0.9, "reference": 1}, set()),
    ],
)
def test_each_option_moves_the_estimates_that_depend_on_it_and_no_other(unchanged, change, moved):
    before, after = unchanged, with_competing_events(**change)
    gaps = {m: np.abs(cells(before, "risk", method=m) - cells(after, "risk", method=m)).max() for m in METHODS}
    assert {method for method, gap in gaps.items() if gap > 1e-12} == moved


@pytest.mark.parametrize("method", sorted(METHODS))
def test_a_method_does_not_depend_on_the_others_asked_for(together, method):
    alone = with_competing_events(bootstrap=3, method=method)
    for column in ("estimate", "std_error"):
        assert cells(alone, "risk", column) == pytest.approx(cells(together, "risk", column, method=method), abs=1e-12)


@pytest.mark.parametrize("effect", ["step", "linear", "spline"])
def test_an_arm_without_events_and_one_without_censoring(harsh, effect):
    subjects, options = harsh
    subjects = subjects.assign(status=np.where(subjects.arm == 1, 0, subjects.status | (subjects.time < 5)))
    result = dr_engine.estimate(subjects, covariates="v,marker", time_effect=effect, **options)
    assert not cells(result, "risk", group="1").any()
    share = subjects.query("arm == 0").status.mean()
    for method in ("km", "ipcw", "dr", "aipcw"):
        assert cells(result, "risk", method=method, group="0", time=5) == pytest.approx(share, abs=1e-12)


def test_a_period_without_censoring_adds_no_weight(harsh):
    subjects, options = harsh
    result = dr_engine.estimate(subjects.query("time > 1 or status == 1"), covariates="v", method="ipcw", **options)
    assert result.diagnostics["weights"].query("period == 2").maximum.tolist() == [1, 1]


def test_beyond_follow_up_is_empty_unless_all_have_failed():
    data = pd.DataFrame({"time": [1, 2, 2, 1, 2, 2], "status": [1, 1, 0, 0, 1, 1], "g": list("aaabbb")})
    result = dr_engine.estimate(data, group="g", at=[2, 4])
    assert np.isnan(cells(result, "risk", group="a", time=4)).all()
    assert cells(result, "risk", group="a", time=2) == pytest.approx(2 / 3)
    assert cells(result, "risk", group="b", time=4) == pytest.approx(1)
    assert said(result, "Follow-up in group a ends by time 2")


def test_exit_at_time_zero_is_in_the_first_period_and_rounding_stays_on_the_grid():
    data = pd.DataFrame({"time": [0, 0.1 + 0.2, 0.4, 0.4], "status": [1, 1, 0, 0]})
    assert cells(dr_engine.estimate(data, period=0.1, at=[0.1, 0.3], method="km"), "risk") == pytest.approx(
        [1 / 4, 2 / 4]
    )


def test_a_value_applies_from_the_first_period_that_starts_at_or_after_it():
    subjects = pd.DataFrame({"id": [1, 2], "time": [40, 15], "status": [1, 0]})
    visits = pd.DataFrame(
        {"id": [1, 1, 1, 1, 1, 1, 2, 2], "at": [-9, -2, 10, 11, 19, 25, 0, 15], "x": [1, 2, 3, 4, 5, None, 7, 8]}
    )
    result = dr_engine.estimate(subjects, visits=visits, visit_time="at", period=10, at=40, covariates="x", method="km")
    rows = result.weights().order_by("id", "period").execute()
    assert rows.x.tolist() == [2, 3, 5, 5, 7, 7]
    assert rows.event.tolist() == [False, False, False, True, False, False]
    assert "Ignored 1 visit at the subject's exit." in result.notes


def test_separation_aliasing_positivity_and_truncation_are_reported(harsh):
    subjects, options = harsh
    doomed = (subjects.status == 0) & (subjects.time < 4) | (subjects.id % 150 == 0)
    subjects = subjects.assign(
        safe=(subjects.status == 0) & (subjects.id % 9 == 0), twice=2 * subjects.v, doomed=doomed
    )
    result = dr_engine.estimate(subjects, event_model="v + twice + safe", censoring_model="doomed", **options)
    assert said(result, "event model in group 0, and 1 other model: separation in safe")
    assert said(result, "dropped twice as aliased")
    assert "in group 0" in " ".join(each for each in (*result.warnings, *result.notes) if "weight" in each)
    uncapped = result.weights().execute()
    capped = dr_engine.estimate(subjects, censoring_model="doomed", method="ipcw", truncate_weights=2, **options)
    assert said(capped, f"changed {(uncapped.censoring_weight > 2).sum()} of {len(uncapped):,} weights")


def test_weights_can_be_capped_at_a_quantile(harsh):
    subjects, options = harsh
    options |= {"covariates": "marker", "method": "ipcw"}
    weights = dr_engine.estimate(subjects, **options).weights().execute().groupby("group").censoring_weight
    capped = dr_engine.estimate(subjects, truncate_weights=0.95, **options).diagnostics["weights"]
    assert capped.groupby("group").maximum.max().tolist() == pytest.approx(weights.quantile(0.95).tolist())


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"at": 1000}, OptionError, "`at=1000` is not the end of a period of 365.*730 or 1095"),
        ({"horizon": 365}, OptionError, "beyond `horizon="),
        ({"at": None}, OptionError, "`at=` is required"),
        ({"period": 0.0001}, OptionError, "past the limit of 5,000"),
        ({"perod": 1}, OptionError, "Unknown option 'perod'. Did you mean 'period'"),
        ({"method": "ipw"}, OptionError, "`method=` is one of km, ipcw"),
        ({"reference": 7}, OptionError, "`reference='7'` is not one of 0, 1"),
        ({"knots": "1,2"}, OptionError, "three or more"),
        ({"covariates": "bilirubin"}, DataError, "no column 'bilirubin'.*Did you mean 'bili'"),
        (
            {"covariates": "log(edema)"},
            DataError,
            r"log of a value that is zero or negative \(column 'edema'\): \d+ subjects \(for example subject 2\)",
        ),
        ({"event_model": "edema", "covariate_model": "log(edema) ~ 1"}, DataError, "zero or negative"),
        ({"censoring_model": "2 ~ age"}, OptionError, "names the status '2'"),
        (
            {"covariates": "bili,albumin", "covariate_model": ["bili ~ albumin", "albumin ~ 1"]},
            FormulaError,
            "not drawn yet",
        ),
        ({"covariates": "bili", "covariate_model": "I(bili / age) ~ 1"}, FormulaError, "must have the form"),
        ({"event_model": "strata(sex)"}, FormulaError, "belongs in Cox models"),
    ],
)
def test_refusals(pbc, options, error, message):
    with pytest.raises(error, match=message):
        dr_engine.estimate(pbc[0], visits=pbc[1], **PBC | {"at": 730} | options)


def test_models_are_not_extrapolated_past_follow_up():
    data = pd.DataFrame({"time": [1, 1, 2, 3, 3, 4, 4, 5, 6], "status": [1, 0, 1, 0, 1, 0, 1, 0, 1]})
    result = dr_engine.estimate(data, at=20, time_effect="linear")
    assert cells(result, "risk") == pytest.approx([1, 1, np.nan, np.nan, np.nan, 1], nan_ok=True)
    assert said(result, "ends by time 6")
    assert said(dr_engine.estimate(data.assign(time=data.time.clip(upper=4.1))[:-1], at=5), "ends at about 4.1")
