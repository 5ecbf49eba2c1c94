"""Other populations, capped weights, competing risks and hazard ratios in `ate`."""

import dense
import numpy as np
import pandas as pd
import pytest
from support import assert_same, cells, fixture, flat, nudged, said, shuffled

from dr_engine import DataError, OptionError, ate, cox
from dr_engine.studies.study import expit

PEOPLE = fixture("registry_months").assign(id=lambda d: d.index)
OPTIONS = {"treatment": "a", "covariates": "x1", "at": 18}
EVERYTHING = {"competing_risks": True, "hazard_ratio": True, "rates": True}
SAMPLING = {"weights": "n", "weight_type": "sampling"}


def in_overlap(e, _):
    return (1 / (1 / e).sum(1),) * 2


def among_treated(e, received):
    return e[:, 1], received[:, 1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "levels", "by_hand"),
    [
        ({"among": 1}, 2, {"population": among_treated}),
        ({"overlap": True}, 3, {"population": in_overlap}),
        ({"truncate_weights": 2.5}, 2, {"cap": 2.5}),
        (
            {"among": 1, "truncate_weights": 1.2, "competing_risks": True},
            2,
            {"population": among_treated, "cap": 1.2, "cause": 2},
        ),
    ],
    ids=["among", "overlap of three", "capped", "competing"],
)
def test_estimates_and_variances_against_nudged_case_weights(options, levels, by_hand):
    data = PEOPLE.head(70).assign(n=lambda d: 0.5 + d.id % 3, a=lambda d: d.a + (levels > 2) * d.a * (d.id // 8 % 2))
    data["status"] = data.status.mask(data.id % 4 == 0, 1 + data.id // 4 % 2)  # so that every level has both causes
    result, quantity = ate(data, **OPTIONS, **options, **SAMPLING), "competing_risk" if "cause" in by_hand else "risk"

    def risks(weights):
        return dense.ate(data, ["x1"], 18, weights * data.n.to_numpy(), efron=True, **by_hand)

    influence = nudged(risks, len(data))
    assert cells(result, quantity) == pytest.approx(risks(1).ravel())
    assert cells(result, quantity, "std_error") == pytest.approx(np.linalg.norm(influence, axis=0).ravel(), rel=1e-5)
    differences = np.linalg.norm(influence[..., 1:] - influence[..., :1], axis=0).ravel()
    assert cells(result, f"{quantity}_difference", "std_error") == pytest.approx(differences, rel=1e-5)


@pytest.mark.parametrize("ties", ["efron", pytest.param("breslow", marks=pytest.mark.slow)])
def test_the_hazard_ratio_is_that_of_cox_under_the_exported_weights(ties):
    """This is also the manual's recipe."""
    data = PEOPLE.assign(a=lambda d: d.a * (1 + d.id % 2), site=lambda d: d.id % 60)
    cluster = {"cluster": "site"} if ties == "breslow" else {}
    result = ate(data, **OPTIONS, hazard_ratio=True, overlap=True, reference=1, ties=ties, **cluster)
    weighted = data.merge(result.weights().execute(), on="id")
    weighted = weighted.assign(status=weighted.status * (weighted.time <= 18), time=weighted.time.clip(upper=18))
    theirs = cox(
        weighted, model="C(a, ref=1)", weights="treatment_weight", weight_type="sampling", ties=ties, **cluster
    )
    for column in ("estimate", "lower", "p_value"):
        assert cells(result, "hazard_ratio", column) == pytest.approx(cells(theirs, "hazard_ratio", column), rel=1e-5)
    assert "average over the follow-up" in flat(result)


@pytest.mark.slow
def test_the_hazard_ratio_has_the_variance_of_nudged_case_weights():
    data = PEOPLE.head(120)
    result = ate(data, **OPTIONS, hazard_ratio=True, method="iptw")
    known, time = result.weights().execute().sort_values("id").treatment_weight.to_numpy(), data.time.to_numpy()
    x, event = data[["a"]].to_numpy(), (data.status.to_numpy() == 1) & (time <= 18)

    def ratio(weights):
        return np.exp(dense.cox(x, time, event, known * weights, lambda t: time >= t, efron=True)[0])

    assert cells(result, "hazard_ratio") == pytest.approx(ratio(1))
    assert cells(result, "hazard_ratio", "std_error") == pytest.approx(np.linalg.norm(nudged(ratio, 120)), rel=1e-5)


@pytest.mark.slow
def test_with_a_constant_propensity_every_population_is_everyone():
    options = {"treatment": "a", "at": 18, **EVERYTHING}
    everyone = ate(PEOPLE, **options)
    for population in ({"among": 0}, {"among": 1}, {"overlap": True}, {"trim": 0.05}, {"truncate_weights": 20}):
        assert_same(ate(PEOPLE, **options, **population), everyone, 1e-7)


@pytest.mark.slow
def test_competing_statuses_add_up_and_all_causes_leave_survival():
    data = PEOPLE.assign(status=lambda d: d.status + (d.status == 2) * (d.id % 2))
    result = ate(data, **OPTIONS, competing_risks=True, bootstrap=3)
    alone = [cells(ate(data, **OPTIONS, cause=cause), "risk") for cause in (2, 3)]
    assert cells(result, "competing_risk") == pytest.approx(np.sum(alone, 0))
    # With no covariate and a baseline for each level, every method is the product-limit.
    free = dict.fromkeys(("event_model", "competing_model", "censoring_model"), "strata(a)")
    result = ate(data, treatment="a", at=18, competing_risks=True, **free)
    exits = data.assign(ends=data.status > 0).groupby(["a", "time"]).ends.agg(["sum", "size"])
    hazard = exits["sum"] / exits["size"][::-1].groupby("a").cumsum()
    survival = (1 - hazard[hazard.index.get_level_values("time") <= 18]).groupby("a").prod()
    assert cells(result, "risk") + cells(result, "competing_risk") + np.tile(survival, 3) == pytest.approx(1)


def poor_overlap():
    generator = np.random.default_rng(3)
    x = generator.normal(size=3_000)
    event, lost = generator.exponential(20 / np.exp(0.4 * x)), generator.uniform(2, 20, 3_000)
    treated = 1 * (generator.random(3_000) < expit(2.2 * x - 2.5))
    return pd.DataFrame(
        {"id": range(3_000), "x1": x, "a": treated, "time": np.minimum(event, lost), "status": event < lost}
    )


@pytest.mark.slow
def test_the_remedies_for_poor_overlap_work():
    options = OPTIONS | {"at": 6}
    assert said(
        ate(poor_overlap(), **options), "use `overlap=True` or `trim=0.05`"
    )  # some are all but sure of each level
    one_sided = poor_overlap().query("x1 < 2.5")
    assert said(ate(one_sided, **options), "use `overlap=True`, `among=1` or `trim=0.05`")
    for remedy in ({"overlap": True}, {"among": 1}, {"trim": 0.05}):
        result = ate(one_sided, **options, **remedy)
        assert not said(result, "Overlap is poor") and not result.serious
        assert cells(result, "risk_difference", "lower")[-1] < 0 < cells(result, "risk_difference", "upper")[-1]


@pytest.mark.slow
def test_trimming_is_a_second_analysis_of_those_who_are_left():
    data, options = poor_overlap(), OPTIONS | {"at": 6, "describe": "x1"}
    design = np.column_stack([np.ones(len(data)), data.x1])
    chance = expit(design @ dense.logistic(design, data.a.to_numpy()))
    kept = data[(chance >= 0.1) & (chance <= 0.9)]
    result, by_hand = ate(shuffled(data), **options, trim=0.1), ate(kept, **options)
    assert_same(result, by_hand, 1e-7)
    assert f"left out by `trim=` {len(data) - len(kept):,}" in flat(result)
    pd.testing.assert_frame_equal(result.diagnostics["description"], by_hand.diagnostics["description"], atol=1e-6)


@pytest.mark.slow
def test_table_one_the_balance_and_the_weights_follow_the_population():
    result = ate(PEOPLE, **OPTIONS, overlap=True, describe="x1", labels="a=aspirin")
    assert result.diagnostics["balance"].after.item() == pytest.approx(0, abs=1e-7)  # exact for overlap weights
    assert result.diagnostics["description"].iloc[:, -1].dropna().abs().max() < 1e-7
    assert "in the overlap population" in result.to_html() and "Zaslavsky" in result.to_html()
    treated = ate(PEOPLE, **OPTIONS, among=1, method="gformula,iptw", labels="a=aspirin")
    weights = treated.weights().execute()
    expected = np.where(weights.treatment == "1", 1, (1 - weights.propensity) / weights.propensity)
    assert weights.treatment_weight.to_numpy() == pytest.approx(expected)
    assert "among those whose aspirin was 1" in flat(treated)


@pytest.mark.slow
def test_a_cap_by_quantile_frequencies_subgroups_and_the_bootstrap():
    data = PEOPLE.assign(n=1 + PEOPLE.id % 2)
    options = OPTIONS | EVERYTHING | {"overlap": True, "trim": 0.2, "truncate_weights": 0.9}
    weighted = ate(data, **options, weights="n", weight_type="frequency")
    assert_same(weighted, ate(data.loc[data.index.repeat(data.n)].drop(columns="id"), **options), 1e-7)
    overlap = weighted.diagnostics["overlap"]
    assert (overlap.truncated / overlap.subjects).tolist() == pytest.approx([0.1, 0.1], abs=0.01)
    analytic, drawn = (ate(data, **options, by="x3", bootstrap=count) for count in (0, 150))
    for quantity in ("risk", "competing_risk", "hazard_ratio"):
        assert cells(drawn, quantity, "std_error") == pytest.approx(cells(analytic, quantity, "std_error"), rel=0.35)
    assert len(cells(analytic, "heterogeneity_of_hazard_ratios")) == 1


def test_a_level_without_events_or_follow_up_has_no_hazard_ratio():
    late = ate(PEOPLE, **OPTIONS | {"at": [18, 999]}, hazard_ratio=True, method="iptw")
    assert np.isnan(cells(late, "hazard_ratio")).tolist() == [False, True]
    result = ate(PEOPLE.assign(status=lambda d: d.status * (1 - d.a)), **OPTIONS, hazard_ratio=True, method="iptw")
    assert np.isnan(cells(result, "hazard_ratio")).all() and any("ratio is empty" in each for each in result.notes)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"among": 2}, OptionError, "`among='2'` is not one of 0, 1"),
        ({"among": 1, "overlap": True}, OptionError, "cannot be combined"),
        ({"trim": 0.49999}, DataError, "leaves nobody"),
        ({"hazard_ratio": True, "method": "aiptw"}, OptionError, "belongs to iptw"),
        ({"truncate_weights": 5, "method": "gformula"}, OptionError, "no weights to cap"),
    ],
)
def test_refusals(options, error, words):
    with pytest.raises(error, match=words):
        ate(PEOPLE, **OPTIONS, **options)
