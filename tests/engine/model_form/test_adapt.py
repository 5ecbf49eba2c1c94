"""--adapt and --candidates."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest
from support import assert_same, cells, command, said, shuffled, simulated, split_rows

from dr_engine import OptionError, ate, emulate, estimate
from dr_engine.studies.study import expit
from validation.forms import FORMS, Codes
from validation.studies import cohort

OPTIONS = FORMS["curved"].options
FLAGS = ["--treatment", "trt", "--at", 5]


def added(result):
    return list(result.diagnostics["selection"].added)


def typed(result):
    """The chosen formulas as keywords."""
    table = result.diagnostics["formulas"]
    formulas = table.groupby(table.option.str[2:].str.replace("-", "_")).formula.agg(list)
    return {name: own if own[1:] else own[0] for name, own in formulas.items()}


def covers_nothing(result):
    return cells(result, "risk_difference", "lower")[-1] < 0 < cells(result, "risk_difference", "upper")[-1]


@pytest.mark.parametrize(
    ("name", "term"),
    [("curved", "rcs(a, 5)"), ("product", "a:b"), pytest.param("threshold", "I(a > -", marks=pytest.mark.slow)],
)
def test_the_true_form_is_found_first_and_enters_every_model(name, term):
    result = ate(cohort(name, 6_000, 1)["subjects"], **OPTIONS, adapt=True)
    assert added(result)[0].startswith(term) and covers_nothing(result) and not result.serious
    assert [term in each for each in typed(result).values()] == [True] * 3
    assert term in json.loads(result.to_json())["diagnostics"]["formulas"][0]["formula"]
    assert "forward selection" in result.to_html() and "Belloni" in result.to_html()


def test_the_printed_flags_give_the_same_answer_whatever_the_names(tmp_path):
    people = cohort("threshold", 3_000, 1)["subjects"].rename(columns={"a": "eGFR (mL/min)", "b": "it's"})
    people.assign(c=np.where(people.c > 0, "yes", "no")).to_csv(file := tmp_path / "people.csv", index=False)
    run = command("ate", file, *FLAGS, "--covariates", "`eGFR (mL/min)`,`it's`,c", "--adapt", "--format", "json")
    first = json.loads(run.stdout)
    flags = shlex.split(next(each for each in first["notes"] if "without --adapt" in each).split("give: ")[1])
    assert "I(`eGFR (mL/min)` > -" in flags[1]
    again = json.loads(command("ate", file, *FLAGS, *flags, "--format", "json").stdout)
    pd.testing.assert_frame_equal(pd.DataFrame(again["table"]), pd.DataFrame(first["table"]), rtol=1e-10, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("analyse", "options"),
    [
        (estimate, {"group": "x3", "censoring_model": ["0 ~ x1"], "draws": 5, "covariates": "x1,x2"}),
        (emulate, {"treatment": "drug", "covariates": "x1", "trials": 3, "bootstrap": 3}),
    ],
    ids=["estimate", "trials"],
)
def test_candidates_that_change_and_their_formulas_typed(analyse, options):
    data = simulated("therapy", 3_000)
    visits = data["visits"].assign(noise=lambda d: np.random.default_rng(1).normal(size=len(d)))
    options = options | {"data": data["subjects"], "visits": visits, "visit_time": "at", "at": 6}
    result = analyse(**options, candidates="mark*,noise,flag")
    assert "marker" in added(result) and all("marker" in str(each) for each in typed(result).values())
    assert_same(result, analyse(**options | typed(result)), 1e-12)


@pytest.mark.slow
def test_row_order_threads_split_rows_and_units_change_nothing():
    people = cohort("threshold", 4_000, 2)["subjects"]
    first = ate(people, **OPTIONS, adapt=True, threads=1)
    other = ate(shuffled(people), **OPTIONS, adapt=True, threads=2, memory_limit="200MB")
    split = ate(split_rows(people), **OPTIONS, adapt=True, start="start")
    assert added(first) == added(other) == added(split) != []
    for each in (other, split, ate(people.assign(a=1e4 + 7 * people.a, b=people.b / 1e3), **OPTIONS, adapt=True)):
        assert_same(first, each, 1e-7)


@pytest.mark.slow
def test_frequencies_choose_as_repeated_rows_do():
    people = cohort("product", 1_000, 2)["subjects"].assign(n=lambda d: 1 + d.id % 3).drop(columns="id")
    for analyse in (ate, emulate):
        weighted = analyse(people, **OPTIONS, adapt=True, weights="n", weight_type="frequency")
        repeated = analyse(people.loc[people.index.repeat(people.n)], **OPTIONS, adapt=True)
        assert added(weighted) == added(repeated) != []


def test_a_threshold_of_a_count_is_a_whole_number():
    generator = np.random.default_rng(2)
    age = generator.integers(40, 90, 4_000)
    event = generator.exponential(20 / np.exp(1.0 * (age >= 65)))
    treated = generator.random(4_000) < expit(2.0 * (age >= 65) - 1)
    people = pd.DataFrame({"time": event.clip(max=6), "status": event < 6, "trt": 1 * treated, "age": age})
    assert added(ate(people, treatment="trt", covariates="age", at=5, adapt=True))[0] == "I(age > 64)"


@pytest.mark.slow
def test_refills_get_their_own_periods_in_the_treatment_model_alone():
    data = cohort("refills", 4_000, 1)
    options = FORMS["refills"].options | {"data": data["subjects"], "visits": data["visits"]}
    plain, result = emulate(**options), emulate(**options, adapt=True)
    assert all(f"I(period == {k})" in typed(result)["treatment_model"] for k in (4, 7, 10, 13))
    assert "period == 4" not in typed(result)["event_model"] and plain.warnings and not result.warnings


@pytest.mark.slow
def test_a_past_value_is_found():
    generator = np.random.default_rng(1)
    lab = generator.normal(size=(4_000, 6))
    fails = generator.random(lab.shape) < expit(-3 + np.hstack([lab[:, :1], lab[:, :-1]]))
    people = pd.DataFrame({"id": range(4_000), "time": np.where(fails.any(1), fails.argmax(1) + 1, 6)})
    ids, at = np.indices(lab.shape)
    visits = pd.DataFrame({"id": ids.ravel(), "at": at.ravel(), "lab": lab.ravel()})
    options = {"visits": visits, "visit_time": "at", "covariates": "lab", "at": 6, "adapt": True}
    assert added(estimate(people.assign(status=fails.any(1)), **options))[0] == "lag(lab)"


@pytest.mark.slow
def test_confounders_among_many_codes():
    people = Codes(100).draw(np.random.default_rng(1), np.arange(20_000))["subjects"]
    plain, result = (ate(people, **Codes.options, **more) for more in ({}, {"candidates": "DX_*"}))
    assert {f"dx_{5 * j}" for j in range(10)} == set(added(result)[:10])
    told = ate(people, **Codes.options | {"covariates": ["age", *(f"dx_{5 * j}" for j in range(10))]})
    assert cells(result, "risk_difference") == pytest.approx(cells(told, "risk_difference"), abs=0.002)
    assert not covers_nothing(plain) and not result.warnings


def test_a_candidate_that_decides_the_treatment_and_the_remedy():
    people = cohort("straight", 3_000, 1)["subjects"]
    flips = np.random.default_rng(1).random(3_000) < 0.03
    people = people.assign(formulary=people.trt ^ flips)
    result = ate(people, **OPTIONS | {"covariates": "b"}, candidates="a,c,formulary")
    assert (
        said(result, "formulary all but decides the treatment") and "formulary" not in typed(result)["treatment_model"]
    )
    assert any("leaves formulary out of the models of the weights" in each for each in result.notes)
    assert not ate(people, **OPTIONS | {"covariates": "b"}, candidates="a,c").warnings


def test_a_model_stops_at_ten_events_for_a_column():
    """With some 30 events, the treatment and a leave no room for three more columns."""
    people = cohort("curved", 3_000, 1)["subjects"]
    people["status"] = people.status * (people.id % 25 == 0)
    result = ate(people, **OPTIONS | {"covariates": "a"}, adapt=True)
    assert "rcs(a, 5)" in typed(result)["treatment_model"] and "rcs" not in typed(result)["event_model"]
    assert any("left terms out of the event model" in each for each in result.notes)


def test_options_that_cannot_apply():
    people = cohort("straight", 200, 1)["subjects"]
    assert said(emulate(people, **OPTIONS, method="km", adapt=True), "`adapt=True` is not used")
    for candidates, words in (("dx_*", "matches no column"), ("tr*", "matches no column"), ("status", "another part")):
        with pytest.raises(OptionError, match=words):
            ate(people, **OPTIONS, candidates=candidates)


@pytest.mark.slow
def test_one_sided_methods_subgroups_and_disclosure_control():
    people = cohort("curved", 6_000, 1)["subjects"].assign(half=lambda d: d.id % 2)
    result = ate(people, **OPTIONS, adapt=True, method="iptw", by="half", min_cell=10)
    table = result.diagnostics["formulas"]
    assert set(table.option) == {"--treatment-model", "--censoring-model"} and set(table.subgroup) == {"0", "1"}
    assert table.formula.str.contains("rcs(a, 5)", regex=False).all() and "selection" not in result.diagnostics
    assert not said(result, "is not used")
