"""--among, --overlap and --trim in `emulate`."""

import dense
import numpy as np
import pandas as pd
import pytest
from support import (
    DATED,
    THERAPY,
    assert_same,
    cells,
    flat,
    nudged,
    said,
    shuffled,
    simulated,
    three_doses,
    treated_and_referred,
)

from dr_engine import DataError, OptionError, cox, emulate
from dr_engine.studies.study import expit

PEOPLE, VISITS = simulated("therapy", 1_200).values()
OPTIONS = THERAPY | {"visits": VISITS, "covariates": "x1,marker", "at": 6, "time_effect": "linear"}
FIRST = PEOPLE.merge(VISITS.query("at == 0"))
_DESIGN = np.column_stack([np.ones(len(FIRST)), FIRST.x1, FIRST.marker])
CHANCE = pd.Series(expit(_DESIGN @ dense.logistic(_DESIGN, FIRST.drug.to_numpy())), FIRST.id)


@pytest.mark.slow
def test_with_a_constant_propensity_every_population_is_everyone():
    options = OPTIONS | {
        "treatment_model": "1",
        "event_model": "1",
        "competing_model": "1",
        "method": "km,ipcw,ice,tmle",
    }
    options |= {"hazard_ratio": True, "competing_risks": True, "sensitivity": 2}
    everyone = emulate(PEOPLE, **options)
    for population in ({"among": 0}, {"among": 1}, {"overlap": True}, {"trim": 0.05}):
        assert_same(emulate(PEOPLE, **options, **population), everyone, 1e-7)


@pytest.mark.slow
def test_the_weights_are_tilted_and_ipcw_has_the_variance_of_nudged_case_weights():
    plain = emulate(PEOPLE, **OPTIONS).weights().execute().query("not deviated").sort_values(["group", "id", "period"])
    for population, tilt in (({"among": 1}, CHANCE), ({"overlap": True}, CHANCE * (1 - CHANCE))):
        result = emulate(shuffled(PEOPLE), **OPTIONS, **population, method="ipcw")
        rows = result.weights().execute().query("not deviated").sort_values(["group", "id", "period"])
        assert rows.weight.to_numpy() == pytest.approx((plain.weight * plain.id.map(tilt)).to_numpy())
    ids, cell, weight, event, competing = (
        x.to_numpy()
        for x in (rows.id, rows.period - 1 + 6 * (rows.group == "1"), rows.weight, rows.event, rows.competing)
    )

    def risks(case_weights):
        n, y, d = (np.bincount(cell, weight * case_weights[ids] * x).reshape(2, 6) for x in (1, event, competing))
        return (np.column_stack([[1, 1], np.cumprod(1 - (y + d) / n, 1)[:, :-1]]) * y / n).sum(1)

    assert cells(result, "risk") == pytest.approx(risks(np.ones(1_200)))
    assert cells(result, "risk", "std_error") == pytest.approx(np.linalg.norm(nudged(risks, 1_200), axis=0))


def test_the_words_table_one_and_the_balance_follow_the_population():
    result = emulate(PEOPLE, **OPTIONS, overlap=True, describe="x1")
    balance = result.diagnostics["balance"].query("periods == '1'")
    assert np.diff(balance.after.to_numpy().reshape(2, -1), axis=0) == pytest.approx(0, abs=1e-7)  # exact for overlap
    assert result.diagnostics["description"].iloc[:, -1].dropna().abs().max() < 1e-7 and not result.warnings
    assert "in the overlap population" in flat(result)
    assert "The risk in the overlap population had all of them followed" in flat(result, details=True)


@pytest.mark.slow
def test_trimming_is_a_second_analysis_of_those_who_are_left():
    kept = CHANCE.index[CHANCE.between(0.2, 0.8)]
    result = emulate(PEOPLE, **OPTIONS, trim=0.2)
    assert_same(result, emulate(PEOPLE.assign(kept=PEOPLE.id.isin(kept)), **OPTIONS, eligible="kept"), 1e-7)
    assert result.diagnostics["eligibility"].subjects.tolist() == [1_200, len(kept)]


