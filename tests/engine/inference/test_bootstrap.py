"""A replicate must be the very estimate that the resampled cohort would give."""

import numpy as np
import pandas as pd
import pytest
from support import DATED, LUNG, THERAPY, assert_same, cells, fixture, said, shuffled, simulated, treated_and_referred

import dr_engine
from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.journal import Journal
from dr_engine.inference.intervals import percentile
from dr_engine.sql.execution.connect import connect
from dr_engine.sql.resampling import resample_counts


def drawn(strata, replicates, seed=1):
    """Copies as (replicates, subjects)."""
    with connect(None, DataOptions(), Journal()) as executor:
        subjects = executor.upload("subjects", {"subject": np.arange(sum(strata))})
        counts = executor.fetch("counts", resample_counts(executor, subjects, strata, seed, range(replicates)))
    copies = np.zeros((replicates, sum(strata)), int)
    copies[counts.replicate, counts.subject] = counts.multiplicity
    return copies


def test_draws_are_multinomial_within_each_stratum():
    copies = drawn([300, 1_700], 500)
    assert (copies[:, :300].sum(1) == 300).all() and (copies[:, 300:].sum(1) == 1_700).all()
    poisson = np.exp(-1) / np.array([1, 1, 2, 6, 24])
    assert np.bincount(copies.ravel())[:5] / copies.size == pytest.approx(poisson, abs=0.002)
    assert copies.mean(0).std() == pytest.approx(500**-0.5, rel=0.08)
    # A resampled total has the variance n Var(x), whether x follows the keys smoothly or not.
    for x in (np.arange(1_700.0), np.arange(1_700) % 2, np.arange(1_700) % 7 == 0):
        assert (copies[:, 300:] @ x).var() == pytest.approx(1_700 * x.var(), rel=0.2)
    assert np.abs(np.corrcoef(copies[:100]) - np.eye(100)).max() < 0.11


def _cases():
    harsh, waitlist = simulated("harsh-competing", 400), simulated("waitlist", 300)
    visits = {"visit_time": "at"}
    registry = fixture("registry_months").head(300).rename_axis("id").reset_index()
    aids = fixture("aids_transfusion").rename_axis("id").reset_index()
    models = {"censoring_model": "v + marker", "event_model": "v", "at": 5}
    therapy = simulated("therapy", 1_500)
    strategies = {
        "grace": 2,
        "eligible": "marker > -1",
        "covariates": "x1,marker",
        "at": 6,
        "method": "km,ipcw,ice,tmle",
    }
    dated, referral = treated_and_referred(2_000), simulated("referral", 1_000)
    natural = {"at": 540, "strategy": ["no: drug == 0", "any: true"], "trials": 2}
    referred = {"visit_time": "day", "period": 90, "at": 360, "censoring_model": "lab + x", "event_model": "x"}
    return {
        "estimate": ("estimate", harsh["subjects"], harsh["visits"], "risk", {"group": "arm", **visits, **models}),
        "emulate": ("emulate", therapy["subjects"], therapy["visits"], "risk", THERAPY | strategies),
        "trials": ("emulate", therapy["subjects"], therapy["visits"], "risk", THERAPY | strategies | {"trials": 3}),
        "late leavers": ("emulate", dated["subjects"], dated["visits"], "risk", DATED | natural),
        "late, estimate": ("estimate", referral["subjects"], referral["visits"], "risk", referred),
        "curve": ("curve", registry, None, "risk", {"group": "a", "at": [6, 24]}),
        "cox": ("cox", fixture("mgus2").head(300), None, "coefficient", {"model": "age + strata(sex)", "cause": 2}),
        "truncated": (
            "cox",
            aids,
            None,
            "coefficient",
            {"model": "under60", "time": "incubation", "truncation": "window", "a0": 0.2},
        ),
        "ate": ("ate", registry, None, "risk", {"treatment": "a", "covariates": "x1,x3", "at": [12, 24]}),
        "landmark": (
            "landmark",
            waitlist["subjects"],
            waitlist["visits"],
            "survival",
            {"state": "score", "informative": 2, "at": 20, "method": "km,ipcw,smart,cox", **visits},
        ),
    }


@pytest.mark.parametrize("name", _cases())
@pytest.mark.slow
def test_replicates_equal_refits_on_the_resampled_cohort(name):
    """With two replicates, the interval's ends are the replicates themselves."""
    analysis, subjects, visits, quantity, options = _cases()[name]
    analyse, group = getattr(dr_engine, analysis), options.get("group")
    subjects = subjects.sort_values([group, "id"] if group else "id")
    refits = []
    for copies in drawn(subjects.groupby(group).size().tolist() if group else [len(subjects)], 2):
        again = subjects.loc[subjects.index.repeat(copies)].assign(old=lambda s: s.id, id=range(len(subjects)))
        seen = None if visits is None else visits.rename(columns={"id": "old"}).merge(again[["old", "id"]])
        refits.append(cells(analyse(again, visits=seen, **options), quantity))
    result = analyse(shuffled(subjects), visits=visits, bootstrap=2, **options)
    assert cells(result, quantity, "lower") == pytest.approx(np.min(refits, 0), abs=1e-6)
    assert cells(result, quantity, "upper") == pytest.approx(np.max(refits, 0), abs=1e-6)


