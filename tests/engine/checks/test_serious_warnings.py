"""A serious warning comes with an answer that is wrong, stands beside it, and goes when its remedy is followed."""

import json
import re
import subprocess

import numpy as np
import pandas as pd
import pytest
from support import COMMAND, LUNG, cells, command, fixture, said, simulated

import dr_engine
from dr_engine.checks.listed import merged
from dr_engine.conventions.remarks import ADVICE, NOTE, SERIOUS, Remark
from validation import pitfalls
from validation.scoring import CASES, run_case

# The case, the warning's words, and the change that it asks for.
REMEDIES = [
    ("a study's end", "censoring model, exits after time 24.* Use `horizon=24`", {"horizon": 24}),
    (
        "staggered entry",
        r"cannot remain uncensored.* strata\(arm\) in `event_model=",
        {"event_model": "strata(arm) + x"},
    ),
    ("gaps in a lab, with `--missing drop`", 'only in a later row.* Use `missing="rows"`', {"missing": "rows"}),
    ("one in 200 goes on with the treatment", "rests? on .* Use `at=11` or earlier", {"at": 11}),
]


@pytest.mark.parametrize(("name", "words", "remedy"), REMEDIES, ids=[each[0] for each in REMEDIES])
@pytest.mark.slow
def test_a_wrong_answer_is_warned_of_and_the_remedy_mends_it(name, words, remedy):
    before, after, truth = run_case(name, 0), run_case(name, 0, **remedy), CASES[name].truth()
    # At a study's end the event model is wrong too, so that mending either side is a remedy.
    assert len([each for each in before.serious if "The models lack" not in each]) == 1
    assert re.search(words, before.serious[0]) and not after.serious
    wrong, right = (each.table.query(CASES[name].answer).iloc[-1] for each in (before, after))
    assert not wrong.lower < truth < wrong.upper and right.lower < truth < right.upper


@pytest.fixture(scope="module")
def doubted():
    return run_case('"ever treated", with `--grace`', 0)


def test_a_serious_warning_stands_beside_the_answer_wherever_that_is_shown(doubted):
    (warning,) = doubted.serious
    assert "immortal time" in warning and doubted.warnings[0] == warning
    assert json.loads(doubted.to_json())["serious"] == [warning]
    text = " ".join(doubted.to_text().split())
    assert "see the serious warning. Warning (serious): In column 'arm'" in text and text.count("immortal") == 1
    for page in (doubted.to_html(), doubted._repr_html_()):
        assert re.search(r'class="answer">[^<]*see the serious warning.</p>\s*<p class="serious">', page)


def test_no_number_needed_to_treat_stands_beside_a_serious_warning_or_an_empty_interval():
    options = {"treatment": "a", "covariates": "age", "at": 1826}
    melanoma = fixture("melanoma").assign(site=lambda d: d.index % 8)
    assert "needed to treat" in dr_engine.ate(melanoma, **options).to_text()
    few = dr_engine.ate(melanoma, cluster="site", **options)
    assert few.serious and "needed to treat" not in few.to_text() and "E-value" not in few.to_html()
    data = simulated("therapy", 600)
    options = {"visits": data["visits"], "visit_time": "at", "treatment": "drug", "covariates": "marker", "at": 6}
    without = dr_engine.emulate(data["subjects"], method="ice", **options)
    assert not without.serious and "needed to treat" not in without.to_text()


def test_the_terminal_prints_a_serious_warning_on_both_streams_unless_they_are_one(tmp_path):
    fixture("lung").to_csv(tmp_path / "lung.csv", index=False)
    words = ["curve", tmp_path / "lung.csv", "--cause", "2", "--censored", "1", "--group", "status", "--at", "100"]
    run, mark = command(*words), "Warning (serious): Column 'status' is the status"
    assert run.returncode == 0 and mark in run.stdout and mark in run.stderr
    assert mark in command(*words, "--format", "csv").stderr
    joined = subprocess.run([*COMMAND, *words], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, check=True)
    assert joined.stdout.count(mark) == 1


def test_remarks_that_share_a_cause_are_made_once():
    a, b, c = " in group a", " in group b", " in group c"
    cause = [Remark(SERIOUS, "Cause.", a, "weights"), Remark(ADVICE, "Mild.", b, "weights")]
    symptoms = [Remark(SERIOUS, "Symptom.", a, "weights"), Remark(NOTE, "Slight.", c, "weights")]
    other = [Remark(ADVICE, "Other.")]
    assert [each.text for each in merged([cause, symptoms, other])] == [
        "Cause. There is the same trouble in group b.",
        "Slight.",
        "Other.",
    ]
    assert [each.text for each in merged([[Remark(SERIOUS, "All.", cause="weights")], cause])] == ["All."]