@pytest.mark.slow
def test_among_those_on_one_of_three_doses_against_the_truth():
    """Their risk off the drug is that of a cohort which never has it, weighted by the true chance of that dose."""
    data = three_doses(30_000)
    options = {"visits": data["visits"], "visit_time": "at", "treatment": "drug", "covariates": "x1,marker", "at": 4}
    result = emulate(data["subjects"], **options, among=2, method="ipcw,ice,tmle")
    untreated = three_doses(300_000, rule=lambda marker: 0 * marker, seed=2)
    first = untreated["subjects"].merge(untreated["visits"].query("at == 0"))
    liking = np.exp(np.outer(0.6 * first.marker + 0.4 * first.x1, [0, 0.5, 1]) + np.array([0.6, 0, -0.3]))
    truth = np.average(first.status == 1, weights=liking[:, 2] / liking.sum(1))
    assert truth > (first.status == 1).mean() + 0.05
    assert cells(result, "risk", group="0") == pytest.approx(truth, abs=0.025)


@pytest.mark.slow
def test_dated_trials_with_late_leavers_have_the_same_weights_in_sql_and_in_the_bootstrap():
    """With no terms in the hazards tmle is ipcw, whose weights are SQL's. So the two must agree."""
    data = treated_and_referred(2_500)
    options = DATED | {"visits": data["visits"], "trials": 3, "at": 540, "event_model": "1", "method": "ipcw,tmle"}
    for population in ({"among": 1}, {"overlap": True, "trim": 0.02, "truncate_weights": 0.999}):
        result = emulate(data["subjects"], **options, **population, bootstrap=4)
        for column in ("estimate", "std_error"):
            assert cells(result, "risk", column, method="tmle") == pytest.approx(
                cells(result, "risk", column, method="ipcw")
            )
        assert not said(result, "of the cohort") and not said(result, "cannot remain")


@pytest.mark.slow
def test_the_remedies_for_poor_overlap_work():
    generator = np.random.default_rng(1)
    x = generator.normal(size=4_000)
    event, treated = generator.geometric(expit(0.4 * x - 2.5)), 1 * (generator.random(4_000) < expit(3 * x - 2))
    people = pd.DataFrame({"x": x, "a": treated, "time": event.clip(max=4), "status": event <= 4})
    options = {"treatment": "a", "covariates": "x", "at": 4}
    assert said(emulate(people, **options), "`overlap=True`")
    for remedy in ({"overlap": True}, {"trim": 0.05}):
        result = emulate(people, **options, **remedy)
        assert not said(result, "Positivity") and not result.serious
        assert cells(result, "risk_difference", "lower")[-1] < 0 < cells(result, "risk_difference", "upper")[-1]


@pytest.mark.slow
def test_the_exported_weights_go_to_cox_as_the_manual_shows():
    result = emulate(PEOPLE, **OPTIONS)
    rows = result.weights().execute().query("weight > 0").rename(columns={"id": "person"})
    found = cox(
        rows,
        start="start",
        time="stop",
        status="event",
        model="group",
        weights="weight",
        weight_type="sampling",
        cluster="person",
        ties="breslow",
    )
    x, stop = (rows[["group"]] == "1").to_numpy() * 1.0, rows.stop.to_numpy()
    expected = dense.cox(x, stop, rows.event.to_numpy(), rows.weight.to_numpy(), lambda t: stop == t)[0]
    assert cells(found, "coefficient") == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"among": 1, "grace": 2}, OptionError, "`grace=` leaves open"),
        ({"among": 1, "strategy": ["no: drug == 0", "any: true"]}, OptionError, "strategy any leaves open"),
        ({"overlap": True, "method": "km"}, OptionError, "km has no weights"),
        pytest.param({"trim": 0.499999}, DataError, "leaves nobody", marks=pytest.mark.slow),
    ],
)
def test_refusals(options, error, words):
    with pytest.raises(error, match=words):
        emulate(PEOPLE, **OPTIONS, **options)
