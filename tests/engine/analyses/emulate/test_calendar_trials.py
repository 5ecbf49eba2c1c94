"""Trials on a shared calendar: late entry, washouts, pooling, and trials that are left out."""

import dense_trial
import numpy as np
import pandas as pd
import pytest
from support import THERAPY, as_rows, assert_same, cells, said, shuffled, simulated, split_rows

from dr_engine import DataError, OptionError, emulate
from dr_engine.studies.study import FollowUp, expit

OWN_PEOPLE, OWN_VISITS = simulated("therapy", 900).values()
PEOPLE = OWN_PEOPLE.assign(start=OWN_PEOPLE.id % 4, time=OWN_PEOPLE.time + OWN_PEOPLE.id % 4)
VISITS = OWN_VISITS.assign(at=OWN_VISITS["at"] + OWN_VISITS.id % 4)
OPTIONS = THERAPY | {"visits": VISITS, "start": "start", "at": 4, "trials": 7}
OPTIONS |= {"covariates": "x1,marker", "time_effect": "linear"}


def run(people=PEOPLE, **changes):
    return emulate(people, **OPTIONS | changes)


@pytest.mark.parametrize(
    ("washout", "seen"),
    [(2, 1), pytest.param(None, 0, marks=pytest.mark.slow), pytest.param(0, 0, marks=pytest.mark.slow)],
)
def test_calendar_trials_equal_the_expansion(washout, seen):
    """Lags reach back before a trial, and stop at the subject's entry. baseline() and total() count from the trial."""
    terms = "x1,marker,lag(marker),baseline(marker),total(marker > 0)"
    result = run(covariates=terms, washout=washout, observed_before=seen, method="ipcw,tmle")
    rows = dense_trial.person_periods(PEOPLE, VISITS, 10)
    rows["before"] = rows.groupby("id").marker.shift().fillna(rows.marker)
    rows = dense_trial.person_trials(rows, 7, 4, rows.groupby("id").cumcount() >= seen, washout)
    raised = 1 * (rows.marker > 0)
    rows = rows.assign(
        at_start=rows.groupby("unit").marker.transform("first"), so_far=raised.groupby(rows.unit).cumsum() - raised
    )
    for level in (0, 1):
        clones = dense_trial.clones(rows, lambda _, given, level=level: given == level, 2)
        own, columns = dense_trial.with_models(clones, ["x1", "marker", "before", "at_start", "so_far", "trial"], 2)
        expected = [dense_trial.product_limit(own, own.w, 4), dense_trial.sequential(own, columns, 4, True)[0]]
        assert cells(result, "risk", group=str(level)) == pytest.approx(expected, abs=1e-7)
    assert not said(result, "aliased")
    left = result.diagnostics["eligibility"] if washout != 0 else None
    assert left is None or left.iloc[-1, 1:].tolist() == [rows.id.nunique(), rows.unit.nunique()]


@pytest.mark.parametrize(
    "change",
    [
        {"people": shuffled(PEOPLE), "visits": shuffled(VISITS), "threads": 1, "memory_limit": "100MB"},
        {"people": split_rows(as_rows(PEOPLE.drop(columns="start"), VISITS)), "visits": None, "visit_time": None},
        {
            "people": PEOPLE.assign(start=(PEOPLE.start - 0.6).clip(0), x1=5 - 30 * PEOPLE.x1),
            "visits": pd.concat([VISITS, VISITS.drop_duplicates("id").eval("at = at - 0.7")]),
        },
    ],
    ids=["row order and resources", "split rows", "entry within a period, and rescaled"],
)
def test_what_changes_nothing(change, monkeypatch):
    whole = run(washout=2)
    monkeypatch.setattr("dr_engine.models.pooled.panel.CELLS", 5_000)
    assert_same(run(washout=2, **change), whole, 1e-6)


