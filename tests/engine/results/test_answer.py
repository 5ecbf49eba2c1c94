"""What people read first, and the names that they read."""

import re

import numpy as np
import pandas as pd
import pytest
from support import FIXTURES, LUNG, ROOT, assert_same, cells, command, fixture, said

from dr_engine import OptionError, ate, cox, curve, estimate
from dr_engine.conventions.wording import time_scale
from dr_engine.results.measure_tables import e_value

PBC = [
    FIXTURES / "pbc_patients.csv",
    "--visits",
    FIXTURES / "pbc_visits.csv",
    "--visit-time",
    "day",
    "--time",
    "futime",
]
PBC += ["--cause", 2, "--censored", "0,1", "--group", "trt", "--period", 73, "--covariates", "age,log(bili)"]
# 10 of 100 die under b, and 30 of 100 under a. Nobody is censored before time 2.
TRIAL = pd.DataFrame({"arm": np.repeat(["a", "b"], 100), "status": [1] * 30 + [0] * 70 + [1] * 10 + [0] * 90})
TRIAL["time"] = 2 - TRIAL.status


def flat(text):
    return " ".join(str(text).split())


def test_the_terminal_fits_a_screen():
    run = command("estimate", *PBC, "--at", "1825,3650")
    assert len((run.stdout + run.stderr).splitlines()) <= 45 and "Coefficients" not in run.stdout
    assert re.search(r"km +ipcw +gformula +dr +aipcw \* +tmle", run.stdout) and "140 read as the event" in run.stdout


def test_the_readme_shows_the_real_output():
    labels = ["--labels", "status:2=death,trt:0=placebo,trt:1=D-penicillamine", "--time-unit", "days"]
    printed = command("estimate", *PBC, "--at", 1825, *labels).stdout
    assert (ROOT / "README.md").read_text().split("```text\n")[1].split("```")[0] in printed
    assert "death by 5 years, D-penicillamine against placebo" in flat(printed)


def test_the_sentence_the_number_needed_to_treat_and_the_e_value():
    """The difference is -0.2 with SE sqrt(0.003), so -0.307 to -0.093: 5 to treat, from 4 to 11.

    The ratio is 1/3, whose E-value is 3 + sqrt(6); its upper limit, 0.645, gives 2.48.
    """
    options = {
        "treatment": "arm",
        "at": 1,
        "method": "iptw",
        "labels": {"status": {1: "stroke"}, "arm": {"b": "aspirin"}},
    }
    text = flat(ate(TRIAL, **options))
    assert "risk of stroke by time 1, aspirin against a, is 10.0% against 30.0%: a difference of -20.0 points" in text
    assert "(95% interval -30.7 to -9.3)" in text and "aspirin vs a 5 to prevent one 4 to 11 5.45 (2.48)" in text
    reverse = flat(ate(TRIAL, reference="b", **options))
    assert "a against aspirin, is 30.0% against 10.0%" in reverse and "5 to cause one 4 to 11 5.45 (2.48)" in reverse
    assert re.search(r"≥\d+ to prevent, ≥\d+ to cause 5.45 \(1.00\)", flat(ate(TRIAL[::10], **options)))
    assert "E-value" not in repr(curve(TRIAL, group="arm", at=1))
    assert e_value(3.9) == pytest.approx(7.26, abs=0.005)  # VanderWeele and Ding's example


