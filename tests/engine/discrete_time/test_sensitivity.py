"""--sensitivity, its bounds and its tipping points."""

import dense_trial
import numpy as np
import pandas as pd
import pytest
from support import DATED, cells, flat, said, three_doses, treated_and_referred

from dr_engine import OptionError, emulate, estimate

PEOPLE, VISITS = three_doses(1_500).values()
VISITS = VISITS.assign(drug=1 * (VISITS.drug > 0))
TRIAL = {"visits": VISITS, "visit_time": "at", "treatment": "drug", "covariates": "marker,x1", "time_effect": "linear"}
# Of 100 in each arm, 10 have the event in period 1. Then 40 are lost in arm 1, and 10 of its other 50 fail.
ARMS = pd.DataFrame(
    [(1, 1, 1, 10), (1, 1, 0, 40), (1, 2, 1, 10), (1, 2, 0, 40), (0, 1, 1, 10), (0, 2, 1, 24), (0, 2, 0, 66)],
    columns=["arm", "time", "status", "n"],
)
BY_HAND = {"group": "arm", "at": 2, "method": "tmle", "weights": "n", "weight_type": "frequency"}


def test_by_hand():
    """Arm 1 has 0.2 + 0.4 (1 - 0.8^d), and arm 0 has 0.34. They meet at d = log 0.65 / log 0.8 = 1.93."""
    result = estimate(ARMS, **BY_HAND, sensitivity=[0.5, 3])
    expected = {term: 0.6 - 0.4 * 0.8**d for term, d in {"none": 0, "0.5": 0.5, "1": 1, "3": 3, "all": np.inf}.items()}
    for term, risk in expected.items():
        assert cells(result, "sensitivity_risk", term=term) == pytest.approx([0.34, risk])
        assert cells(result, "sensitivity_difference", term=f"{term} vs 1") == pytest.approx(risk - 0.34)
    assert cells(result, "tipping_point") == pytest.approx([np.log(0.65) / np.log(0.8), np.nan], rel=1e-3, nan_ok=True)
    assert "is lost if those censored in arm = 1 had 1.9 times the hazard" in flat(result)
    assert "-14.0 or +26.0 points" in flat(result) and any("add `bootstrap=" in each for each in result.notes)
    assert "sensitivity" in result.plots and "Tipping points" in result.to_html()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"censoring_first": True}, {"truncate_weights": 4}], ids=str)
def test_row_by_row_and_a_factor_of_one_changes_nothing(options):
    result = emulate(PEOPLE, **TRIAL, **options, at=[3, 4], sensitivity=2.5)
    assert cells(result, "sensitivity_risk", term="1").tolist() == cells(result, "risk", method="tmle").tolist()
    rows, first, cap = (
        dense_trial.person_periods(PEOPLE, VISITS, 4),
        "censoring_first" in options,
        options.get("truncate_weights", np.inf),
    )
    for level in (0, 1):
        clones = dense_trial.clones(rows, lambda r, a, level=level: a == level, 2)
        own, terms = dense_trial.with_models(clones, ["marker", "x1"], 2, first, cap)
        for t in (3, 4):
            risk = dense_trial.sequential(own, terms, t, targeted=True)[0]
            lost = own[(own.c == 1) & (own.period < t + first)]
            r = (lost.q if first else lost.m).clip(0, 1)
            expected = risk + (lost.following.clip(upper=cap) * (1 - (1 - r) ** 2.5 - r)).sum() / len(PEOPLE)
            assert cells(result, "sensitivity_risk", group=str(level), term="2.5", time=t) == pytest.approx(expected)


@pytest.mark.slow
def test_late_leavers_count_and_only_the_chosen_reasons():
    """With nobody censored at random, "none" is near the share with the event, and "all" adds the censored."""
    data = treated_and_referred(4_000)
    people = data["subjects"].assign(status=lambda d: d.status.mask((d.status == 0) & (d.id % 3 == 0), 9))
    options = {key: DATED[key] for key in ("visit_time", "covariates", "period", "time_effect")}
    options |= {"visits": data["visits"], "at": 720, "method": "tmle", "censored": [0, 9], "sensitivity": 2}
    for codes in ([0, 9], [9]):
        result = estimate(people, **options, sensitive_to=codes)
        none, every = (cells(result, "sensitivity_risk", term=term).item() for term in ("none", "all"))
        assert every - none == pytest.approx((people.status.isin(codes) & (people.time <= 540)).mean())
        if len(codes) == 2:
            assert none == pytest.approx(((people.status == 1) & (people.time <= 720)).mean(), abs=0.003)
    assert "late leaving" in set(result.diagnostics["coefficients"].model) and "if all did" in flat(result)


@pytest.mark.slow
def test_the_tipping_points_do_what_they_say():
    arms = ARMS.loc[ARMS.index.repeat(20 * ARMS.n)]
    options = {"group": "arm", "at": 2, "method": "tmle", "bootstrap": 200}
    first = estimate(arms, **options, sensitivity=2)
    lower, point, upper = (
        cells(first, "tipping_point", column, term="1").item() for column in ("lower", "estimate", "upper")
    )
    again = estimate(arms, **options, sensitivity=[lower, point, upper])
    for factor, column in ((lower, "upper"), (point, "estimate"), (upper, "lower")):
        assert cells(again, "sensitivity_difference", column, term=f"{factor} vs 1") == pytest.approx(0, abs=1e-4)
    assert 1 < lower < point < upper and f"interval reaches 0 at a factor of {lower:.3g} in arm = 1" in flat(first)
    assert cells(first, "sensitivity_risk", "lower", term="1") == pytest.approx(cells(first, "risk", "lower"))
    assert [each.get_text() for each in first.plot(name="sensitivity").axes[0].get_legend().texts][
        -1
    ] == "Its 95% interval reaches 0"


@pytest.mark.slow
def test_in_trials_under_random_starts_subgroups_and_another_population():
    """Whatever the design, the bounds are apart by about the weighted share who are censored."""
    options = TRIAL | {"at": 2, "trials": 2, "grace": 2, "grace_start": "observed", "overlap": True, "by": "half"}
    result = emulate(PEOPLE.assign(half=PEOPLE.id % 2), **options, sensitivity=2, bootstrap=3)
    rows = result.weights().execute().query("period == 1 and not deviated")
    shares = rows.groupby(["subgroup", "group"]).apply(lambda d: np.average(d.censored, weights=d.treatment_weight))
    width = cells(result, "sensitivity_risk", term="all") - cells(result, "sensitivity_risk", term="none")
    assert width == pytest.approx(shares.to_numpy(), rel=0.05)
    assert {"sensitivity, in 0", "sensitivity, in 1"} < set(result.plots) and "Tipping points" in result.to_text()


def test_options_that_cannot_apply():
    with pytest.raises(OptionError, match="builds on the regressions of tmle"):
        estimate(ARMS, **BY_HAND | {"method": "ipcw"}, sensitivity=2)
    with pytest.raises(OptionError, match="codes that are read as censored are: 0"):
        estimate(ARMS, **BY_HAND, sensitivity=2, sensitive_to=1)
    with pytest.raises(OptionError, match="`sensitivity="):
        estimate(ARMS, **BY_HAND, sensitive_to=0)
    assert not said(estimate(ARMS, **BY_HAND, sensitivity=1), "not used")


def test_a_withheld_tipping_point_is_not_shown_as_none():
    result = estimate(ARMS, **BY_HAND, sensitivity=2, min_cell=5)  # nobody in arm 0 is censored
    assert np.isnan(cells(result, "tipping_point")).all()
    assert "Tipping points" not in flat(result) and "remains with any factor" not in flat(result)
