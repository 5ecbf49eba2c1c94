"""What must not change `emulate`'s results, what it refuses, and what it warns of."""

import io
import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from support import THERAPY, as_rows, assert_same, cells, command, fixture, shuffled, simulated, split_rows, three_doses

import dr_engine
from dr_engine import DataError, EstimationError, FormulaError, OptionError, emulate

PEOPLE, VISITS = simulated("therapy", 1_500).values()
OPTIONS = THERAPY | {
    "visits": VISITS,
    "at": [4, 8],
    "method": "km,ipcw,ice,tmle",
    "covariates": "x1,marker,lag(marker)",
}
LATE = ["never: drug == 0", "late: drug == (lag(drug) == 1 | marker > 0.5)"]
WORDS = VISITS.assign(drug=VISITS.drug.map({0: "none", 1: "<b>aspirin</b>"}))


def run(people=PEOPLE, **changes):
    return emulate(people, **OPTIONS | changes)


@cache
def with_grace():
    return run(grace=3, bootstrap=3)


@pytest.mark.parametrize(
    "change",
    [
        {"people": shuffled(PEOPLE), "visits": shuffled(VISITS)},
        {"threads": 1, "memory_limit": "100MB"},
        {"people": split_rows(as_rows(PEOPLE, VISITS)), "visits": None, "visit_time": None, "start": "start"},
        {"people": PEOPLE.assign(x1=2_000 + 50 * PEOPLE.x1), "visits": VISITS.assign(marker=VISITS.marker / 1e4)},
    ],
    ids=["row order", "resources", "split rows", "rescaled"],
)
def test_what_changes_nothing(change):
    assert_same(run(grace=3, bootstrap=3, **change), with_grace(), 1e-6)


@pytest.mark.slow
def test_the_size_of_blocks_changes_nothing_even_where_a_block_has_nobody_eligible(monkeypatch):
    people = PEOPLE.assign(late=PEOPLE.id >= 700)
    options = {"people": people, "eligible": "late == 1", "bands": True}
    whole = run(**options)
    monkeypatch.setattr("dr_engine.models.pooled.panel.CELLS", 2_000)
    monkeypatch.setattr("dr_engine.discrete_time.estimators.regressors.CELLS", 200)
    monkeypatch.setattr("dr_engine.sql.execution.duckdb.DuckDBExecutor.sort_rows", 1_500)
    pieces = run(**options)
    assert_same(pieces, whole)
    for name in ("balance", "overlap", "weights"):
        pd.testing.assert_frame_equal(pieces.diagnostics[name], whole.diagnostics[name])


@pytest.mark.slow
def test_text_and_recoded_levels_give_the_same_numbers_and_stay_text():
    worded = run(visits=WORDS, untreated="none", grace=3, bootstrap=3)
    assert_same(worded, with_grace(), 1e-6, labels=False)
    assert set(worded.table.group) == {"none", "<b>aspirin</b>", "<b>aspirin</b> vs none"}
    assert "<b>" not in worded.to_html() and set(worded.weights().execute().drug) == set(WORDS.drug)
    assert_same(
        run(visits=VISITS.assign(drug=-1 - VISITS.drug), untreated=-1, grace=3, bootstrap=3), worded, 1e-6, labels=False
    )


@pytest.mark.slow
def test_the_built_in_strategies_are_conditions():
    written = ["0: drug == 0", "1: drug == 1 | (period < 3 & lag(drug) == 0)"]
    assert_same(run(strategy=written, bootstrap=3), with_grace())
    unchanged = ["0: drug == lag(drug)", '1: drug != "none"']
    assert_same(run(visits=WORDS, untreated="none", strategy=unchanged), run(grace=1), 1e-8)
    late = ['never: drug == "none"', 'late: (drug != "none") == (lag(drug) != "none" | marker > 0.5)']
    assert_same(run(visits=WORDS, untreated="none", strategy=late), run(strategy=LATE), 1e-8)


@pytest.mark.parametrize("covariates", ["x1", "x1,marker"])
def test_a_baseline_treatment_is_sustained_and_intended_alike(covariates):
    people = PEOPLE.merge(VISITS.query("at == 0")[["id", "drug"]])
    visits = {"visits": VISITS.drop(columns="drug")} if "marker" in covariates else {"visits": None, "visit_time": None}
    sustained = run(people, covariates=covariates, **visits)
    assert_same(sustained, run(people, covariates=covariates, itt=True, **visits), 1e-8)
    assert not sustained.warnings and sustained.diagnostics["adherence"].query("period > 1").deviated.sum() == 0


