"""Each claim that the manual makes to users of TrialEmulation and SEQTaRget, by the options that it prints."""

import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from support import FIXTURES, ROOT, cells, command, said, simulated

from dr_engine import emulate

pytestmark = pytest.mark.slow
PAGE = (ROOT / "docs" / "how-to" / "from-causal-packages.md").read_text().split("## TrialEmulation and SEQTaRget")[1]
_PEOPLE, _VISITS = simulated("therapy", 600).values()
ROWS = _VISITS.merge(_PEOPLE).rename(columns={"at": "month", "x1": "x", "marker": "lab"}).query("month < 8")
ROWS = ROWS.assign(
    outcome=1 * ((ROWS.month + 1 == ROWS.time) & (ROWS.status == 1)),
    censored=1 * ((ROWS.month + 1 == ROWS.time) & (ROWS.status != 1)),
    eligible=1 * (ROWS.lab > -0.5),
    excused=1 * (ROWS.lab < -1),
).drop(columns=["time", "status"])
ROWS["treated"] = ROWS.groupby("id").drug.cumsum() - ROWS.drug
DEFAULTS = {"--status": "outcome", "--trials": "4", "--at": "4", "--weights-output": "expanded.parquet"}


@pytest.fixture
def run(tmp_path, monkeypatch):
    """With the options that the page gives after these words. Returns the JSON result, and the expansion."""
    monkeypatch.chdir(tmp_path)

    def given(theirs=None, *more, rows=ROWS):
        line = next(line for line in PAGE.replace("\n  ", " ").splitlines() if theirs in line) if theirs else ""
        words = [*shlex.split("".join(re.findall(r"`(--[^`]+)`", line)[-1:]).replace("\\|", "|")), *more]
        defaults = {flag: value for flag, value in DEFAULTS.items() if flag not in words}
        defaults = {flag: value for flag, value in defaults.items() if flag != "--status" or "--exits" not in words}
        rows.to_csv("rows.csv", index=False)
        words += [word for pair in defaults.items() for word in pair]
        done = command(
            "emulate", "rows.csv", "--period-column", "month", "--treatment", "drug", *words, "--format", "json"
        )
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout), pd.read_parquet("expanded.parquet")

    return given


def person_trials(expanded):
    return set(zip(expanded.id, expanded.trial - 1, strict=True))


def rows_where(condition):
    return set(ROWS.query(condition)[["id", "month"]].itertuples(index=False, name=None))


def terms(result, model):
    table = pd.DataFrame(result["diagnostics"]["coefficients"])
    return {term for term in table.term[table.model.str.startswith(model)] if not term.startswith(("period", "drug"))}


def test_trialemulations_example_is_read_as_it_comes():
    rows = pd.read_parquet(FIXTURES / "trial_example.parquet").sort_values(["id", "period"])
    on_it = rows.eligible.eq(1) & rows.groupby("id").treatment.shift().eq(1)
    options = {"period_column": "period", "status": "outcome", "treatment": "treatment", "eligible": "eligible == 1"}
    options |= {"trials": 396, "pool_trials": True, "itt": True, "at": 6, "covariates": "nvarA,nvarB,nvarC"}
    result, washed = (emulate(rows, **options, washout=periods) for periods in (0, 1))
    risks = cells(result, "risk", method="tmle")
    assert f"makes {rows.eligible.sum():,} person-trials, one for each eligible row, and gives risks of " in PAGE
    assert f"{risks[0]:.1%} and {risks[1]:.1%}. In {on_it.sum():,} of them" in PAGE and rows.treatment[on_it].all()
    assert result.diagnostics["trials"].entrants.sum() == rows.eligible.sum()
    assert washed.diagnostics["trials"].entrants.sum() == rows.eligible.sum() - on_it.sum()
    assert said(result, "use `washout=1`") and not said(washed, "impossible")
    assert (result.diagnostics["trials"].left_out == "").all() and (result.diagnostics["trials"].initiators == 0).any()
    assert all(np.isfinite(cells(each, "risk_difference", "lower")).all() for each in (result, washed))


def test_who_enters_and_for_how_long(run):
    assert person_trials(run("`eligible.col`")[1]) == rows_where("eligible == 1 and month < 4")
    assert person_trials(run(None, "--eligible", "eligible == 1")[1]) == rows_where(
        "eligible == 1 and month < 4 and treated == 0"
    )
    assert person_trials(run("`first_period`")[1]) == rows_where("2 <= month < 5 and treated == 0")
    assert set(run("`last_followup")[1].start) == {0, 1, 2}


def test_per_protocol_and_intention_to_treat(run):
    sustained, itt = run('"PP"')[1], run('"ITT"')[1]
    assert (sustained.deviated == (sustained.drug != sustained.group.astype(int))).all()
    assert (itt.deviated == ((itt.drug != itt.group.astype(int)) & (itt.period == 1))).all()


def test_the_models(run):
    assert terms(run("`switch_d_cov`")[0], "treatment") == {"x", "lag(lab)"}
    assert terms(run("`outcome_cov`")[0], "event") == {"x", "lab", "baseline(lab)", "trial"}
    result = run("`cense_d_cov`")[0]
    roles = {row["code"]: (row["read_as"], row["count"]) for row in result["diagnostics"]["status"]}
    assert terms(result, "censoring") == {"lab"} and roles["censored"] == ("censored", ROWS.censored.sum())


def test_excuses_and_courses(run):
    rows = run("`excused`")[1].sort_values(["id", "trial", "period"])
    assert (rows.deviated == ((rows.drug == 0) & (rows.groupby(["id", "trial"]).excused.cummax() == 0))).all()
    rows = run("dose–response")[1]
    assert (rows.deviated == (rows.drug != (rows.period <= 2))).all()


def test_the_weights_and_the_expansion(run):
    (result, whole), (_, capped) = run("the expanded data"), run('"p99"')
    assert len(whole) == result["counts"]["clone_periods"] and not any(
        "odds" in row["quantity"] for row in result["table"]
    )
    whole, capped = (each.query("group == '1' and not deviated") for each in (whole, capped))
    assert whole.weight.min() >= 1 and capped.weight.min() == whole.weight.min()
    assert capped.weight.max() == pytest.approx(whole.weight.quantile(0.99))
    assert whole.query("period == 1").weight.sum() == pytest.approx(result["counts"]["person_trials"], rel=0.01)


def test_trials_without_initiators_and_past_the_end_of_the_data(run):
    rows = ROWS.assign(drug=ROWS.drug * (ROWS.month > 0))
    alone, pooled = (run(None, "--trials", "8", *more, rows=rows)[0] for more in ([], ["--pool-trials"]))
    for result, has_interval in ((alone, False), (pooled, True)):
        risks = [row for row in result["table"] if (row["method"], row["quantity"]) == ("tmle", "risk")]
        assert [row["lower"] is not None for row in risks] == [has_interval] * 2
        assert result["diagnostics"]["trials"][0]["left_out"]
