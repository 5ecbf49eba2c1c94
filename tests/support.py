"""What many tests share: the fixtures, small simulated cohorts, and ways to read a result."""

import ast
import io
import json
import os
import re
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

from dr_engine.cli.app import main
from dr_engine.studies.simulate import STUDIES
from dr_engine.studies.study import FollowUp, expit

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "fixtures"
NUMBERS = ["time", "estimate", "std_error", "lower", "upper", "p_value"]
LABELS = ["method", "quantity", "group", "term"]
COUNTS = ["at_risk", "still_at_risk", "events", "censored"]
R = json.loads((FIXTURES / "r_values.json").read_text())
CASES = json.loads((FIXTURES / "reference_cases.json").read_text())
COMMAND = [sys.executable, "-m", "dr_engine.cli"]

LUNG = {"cause": 2, "censored": 1}
PBC = {"visit_time": "day", "time": "futime", "cause": 2, "censored": [0, 1], "group": "trt", "period": 365}
THERAPY = {"visit_time": "at", "treatment": "drug", "covariates": "x1,x2,x3,marker,flag"}

DATED = {"visit_time": "day", "treatment": "drug", "covariates": "lab,x", "period": 180, "time_effect": "linear"}


@cache
def _read(name):
    return pd.read_csv(FIXTURES / f"{name}.csv")


@cache
def _drawn(study, subjects, seed):
    return STUDIES[study].draw(np.random.default_rng(seed), np.arange(subjects))


def fixture(name):
    return _read(name).copy()


def simulated(study, subjects, seed=1):
    return {name: table.copy() for name, table in _drawn(study, subjects, seed).items()}


def cells(result, quantity, column="estimate", **labels):
    """One column of the matching rows, of which there must be some."""
    table = result.table
    for name, value in {"quantity": quantity, **labels}.items():
        table = table[table[name] == value]
    assert len(table), f"no {quantity} rows with {labels}"
    return table[column].to_numpy()


def assert_same(one, other, tolerance=1e-9, labels=True):
    one, other = one.table, other.table
    estimates = one.estimate[~one.quantity.isin(COUNTS)]
    assert estimates.notna().any(), "two empty results agree on nothing"
    if labels:
        assert one[LABELS].to_numpy().tolist() == other[LABELS].to_numpy().tolist()
    np.testing.assert_allclose(one[NUMBERS], other[NUMBERS], rtol=tolerance, atol=tolerance)


def assert_stored_values(case, csv):
    table = pd.read_csv(io.StringIO(csv), dtype=dict.fromkeys(LABELS, str))
    for wanted in CASES[case]["expect"]:
        rows = table
        for key in (*LABELS, "time"):
            rows = rows[rows[key] == wanted[key]] if key in wanted else rows
        assert rows[wanted["column"]].tolist() == [pytest.approx(wanted["value"], abs=wanted["tol"])], wanted


def said(result, text):
    """Whether a warning has this text."""
    return any(text in warning for warning in result.warnings)


def advised(text):
    """The keywords that a message gives with their values, read as Python would read them."""
    written = re.findall(r"""`(\w+=(?:"(?:\\.|[^"\\])*"|'[^']*'|[^`"'])+)`""", text)
    calls = [ast.parse(f"f({each})", mode="eval").body for each in written]
    return {keyword.arg: ast.literal_eval(keyword.value) for call in calls for keyword in call.keywords}


def flat(result, **options):
    """The terminal's text, on one line."""
    return " ".join(result.to_text(**options).split())


def as_rows(subjects, visits, time="time", at="at", censored=0):
    """Subjects and visits as (start, stop] rows."""
    rows = visits.merge(subjects, on="id").query(f"`{at}` < `{time}`").sort_values(["id", at])
    following = rows.groupby("id")[at].shift(-1)
    rows = rows.assign(**{time: following.fillna(rows[time])}, status=rows.status.where(following.isna(), censored))
    return rows.rename(columns={at: "start"}).reset_index(drop=True)


