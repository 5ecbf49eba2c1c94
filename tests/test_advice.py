"""Advice works when it is followed: the message goes, and there is an estimate."""

import re

import numpy as np
import pandas as pd
import pytest
from support import LUNG, PBC, advised, as_rows, cells, fixture, labs, said, simulated, split_rows, staggered

import dr_engine
from dr_engine import DrEngineError

PEOPLE, LABS = labs(1_000)
DAYS = pd.to_timedelta(fixture("lung").time, "D")
WAITLIST = simulated("waitlist", 300)
DATA = {
    "lung": fixture("lung").assign(
        w=lambda d: d.index % 3,
        half=0.5,
        zero=lambda d: d.age - d.age.min(),
        below=lambda d: d.age - 45,
        period=lambda d: d.sex,
        spared=lambda d: (d.status == 1) & (d.index % 2 == 0),
        year=lambda d: d.age + 30_000,
        written=lambda d: (d.age // 2).astype(str) + "y",
        score=lambda d: np.where(d.status == 2, 1 + d.index % 4, 0),
        first=lambda d: d.time / 4,
        born=pd.Timestamp("2000-01-01"),
        left=lambda d: d.born + DAYS,
        open=lambda d: d.left.where(d.status == 2),
    ),
    "labs": PEOPLE,
    "pbc": fixture("pbc_patients"),
    "mgus": fixture("mgus2"),
    "spells": split_rows(fixture("mgus2").head(200)).assign(start=lambda d: d.start * 1.0001),
    "recurrent": split_rows(fixture("lung").assign(status=1), censored=1),
    "rows": as_rows(fixture("pbc_patients"), fixture("pbc_visits"), "futime", "day"),
    "staggered": staggered(),
    "aids": fixture("aids_transfusion"),
    "melanoma": fixture("melanoma"),
    "registry": fixture("registry_months"),
    "waitlist": WAITLIST["subjects"],
    "ten": pd.DataFrame({"time": [1, 1, 2, 2, 2, 2, 3, 3, 3, 3], "status": [1, 0, 1, 0, 0, 0, 1, 0, 0, 2]}).head(9),
    "entries": pd.DataFrame({"start": [0, 3, 3, 4], "time": [2, 5, 8, 9], "status": [1, 1, 0, 0]}),
}
YEARS = LUNG | {"period": 365, "at": 730}
VISITS = PBC | {"visits": fixture("pbc_visits"), "at": 1825, "draws": 20}
BILI = {"visits": fixture("pbc_visits"), "visit_time": "day", "time": "futime", "cause": 2, "informative": 1, "at": 365}
AIDS = {"time": "incubation", "truncation": "window", "model": "under60"}
SCORE = {"visits": WAITLIST["visits"], "visit_time": "at", "state": "score", "informative": 2}
ULCER = {"treatment": "a", "covariates": "age,logthick", "at": 1826}
ENTRY = {"covariates": "x,entry", "at": 8}

# The analysis, the data, the options, the advice, and the change that it asks for. None takes the keywords that the
# pattern captures.
ADVICE = [
    # The cohort, in every analysis
    ("curve", "lung", {}, "(`cause=2, censored=1`)", None),
    ("curve", "mgus", {"cause": 5}, "Name it with `cause=", {"cause": 2}),
    ("curve", "lung", {"cause": 0}, "Give both `cause=` and `censored=", LUNG),
    (
        "curve",
        "lung",
        {"status": "score"},
        "looks like a score.*both `cause=` and `censored=",
        {"cause": 1, "censored": 0},
    ),
    ("cox", "lung", LUNG | {"model": "ph.ecog"}, '(`missing="drop"`)', None),
    ("curve", "rows", {"time": "futime"}, "give `start=", {"start": "start"}),
    ("curve", "lung", LUNG | {"time": "left"}, "time zero with `origin=", {"origin": "born"}),
    ("curve", "lung", LUNG | {"origin": "born"}, "leave out `origin=", {"origin": None}),
    (
        "curve",
        "lung",
        LUNG | {"origin": "born", "time": "open"},
        "give a `closing_date=",
        {"closing_date": "2003-01-01"},
    ),
    ("cox", "lung", LUNG | {"model": "sex + sex:log(time)"}, "is the exit time.*Take it out", {"model": "sex"}),
    ("estimate", "lung", YEARS | {"covariates": "age,Status"}, "is the status.*Take it out", {"covariates": "age"}),
    ("ate", "melanoma", ULCER | {"covariates": "time"}, "is the exit time.*Take it out", {"covariates": "age"}),
    ("curve", "lung", LUNG | {"group": "status"}, "is the status.*Take it out", {"group": None}),
    ("estimate", "lung", YEARS | {"start": "first"}, "Measure time from each subject's entry", {"start": None}),
    # Formulas
    ("cox", "lung", LUNG | {"model": "log(zero)"}, r"as in log\(x \+ 1\)", {"model": "log(zero + 1)"}),
    ("cox", "lung", LUNG | {"model": "sqrt(below)"}, r"as in sqrt\(x \+ 10\)", {"model": "sqrt(below + 10)"}),
    ("cox", "lung", LUNG | {"model": "I(1 / zero)"}, "shift the divisor", {"model": "I(1 / (zero + 1))"}),
    ("cox", "lung", LUNG | {"model": "I(below^0.5)"}, r"I\(\(x \+ 10\)", {"model": "I((below + 10)^0.5)"}),
    ("cox", "lung", LUNG | {"model": "exp(age * 10)"}, "rescale them", {"model": "exp(age * 10 / 100)"}),
    ("cox", "lung", LUNG | {"model": "age > 60"}, r"inside I\(\)", {"model": "I(age > 60)"}),
    ("cox", "lung", LUNG | {"model": "age^2"}, r"inside I\(\)", {"model": "I(age^2)"}),
    ("cox", "lung", LUNG | {"model": "I(sex = 1)"}, "compare with ==", {"model": "I(sex == 1)"}),
    ("cox", "lung", LUNG | {"model": "time ~ age"}, "right-hand side alone", {"model": "age"}),
    ("cox", "lung", LUNG | {"model": "age:strata(sex)"}, r"interact with C\(x\)", {"model": "age:C(sex)"}),
    ("cox", "lung", LUNG | {"model": "written"}, r"write C\(written\)", {"model": "C(written)"}),
    ("cox", "lung", LUNG | {"model": "rcs(w, 3) + rcs(sex, 3)"}, "give its knots", {"model": "rcs(w, [0, 1, 2])"}),
    ("estimate", "lung", YEARS | {"event_model": "strata(sex)"}, r"use C\(\)", {"event_model": "C(sex)"}),
    ("estimate", "lung", YEARS | {"event_model": "period"}, "write `period`", {"event_model": "`period`"}),
    # estimate
    ("estimate", "lung", YEARS | {"at": 500}, "such as 365 or 730", {"at": 365}),
    ("estimate", "lung", YEARS | {"horizon": 365}, "Move one of them", {"horizon": 730}),
    ("estimate", "lung", YEARS | {"period": 0.1}, "Use a longer period", {"period": 73}),
    ("estimate", "lung", YEARS | {"period": 0.5, "time_effect": "step"}, "Use spline", {"time_effect": "spline"}),
    ("estimate", "lung", YEARS, r"too long.*Use (`period=[\d.]+\d`)", None),
    ("estimate", "lung", YEARS | {"censoring_first": True}, r"too long.*Use (`period=[\d.]+\d`)", None),
    ("estimate", "lung", YEARS | {"at": 1095}, "as if whole. Use an earlier `at=", {"at": 730}),
    ("estimate", "ten", {"at": 3, "censoring_first": True, "completed": 2}, "list their status", {"completed": 0}),
    ("estimate", "pbc", VISITS | {"covariates": "log(bili)", "draws": 1}, "Use 2 or more", {"draws": 2}),
    ("estimate", "pbc", VISITS | {"covariates": "log(bili)", "draws": 2}, r"For a tenth, use (`draws=\d+`)", None),
    ("estimate", "pbc", VISITS | {"method": "dr"}, "add aipcw to `method=", {"method": "dr,aipcw"}),
    ("estimate", "staggered", ENTRY, "too narrow.*use `bootstrap=", {"bootstrap": 10}),
    ("estimate", "staggered", ENTRY, r"cannot remain.*use (`at=\d+`)", None),
    ("estimate", "staggered", ENTRY | {"censoring_first": True}, "outside.* Report an earlier time", {"at": 3}),
    ("estimate", "lung", YEARS | {"event_model": "spared"}, "drop the term", {"event_model": "1"}),
    ("estimate", "labs", LABS | {"event_model": "lab + log(lab + 1)"}, 'not exist.*(`covariate_model=".*"`)', None),
    (
        "estimate",
        "labs",
        LABS | {"event_model": "log(lab + 1) + sqrt(lab)"},
        'not exist.*(`covariate_model=".*"`)',
        None,
    ),
    (
        "estimate",
        "labs",
        LABS | {"event_model": "sqrt(lab)", "covariate_model": "lab ~ 1"},
        'not exist.*(`covariate_model=".*"`)',
        None,
    ),
    (
        "estimate",
        "labs",
        LABS | {"event_model": "I(lab > 0)", "covariate_model": "lab ~ 1"},
        'means differ.*(`covariate_model=".*"`)',
        None,
    ),
    (
        "estimate",
        "labs",
        LABS | {"event_model": "lab + I(lab > 0)"},
        "means differ.*through one expression",
        {"event_model": "I(lab > 0)"},
    ),
    (
        "estimate",
        "labs",
        LABS | {"event_model": "lab", "covariate_model": "I(lab > 0) ~ 1"},
        "put lab on the left side",
        {"covariate_model": "lab ~ 1"},
    ),
    (
        "estimate",
        "labs",
        LABS | {"event_model": "lab + ever", "covariate_model": ["lab ~ ever", "ever ~ lag(ever)"]},
        "give the model of that column first",
        {"covariate_model": ["ever ~ lag(ever)", "lab ~ ever"]},
    ),
    (
        "estimate",
        "labs",
        LABS | {"event_model": "lab", "covariate_model": "lab ~ lab"},
        r"inside lag\(\)\.",
        {"covariate_model": "lab ~ lag(lab)"},
    ),
    (
        "estimate",
        "pbc",
        VISITS | {"censoring_model": ["age", "sex"]},
        '"CODE ~ terms"',
        {"censoring_model": ["1 ~ age", "sex"]},
    ),
    # curve
    ("curve", "mgus", {"method": "km"}, 'Use (`method="aalen-johansen"`)', None),
    (
        "curve",
        "mgus",
        {"intervals": 60},
        "aalen-johansen.*, without `intervals=",
        {"method": "aalen-johansen", "intervals": None},
    ),
    (
        "curve",
        "lung",
        LUNG | {"start": "first", "intervals": 100},
        "km.*, without `intervals=",
        {"method": "km", "intervals": None},
    ),
    ("curve", "lung", LUNG | {"intervals": 100, "quantiles": 0.3}, 'Use (`method=."life-table", "km".`)', None),
    ("curve", "mgus", {"horizon": 60}, "Add km to `method=", {"method": "aalen-johansen,km"}),
    ("curve", "lung", LUNG | {"intervals": 100, "at": 150}, "leave `at=` out", {"at": None}),
    ("curve", "lung", LUNG | {"bootstrap": 5}, "needs `at=", {"at": 365}),
    ("curve", "spells", {"start": "start"}, "Use `bootstrap=`, with `at=", {"bootstrap": 5, "at": 60}),
    ("curve", "entries", {"start": "start"}, r"with (`from_time=\d+`)", None),
    ("curve", "lung", LUNG | {"weights": "half", "weight_type": "frequency"}, '(`weight_type="sampling"`)', None),
    (
        "curve",
        "lung",
        LUNG | {"weights": "half", "weight_type": "sampling", "intervals": 300},
        "only with `bootstrap=",
        {"bootstrap": 5},
    ),
    # cox
    ("cox", "lung", LUNG | {"model": "age", "weights": "w"}, '(`where=".*"`)', None),
    ("cox", "lung", LUNG | {"model": "age", "weights": "sex"}, '(`weight_type="sampling"`)', None),
    ("cox", "lung", LUNG | {"model": "year"}, "Centre them", {"model": "I(year - 30060)"}),
    ("cox", "lung", LUNG | {"model": "age + spared"}, "drop the term", {"model": "age"}),
    ("cox", "lung", LUNG | {"model": "sex + strata(age)"}, "only for `at=` or `baseline=True`", {"at": 100}),
    ("cox", "recurrent", {"model": "age", "start": "start"}, "recurrent events.*Add `robust=True`", {"robust": True}),
    (
        "cox",
        "lung",
        LUNG | {"model": "age + ph.karno", "missing": "drop"},
        r"fail for ph.karno.*strata\(\)",
        {"model": "age + strata(ph.karno)"},
    ),
    ("cox", "aids", AIDS, "see by how much with `a0=", {"a0": 0.1}),
    (
        "cox",
        "aids",
        AIDS | {"model": "age + strata(under60)"},
        r"`a0=`, in a model without strata\(\)",
        {"a0": 0.1, "model": "under60"},
    ),
    ("cox", "aids", AIDS | {"a0": 0.1, "ties": "efron"}, 'drop `ties="efron"`', {"ties": None}),
    (
        "cox",
        "aids",
        AIDS | {"a0": 0.5, "model": "I(1 - under60)"},
        "no solution.*0 a typical subject",
        {"model": "under60"},
    ),
    # ate
    ("ate", "melanoma", ULCER, "Overlap is poor.*`where=", {"where": "logthick > 0 & logthick < 2"}),
    ("ate", "melanoma", ULCER | {"covariates": "a,age"}, "Take it out of the covariates", {"covariates": "age"}),
    ("ate", "melanoma", ULCER | {"at": 4400}, "extreme.*an earlier `at=", {"at": 1826}),
    (
        "ate",
        "melanoma",
        ULCER | {"at": 5000, "censoring_model": "strata(a)"},
        "G, reaches 0 at time 4.* Lower `at=",
        {"at": 3000},
    ),
    # landmark
    ("landmark", "pbc", BILI | {"state": "albumin"}, "Group a score with `bins=", {"bins": 3.5}),
    ("landmark", "pbc", BILI | {"state": "edema"}, "Few subjects.*with `bins=", {"bins": 0.5}),
    ("landmark", "pbc", BILI | {"state": "bili", "bins": [2, 20]}, "Few subjects.*fewer `bins=", {"bins": 2}),
    ("landmark", "pbc", BILI | {"state": "edema", "informative": 0}, "List each under", {"censored": 1}),
    ("landmark", "waitlist", SCORE | {"at": 30, "reference": 2}, "without `bootstrap=", {"bootstrap": 5}),
]


def messages(analysis, data, options):
    """What a run says, and its result if it has one."""
    try:
        result = getattr(dr_engine, analysis)(DATA[data], **options)
    except DrEngineError as fault:
        return [str(fault)], None
    return [*result.warnings, *result.notes], result


@pytest.mark.parametrize(("analysis", "data", "options", "advice", "change"), ADVICE, ids=[e[3] for e in ADVICE])
def test_following_the_advice(analysis, data, options, advice, change):
    before, _ = messages(analysis, data, options)
    found = [match for message in before if (match := re.search(advice, message))]
    assert found, before
    if change is None:
        change = advised(" ".join(found[0].groups()))
    after, result = messages(analysis, data, options | change)
    assert result is not None and not any(re.search(advice, message) for message in after), after
    assert result.table.groupby("method").estimate.count().all()


@pytest.mark.slow
def test_the_adjusting_command_removes_the_confounding():
    """The true difference at a year is -0.028; the crude one is near -0.019, with standard errors of 0.002."""
    data, options = simulated("registry", 80_000)["subjects"], {"covariates": "x1,x2,x3,x4,x5,x6", "at": 365}
    crude = dr_engine.estimate(data, group="a", period=73, method="aipcw", **options)
    analysis = re.search(r"use `(\w+)`", crude.notes[-1])[1]
    adjusted = getattr(dr_engine, analysis)(data, method="aiptw", **advised(crude.notes[-1]), **options)
    assert cells(adjusted, "risk_difference") == pytest.approx(-0.0278, abs=0.005)
    assert cells(crude, "risk_difference") > cells(adjusted, "risk_difference") + 0.005


def test_ordinary_data_draws_none_of_these_warnings(lung):
    assert not dr_engine.cox(lung, model="age + sex", **LUNG).warnings
    assert not dr_engine.curve(DATA["lung"].assign(status=lung.index % 4), at=100).warnings
    assert not said(
        dr_engine.cox(fixture("heart"), start="start", time="stop", status="event", model="start + age"), "exit"
    )


@pytest.mark.parametrize(
    ("text", "advice", "change"),
    [
        ("time,status\n1,1\nunknown,0\n", "`na_values=", {"na_values": "unknown", "missing": "drop"}),
        ('time,status\n"1,250",1\n', "`decimal=", {"decimal": ","}),
        ("time:status\n1:1\n", "columns are: time:status", {"delimiter": ":"}),
        ("time,status,born\n01/02/2015,1,01/01/2015\n", "`origin=", {"origin": "born", "date_order": "dmy"}),
    ],
)
def test_following_the_advice_on_a_file(tmp_path, text, advice, change):
    (tmp_path / "data.csv").write_text(text)
    with pytest.raises(DrEngineError, match=advice):
        dr_engine.curve(tmp_path / "data.csv")
    assert np.isfinite(cells(dr_engine.curve(tmp_path / "data.csv", **change), "median")).all()


def test_options_for_text_files_are_not_advised_for_a_frame():
    with pytest.raises(DrEngineError, match="`na_values=`, or use `origin="):
        dr_engine.curve(pd.DataFrame({"time": ["1", "unknown"], "status": 1}))


def test_following_the_advice_on_outputs(tmp_path):
    options = ULCER | {"method": "gformula", "weights_output": tmp_path / "weights.parquet"}
    with pytest.raises(DrEngineError, match="Add iptw or aiptw"):
        dr_engine.ate(DATA["melanoma"], **options)
    with pytest.raises(DrEngineError, match="For a file, use `output="):
        dr_engine.ate(DATA["melanoma"], output_table="risks", **ULCER)
    dr_engine.ate(DATA["melanoma"], output=tmp_path / "risks.csv", **options | {"method": "gformula,iptw"})
    assert len(pd.read_parquet(tmp_path / "weights.parquet")) == 205 and len(pd.read_csv(tmp_path / "risks.csv")) == 8
