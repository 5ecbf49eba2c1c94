"""--min-cell: every output is searched for what must not be in it."""

import base64
import json
import logging
import re

import numpy as np
import pandas as pd
import pytest
from support import COUNTS, LUNG, assert_same, cells, command, said, simulated

import dr_engine
from dr_engine import DataError, OptionError, cox, curve

N = 20
PEOPLE, VISITS = simulated("therapy", 1_213).values()
_ORDER = np.arange(len(PEOPLE))
# 13 live in Tinyville, 17 have the stage Oddstage, 19 have status 3, and one person has each extreme.
PEOPLE = PEOPLE.assign(
    id=lambda d: "PID" + (700_000 + d.id).astype(str),
    town=np.where(_ORDER < 13, "Tinyville", np.where(_ORDER % 2, "north", "south")),
    stage=np.where((_ORDER > 100) & (_ORDER < 118), "Oddstage", np.where(_ORDER % 3, "early", "late")),
    status=lambda d: d.status.mask((_ORDER > 200) & (_ORDER < 220), 3),
    age=lambda d: (60 + 5 * d.x1).mask(_ORDER == 300, 109.8765).mask(_ORDER == 301, 18.1234),
    time=lambda d: (d.time - _ORDER % 7 / 8).mask(_ORDER == 302, 77.7171),
    gappy=np.where((_ORDER > 400) & (_ORDER < 412), np.nan, _ORDER % 5),
)
VISITS = VISITS.assign(
    id=lambda d: "PID" + (700_000 + d.id).astype(str), band=lambda d: np.where(d.marker > 0, "up", "down")
)
VISITS.loc[(VISITS["at"] == 0) & VISITS.id.isin(PEOPLE.id[:13]), "band"] = "Tinyville"
VISITS = pd.concat([VISITS, VISITS.head(1).assign(id="PID799999")])
OVER_TIME = {"visits": VISITS, "visit_time": "at"}
RUNS = {
    "estimate": OVER_TIME
    | {"group": "town", "covariates": "age,stage,marker", "at": [12, 24], "draws": 2, "method": "km,aipcw"},
    "emulate": OVER_TIME
    | {"treatment": "drug", "covariates": "age,stage,marker", "horizon": 12, "time_effect": "step"},
    "ate": {"treatment": "x3", "covariates": "age,stage", "at": [12, 24]},
    "curve": {"group": "town", "method": "km,aalen-johansen", "quantiles": 0.1},
    "cox": {"model": "rcs(age, 3) + stage + strata(town)", "baseline": True},
    "landmark": OVER_TIME | {"state": "band", "informative": 2, "censored": [0, 3], "method": "smart,km,cox"},
}
SECRETS = ["PID7", "Tinyville", "Oddstage", "109.8", "109.9", "18.12", "77.71", "77.72"]


def _counts(document):
    """Every number in a JSON result that counts people."""
    yield from document["counts"].values()
    yield from (row["estimate"] for row in document["table"] if row["quantity"] in COUNTS)
    names = {"count", "missing", "at_risk", "subjects", "events", "event", "censored", "competing", "observed", "bound"}
    names |= {"arrived", "deviated", "following", "reaching", "starting", "effective_size", "below_1_percent"}
    for table in document["diagnostics"].values():
        yield from (row[name] for row in table for name in names & set(row))


@pytest.mark.parametrize(("analysis", "by"), [*((name, None) for name in RUNS), ("curve", "stage")])
def test_no_output_has_a_small_count_an_id_a_rare_name_or_an_extreme(analysis, by, caplog, tmp_path):
    options = RUNS[analysis] | {"describe": "age,stage,town,gappy", "by": by, "output": tmp_path / "out.parquet"}
    with caplog.at_level(logging.DEBUG, "dr_engine"):
        result = getattr(dr_engine, analysis)(PEOPLE, min_cell=N, **options)
    page, document = result.to_html(), json.loads(result.to_json())
    plots = [base64.b64decode(image).decode() for image in re.findall('base64,([^"]+)', page)]
    lettering = " ".join(text for plot in plots for text in re.findall("<!-- (.*?) -->", plot))
    words = [result.to_text(details=True), result._repr_html_(), re.sub('base64,[^"]+', "", page), lettering]
    logs = " ".join(record.getMessage() for record in caplog.records if record.levelno > logging.DEBUG)
    words = [text.replace(str(tmp_path), "") for text in (*words, logs)]
    words.append(re.sub(r"--.*|dr_engine_\w+", "", result.sql))
    numbers = pd.concat([pd.read_parquet(tmp_path / "out.parquet"), *result.diagnostics.values()])
    words.append(numbers.select_dtypes(exclude="number").to_csv())
    assert plots and [secret for secret in SECRETS for text in words if secret in text] == []
    assert not np.isin(numbers.select_dtypes("number").astype(float).round(4), [109.8765, 18.1234, 77.7171]).any()

    assert {count % N for count in _counts(document) if count is not None} == {0}
    everything = " ".join(words)
    assert not re.findall(
        r"\b(?:1|11|13|17|19|1,213) (?:subject|row|visit|read)|\((?:11|13|17|19)\)|1,?213", everything
    )
    assert "<20 read as" in " ".join(words[0].split()) and document["diagnostics"]["status"][-1]["count"] is None
    assert not re.search(r"[ (]\d|'", words[-2])  # the SQL has no literal
    for name in result.plots:
        assert not [line for axes in result.plot(name).axes for line in axes.lines if line.get_marker() == "|"]


