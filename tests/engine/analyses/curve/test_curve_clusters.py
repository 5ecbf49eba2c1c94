"""--cluster in `curve`, against R and nudged weights."""

import numpy as np
import pandas as pd
import pytest
from support import LUNG, R, assert_same, cells, fixture, nudged, said, shuffled, split_rows

from dr_engine import DataError, OptionError, curve

MGUS = fixture("mgus2").assign(entry=lambda d: np.minimum(d.time - 0.5, d.id % 24), site=lambda d: d.id % 50)
BOTH = {"group": "sex", "at": [60, 120], "method": "km,aalen-johansen"}


def test_errors_and_the_log_rank_test_equal_r(lung):
    lung = lung.assign(site=lung.index % 40, w=0.5 + (lung.index + 1) % 7 / 4, band=np.digitize(lung.age, [56, 66]))
    result = curve(lung, group="sex", cluster="site", weights="w", weight_type="sampling", at=[180, 365], **LUNG)
    errors = [cells(result, quantity, "std_error") for quantity in ("survival", "cumulative_hazard")]
    assert np.concatenate(errors) == pytest.approx(R["km_clustered"])
    tested = curve(lung, group="band", strata="sex", cluster="site", **LUNG)
    assert cells(tested, "logrank") == pytest.approx(R["logrank_clustered"])
    delayed = curve(MGUS, group="sex", start="entry", cluster="site")
    assert cells(delayed, "logrank", term="1") == pytest.approx(R["logrank_clustered_delayed"])


def test_clusters_that_span_the_groups_have_the_variance_of_nudged_weights():
    """People enter late, and a third change group at month 30, so one subject can be in both."""
    people = MGUS.head(300)
    movers = people[(people.id % 3 == 0) & (people.time > 30)]
    later = movers.assign(entry=30, sex=movers.sex.map({"F": "M", "M": "F"}))
    data = pd.concat([people.drop(movers.index), movers.assign(time=30, status=0), later])

    def estimates(weights):
        found = []
        for _, own in data.groupby("sex"):
            times, weight = np.arange(1, 121)[:, None], weights[own.site]
            at_risk = ((own.entry.to_numpy() < times) & (own.time.to_numpy() >= times)) @ weight
            first, second = (
                ((own.time.to_numpy() == times) & (own.status.to_numpy() == s)) @ weight / at_risk for s in (1, 2)
            )
            risk = np.cumprod(np.append(1, 1 - first - second))[:-1] @ first
            km = np.cumprod(np.append(1, 1 - first))
            found.append([risk, km[-1], km[:-1].sum()])
        (risk, km, area), (other_risk, other_km, other_area) = found
        return np.array(
            [risk, other_risk, other_risk / risk, km, other_km, other_km - km, area, other_area, other_area - area]
        )

    result = curve(data, start="entry", cluster="site", **BOTH | {"at": 120})
    errors = [cells(result, q, "std_error", method="aalen-johansen", term="1") for q in ("risk", "risk_ratio")]
    errors += [
        cells(result, q, "std_error", method="km") for q in ("survival", "risk_difference", "rmst", "rmst_difference")
    ]
    assert np.concatenate(errors) == pytest.approx(np.linalg.norm(nudged(estimates, 50), axis=0))
    assert any("Gray's test does not allow for clusters" in note for note in result.notes)


@pytest.mark.parametrize("changes", [{}, {"at": None}, {"start": "entry"}, {"from_time": 12}, {"bootstrap": 3}])
def test_clusters_of_one_give_the_jackknife(changes):
    options = BOTH | {"weights": "one", "weight_type": "sampling", "quantiles": 0.05} | changes
    data = MGUS.assign(one=1)
    assert_same(curve(data, cluster="id", **options), curve(data, **options), 1e-7)


@pytest.mark.parametrize("bootstrap", [0, 3])
def test_a_copy_of_everyone_adds_no_information(bootstrap):
    single = MGUS.rename(columns={"id": "pair"})
    options = BOTH | {"cluster": "pair", "bootstrap": bootstrap}
    twice, once = (curve(data, **options).table for data in (pd.concat([single] * 2), single))
    kept = ~once.quantity.isin(["at_risk", "events", "censored"])
    pd.testing.assert_frame_equal(twice[kept], once[kept], rtol=1e-7)


def test_frequencies_split_rows_order_and_blocks_change_nothing(monkeypatch):
    data, options = MGUS.assign(n=1 + MGUS.id % 3), BOTH | {"cluster": "site"}
    repeated = curve(data.loc[data.index.repeat(data.n)].drop(columns="id"), **options)
    monkeypatch.setattr("dr_engine.analyses.curve.cluster_jackknife._BLOCK_MOVES", 300)
    rows = shuffled(split_rows(data))
    assert_same(curve(rows, start="start", weights="n", weight_type="frequency", **options), repeated, 1e-8)


def test_what_clusters_cannot_support_is_said():
    with pytest.raises(DataError, match="one cluster in group F"):
        curve(MGUS, group="sex", cluster="sex")
    early = MGUS.assign(site=MGUS.site.where((MGUS.sex == "M") | (MGUS.time < 100), 0))
    with pytest.raises(DataError, match="one cluster in group F"):
        curve(early, group="sex", cluster="site", from_time=100)
    options = {"cluster": "site", "intervals": 60, "censored": [0, 2]}
    table = curve(MGUS, **options)
    assert said(table, "only with `bootstrap=") and np.isnan(cells(table, "survival", "lower")).all()
    assert cells(curve(MGUS, bootstrap=20, **options), "survival", "std_error")[0] > 0
    many = curve(MGUS.assign(band=MGUS.id % 13), group="band", cluster="site", at=60)
    assert "logrank" not in set(many.table.quantity) and any("5 clusters for each" in note for note in many.notes)
    with pytest.raises(OptionError, match="`cluster="):
        curve(MGUS, events="status", withdrawals="age", cluster="site")
