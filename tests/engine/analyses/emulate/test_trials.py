"""Sequential trials, against the expansion written out, and what they refuse and warn of."""

import dense_trial
import numpy as np
import pandas as pd
import pytest
from support import THERAPY, as_rows, assert_same, cells, said, shuffled, simulated, split_rows

from dr_engine import DataError, OptionError, emulate
from dr_engine.sql.execution.executor import Executor
from dr_engine.studies.therapy import true_risks

PEOPLE, VISITS = simulated("therapy", 1_000).values()
OPTIONS = THERAPY | {"visits": VISITS, "at": [2, 4], "trials": 5, "covariates": "x1,marker", "time_effect": "linear"}
EVERY = "km,ipcw,ice,tmle"


def run(people=PEOPLE, **changes):
    return emulate(people, **OPTIONS | changes)


@pytest.mark.parametrize("design", [{}, {"itt": True}, {"grace": 2, "eligible": "marker > -1", "bootstrap": 3}])
@pytest.mark.slow
def test_one_trial_is_the_single_trial(design):
    one, single = (run(trials=trials, method=EVERY, **design) for trials in (1, None))
    assert_same(one, single)
    assert one.warnings == single.warnings


DESIGNS = {
    "sustained": ({}, lambda r, a: a == 0, lambda r, a: a == 1),
    "itt": ({"itt": True}, lambda r, a: (a == 0) | (r.period > 1), lambda r, a: (a == 1) | (r.period > 1)),
    "grace": ({"grace": 3}, lambda r, a: a == 0, lambda r, a: (a == 1) | ((r.period < 3) & (r.previous == 0))),
    "censoring first": ({"censoring_first": True}, lambda r, a: a == 0, lambda r, a: a == 1),
}


@pytest.mark.parametrize(
    "design", [pytest.param(name, marks=[pytest.mark.slow] * (name != "grace")) for name in DESIGNS]
)
def test_cutting_trials_from_subjects_equals_the_expansion(design):
    """The lag, in the models and in who is eligible, reaches back before a trial's start."""
    options, *strategies = DESIGNS[design]
    result = run(covariates="x1,marker,lag(marker)", eligible="lag(marker) > -1", method=EVERY, **options)
    rows = dense_trial.person_periods(PEOPLE, VISITS, 8)
    rows["before"] = rows.groupby("id").marker.shift().fillna(rows.marker)
    rows = dense_trial.person_trials(rows, 5, 4, rows.before > -1)
    subject, exported, influences = rows.groupby("unit").id.first(), result.weights().execute(), []
    gains = []
    for name, allows in zip("01", strategies, strict=True):
        own, terms = dense_trial.with_models(
            dense_trial.clones(rows, allows, 2), ["x1", "marker", "before", "trial"], 2, "censoring_first" in options
        )
        (risk, influence), (untargeted, _) = (dense_trial.sequential(own, terms, 4, each) for each in (True, False))
        limits = [dense_trial.product_limit(own, weight, 4) for weight in (own.at_risk * 1.0, own.w)]
        assert cells(result, "risk", group=name, time=4) == pytest.approx([*limits, untargeted, risk], abs=1e-8)
        influences.append(influence.groupby(subject).sum())
        error = cells(result, "risk", "std_error", method="tmle", group=name, time=4)
        variance = (influences[-1] ** 2).sum()
        gains.append(dense_trial.variance_gain(own, 4, variance))
        assert error == pytest.approx(np.sqrt(variance + gains[-1]))

        keys = ["id", "trial", "period"]
        weights = exported[exported.group == name].sort_values(keys)
        assert weights[keys].to_numpy().tolist() == own[keys].to_numpy().tolist()
        np.testing.assert_allclose(weights[["weight", "marker"]], own[["w", "marker"]], rtol=1e-6)
    error = cells(result, "risk_difference", "std_error", method="tmle", time=4)
    assert error == pytest.approx(np.sqrt(((influences[1] - influences[0]) ** 2).sum() + sum(gains)))

    first = rows[rows.period == 1].groupby("trial")
    expected = [first.size(), first.drug.sum(), (rows.ending == 1).groupby(rows.trial).sum()]
    table = result.diagnostics["trials"].set_index("trial")
    assert table[["entrants", "initiators", "events"]].to_numpy().tolist() == np.transpose(expected).tolist()
    flow = result.diagnostics["cohort"].set_index("stage")["count"]
    counts = [subject.nunique(), len(subject), first.drug.sum().sum()]
    assert flow[["Eligible", "Person-trials", "Initiators"]].tolist() == counts


