"""Case weights in `estimate`, `emulate` and `ate`."""

import dense
import numpy as np
import pandas as pd
import pytest
from support import LUNG, as_rows, assert_same, cells, fixture, nudged, said, simulated, staggered

import dr_engine
from dr_engine import DataError, OptionError, ate, cox, estimate

PEOPLE, VISITS = simulated("therapy", 500).values()
PEOPLE = PEOPLE.assign(n=1 + PEOPLE.id % 3 + 2 * (PEOPLE.x1 > 0), site=PEOPLE.id % 40)
OVER_TIME = {"visit_time": "at", "at": [3, 8], "covariates": "rcs(x1, 3),marker", "time_effect": "spline"}
RUNS = {
    "estimate": ("estimate", OVER_TIME | {"group": "x3", "event_model": "x1", "truncate_weights": 0.98}),
    "emulate": ("emulate", OVER_TIME | {"treatment": "drug", "grace": 2, "bands": True}),
    "trials": ("emulate", OVER_TIME | {"treatment": "drug", "trials": 3, "eligible": "x2 > -1"}),
    "ate": ("ate", {"treatment": "x3", "covariates": "rcs(x1, 3)", "at": [3, 8], "bands": True}),
}
FREQUENCY, SAMPLING = ({"weights": "n", "weight_type": kind} for kind in ("frequency", "sampling"))


def run(name, people=PEOPLE, visits=VISITS, **changes):
    analysis, options = RUNS[name]
    return getattr(dr_engine, analysis)(people, **options | changes, visits=None if name == "ate" else visits)


def repeated(people=PEOPLE):
    copies = people.loc[people.index.repeat(people.n)].rename(columns={"id": "original"})
    copies["id"] = np.arange(len(copies))
    visits = VISITS.rename(columns={"id": "original"}).merge(copies[["original", "id"]])
    return copies, visits


@pytest.mark.parametrize("name", RUNS)
def test_frequencies_equal_repeated_rows(name):
    weighted, plain = run(name, **FREQUENCY), run(name, *repeated())
    assert_same(weighted, plain, 2e-6)
    for key in plain.diagnostics.keys() - {"cohort", "status"}:
        pd.testing.assert_frame_equal(weighted.diagnostics[key], plain.diagnostics[key], rtol=1e-4, atol=1e-7)
    assert weighted.warnings == plain.warnings
    assert weighted.diagnostics["cohort"].set_index("stage")["count"]["Counted by their frequencies"] == PEOPLE.n.sum()


@pytest.mark.parametrize("name", ["estimate", "trials", "ate"])
@pytest.mark.slow
def test_a_sampling_weight_is_a_cluster_of_repeats(name):
    """Without knots, quantiles, Efron's ties and the widening for heavy weights, which count the rows."""
    options = {"covariates": "x1"} | ({"ties": "breslow"} if name == "ate" else {"time_effect": "linear"})
    options |= {} if name == "ate" else {"truncate_weights": 4, "event_model": "1", "at": 3}
    plain = run(name, *repeated(), cluster="original", **options).table
    kept = ~plain.quantity.str.endswith("at_risk")
    for weights in (SAMPLING, FREQUENCY | {"cluster": "id"}):
        pd.testing.assert_frame_equal(run(name, **options | weights).table[kept], plain[kept], rtol=1e-6)


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.slow
def test_the_scale_of_sampling_weights_changes_nothing(name):
    options = {"bootstrap": 2, "cluster": "site"} | ({"event_model": None, "draws": 2} if name == "estimate" else {})
    assert_same(run(name, PEOPLE.assign(n=1e-7), **SAMPLING | options), run(name, **options), 1e-6)


def test_simulated_paths_carry_their_subjects_weights():
    options = {"event_model": None, "covariates": "x1,marker", "method": "gformula,dr,aipcw", "at": 4, "group": None}
    weighted, plain = (
        run("estimate", draws=200, **FREQUENCY | options),
        run("estimate", *repeated(), draws=60, **options),
    )
    noise = np.hypot(*(each.diagnostics["monte_carlo_error"].risk for each in (weighted, plain)))
    assert (np.abs(cells(weighted, "risk") - cells(plain, "risk")) < 4 * noise).all() and noise.max() < 1e-3
    means = [each.diagnostics["covariate_means"] for each in (weighted, plain)]
    assert means[0].observed.tolist() == pytest.approx(means[1].observed.tolist())
    assert means[0].simulated.tolist() == pytest.approx(means[1].simulated.tolist(), abs=0.015)


@pytest.mark.slow
def test_ate_has_the_variance_of_nudged_weights():
    data = fixture("registry_months").head(60).assign(n=lambda d: 0.3 + d.index % 7)
    result = ate(data, treatment="a", covariates="x1", at=18, **SAMPLING)
    assert cells(result, "risk") == pytest.approx(dense.ate(data, ["x1"], 18, data.n.to_numpy(), efron=True).ravel())
    influence = nudged(lambda w: dense.ate(data, ["x1"], 18, w * data.n.to_numpy(), efron=True), 60)
    assert cells(result, "risk", "std_error") == pytest.approx(np.linalg.norm(influence, axis=0).ravel(), rel=1e-5)
    exported = result.weights().execute()
    assert sorted(exported.case_weight) == sorted(data.n)
    assert np.linalg.norm(exported.influence_aiptw_1_18) == pytest.approx(cells(result, "risk", "std_error")[-1])