def split_rows(rows, time="time", censored=0, seed=0):
    """Every row cut in two at a random point, and all shuffled."""
    rows = rows.assign(start=rows.get("start", 0.0), id=rows.get("id", rows.index))
    cut = rows.start + (rows[time] - rows.start) * np.random.default_rng(seed).uniform(0.1, 0.9, len(rows))
    return shuffled(pd.concat([rows.assign(**{time: cut}, status=censored), rows.assign(start=cut)]))


def shuffled(frame):
    return frame.sample(frac=1, random_state=7).reset_index(drop=True)


def nudged(estimate, count, step=1e-5):
    """The derivative of estimate(weights) in each case weight, as (subjects, ...)."""
    return np.array([(estimate(1 + step * unit) - estimate(1 - step * unit)) / (2 * step) for unit in np.eye(count)])


def command(*words):
    """Run the command line in this process, which saves the seconds that imports take."""
    streams = [io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for _ in range(2)]
    with (
        mock.patch.multiple(sys, argv=["dr-engine", *map(str, words)], stdout=streams[0], stderr=streams[1]),
        mock.patch("signal.signal"),
        pytest.raises(SystemExit) as ended,
    ):
        main()
    return subprocess.CompletedProcess(words, ended.value.code or 0, *(s.buffer.getvalue().decode() for s in streams))


def process(*words, **options):
    """Run it in a process of its own, where that is the point."""
    return subprocess.run([*COMMAND, *map(str, words)], capture_output=True, text=True, check=False, **options)


def every_analysis():
    """A small run of each analysis that takes most of its SQL: name to (function, data, options)."""
    patients, waitlist = fixture("pbc_patients"), simulated("waitlist", 300)
    # Text ids, in an order on which collations disagree.
    named = {"id": lambda d: d.id.map(lambda i: "aB_é"[i % 4] + str(i))}
    visits = {"visits": fixture("pbc_visits").assign(**named), "visit_time": "day", "time": "futime", "cause": 2}
    therapy = simulated("therapy", 600)
    mgus = fixture("mgus2").assign(entry=lambda d: np.minimum(d.time - 0.5, d.id % 24))
    dated, trial = treated_and_referred(900), simulated("delayed", 700)
    scans = trial["visits"].assign(
        stage=lambda d: d.progressed.map({0: "stable", 1: "it's worse"}), age=lambda d: 45 + d.id % 30 + d.day / 365.25
    )
    return {
        "late-leavers": (
            "estimate",
            trial["subjects"],
            {
                "visits": scans,
                "visit_time": "day",
                "group": "arm",
                "censored": [0, 2],
                "period": 90,
                "at": 360,
                "draws": 3,
            }
            | {"covariates": "stage", "censoring_model": "age + I(age > 60)", "time_effect": "linear"},
        ),
        "dated-trials": (
            "emulate",
            dated["subjects"],
            DATED | {"visits": dated["visits"], "trials": 2, "at": 540, "strategy": ["no: drug == 0", "any: true"]},
        ),
        "estimate": (
            "estimate",
            patients.assign(**named),
            visits
            | {
                "group": "trt",
                "period": 365,
                "at": [2920],  # by five years so few are censored that rounding decides where that fit stops
                "draws": 3,
                "truncate_weights": 0.99,
                "time_effect": "linear",
            }
            | {
                "event_model": "age + log(bili)",
                "censoring_model": "sex + rcs(age, 3) + lag(platelet)",
                "missing": "drop",
            },
        ),
        "curve": ("curve", mgus, {"group": "sex", "start": "entry", "at": [60, 120], "method": "km,aalen-johansen"}),
        "cox": ("cox", patients.assign(**named), visits | {"model": "age + log(bili) + strata(sex)", "robust": True}),
        "fine-gray": (
            "cox",
            fixture("mgus2").head(300).assign(site=lambda d: d.id % 40),
            {"model": 'age + C(sex, ref="M")', "fine_gray": True, "cluster": "site", "at": 60}
            | {"predict": pd.DataFrame({"age": [70], "sex": ["F"]})},
        ),
        "truncated": (
            "cox",
            fixture("aids_transfusion"),
            {"time": "incubation", "truncation": "window", "model": "under60", "a0": 0.2},
        ),
        "ate": (
            "ate",
            fixture("registry_months"),
            {"treatment": "a", "covariates": "x1,strata(x3)", "at": [12, 24], "bands": True},
        ),
        "landmark": (
            "landmark",
            waitlist["subjects"],
            {
                "visits": waitlist["visits"],
                "visit_time": "at",
                "state": "score",
                "informative": 2,
                "at": [7, 30],
                "method": "smart,ipcw,km,cox",
            },
        ),
        "emulate": (
            "emulate",
            therapy["subjects"],
            THERAPY
            | {"visits": therapy["visits"].assign(drug=lambda d: d.drug.map({0: "no", 1: "it's"})), "untreated": "no"}
            | {"strategy": ['never: drug == "no"', """soon: drug == "it's" | (period < 3 & lag(drug) == "no")"""]}
            | {"eligible": "marker > -1", "covariates": "x1,lag(marker)", "at": [3, 6], "time_effect": "linear"}
            | {"truncate_weights": 0.99, "bands": True},
        ),
        "trials": (
            "emulate",
            therapy["subjects"].assign(
                site=lambda d: d.id.map(lambda i: "aB_é"[i % 4] + str(i % 44)), n=lambda d: 1 + d.id % 3
            ),
            THERAPY
            | {"visits": therapy["visits"], "trials": 3, "cluster": "site", "eligible": "lag(marker) > -1"}
            | {"covariates": "x1,marker", "at": 6, "time_effect": "linear"}
            | {"weights": "n", "weight_type": "sampling"},
        ),
    }