@pytest.mark.slow
def test_the_mean_over_person_trials_recovers_the_truth():
    data = simulated("therapy", 20_000)
    result = emulate(data["subjects"], **THERAPY, visits=data["visits"], trials=12, at=12)
    truth = [true_risks(lambda *_, level=level: level, 12, 12)[-1] for level in (0, 1)]
    assert truth == pytest.approx([0.1563, 0.0955], abs=0.0004)  # from a separate simulation
    assert cells(result, "risk", method="tmle") == pytest.approx(truth, abs=0.009)
    assert cells(result, "risk_difference", method="km") > truth[1] - truth[0] + 0.03
    assert result.warnings == () and result.diagnostics["coefficients"].std_error.isna().all()


@pytest.mark.parametrize(
    "change",
    [
        {"people": shuffled(PEOPLE), "visits": shuffled(VISITS), "threads": 1, "memory_limit": "100MB"},
        {"people": split_rows(as_rows(PEOPLE, VISITS)), "visits": None, "visit_time": None, "start": "start"},
        {"people": PEOPLE.assign(x1=2_000 + 50 * PEOPLE.x1, trial="a column that no formula names")},
    ],
    ids=["row order and resources", "split rows", "rescaled"],
)
def test_what_changes_nothing(change, monkeypatch):
    whole = run(bootstrap=3, bands=True)
    monkeypatch.setattr("dr_engine.models.pooled.panel.CELLS", 5_000)
    assert_same(run(bootstrap=3, bands=True, **change), whole, 1e-6)


def test_periods_need_not_be_of_length_one():
    days = run(PEOPLE.assign(time=30 * PEOPLE.time - 7), visits=VISITS.assign(at=30 * VISITS["at"]), period=30, at=120)
    assert cells(days, "risk", "upper") == pytest.approx(cells(run(at=4), "risk", "upper"))


@pytest.mark.parametrize("term", ["C(trial)", "I(trial > 1)"])
@pytest.mark.slow
def test_formulas_may_use_the_trial(term):
    """With two trials, each of these terms is the default one."""
    result, plain = run(trials=2, covariates=f"x1,marker,{term}"), run(trials=2)
    assert_same(result, plain, 1e-6)
    assert len(result.warnings) == len(plain.warnings) and not said(result, "aliased")


def test_eligibility_may_use_the_trial():
    assert run(eligible="trial >= 3").diagnostics["trials"].trial.tolist() == [3, 4, 5]


@pytest.mark.slow
def test_a_column_called_trial_is_not_mistaken_for_the_trial():
    with pytest.raises(OptionError, match="Rename the column"):
        run(PEOPLE.assign(trial=PEOPLE.x2), covariates="x1,trial")
    renamed = run(PEOPLE.assign(study=PEOPLE.x2), covariates="x1,study")
    assert {"study", "trial"} < set(renamed.diagnostics["coefficients"].term)
    single = run(PEOPLE.assign(trial=PEOPLE.x2), covariates="x1,trial", trials=None)
    assert_same(single, run(covariates="x1,x2", trials=None))


def test_the_limit_is_refused_before_any_query(capfd):
    with pytest.raises(OptionError, match="300 trials of 200 periods are past the limit of 50,000"):
        run(trials=300, at=200, show_sql=True)
    assert "SELECT" not in capfd.readouterr().err


SHORT = PEOPLE.assign(time=PEOPLE.time.clip(upper=7), status=PEOPLE.status.where(PEOPLE.time <= 7, 0))