def test_without_it_the_search_finds_them():
    result = curve(PEOPLE, describe="age,stage", **RUNS["curve"])
    text = result.to_text(details=True) + result.to_json() + result.sql
    assert (
        all(secret in text for secret in SECRETS if secret not in ("PID7", "109.9", "77.72")) and "19 read as" in text
    )


def _gaps(times, event_times):
    return np.diff(np.searchsorted(np.sort(event_times), np.unique(times), side="right"), prepend=0)


@pytest.mark.parametrize("at", [None, [1, 2, 12, 12.2, 30]])
def test_curves_are_given_only_at_times_enough_events_apart_and_only_rounded_there(at):
    options = {"group": "x3", "at": at, "horizon": 30, "method": "km,aalen-johansen"}
    result, plain = curve(PEOPLE, min_cell=N, **options), curve(PEOPLE, **options)
    table = result.table.query("quantity == 'risk' and estimate == estimate")
    for (group, term), rows in table.groupby(["group", "term"]):
        own = PEOPLE[(PEOPLE.x3 == int(group)) & (PEOPLE.status == int(term or 1))]
        plotted = result.plot("survival").axes[0].lines[int(group)].get_xdata()[1:] if term in ("", "1") else []
        assert _gaps([*rows.time, *plotted], own.time).min() >= N
    keys = ["method", "quantity", "group", "term", "time"]
    both = table.merge(plain.table, on=keys)
    assert len(both) > 8 and ((both.estimate_x - both.estimate_y).abs() < both.std_error_y / 2).all()
    if at:
        assert said(result, "withholds some estimates at time 1, 2, 12.2")
        assert np.isnan(cells(result, "risk_difference", time=12.2)).all()
        assert {12, 30} <= set(cells(result, "censored", "time")) <= {2, 12, 30}  # one group has enough by time 2
        assert not said(curve(PEOPLE, min_cell=N, group="x3", at=[12, 30]), "withholds")
    else:  # the events since the time before are counted afresh
        rows = result.table.query("method == 'km' and quantity == 'events' and group == '0'")
        true = _gaps(rows.time, PEOPLE.time[(PEOPLE.x3 == 0) & (PEOPLE.status == 1)])
        assert rows.estimate.fillna(1).tolist() == [1 if 0 < n < N else (n + N // 2) // N * N for n in true]


def test_models_curves_are_spaced_too():
    events = PEOPLE[PEOPLE.status == 1]
    fitted = cox(PEOPLE, model="age + strata(x3)", baseline=True, min_cell=N)
    assert _gaps(cells(fitted, "baseline_survival", "time", term="x3=1"), events.time[events.x3 == 1]).min() >= N
    for result in (
        dr_engine.ate(PEOPLE, treatment="x3", at=24, min_cell=N),
        dr_engine.estimate(PEOPLE, group="x3", at=24, method="km,ipcw", min_cell=N),
    ):
        lines = [result.plot().axes[0].lines[1], *result.plot("methods").axes[1].lines]
        assert all(_gaps(line.get_xdata()[1:], events.time[events.x3 == 1]).min() >= N for line in lines)


def test_a_small_group_is_left_out_and_a_rare_level_is_kept():
    options = {"group": "town", "at": 24, "censored": [0, 2, 3]}
    result = curve(PEOPLE, min_cell=N, **options)
    assert_same(result, curve(PEOPLE[13:], min_cell=N, **options))
    assert said(result, "leaves out <20 subjects whose 'town' fewer than 20 share")
    controlled, plain = cox(PEOPLE, model="stage", min_cell=N), cox(PEOPLE, model='C(stage, ref="early")')
    assert cells(controlled, "coefficient") == pytest.approx(cells(plain, "coefficient", term="stage[late]"), abs=0.02)
    with pytest.raises(DataError, match="'stage' has a level with under 20 subjects.*`where="):
        dr_engine.ate(PEOPLE, treatment="stage", at=12, min_cell=N)
    assert cells(dr_engine.ate(PEOPLE, treatment="stage", at=24, min_cell=N, where='stage != "Oddstage"'), "risk").all()
    with pytest.raises(DataError, match="No group has the 20"):
        curve(PEOPLE.head(19), min_cell=N)


def test_a_fine_life_table_and_a_residual_life_give_nobodys_time(lung):
    table = curve(lung, intervals=1, min_cell=10, **LUNG).table
    assert _gaps(table.time, lung.time[lung.status == 2]).min() >= 10 and table.time.max() < lung.time.max()
    last = pd.DataFrame({"time": [*range(1, 40), 987.654], "status": 1})
    assert np.isnan(cells(curve(last, at=[20, 100, 2000], min_cell=10), "mean_residual_life")).tolist() == [False, True]
    few = curve(last.assign(status=last.time < 5), min_cell=10)
    assert said(few, "leaves no curve") and "no estimate to report" in repr(few) and "<h1>" in few.to_html()


def test_small_groups_are_judged_by_those_who_count(lung, pbc):
    """8 men and 8 women are followed past day 700; and few patients start with a bilirubin of 25 or more."""
    with pytest.raises(DataError, match="No group has the 10"):
        curve(lung, group="sex", from_time=700, min_cell=10, **LUNG)
    options = {"visits": pbc[1], "visit_time": "day", "time": "futime", "cause": 2, "informative": 1, "at": 365}
    result = dr_engine.landmark(pbc[0], state="bili", bins=[10, 25], describe="sex", min_cell=10, **options)
    assert set(result.diagnostics["description"].group) == {"<10", "[10,25)"} and ">=25" in set(result.table.group)


def test_a_rare_status_is_not_named():
    data = PEOPLE.assign(status=PEOPLE.status.map({0: "alive", 1: "stroke", 2: "died", 3: "Oddcause"}))
    for analyse, options in ((curve, {}), (dr_engine.ate, {"treatment": "x3", "covariates": "x1"})):
        result = analyse(data, cause="stroke", censored="alive", at=24, min_cell=N, **options)
        assert "Oddcause" not in result.to_json() + result.to_text(details=True) and "died" in repr(result)


def test_frequencies_count_and_sampling_weights_do_not(lung):
    counted = lung.groupby(["time", "status"], as_index=False).size()
    weighted = curve(counted, weights="size", weight_type="frequency", at=365, min_cell=10, **LUNG)
    assert cells(weighted, "events") == round(((lung.time <= 365) & (lung.status == 2)).sum(), -1)
    sampled = curve(lung.assign(w=100), weights="w", weight_type="sampling", at=[11, 365], min_cell=10, **LUNG)
    assert np.isnan(cells(sampled, "survival")).tolist() == [True, False] and "events" not in set(
        sampled.table.quantity
    )


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"id": PEOPLE.id.mask(_ORDER == 5, "PID700004")}, []),
        ({"time": PEOPLE.time.mask(_ORDER < 13, -77.7171)}, []),
        ({"time": PEOPLE.time.astype(str).mask(_ORDER == 1, "Tinyville")}, []),
        ({"age": PEOPLE.age.mask(_ORDER < 13)}, []),
        ({"status": PEOPLE.town}, []),
        ({"born": "Oddstage"}, ["--origin", "born"]),
        ({}, ["--model", 'C(stage, ref="Oddstag")']),
        ({}, ["--model", 'I(town == "Tinyvill")']),
    ],
)
def test_errors_keep_the_secrets_too(tmp_path, changes, words):
    PEOPLE.assign(**changes).to_csv(tmp_path / "a.csv", index=False)
    words = ["cox", tmp_path / "a.csv", *words, *([] if "--model" in words else ["--model", "age"])]
    plain, controlled = (command(*words, *more) for more in ([], ["--min-cell", N]))
    assert (plain.returncode, controlled.returncode) == (2, 2)
    found = [re.findall("|".join([*SECRETS, r"\b13? (?:subject|value)"]), run.stderr) for run in (plain, controlled)]
    assert found[0] and not found[1]


def test_subjects_rows_are_refused(tmp_path):
    options = {"at": 3, "method": "ipcw", "min_cell": N}
    for export in ({"weights_output": tmp_path / "w.parquet"}, {"weights_table": "w"}):
        with pytest.raises(OptionError, match="`min_cell=` forbids"):
            dr_engine.estimate(PEOPLE, **options | export)
    with pytest.raises(OptionError, match="`min_cell=` forbids"):
        dr_engine.estimate(PEOPLE, **options).weights()
    assert "1,213" in repr(curve(PEOPLE, at=3))  # the setting ends with its run