def treated_and_referred(subjects, seed=1):
    """`inert`, with flares of the lab. A high value can end follow-up that day, and others drop out at random."""
    data, generator = simulated("inert", subjects, seed), np.random.default_rng(seed)
    people, visits = data["subjects"].set_index("id"), data["visits"]
    visits["lab"] += 2.0 * (generator.random(len(visits)) < 0.2)
    referred = visits[(visits.day > 0) & (generator.random(len(visits)) < expit(1.5 * visits.lab - 3.5))]
    leaving = np.fmin(referred.groupby("id").day.min().reindex(people.index), generator.geometric(1 / 4000, subjects))
    people = people.assign(status=people.status * (people.time <= leaving), time=np.minimum(people.time, leaving))
    visits = visits[visits.day < visits.id.map(people.time + (people.status == 0))]
    return {"subjects": people.reset_index().assign(x=generator.normal(size=subjects).round(2)), "visits": visits}


def labs(subjects=4_000, seed=1):
    """A lab that is 0 seven times in ten, afresh in each of 4 periods, and `ever`, which is 1 once it was not.

    The hazard is 0.05 at 0 and 0.25 otherwise, so the risk by 4 is 1 - (1 - 0.11)^4. Censoring is at random.
    """
    generator = np.random.default_rng(seed)
    lab = (generator.random((subjects, 4)) < 0.3) * generator.exponential(3, (subjects, 4))
    fails = generator.random(lab.shape) < np.where(lab > 0, 0.25, 0.05)
    event, censoring = np.where(fails.any(1), fails.argmax(1) + 1, 9), generator.geometric(0.1, subjects).clip(max=4)
    people = pd.DataFrame({"id": range(subjects), "time": np.minimum(event, censoring), "status": event <= censoring})
    ids, at = np.indices(lab.shape)
    columns = {"id": ids, "at": at, "lab": lab, "ever": (lab.cumsum(1) > 0) * 1}
    visits = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return people, {"visits": visits, "visit_time": "at", "at": 4}