@pytest.mark.parametrize("remedy", [{"trials": 4}, {"at": 3}])
@pytest.mark.slow
def test_late_trials_that_cannot_reach_the_horizon(remedy):
    """Follow-up ends at 7, so trial 5 has three periods."""
    result = run(SHORT, at=[3, 4])
    assert said(result, "Trial 5 cannot be followed past time 3") and said(result, "`trials=4`, or a horizon of 3 or")
    assert np.isfinite(cells(result, "risk")).all() and np.isfinite(cells(result, "risk", "lower", time=3)).all()
    assert np.isnan(cells(result, "risk", "lower", method="tmle", time=4)).all()
    with pytest.raises(DataError, match="trial 5 ends by design after 3 of 4 periods.* `trials=4`, or a horizon of 3"):
        run(SHORT, censoring_first=True)
    for first in (False, True):
        followed = run(SHORT, censoring_first=first, **remedy)
        assert np.isfinite(cells(followed, "risk", "lower")).all() and not said(followed, "cannot")


def test_trials_that_nobody_enters_are_named():
    people = PEOPLE.merge(VISITS.query("at == 0")[["id", "drug"]])
    result = run(people, visits=VISITS.drop(columns="drug"), eligible="trial < 3")
    assert said(result, "Nobody enters a trial after number 2")
    assert result.diagnostics["trials"].initiators.tolist() == [people.drug.sum(), 0]


def test_only_person_periods_are_stored(monkeypatch):
    sizes, store = [], Executor.store

    def counting(self, step, query):
        stored = store(self, step, query)
        sizes.append(self.row("Count", stored.aggregate(rows=stored.count()))["rows"])
        return stored

    monkeypatch.setattr(Executor, "store", counting)
    flow = run(trials=12, at=12).diagnostics["cohort"].set_index("stage")["count"]
    assert max(sizes) <= len(VISITS) < flow["Clone-periods"] / 2


@pytest.mark.slow
def test_starts_at_scheduled_visits_are_reported():
    """The default models keep to each trial's clock, and cannot follow them."""
    quarterly = VISITS[VISITS["at"] % 3 == 0]
    people, visits = (pd.concat([each, each.assign(id=-1 - each.id)]) for each in (PEOPLE, quarterly))
    assert said(run(people, visits=visits, at=6, trials=6), "Almost nobody starts drug in their own period 5, 6")
    assert not said(run(people, visits=visits, at=6, trials=2, period=3), "Almost nobody")


@pytest.mark.slow
def test_treatment_before_follow_up_is_reported():
    visits = pd.concat([VISITS, VISITS.query("at == 0 and id < 30").assign(at=-3, drug=lambda d: 1 * (d.id < 20))])
    words = "drug is recorded as other than 0 before time 0 for 20 subjects"
    assert said(run(visits=visits), words) and any(words in note for note in run(visits=visits, trials=None).notes)
    new_users = run(PEOPLE.assign(user=PEOPLE.id < 20), visits=visits, where="user == 0")
    assert not said(new_users, "before time 0")
    assert said(run(eligible="lag(drug) == 0"), "every lag of drug is 0")


def test_initiators_of_a_text_treatment_need_the_untreated_level():
    visits = VISITS.assign(drug=VISITS.drug.map({0: "none", 1: "active"}))
    with pytest.raises(OptionError, match="`untreated="):
        run(visits=visits, trials=1)
    table = run(visits=visits, trials=1, untreated="none").diagnostics["trials"]
    assert table.initiators.item() == VISITS.query("at == 0").drug.sum()


@pytest.mark.slow
def test_a_baseline_treatment_has_one_trial():
    people = PEOPLE.merge(VISITS.query("at == 0")[["id", "drug"]])
    several, one = (run(people, visits=VISITS.drop(columns="drug"), trials=trials) for trials in (3, 1))
    assert len(several.serious) == 1 and "immortal time" in several.serious[0] and said(several, "drop `trials=")
    assert not one.serious


@pytest.mark.slow
def test_lost_weight_is_not_blamed_on_a_time_effect_that_cannot_help():
    quarterly = {"visits": VISITS[VISITS["at"] % 3 == 0], "at": 6, "grace": 3}
    result = run(**quarterly, trials=None, time_effect="step")
    assert said(result, "use a `period=` as long as the time between them") and not said(result, '`time_effect="step"`')
    assert not said(run(**quarterly | {"grace": 2}, trials=None, time_effect="step", period=3), "as long as the time")