def test_the_report_puts_the_answer_first_and_the_main_plot_has_one_method():
    result = ate(fixture("melanoma"), treatment="a", covariates="age,logthick", at=1826, title="Ulcers <b>")
    page = result.to_html()
    marks = ["<h1>Ulcers &lt;b&gt;", 'class="answer"', "before status 2 (aiptw)", "<figure>", "Number needed to treat"]
    marks += ["What to be careful of", "Overlap is poor", "The methods compared", "Every estimate", "Diagnostics"]
    assert sorted(marks, key=page.index) == marks
    (main,), panels = result.plot().axes, result.plot("methods").axes
    assert (len(main.lines), main.get_title("left")) == (2, "Ulcers <b>")
    assert [line.get_ydata()[-1] for line in main.lines] == pytest.approx(cells(result, "risk", method="aiptw"))
    assert [(axes.get_title(), len(axes.lines)) for axes in panels] == [("a = 0", 3), ("a = 1", 3)]
    for brief, whole in ((repr(result), result.to_text(details=True)), (result._repr_html_(), page)):
        assert "Coefficients" in whole and "Coefficients" not in brief and "Overlap is poor" in brief


def test_names_change_what_is_read_and_nothing_else(lung):
    options = LUNG | {"group": "sex", "at": [365, 730]}
    named = curve(lung, labels="1=men,2=`women, all`,status:2=death", time_unit="days", details=True, **options)
    plain = curve(lung, **options)
    assert named.to_csv() == plain.to_csv() and not named.warnings
    assert "Survival at 2 years, women, all against men, is" in flat(named) and "2 (death)" in flat(named)
    assert f"men {cells(plain, 'median')[0] / 365:.4g}" in flat(named)
    axes = named.plot().axes[0]
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["men", "women, all"]
    assert (axes.get_xlabel(), axes.lines[0].get_xdata().max()) == ("Time (years)", pytest.approx(1022 / 365))
    assert_same(curve(lung, time_unit="months=30.4", **LUNG), curve(lung, **LUNG))


def test_terms_are_named_and_idle_names_are_reported(lung):
    result = cox(lung, model="log(age) + C(sex)", labels=["age=Age", "sex:2=women,sx:1=men"], **LUNG)
    assert "per unit of log(Age)" in flat(result) and "for sex: women" in flat(result)
    assert said(result, "`labels=` is not used for sx:1")
    assert said(curve(lung, at=365, time_unit="years", **LUNG), '`time_unit="years=365.25"`')
    for wrong in ({"labels": "placebo"}, {"labels": "0="}, {"time_unit": "years=0"}):
        with pytest.raises(OptionError, match="needs"):
            curve(lung, **wrong)


@pytest.mark.parametrize(
    ("given", "known", "times", "shown"),
    [
        ("days", None, [365, 1825], ("years", 365)),
        ("days", None, [365, 1826], ("years", 365.25)),
        ("days", None, [180, 365], ("days", 1)),
        ("days=1", None, [365], ("days", 1)),
        ("years", "months", [], ("years", 12)),
        ("cycles", None, [365], ("cycles", 1)),
        (None, "days", [365], ("days", 1)),
    ],
)
def test_units(given, known, times, shown):
    assert time_scale(given, known, times) == shown


def test_the_sentence_says_what_is_conditional_implied_or_changing(lung):
    late = curve(lung, at=365, from_time=180, describe="age", **LUNG)
    assert "Survival at time 365 among those free of events at time 180 is" in flat(late)
    assert late.diagnostics["description"]["count"][0] == (lung.time > 180).sum()
    truncated = cox(fixture("aids_transfusion"), time="incubation", truncation="window", model="under60")
    assert "hazard ratio for the event is" in flat(truncated)
    changing = cox(lung, model="sex", changing="sex", change_at=30, time_unit="months=30", labels="sex=Sex", **LUNG)
    assert "Sex, to 1 month" in flat(changing) and "Sex, after 1 month" in flat(changing)


@pytest.mark.parametrize(
    ("time_unit", "period", "length"),
    [("days", 30, "30 days"), ("Month", 1, "1 month"), ("years=365.25", 30, "length 30"), (None, 30, "length 30")],
)
def test_the_periods_have_their_unit_where_it_is_known(lung, time_unit, period, length):
    result = estimate(lung, **LUNG, method="km", period=period, at=6 * period, time_unit=time_unit)
    assert f"divided into 6 periods of {length}, within" in " ".join(result.to_html().split())