def staggered(subjects=500, seed=1, dropout=0.0, censoring_first=False):
    """People enter over six periods of a study that closes at 10, so late entrants cannot be followed for long."""
    generator = np.random.default_rng(seed)
    x, entry = generator.normal(size=subjects), generator.uniform(0, 6, subjects)
    event = generator.geometric(1 / (1 + np.exp(3 - x / 2)))
    censoring = np.minimum(np.floor(10 - entry), generator.geometric(max(dropout, 1e-9), subjects))
    status = event + censoring_first <= censoring
    return pd.DataFrame({"x": x, "entry": entry, "time": np.minimum(event, censoring), "status": status})


def three_doses(subjects, rule=None, seed=1):
    """Four periods of a drug at 0, 1 or 2, which follows a marker and lowers it. Under a `rule`, nobody is lost."""
    generator = np.random.default_rng(seed)
    x, marker = generator.normal(size=(2, subjects))
    follow = FollowUp(generator, np.arange(subjects), 4)
    for period in range(1, 5):
        liking = np.outer(0.6 * marker + 0.4 * x, [0, 0.5, 1]) + generator.gumbel(size=(subjects, 3)) + [0.6, 0, -0.3]
        drug = rule(marker) if rule else liking.argmax(1)
        follow.measure(period - 1, marker=marker, drug=drug)
        follow.end(period, 1, expit(-2.4 + 0.7 * marker + 0.5 * x - 0.3 * drug))
        follow.end(period, 2, expit(-3.2 + 0.5 * x))
        follow.end(period, 0, 0 if rule else expit(-3 + 0.5 * marker))
        marker = generator.normal(0.7 * marker - 0.2 * drug, 0.7)
    return follow.tables(x1=x)


def daily_cohort(seed, size=60):
    """People followed for up to 6 days, who die (1), move (2) or stay (0); and their daily visits."""
    generator = np.random.default_rng(seed)
    status = generator.choice([0, 1, 2], size, p=[0.2, 0.6, 0.2])
    people = pd.DataFrame({"id": range(1, size + 1), "time": np.where(status, generator.integers(1, 7, size), 6)})
    people = people.assign(status=status, age=generator.normal(60, 9, size).round(1))
    people["site"] = generator.choice(["Tromsø", "Århus", "Oslo"], size)
    visits = people.loc[people.index.repeat(people.time), ["id"]]
    visits = visits.assign(at=visits.groupby("id").cumcount(), lab=generator.choice([5.2, 5.7, 6.4], len(visits)))
    return people, visits.assign(pulse=generator.integers(50, 99, len(visits))).reset_index(drop=True)


def shapes(people, visits):
    """That cohort in each shape, by name: the main table, the visits or None, and the options."""
    start = pd.Series(pd.Timestamp("2015-12-29") + pd.to_timedelta(people.id * 9, "D"))
    day = start.set_axis(people.id)
    exit_day = (start + pd.to_timedelta(people.time, "D")).dt.date
    ways = {name: exit_day.where(people.status == code) for code, name in enumerate(["ended", "died", "moved"])}
    register = people.drop(columns=["time", "status"]).assign(entered=start.dt.date, **ways)
    long = visits.melt(["id", "at"], var_name="test")
    long["at"] = (long.id.map(day) + pd.to_timedelta(long["at"], "D")).dt.date
    rows, codes = as_rows(people, visits), {"censored": [0, 2]}
    exits = {"origin": "entered", "exits": "died,moved,ended", "censored": "moved,ended"}
    return {
        "visits": (people, visits, codes | {"visit_time": "at"}),
        "intervals": (rows, None, codes | {"start": "start"}),
        "periods": (rows.drop(columns="time"), None, codes | {"period_column": "start"}),
        "exits and names": (register, long, exits | {"visit_time": "at", "visit_name": "test", "visit_value": "value"}),
    }


def chromium(folder, *words):
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", f"--user-data-dir={folder / 'profile'}"]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)  # Chromium refuses to start as root without it
    program = shutil.which("chromium") or "chromium-browser"
    return subprocess.run([program, *flags, *words], capture_output=True, text=True, check=True, timeout=180).stdout