@pytest.mark.slow
def test_a_period_column_may_start_late_and_some_never_reach_a_period():
    rows = as_rows(PEOPLE.drop(columns="start"), VISITS).rename(columns={"start": "month"}).drop(columns="time")
    by_column = run(rows, visits=None, visit_time=None, start=None, period_column="month", observed_before=1)
    brief = pd.DataFrame({"id": [-1, -2], "start": [1.2, 40], "time": [1.7, 45], "status": [1, 0], "x1": 0.0})
    visits = pd.concat([VISITS, brief[["id"]].assign(at=0, marker=0.0, drug=0)])
    with_brief = run(pd.concat([PEOPLE, brief]), visits=visits, observed_before=1)
    assert_same(by_column, with_brief, 1e-7)
    assert not by_column.serious and not any("is empty" in note for note in with_brief.notes)


def test_late_entry_needs_trials():
    with pytest.raises(DataError, match="delayed entry.* add `trials="):
        run(trials=None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trials": None, "washout": 0}, "`washout=` has no meaning without `trials="),
        ({"trials": None, "pool_trials": True}, "`pool_trials=True` has no meaning without `trials="),
        ({"observed_before": 7}, "admits nobody before trial 8"),
        ({"grace_start": "observed"}, "`grace_start=` has no meaning without `grace="),
    ],
)
def test_options_that_cannot_apply(options, message):
    with pytest.raises(OptionError, match=message):
        run(**options)


@pytest.mark.slow
def test_old_users_are_suspected_until_people_have_been_seen_untreated():
    """In `therapy` a third are on the drug when first seen, and a few in a hundred start in a later month."""
    (warning,) = run(washout=2).serious
    assert "passing as new users" in warning and warning.endswith("`observed_before=2`.")
    assert not run(washout=2, observed_before=2).serious
    later = VISITS[VISITS["at"] > VISITS.id % 4]
    never = later[~later.id.isin(VISITS.drop_duplicates("id").query("drug == 1").id)]
    assert not run(PEOPLE[PEOPLE.id.isin(never.id)].eval("start = start + 1"), visits=never, washout=2).serious


@pytest.mark.slow
def test_visits_before_a_late_entry_show_earlier_use():
    earlier = VISITS.drop_duplicates("id").query("id < 40 and at > 1").assign(at=0.5, drug=1)
    assert said(run(visits=pd.concat([VISITS, earlier])), "other than 0 before their entry for 20 subjects")


NOT_AT_FIRST = OWN_VISITS.assign(drug=OWN_VISITS.drug * (OWN_VISITS["at"] > 0))