def test_a_risk_does_not_depend_on_which_other_times_are_reported():
    whole, one = run(at=None, horizon=8), run(at=4, horizon=8)
    assert cells(whole, "risk", "time", method="tmle", group="1").tolist() == list(range(1, 9))
    pd.testing.assert_frame_equal(whole.table.query("time == 4").reset_index(drop=True), one.table)
    text = whole.to_text(details=True)
    assert "\n  8     risk" in text and "\n  4     risk" not in text


def test_reasons_for_censoring_have_models_of_their_own():
    people = PEOPLE.assign(status=PEOPLE.status.where((PEOPLE.status != 0) | (PEOPLE.id % 2 == 0), 3))
    options = {"people": people, "censored": [0, 3], "censoring_model": ["3 ~ 1", "0 ~ 1"]}
    apart = run(**options)
    assert {"censoring 3", "censoring 0"} < set(apart.diagnostics["coefficients"].model)
    assert_same(apart, run(censoring_model="1"), 1e-8)  # with an intercept per period, 1 - lam is the share that stays


def test_the_report_states_the_protocol():
    page = run(grace=3, eligible="marker > -1").to_html()
    opening = re.sub(r"<[^>]+>", " ", page[page.index("<h3>") :].partition("</table>")[0])
    for words in ("The emulated trial", "with marker &gt; -1 at time zero", "drug is 0 in every period", "by time 2 "):
        assert words in opening
    assert all(part in opening for part in ("Eligibility", "Time zero", "Follow-up", "Outcome", "per-protocol"))