@pytest.mark.parametrize("design", [SAMPLING, {"cluster": "site"}])
def test_a_replicate_of_ate_is_a_mean_whatever_its_size(design):
    """Nobody is censored and no covariate matters, so each method's replicate is the crude risk. One site is huge."""
    generator = np.random.default_rng(1)
    data = pd.DataFrame({"a": np.arange(600) % 2, "time": 1 + (generator.random(600) < 0.5), "status": 1})
    data = data.assign(site=np.maximum(data.index // 10, 20), n=np.where(data.index < 10, 30, 1))
    options = {"treatment": "a", "at": 1, "method": "iptw"} | design
    errors = [cells(ate(data, bootstrap=count, **options), "risk", "std_error") for count in (0, 100)]
    assert errors[1] == pytest.approx(errors[0], rel=0.35)
    assert cells(ate(data, bootstrap=20, **options | {"at": 2}), "risk", "lower") == pytest.approx(1)


def test_a_case_cohort_sample_recovers_the_cohort():
    """All who have the event, and one in five of the rest."""
    cohort = staggered(20_000, dropout=0.1)
    sample = cohort[cohort.status | (cohort.index % 5 == 0)].assign(n=lambda d: np.where(d.status, 1, 5))
    options = {"covariates": "x", "at": 4}
    whole, weighted = estimate(cohort, **options), estimate(sample, **options | SAMPLING)
    assert cells(weighted, "risk") == pytest.approx(cells(whole, "risk"), abs=0.005)
    assert cells(estimate(sample, **options), "risk").min() > 2 * cells(whole, "risk").max()
    assert cells(weighted, "at_risk") == (sample.time >= 4).sum() and not weighted.warnings
    assert weighted.diagnostics["coefficients"].std_error.isna().all()
    assert set(weighted.weights().case_weight.execute()) == {1, 5}


def test_frequencies_place_the_knots_in_cox(lung):
    lung, options = lung.assign(n=1 + 3 * (lung.age > 65)), LUNG | {"model": "rcs(age, 4)"}
    weighted, plain = cox(lung, **FREQUENCY | options), cox(lung.loc[lung.index.repeat(lung.n)], **options)
    assert_same(weighted, plain, 1e-7)
    for key in plain.diagnostics.keys() - {"cohort", "status"}:
        pd.testing.assert_frame_equal(weighted.diagnostics[key], plain.diagnostics[key])


def test_huge_frequencies_need_no_rows():
    """A tenth die in each of two periods, and a fifth of the survivors are censored in the first."""
    counts = pd.DataFrame({"time": [1, 1, 2, 2], "status": [1, 0, 1, 0], "n": np.array([100, 180, 72, 648]) * 10**7})
    result = estimate(counts, at=2, truncate_weights=0.9, **FREQUENCY)
    assert cells(result, "risk") == pytest.approx([0.19] * 6)
    greenwood = 0.81 * np.sqrt(0.1 / 0.9 * (1 / 1e10 + 1 / 7.2e9))
    assert cells(result, "risk", "std_error", method="km") == pytest.approx(greenwood)


@pytest.mark.parametrize("name", ["estimate", "ate"])
def test_unusable_weights_are_refused_or_reported(name):
    with pytest.raises(OptionError, match="`weight_type="):
        run(name, weights="n")
    with pytest.raises(OptionError, match="instead of frequency weights"):
        run(name, bootstrap=5, **FREQUENCY)
    with pytest.raises(DataError, match="not whole numbers"):
        run(name, PEOPLE.assign(n=0.5), **FREQUENCY)
    some_zero = PEOPLE.assign(n=PEOPLE.n * (PEOPLE.id > 3))
    with pytest.raises(DataError, match='weights of zero.*`where="`n` > 0"`'):
        run(name, some_zero, **SAMPLING)
    assert_same(run(name, some_zero, where="`n` > 0", **SAMPLING), run(name, PEOPLE[4:], **SAMPLING), 1e-6)
    assert said(run(name, PEOPLE.assign(n=PEOPLE.n.mask(PEOPLE.id == 0, 300)), **SAMPLING), "'n' are extreme")


@pytest.mark.slow
def test_a_subject_has_one_weight():
    rows, options = as_rows(PEOPLE, VISITS), SAMPLING | {"visit_time": None, "start": "start"}
    with pytest.raises(DataError, match="'n' changes within a subject"):
        run("emulate", rows.assign(n=rows.n + rows.start), None, **options)
    assert_same(run("emulate", rows, None, **options), run("emulate", **SAMPLING), 1e-6)
