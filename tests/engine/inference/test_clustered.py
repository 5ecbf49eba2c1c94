"""--cluster, in `estimate` and `emulate`."""

import dense_trial
import numpy as np
import pandas as pd
import pytest
from support import THERAPY, as_rows, assert_same, cells, nudged, said, shuffled, simulated

import dr_engine
from dr_engine import DataError

PEOPLE, VISITS = simulated("therapy", 800).values()
PEOPLE = PEOPLE.assign(site=[f"site {i % 40}" for i in PEOPLE.id])
COMMON = {"visit_time": "at", "at": [3, 8], "time_effect": "linear", "covariates": "x1,marker"}
RUNS = {
    "estimate": ("estimate", {"group": "x3", "event_model": "x1"}),
    "simulated": ("estimate", {"group": "x3", "draws": 3}),
    "emulate": ("emulate", {"treatment": "drug", "grace": 2, "bands": True}),
    "trials": ("emulate", {"treatment": "drug", "trials": 3, "eligible": "x2 > -1"}),
}


def run(name, people=PEOPLE, visits=VISITS, **changes):
    analysis, options = RUNS[name]
    return getattr(dr_engine, analysis)(people, visits=visits, **COMMON | options | changes)


@pytest.mark.parametrize("bootstrap", [0, 3])
@pytest.mark.parametrize("name", RUNS)
@pytest.mark.slow
def test_clusters_of_one_change_nothing(name, bootstrap):
    assert_same(run(name, cluster="id", bootstrap=bootstrap), run(name, bootstrap=bootstrap), 1e-7)


@pytest.mark.parametrize("name", ["estimate", "emulate", "trials"])
def test_a_copy_of_everyone_adds_no_information(name):
    """tmle's regressions may admit more columns among twice the rows, so they get few.

    Their hazard is then nearly a combination of the others, which magnifies rounding to about 1e-7. The weights are
    capped, because the widening for heavy ones counts rows and not clusters.
    """
    twice = [
        pd.concat([each.assign(pair=each.id), each.assign(pair=each.id, id=-1 - each.id)]) for each in (PEOPLE, VISITS)
    ]
    paired = run(name, twice[0], twice[1].drop(columns="pair"), cluster="pair", event_model="x1", truncate_weights=4)
    single = run(name, event_model="x1", truncate_weights=4)
    for quantity in ("risk", "risk_difference", "risk_ratio", "time_lost_difference"):
        wanted = pytest.approx(cells(single, quantity, "upper"), rel=1e-6, abs=2e-6, nan_ok=True)
        assert cells(paired, quantity, "upper") == wanted


def test_clusters_that_span_the_groups_have_the_variance_of_nudged_weights():
    site = PEOPLE.id.to_numpy() % 40

    def risks(weights):
        """Aalen–Johansen at 8 in each group, with a weight for each site."""
        found = []
        for group in (0, 1):
            own, surviving, risk = weights[site] * (PEOPLE.x3 == group), 1, 0
            for k in range(1, 9):
                at_risk, ends = own[PEOPLE.time >= k].sum(), PEOPLE.time == k
                risk += surviving * own[ends & (PEOPLE.status == 1)].sum() / at_risk
                surviving *= 1 - own[ends & (PEOPLE.status > 0)].sum() / at_risk
            found.append(risk)
        return np.array([*found, found[1] - found[0], found[1] / found[0]])

    result = run("estimate", cluster="site", method="km", at=8, event_model=None, covariates=None)
    errors = [cells(result, each, "std_error") for each in ("risk", "risk_difference", "risk_ratio")]
    assert np.concatenate(errors) == pytest.approx(np.linalg.norm(nudged(risks, 40), axis=0))


def test_tmle_adds_up_influence_by_cluster_before_squaring():
    result = dr_engine.emulate(PEOPLE, **THERAPY | COMMON, visits=VISITS, cluster="site")
    rows, influences = dense_trial.person_periods(PEOPLE, VISITS, 8), []
    for level in (0, 1):
        clones = dense_trial.clones(rows, lambda _, a, level=level: a == level, 2)
        influence = dense_trial.sequential(*dense_trial.with_models(clones, ["x1", "marker"], 2), 8, True)[1]
        influences.append(influence.groupby(PEOPLE.site).sum())
    errors = [cells(result, each, "std_error", method="tmle", time=8) for each in ("risk", "risk_difference")]
    assert np.concatenate(errors) == pytest.approx(np.linalg.norm([*influences, influences[1] - influences[0]], axis=1))
    assert result.diagnostics["cohort"].set_index("stage")["count"]["Clusters"] == 40
    assert result.diagnostics["coefficients"].std_error.isna().all()
    assert "clusters 40" in " ".join(repr(result).split())
    assert "clustered by site" in " ".join(result.to_text(details=True).split())


@pytest.mark.parametrize("name", ["estimate", "trials"])
def test_row_order_and_blocks_change_nothing(name, monkeypatch):
    whole = run(name, cluster="site", horizon=20, at=[3, 20])
    monkeypatch.setattr("dr_engine.models.pooled.panel.CELLS", 5_000)
    monkeypatch.setattr("dr_engine.inference.influence._BLOCK_NUMBERS", 2_000)
    pieces = run(name, shuffled(PEOPLE), shuffled(VISITS), cluster="site", horizon=20, at=[3, 20], threads=1)
    assert_same(pieces, whole, 1e-7)


def test_a_missing_cluster_is_refused_or_dropped():
    people = PEOPLE.assign(site=PEOPLE.site.where(PEOPLE.id > 4))
    with pytest.raises(DataError, match="""'site'.*`missing="drop"`"""):
        run("emulate", people, cluster="site")
    assert_same(run("emulate", people, cluster="site", missing="drop"), run("emulate", people[5:], cluster="site"))


def test_a_subject_has_one_cluster():
    rows = {"visits": None, "visit_time": None, "start": "start", "cluster": "site"}
    steady = as_rows(PEOPLE, VISITS)
    with pytest.raises(DataError, match=r"'site' changes within a subject.*baseline value"):
        run("emulate", steady.assign(site=steady.site.where(steady.start < 3, "moved")), **rows)
    assert_same(run("emulate", steady, **rows), run("emulate", cluster="site"), 1e-7)


def test_few_clusters_are_reported():
    people = PEOPLE.assign(region=PEOPLE.id % 29, uneven=PEOPLE.id.where(PEOPLE.x3 == 0, -1 - PEOPLE.id % 4))
    assert said(run("emulate", people, cluster="region"), "only 29 clusters")
    assert said(run("estimate", people, cluster="uneven"), "only 4 clusters in group 1")
    with pytest.raises(DataError, match="'x3'` has one cluster in group 0.* finer column"):
        run("estimate", cluster="x3")
    assert not said(run("estimate", cluster="site"), "clusters")


@pytest.mark.slow
def test_emulate_counts_the_clusters_that_follow_each_strategy():
    """One hospital of 40 gives the drug, so nothing shows how such hospitals vary."""
    people, one = PEOPLE.assign(number=PEOPLE.id % 40), VISITS.id % 40 == 0
    with pytest.raises(DataError, match="'site'` has one cluster under strategy 1"):
        run("emulate", visits=VISITS.assign(drug=1 * one), cluster="site", grace=None)
    late = run("emulate", visits=VISITS.assign(drug=1 * one), cluster="site")
    assert said(late, "only 1 cluster left by time 8 under strategy 1")
    assert np.isnan(cells(late, "risk_difference", "lower", method="tmle")).all()
    assert said(run("emulate", people, cluster="site", eligible="number < 20"), "only 20 clusters")