@pytest.mark.slow
def test_an_analysis_file_and_the_command_agree(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dr_engine.simulate("therapy", output="study", subjects=800)
    (result,) = dr_engine.run("study/analysis.toml").values()
    flags = ["--visits", "study/visits.csv", "--visit-time", "at", "--treatment", "drug", "--at", "12,24"]
    strategies = ["--strategy", "0: drug == 0", "--strategy", "1: drug in [1, 2]"]
    typed = command(
        "emulate", "study/subjects.csv", *flags, *strategies, "--covariates", THERAPY["covariates"], "--format", "csv"
    )
    table = pd.read_csv(io.StringIO(typed.stdout)).query("quantity == 'risk_difference'")
    assert table.upper.tolist() == pytest.approx(cells(result, "risk_difference", "upper"))


DOSES = dict(zip(("people", "visits"), three_doses(500).values(), strict=True)) | {"at": 3}
# The options, the error, its words, and a change that follows its advice.
REFUSALS = [
    ({"itt": True, "grace": 2}, OptionError, "`grace=` cannot be combined with `itt=True`", {"itt": None}),
    ({"itt": True, "strategy": LATE}, OptionError, "`itt=True` cannot be combined with `strategy=", {"itt": None}),
    ({"compare": 1, "strategy": LATE}, OptionError, "`compare=` cannot be combined with `strategy=", {"compare": None}),
    ({"compare": "0,2"}, OptionError, "`compare=.2", {"compare": "0,1"}),
    ({"strategy": "drug == 0"}, OptionError, "NAME: CONDITION", {"strategy": "never: drug == 0"}),
    ({"strategy": ["a: drug == 0", "a: drug == 1"]}, OptionError, "Two strategies are called 'a'", {"strategy": LATE}),
    ({"strategy": [f"{j}: true" for j in range(21)]}, OptionError, "limit of 20 strategies", {"strategy": LATE}),
    ({"strategy": "a: drug = 0"}, FormulaError, "compare with ==", {"strategy": "a: drug == 0"}),
    (
        {"strategy": "a: drug == 2"},
        DataError,
        r"impossible in period 1, .* drug \(0, 1\)",
        {"strategy": "a: drug == 1"},
    ),
    (
        {"strategy": "a: drug == 0 & (period < 3 | flag == 0)"},
        DataError,
        r"'a' is impossible in period 3, .*\d+ subjects \(for example",
        {"strategy": "a: drug == 0 | (period >= 3 & flag == 1)"},
    ),
    (
        {"strategy": "a: drug == (log(marker) > 0)"},
        DataError,
        "takes the log",
        {"strategy": "a: drug == (log(marker + 9) > 0)"},
    ),
    (DOSES | {"strategy": "some: drug > 0"}, DataError, "several levels .* period 1", {"strategy": "some: drug == 1"}),
    (
        DOSES | {"grace": 2},
        OptionError,
        "`grace=` needs two levels",
        {"grace": None, "strategy": "a: drug == 1 | period < 2"},
    ),
    ({"visits": WORDS, "grace": 2}, OptionError, "with `untreated=", {"untreated": "none"}),
    ({"visits": WORDS, "event_model": "lag(drug)"}, OptionError, "with `untreated=", {"untreated": "none"}),
    ({"visits": WORDS, "untreated": "non"}, OptionError, "`untreated='non'` .* mean 'none'", {"untreated": "none"}),
    ({"strategy": LATE, "reference": "lat"}, OptionError, "mean 'late'", {"reference": "late"}),
    (
        {"covariates": "x1,drug:x1"},
        FormulaError,
        "go in `event_model=",
        {"covariates": "x1", "event_model": "drug * x1"},
    ),
    ({"treatment_model": "x1 + drug"}, FormulaError, "inside lag", {"treatment_model": "x1 + lag(drug, 2)"}),
    ({"eligible": "drug == 0"}, FormulaError, "decided after entry", {"eligible": None}),
    ({"eligible": "x1 > 99"}, DataError, "No subject meets `eligible=", {"eligible": "x1 > 0"}),
    ({"treatment": "x2"}, DataError, "limit of 20 levels", {"people": PEOPLE.assign(x2=PEOPLE.x2 > 0)}),
    ({"treatment": "x3", "where": "x3 == 1"}, DataError, "is always 1", {"where": None}),
    ({"treatment": None}, OptionError, "`treatment=` is required", {"treatment": "drug"}),
    (
        {"visits": VISITS.assign(drug=VISITS.drug * (VISITS["at"] > 0)), "strategy": "always: drug == 1"},
        EstimationError,
        "Nobody follows strategy always in period 1: of 1,500 subjects.* `grace=",
        {"strategy": None, "grace": 4},
    ),
]


@pytest.mark.parametrize(("options", "error", "words", "remedy"), REFUSALS, ids=[each[2] for each in REFUSALS])
@pytest.mark.slow
def test_refusals_and_their_remedies(options, error, words, remedy):
    with pytest.raises(error, match=words):
        run(**options)
    assert np.isfinite(cells(run(**options | remedy), "risk", method="tmle")).all()


def changed(when, drug):
    return VISITS.assign(drug=VISITS.drug.where(~when, drug))


BARRED = {"visits": changed(VISITS.id.isin(PEOPLE.id[PEOPLE.x3 == 1]), 0), "covariates": "x3,marker"}
SCHEDULED = VISITS.assign(drug=((VISITS.id % 2 == 0) & (VISITS["at"] < 3 + VISITS.id % 3 * 3)) * 1)
HEART = {"people": fixture("heart"), "visits": None, "visit_time": None, "start": "start", "time": "stop"}
HEART |= {"status": "event", "treatment": "transplant", "covariates": "age", "time_effect": "linear"}
STORED = {"people": fixture("therapy_subjects"), "visits": fixture("therapy_visits"), **THERAPY}
LUCKY = dict(zip(("people", "visits"), simulated("therapy", 1_500, 10).values(), strict=True)) | THERAPY | {"at": 12}
LOW = "low: drug == (lag(drug) == 1 | marker < -1.5)"
# The options, the warning's words, and a change that follows its advice.
WARNINGS = [
    ({"visits": changed(VISITS["at"] >= 5, 1)}, "Nobody follows strategy 0 in period 6: .* `at=5` or", {"at": 5}),
    (BARRED, "Strategy 1 is impossible after some histories, first in period 1", {"eligible": "x3 == 0"}),
    ({"strategy": LOW}, "strategy low.* (weights leave an effective size|rests on)", {"strategy": None}),
    (STORED | {"strategy": LATE, "at": 12}, "variance of tmle rests on .* heavy weights", {"truncate_weights": 10}),
    (LUCKY | {"strategy": LATE}, "interval of tmle has been widened by", {"truncate_weights": 10}),
    (LUCKY | {"strategy": LATE, "bootstrap": 2}, "no bootstrap can see.* Drop `bootstrap=", {"bootstrap": 0}),
    ({"eligible": "x1 > 1", "at": 1}, "variance of tmle rests on .* few events", {"at": 12}),
    (HEART | {"period": 15, "grace": 5, "at": 360}, "holds 6.% of the weight.* `at=315` or", {"at": 315}),
    (
        HEART | {"period": 60, "grace": 2, "at": 180},
        "follow a change of transplant in the same",
        {"period": 5, "grace": 13},
    ),
    (HEART | {"period": 10, "grace": 60, "at": 180}, "`grace=` counts periods.* `grace=7` ", {"grace": 7}),
    ({"treatment_model": "x1"}, "standardised difference in marker", {"treatment_model": "x1 + marker"}),
    (
        {"visits": SCHEDULED, "time_effect": "linear"},
        "weights of those who follow have gained",
        {"time_effect": "step"},
    ),
    ({"covariates": None}, "nothing is adjusted for confounding", {"covariates": "marker"}),
    ({"method": "km", "treatment_model": "x1"}, "`treatment_model=` is not used", {"method": "ipcw"}),
    ({"method": "ipcw", "event_model": "x1"}, "`event_model=` is not used", {"method": "tmle"}),
    (
        {"people": PEOPLE.assign(spared=(PEOPLE.status == 0) & (PEOPLE.id % 2 == 0)), "covariates": "x1,spared"},
        "event model under strategy 0, and 1 other model: separation in spared.* `event_model=` without",
        {"event_model": "x1"},
    ),
]


@pytest.mark.parametrize(("options", "words", "remedy"), WARNINGS, ids=[each[1] for each in WARNINGS])
@pytest.mark.slow
def test_warnings_and_their_remedies(options, words, remedy):
    assert any(re.search(words, warning) for warning in run(**options).warnings)
    followed = run(**options | remedy)
    assert not any(re.search(words, warning) for warning in followed.warnings)
    assert np.isfinite(cells(followed, "risk")).all()


def test_a_sound_study_raises_no_warning():
    assert run(covariates=THERAPY["covariates"], at=[12, 24]).warnings == ()


def test_estimates_end_where_nobody_follows_and_the_other_strategy_goes_on():
    result = run(visits=changed(VISITS["at"] >= 5, 1), at=[5, 6], bootstrap=3)
    assert np.isnan(cells(result, "risk", group="0", time=6)).all() and np.isfinite(cells(result, "risk", time=5)).all()
    assert np.isfinite(cells(result, "risk", "lower", group="1")).all()


@pytest.mark.parametrize(
    ("options", "group"), [(BARRED, "1"), (HEART | {"period": 15, "grace": 5, "at": 360}, "0")], ids=["barred", "one"]
)
def test_weighted_intervals_are_withheld_where_they_cannot_hold(options, group):
    result = run(**options, bands=True)
    for method in ("ipcw", "tmle"):
        assert np.isfinite(cells(result, "risk", method=method)).all()
        for quantity in ("risk", "risk_band"):
            rows = result.table[(result.table.method == method) & (result.table.quantity == quantity)]
            lower = rows.groupby("group").lower.count()
            assert lower[group] == 0 and lower.drop(group).all()
        for quantity in ("risk_difference", "risk_ratio", "risk_difference_band"):
            assert np.isnan(cells(result, quantity, "lower", method=method)).all()


def test_separation_towards_following_is_harmless():
    """Nobody with the flag ever stops."""
    stays = (VISITS.flag == 1) & (VISITS.assign(d=VISITS.drug * VISITS.flag).groupby("id").d.cummax() == 1)
    stays |= (VISITS.flag == 1) & (VISITS.groupby("id").drug.shift() == 1)
    stays = stays.groupby(VISITS.id).cummax()
    result = run(visits=changed(stays, 1), covariates="x1,marker,flag")
    assert any("treatment (after 1) model under strategy 1: separation in flag" in note for note in result.notes)
    assert result.warnings == () and np.isfinite(cells(result, "risk", "lower", method="tmle")).all()


def test_past_the_limit_of_sequential_regression_the_other_methods_go_on(monkeypatch):
    monkeypatch.setattr("dr_engine.conventions.limits.SEQUENTIAL_CELLS", 400)
    result = run()
    assert re.search("No estimate by ice, tmle, so .* one set of models.* 8 periods, 7 columns", result.serious[0])
    assert (
        np.isnan(cells(result, "risk", method="tmle")).all() and np.isfinite(cells(result, "risk", method="ipcw")).all()
    )
    assert np.isfinite(cells(run(period=2), "risk")).all()


@pytest.mark.parametrize(("design", "always"), [({}, "drug == {}"), ({"itt": True}, "period > 1 | drug == {}")])
def test_compare_makes_the_strategies_of_some_levels_with_the_first_as_reference(design, always):
    written = [f"{level}: {always.format(level)}" for level in (2, 0)]
    assert_same(run(**DOSES, **design, compare="2,0"), run(**DOSES, strategy=written))


def test_a_grace_period_with_a_third_level_says_what_it_allows():
    assert any("some start another level" in each for each in run(**DOSES, compare="0,2", grace=2).warnings)
