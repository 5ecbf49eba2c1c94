"""Events, person-time, reasons for leaving and crude rates, against pandas and SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import DATED, THERAPY, cells, fixture, nudged, simulated, split_rows, treated_and_referred

from dr_engine import ate, cox, curve, emulate, estimate, landmark

PEOPLE = fixture("mgus2").assign(status=lambda d: d.status.mask((d.status == 0) & (d.id % 2 == 0), 9))
CODES = {"censored": [0, 9]}


def by_hand(people, group, horizon, entry=0):
    is_early, by = people.time < horizon, people.time <= horizon
    columns = {"followed": 1, "person_time": people.time.clip(upper=horizon) - np.minimum(entry, horizon)}
    columns |= {"events": by & (people.status == 1), "competing": by & (people.status == 2)}
    columns["censored"] = is_early & people.status.isin([0, 9])
    table = pd.DataFrame(columns).groupby(people[group]).sum()
    return table.assign(completed=table.followed - table.events - table.competing - table.censored)


@pytest.mark.parametrize(
    ("analyse", "options"),
    [
        (curve, {"group": "sex"}),
        (estimate, {"group": "sex", "period": 25, "method": "km"}),
        (ate, {"treatment": "sex", "method": "iptw"}),
        (emulate, {"treatment": "sex", "period": 25, "method": "km"}),
    ],
    ids=["curve", "estimate", "ate", "emulate"],
)
def test_the_counts_and_exact_intervals(analyse, options):
    result, expected = analyse(PEOPLE, **options, **CODES, at=100, rates=True), by_hand(PEOPLE, "sex", 100)
    assert result.diagnostics["follow_up"][list(expected)].to_numpy() == pytest.approx(expected.to_numpy())
    reasons = result.diagnostics["reasons_for_leaving"].query("status == '9'")
    assert reasons["count"].tolist() == PEOPLE.query("status == 9 and time < 100").groupby("sex").size().tolist()
    events, time = expected.events.to_numpy(), expected.person_time.to_numpy()
    assert cells(result, "rate") == pytest.approx(events / time)
    assert cells(result, "rate", "lower") == pytest.approx(stats.chi2.ppf(0.025, 2 * events) / 2 / time)
    assert cells(result, "rate", "upper") == pytest.approx(stats.chi2.ppf(0.975, 2 * events + 2) / 2 / time)
    shares = np.array(stats.binomtest(events[1], events.sum()).proportion_ci())
    limits = [cells(result, "rate_ratio", column).item() for column in ("lower", "upper")]
    assert limits == pytest.approx(shares / (1 - shares) * time[0] / time[1])
    assert "Events and follow-up by time 100" in result.to_text()


def test_a_curve_that_is_read_as_counts_alone():
    people = PEOPLE.drop(columns="id").assign(n=2, w=PEOPLE.age / 50)
    expected = by_hand(people, "sex", np.inf)
    weightings = [
        ({}, 1),
        ({"weights": "n", "weight_type": "frequency"}, 2),
        ({"weights": "w", "weight_type": "sampling"}, 1),
    ]
    for weights, copies in weightings:
        table = curve(people, group="sex", **CODES, **weights).diagnostics["follow_up"]
        assert table[list(expected)].to_numpy() == pytest.approx(copies * expected.to_numpy())


def test_late_entry_and_split_rows_and_the_unit_of_time():
    people = PEOPLE.assign(start=np.minimum(PEOPLE.time - 0.5, PEOPLE.id % 150))
    result = curve(split_rows(people), group="sex", start="start", **CODES, at=100, rates=True, time_unit="years=12")
    expected = by_hand(people[people.start < 100], "sex", 100, people.start[people.start < 100])
    assert result.diagnostics["follow_up"][list(expected)].to_numpy() == pytest.approx(expected.to_numpy())
    assert cells(result, "rate") == pytest.approx((expected.events / expected.person_time).to_numpy())
    text = result.to_text()
    assert "per 1,000 person-years" in text and f"{12_000 * cells(result, 'rate')[0]:.3g}" in text
    assert f"{expected.person_time.iloc[0] / 12:,.0f}" in text


@pytest.mark.slow
def test_late_leavers_are_counted_as_they_were_observed_and_every_report_has_the_table():
    data = treated_and_referred(1_500)
    options = {key: DATED[key] for key in ("visit_time", "covariates", "period", "time_effect")}
    people = data["subjects"].assign(all="")
    result = estimate(people, visits=data["visits"], **options, at=540, method="ipcw")
    expected = by_hand(people, "all", 540)
    assert result.diagnostics["follow_up"][list(expected)].to_numpy() == pytest.approx(expected.to_numpy())
    assert "Events and follow-up" in result.to_html() and "Events and follow-up" not in result.to_text()


@pytest.mark.slow
def test_rates_of_clones_in_trials_have_the_variance_of_nudged_case_weights():
    people, visits = simulated("therapy", 300).values()
    people = people.assign(n=1 + people.id % 3)
    options = THERAPY | {
        "visits": visits,
        "at": 8,
        "trials": 3,
        "grace": 2,
        "covariates": "x1",
        "time_effect": "linear",
    }
    result = emulate(people, **options, rates=True, weights="n", weight_type="sampling")
    rows = result.weights().execute().query("not deviated")
    ids, group, case, event = (x.to_numpy() for x in (rows.id, rows.group == "1", rows.case_weight, rows.event))

    def rates(weights):
        events, time = (np.bincount(group, case * weights[ids] * x) for x in (event, 1))
        return np.append(events / time, events[1] / time[1] * time[0] / events[0])

    for column, expected in (
        ("estimate", rates(np.ones(300))),
        ("std_error", np.linalg.norm(nudged(rates, 300), axis=0)),
    ):
        assert [*cells(result, "rate", column), *cells(result, "rate_ratio", column)] == pytest.approx(expected)
    table = result.diagnostics["follow_up"]
    assert table.person_time.tolist() == np.bincount(group).tolist() and (table.deviated > 0).all()


@pytest.mark.slow
def test_every_measure_under_disclosure_control():
    people, visits = simulated("therapy", 4_000).values()
    options = {"competing_risks": True, "hazard_ratio": True, "rates": True, "at": 12}
    runs = [
        (emulate, THERAPY | options | {"visits": visits, "sensitivity": 2, "overlap": True}),
        (ate, options | {"treatment": "x3", "covariates": "x1", "among": 1, "truncate_weights": 0.99}),
        (curve, {"group": "x3", "rates": True}),
    ]
    for analyse, own in runs:
        exact, shown = (analyse(people, **own, min_cell=size) for size in (None, 10))
        for quantity in {"competing_risk", "hazard_ratio", "rate", "rate_ratio", "sensitivity_risk"} & set(
            exact.table.quantity
        ):
            assert cells(shown, quantity) == pytest.approx(cells(exact, quantity), rel=0.15)
            assert (cells(shown, quantity) != cells(exact, quantity)).all()
        assert (shown.diagnostics["follow_up"].events % 10 == 0).all() and "sensitivity" not in shown.plots
        assert "Events and follow-up" in shown.to_html()
    rare = people.assign(status=people.status.mask((people.status == 2) & (people.id % 40 > 0), 0))
    shown = ate(rare, **runs[1][1], min_cell=10)
    assert np.isnan(cells(shown, "competing_risk")).all() and shown.diagnostics["follow_up"].competing.isna().all()


@pytest.mark.parametrize(("model", "column"), [("sex + age", "sex"), ("old + sex", "old"), ("age + sex", "all")])
def test_a_cox_model_counts_by_its_first_term(model, column):
    people = PEOPLE.assign(old=(PEOPLE.age > 70).astype(int), all=0)
    result, expected = cox(people, model=model, **CODES, labels="sex:F=women"), by_hand(people, column, np.inf)
    assert result.diagnostics["follow_up"][list(expected)].to_numpy() == pytest.approx(expected.to_numpy())
    assert ("sex: women" in result.to_html().partition("Events and follow-up")[2][:900]) == (column == "sex")


def test_an_exposure_that_changes_has_the_time_spent_in_each_level():
    heart = fixture("heart")
    result = cox(heart, model="transplant + age", start="start", time="stop", status="event")
    expected = heart.assign(days=heart.stop - heart.start).groupby("transplant")[["days", "event"]].sum()
    table = result.diagnostics["follow_up"]
    assert table[["person_time", "events"]].to_numpy() == pytest.approx(expected.to_numpy())
    assert "followed" not in table


def test_landmark_counts_by_the_starting_state():
    people, visits = fixture("waitlist_subjects"), fixture("waitlist_visits")
    result = landmark(people, visits=visits, visit_time="at", state="score", informative=2, at=30, method="km")
    people = people.merge(visits.sort_values("at").drop_duplicates("id")[["id", "score"]])
    expected = by_hand(people.assign(status=people.status.replace(2, 9)), "score", 30)
    assert result.diagnostics["follow_up"][list(expected)].to_numpy() == pytest.approx(expected.to_numpy())