def course(subjects, seed=1):
    data = pitfalls.one_course(np.random.default_rng(seed), subjects, going_on=0.001)
    options = {"visits": data["visits"], "visit_time": "at", "treatment": "arm", "covariates": "x", "at": 24}
    return data["subjects"], options


@pytest.mark.slow
def test_a_spline_that_cannot_follow_the_treatment_gives_way_to_steps(monkeypatch):
    """With so few steps allowed, the spline cannot run far enough; a step for each period needs none."""
    people, options = course(6_000)
    monkeypatch.setattr("dr_engine.models.newton._MOST_EVALUATIONS", 12)
    recovered = dr_engine.emulate(people, **options, method="km,ipcw")
    assert "so it has a step time effect instead" in " ".join(recovered.notes)
    assert "x + step time effect, by previous treatment" in recovered.to_text(details=True)
    stepped = dr_engine.emulate(people, **options, method="km,ipcw", time_effect="step")
    assert cells(recovered, "risk", method="ipcw") == pytest.approx(cells(stepped, "risk", method="ipcw"))

    failed = dr_engine.emulate(people, **options, method="km,ipcw", time_effect="spline")
    assert re.search('no adjusted answer.* `time_effect="step"`', failed.serious[0])
    text = failed.to_text()
    assert "There is no adjusted answer" in text and "(km, not adjusted)" in text and "one to report" not in text


def test_an_estimate_that_rests_on_the_last_subject_is_no_answer():
    """Of 20, 4 die and 15 leave by time 5. The last one's death would take the other 80%."""
    data = pd.DataFrame({"time": [1, 2, 3, 4] + [5] * 15 + [9], "status": [1] * 4 + [0] * 16})
    for analysis in (dr_engine.curve, dr_engine.estimate):
        assert "no reliable answer" in " ".join(analysis(data, at=8).to_text().split())
        assert not analysis(data, at=5).serious


def test_one_heavy_subject_in_thousands_is_no_cause_to_advise_another_horizon():
    """Of 40 with a rare trait 39 leave, so the last has a weight of 40."""
    generator = np.random.default_rng(1)
    event, rare = generator.geometric(0.1, 20_000), np.arange(20_000) < 40
    lost = np.where(rare, np.where(np.arange(20_000) > 0, 1, 9), 9)
    event[rare] = 9
    data = pd.DataFrame({"time": np.minimum(event, lost), "status": event < lost, "rare": rare})
    result = dr_engine.estimate(data, censoring_model="rare", at=4, method="aipcw")
    assert not result.warnings and "The largest weight is 40.0." in result.notes


def test_clusters_are_judged_by_their_effective_number():
    """Two of 40 clusters have 95 of 228 subjects each, so they count as 228^2 / (2 x 95^2 + 38) = 2.9."""
    lung = fixture("lung").assign(
        even=lambda d: d.index % 40, uneven=lambda d: np.where(d.index < 38, d.index, 38 + d.index % 2)
    )
    runs = {
        dr_engine.curve: {"at": 365},
        dr_engine.cox: {"model": "age"},
        dr_engine.ate: {"treatment": "sex", "at": 365},
        dr_engine.estimate: {"at": 365, "period": 5, "method": "km"},
    }
    for analysis, options in runs.items():
        assert not said(analysis(lung, cluster="even", **options, **LUNG), "clusters")
        serious = analysis(lung, cluster="uneven", **options, **LUNG).serious
        assert re.search("40 clusters, but they are so unequal that they count as only 3", serious[0])


def test_a_serious_warning_in_a_subgroup_names_it_and_a_failure_does_too():
    lung = fixture("lung").assign(site=lambda d: np.where(d.sex == 1, d.index % 5, 5 + d.index))
    result = dr_engine.curve(lung, at=365, by="sex", cluster="site", **LUNG)
    assert [each[:40] for each in result.serious] == ["Where sex is 1: There are only 5 cluster"]
    assert result.warnings[0] == result.serious[0] and "see the serious warning" in " ".join(repr(result).split())
    with pytest.raises(dr_engine.DataError, match="No subgroup has estimates. Where sex is 1: .*one value"):
        dr_engine.ate(lung.assign(drug=lung.sex), treatment="drug", at=365, by="sex", **LUNG)


def test_a_few_who_are_left_and_have_no_event_do_not_make_a_narrow_interval_safe():
    """The hazard is 0.1 for two periods, and then all but 4 leave. By 8 the risk would be 1 - 0.9^8 = 57%, not 19%."""
    data = pd.DataFrame({"time": [1] * 100 + [2] * 896 + [9] * 4, "status": [1] * 190 + [0] * 810})
    result = dr_engine.estimate(data, at=8, method="km")
    assert cells(result, "risk", "upper") < 0.22
    assert re.search("rests on the 4 subjects left.* 38 points higher. Use `at=2` or", result.serious[0])
    assert not dr_engine.estimate(data, at=2, method="km").serious
