"""What a run says of itself is so."""

import numpy as np
import pandas as pd
import pytest
from support import LUNG, THERAPY, cells, fixture, flat, said, simulated

from dr_engine import ate, cox, curve, emulate, estimate


def test_with_competing_events_the_risk_is_of_one_before_the_other():
    mgus, options = fixture("mgus2"), {"at": 120, "labels": "status:1=progression,status:2=death"}
    for result in (curve(mgus, **options), ate(mgus, treatment="sex", **options), estimate(mgus, period=12, **options)):
        assert "The risk of progression before death by time 120" in flat(result)
        assert "<h1>Risk of progression before death" in result.to_html()
    assert "before death" not in flat(curve(mgus, method="km", **options))


def test_a_ratio_in_an_interaction_says_where_it_holds(lung):
    """Ages are 39 to 82, with mean 62.4. Centring at c multiplies the ratio by the product's to the power c."""
    raw = cox(lung, model="sex * age", **LUNG)
    assert "per unit of sex where age is 0" in flat(raw) and said(raw, "as in I(age - 62.4)")
    centred = cox(lung, model="sex * I(age - 62.4)", **LUNG)
    assert not said(centred, "ratio of sex holds")
    sex, _, both = cells(raw, "hazard_ratio")
    assert cells(centred, "hazard_ratio")[0] == pytest.approx(sex * both**62.4)
    assert "per unit of age for C(sex)[1]" in flat(cox(lung, model="age * C(sex)", **LUNG))
    for model in ("sex + sex:age", "sex * rcs(age, 3)"):
        assert said(cox(lung, model=model, **LUNG), "ratio of sex holds where age is 0")
    assert "interaction" not in flat(cox(lung, model="age + sex", **LUNG))


def test_events_at_the_very_horizon_do_not_make_a_group_alike():
    data = pd.DataFrame({"time": [1, 2, 3, 5, 5, 3, 3, 5, 5, 5], "status": [1, 1, 1, 0, 0, 1, 1, 0, 0, 0]})
    result = curve(data.assign(arm=[0] * 5 + [1] * 5), group="arm", at=3)
    assert not result.warnings and np.isfinite(cells(result, "risk_difference", "lower"))
    assert "restricted mean has no variance in group 1" in " ".join(result.notes)


def test_few_events_in_several_trials_are_not_blamed_on_the_weights():
    ids = np.arange(300)
    people = pd.DataFrame({"id": ids, "time": np.where(ids % 50 < 2, 7, 12), "status": ids % 50 < 2})
    starts = pd.DataFrame({"id": ids[::2], "at": ids[::2] // 2 % 5, "drug": 1})
    visits = pd.concat([pd.DataFrame({"id": ids, "at": 0, "drug": 0}), starts]).drop_duplicates(
        ["id", "at"], keep="last"
    )
    result = emulate(people, visits=visits, visit_time="at", treatment="drug", itt=True, trials=5, at=7)
    assert said(result, "The cause is few") and not said(result, "heavy weights")


def test_a_term_that_is_changing_already_needs_more_times():
    generator = np.random.default_rng(2)
    arm = np.arange(2_000) % 2
    data = pd.DataFrame({"time": generator.weibull(1 + arm) * 10, "status": 1, "arm": arm})
    few = cox(data, model="arm", changing="arm", change_at=10)
    assert said(few, "`change_at=`: add more") and not said(few, "in `changing=")
    assert not said(cox(data, model="arm", changing="arm", change_at=[0.5, 1, 2, 3, 4, 6, 8, 11, 15, 20]), "fail")


def test_no_note_names_another_reference_than_the_one_asked_for(lung):
    result = ate(
        lung.assign(old=np.where(lung.age > 60, "y", "n")),
        treatment="sex",
        covariates="old",
        reference=2,
        at=365,
        **LUNG,
    )
    assert [note for note in result.notes if "reference" in note] == ["The reference level of old is 'n'."]


def test_no_censoring_model_is_described_when_nobody_was_censored():
    people, visits = simulated("therapy", 600).values()
    people = people[(people.status > 0) | (people.time > 6)]
    options = {"visits": visits[visits.id.isin(people.id)], "at": 6, **THERAPY, "covariates": "x1"}
    for result in (emulate(people, **options), estimate(people, at=6, covariates="x1")):
        page = result.to_html()
        assert "Nobody was censored" in page and "censoring model was" not in page and "Model: censoring" not in page
        assert "nothing to fit" not in page


def test_the_protocol_has_the_labels():
    people, visits = simulated("therapy", 600).values()
    labels = "drug=statin,drug:0=none,drug:1=started,status:1=stroke,status:2=death"
    result = emulate(people, visits=visits, at=6, grace=2, trials=2, labels=labels, time_unit="months", **THERAPY)
    text = flat(result, details=True)
    assert "statin goes from none to started when it naturally would, but by 1 month" in text
    assert "statin has only been none" in text and "The time to stroke, with which death competes" in text
    assert "none (the level before follow-up), started" in text and "or 6 months" in text


def test_table_one_shows_groups_that_have_nothing_in_common_and_a_year_as_a_year():
    """Groups a and c never have the flag, and b always does."""
    data = pd.DataFrame(
        {"time": 1 + np.arange(30), "status": 1, "arm": list("abc") * 10, "year": 2012 + np.arange(30) // 6}
    )
    data["flag"] = (data.arm == "b") | (data.index == 2)
    result = curve(data, group="arm", describe="flag,year", at=10)
    table = result.diagnostics["description"].query("column == 'flag' and group == 'b'")
    assert sorted(table.difference) == [-np.inf, np.inf] and "+inf" in flat(result)
    assert "2014 (1.49)" in flat(result) and "2,01" not in flat(result)