@pytest.mark.parametrize(("name", "nested"), [("estimate", True), ("estimate", False), ("trials", False)])
@pytest.mark.slow
def test_replicates_draw_whole_clusters_and_within_groups_if_they_lie_in_them(name, nested):
    analysis, subjects, visits, quantity, options = _cases()[name]
    subjects = subjects.assign(site=subjects.id // 2 % 20 + 20 * (subjects.arm if nested else subjects.id % 80 // 40))
    analyse, refits = getattr(dr_engine, analysis), []
    for copies in drawn([20, 20] if nested else [40], 2):
        again = subjects.loc[subjects.index.repeat(copies[subjects.site])]
        again = again.assign(old=again.id, id=range(len(again)))
        seen = visits.rename(columns={"id": "old"}).merge(again[["old", "id"]])
        refits.append(cells(analyse(again, visits=seen, **options), quantity))
    result = analyse(shuffled(subjects), visits=visits, bootstrap=2, cluster="site", **options)
    assert cells(result, quantity, "lower") == pytest.approx(np.min(refits, 0), abs=1e-6)
    assert cells(result, quantity, "upper") == pytest.approx(np.max(refits, 0), abs=1e-6)


def test_with_simulation_the_bootstrap_agrees_with_the_influence_function(harsh):
    subjects, options = harsh
    options |= {"covariates": "v,I(marker < 0)", "method": "aipcw", "draws": 4}
    analytic, resampled = (
        dr_engine.estimate(subjects, **options),
        dr_engine.estimate(subjects, bootstrap=400, **options),
    )
    assert cells(resampled, "risk") == pytest.approx(cells(analytic, "risk"), abs=1e-12)
    assert cells(resampled, "risk", "std_error") == pytest.approx(cells(analytic, "risk", "std_error"), rel=0.13)


def test_failed_replicates_are_counted():
    data = pd.DataFrame({"time": 1, "status": [1] + [0] * 19 + [1] * 10 + [0] * 10, "g": ["a"] * 20 + ["b"] * 20})
    result = dr_engine.estimate(data, group="g", at=1, bootstrap=100)
    without_event = (drawn([20, 20], 100)[:, 19] == 0).sum()  # with no id, the event's row sorts last
    failed = result.diagnostics["failed_replicates"]
    assert set(failed.quantity) == {"risk_ratio"} and set(failed.failed) == {without_event}
    assert said(result, f"{without_event} of 100 bootstrap replicates failed")
    assert np.isinf(cells(result, "risk_ratio", "upper")).all()
    assert not cells(result, "risk", "lower", group="a").any()


def test_without_an_id_row_order_changes_nothing_but_the_seed_does(lung):
    options = LUNG | {"model": "age + sex", "bootstrap": 10}
    result = dr_engine.cox(lung, **options)
    assert_same(dr_engine.cox(shuffled(lung), **options), result)
    assert (
        cells(dr_engine.cox(lung, seed=2, **options), "coefficient", "lower") != cells(result, "coefficient", "lower")
    ).all()


def test_percentiles_are_the_order_statistics_of_the_defined_replicates():
    """Of 199 values, (199 + 1) x 0.025 = 5 and x 0.975 = 195."""
    replicates = np.concatenate([np.arange(1.0, 200), [np.nan] * 20])[:, None]
    found = percentile(np.array([100.0]), replicates, 0.95)
    assert [found.lower[0], found.upper[0]] == pytest.approx([5, 195])


def test_the_p_value_agrees_with_the_interval_when_replicates_are_infinite():
    """Of 199 ratios, 9 are at most 1, so p = 2 (9 + 1)/200, and the 90% interval starts just past 1."""
    replicates = np.concatenate([np.linspace(0.2, 1, 9), np.linspace(1.01, 9, 120), [np.inf] * 70])[:, None]
    found = percentile(np.array([5.0]), replicates, 0.9, "log", test=True)
    assert [found.p_value[0], found.lower[0]] == pytest.approx([0.1, 1.01]) and np.isnan(found.std_error[0])


def test_losing_the_reference_level_fails_its_whole_term(lung):
    data = lung.assign(g=["a"] * 2 + ["b", "c"] * 113)
    failed = dr_engine.cox(data, model="g + age", bootstrap=40, **LUNG).diagnostics["failed_replicates"]
    assert failed.term.tolist() == ["g[b]", "g[c]"] and failed.failed.nunique() == 1