@pytest.mark.parametrize("pooled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_trial_without_initiators_is_left_out_and_counted(pooled):
    options = {"people": OWN_PEOPLE, "visits": NOT_AT_FIRST, "start": None, "trials": 3, "pool_trials": pooled}
    result = run(**options, describe="x1")
    assert_same(result, run(**options, eligible="trial != 1"))
    assert said(result, "1 of 3 trials, with 900 person-trials, is left out") and not result.serious
    assert np.isfinite(cells(result, "risk_difference", "lower")).all()
    assert result.diagnostics["trials"].left_out.tolist() == ["nobody follows strategy 1", "", ""]
    assert result.diagnostics["cohort"].iloc[-1].tolist() == ["Person-trials in trials that are left out", 900]
    assert any("first period of trial 2" in note for note in result.notes)


@pytest.mark.slow
def test_with_a_grace_period_a_trial_needs_a_start_within_it():
    visits = OWN_VISITS.assign(drug=OWN_VISITS.drug * (OWN_VISITS["at"] > 1))
    result = run(OWN_PEOPLE, visits=visits, start=None, trials=3, grace=2)
    assert (result.diagnostics["trials"].left_out != "").tolist() == [True, False, False]


@pytest.mark.slow
def test_late_entrants_who_never_start_at_once_are_told_to_wait_a_period():
    visits = NOT_AT_FIRST.assign(at=VISITS["at"])
    assert said(run(visits=visits), "Let no trial start then, with `observed_before=1`")
    assert np.isfinite(cells(run(visits=visits, observed_before=1), "risk", "lower")).all()


def test_pooling_gives_late_trials_an_interval_and_keeps_trial_in_the_treatment_model():
    closed = PEOPLE.assign(time=PEOPLE.time.clip(upper=8), status=PEOPLE.status.where(PEOPLE.time <= 8, 0))
    alone, pooled = (run(closed, observed_before=1, pool_trials=each) for each in (False, True))
    assert "use `pool_trials=True`" in alone.serious[0] and np.isnan(cells(alone, "risk", "lower", method="tmle")).all()
    assert not pooled.serious and np.isfinite(cells(pooled, "risk", "lower")).all()
    table = pooled.diagnostics["coefficients"]
    assert {name.split()[0] for name in table.model[table.term == "trial"]} == {"treatment"}


@pytest.mark.slow
def test_a_covariate_that_a_start_moves_before_the_first_period_is_read_at_the_start():
    """Everyone enters on day 3, and has a period 1 that starts on day 10. A start on day 5 lowers the lab on day 7."""
    generator, ids = np.random.default_rng(1), np.arange(600)
    lab, starts = generator.normal(size=600), generator.random(600) < 0.4
    visits = [(3, lab, 0), (5, lab, 1 * starts), (7, lab - 2 * starts, 1 * starts)]
    visits = pd.concat(pd.DataFrame({"id": ids, "at": day, "lab": x, "drug": drug}) for day, x, drug in visits)
    people = pd.DataFrame({"id": ids, "start": 3, "time": 10 + generator.exponential(40, 600), "status": 1})
    result = run(people, visits=visits, covariates="lab", period=10, at=20, trials=2)
    first = result.weights().execute().query("period == 1 and group == '1'").sort_values("id")
    assert first.lab.to_numpy() == pytest.approx(lab)


def drifting(count, seed):
    """Entry grows over eight periods, while starts fall from 73% to 8%. The hazard is 10% untreated, and 5% treated."""
    generator = np.random.default_rng(seed)
    start, drug = np.floor(8 * np.sqrt(generator.random(count))), np.zeros(count, bool)
    follow = FollowUp(generator, np.arange(count), 8)
    for k in range(8):
        drug |= (start <= k) & (generator.random(count) < expit(1 - k / 2))
        follow.measure(k, start <= k, drug=1 * drug)
        follow.end(k + 1, 1, (start <= k) * np.where(drug, 0.05, 0.1))
    people, visits = follow.tables(start=start).values()
    return {"people": people, "visits": visits, "trials": 8, "at": 6, "covariates": None, "time_effect": "step"}


@pytest.mark.slow
def test_pooled_intervals_hold_when_a_trend_keeps_the_weights_from_adding_up():
    """Without covariates the two methods have the same estimate, and that of ipcw is a ratio, whose error is exact."""
    result = run(**drifting(8_000, 1), pool_trials=True, method="ipcw,tmle", event_model="1")
    errors = [cells(result, "risk", "std_error", method=method) for method in ("ipcw", "tmle")]
    assert errors[1] == pytest.approx(errors[0], rel=0.1)


@pytest.mark.slow
def test_a_natural_course_that_drifts_cannot_be_pooled_in_silence():
    options = drifting(8_000, 2) | {"pool_trials": True, "itt": True}
    assert said(run(**options), "the late trials borrow the early ones' later treatment")
    assert not any(said(run(**options | change), "borrow") for change in ({"trials": 3}, {"itt": False}))


@pytest.mark.slow
def test_courses_between_two_periods_starts_are_reported():
    untreated = VISITS.query("drug == 0 and id < 100").drop_duplicates("id")
    visits = pd.concat([VISITS, untreated.eval("at = at + 0.25").assign(drug=1), untreated.eval("at = at + 0.75")])
    assert said(run(visits=visits), "start drug and stop it again within one period")
    assert not said(run(visits=visits, period=0.5, trials=3), "stop it again")
