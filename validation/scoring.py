"""Whether serious warnings track error: how often they come with a sound answer, and how often with a wrong one."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any
from zlib import crc32

import numpy as np
import pandas as pd

import dr_engine
from dr_engine.studies.commands import study_analyses
from dr_engine.studies.simulate import STUDIES, true_values
from dr_engine.studies.study import Tables
from validation import pitfalls
from validation.cohorts import COHORTS, Clinic
from validation.studies import Runner

RIGHT, FLAWED, UNSEEN = "right", "flawed", "flawed, and no check applies"


@dataclass(frozen=True)
class Case:
    """The answer is the first row that meets the query `answer`, among the last of the methods."""

    kind: str
    draw: Callable[[np.random.Generator], Tables]
    analysis: str
    options: dict[str, Any]
    answer: str
    truth: Callable[[], float]


def _study(kind: str, name: str, subjects: int, quantity: str = "risk_difference", **changes: Any) -> Case:
    """A study with the analysis that `simulate` suggests for it, and with these `changes`."""
    study = (STUDIES | COHORTS)[name]
    like = "referral" if isinstance(study, Clinic) else name
    analysis, options = next(iter(study_analyses(like, "", "csv").items()))
    options = options | getattr(study, "options", {}) | changes
    answer = f"quantity == '{quantity}' and time == {options['at']}"
    return Case(
        kind,
        lambda generator: study.draw(generator, np.arange(subjects)),
        analysis,
        options,
        answer,
        lambda: true_values(study).query(answer).value.iloc[0],
    )


def _null(kind: str, draw: Callable[..., Tables], subjects: int, analysis: str = "ate", **changes: Any) -> Case:
    options = {"treatment": "arm", "covariates": "x", "at": 24} | changes
    return Case(kind, partial(draw, count=subjects), analysis, options, "quantity == 'risk_difference'", lambda: 0.0)


def _gaps(kind: str, missing: str) -> Case:
    options = {"start": "start", "model": "lab", "missing": missing, "predict": pd.DataFrame({"lab": [0]}), "at": 60}
    return Case(
        kind, partial(pitfalls.gaps, count=1_000), "cox", options, "quantity == 'risk'", lambda: pitfalls.GAPS_RISK
    )


_ENDING = {"censoring_model": "arm * x", "event_model": "arm", "treatment_model": "1"}
_STAGGERED = {"covariates": "x,year", "at": 60}
_COURSE = {"visit_time": "at", "time_effect": "step"}
_CLINIC = {"visit_time": "at", "covariates": "x,log(lab)", "method": "aipcw"}
CASES = {
    "sustained strategies": _study(RIGHT, "therapy-sustained", 2_000, at=12),
    "a grace period": _study(RIGHT, "therapy-grace", 2_000, at=12),
    "a dynamic strategy, 500 subjects": _study(RIGHT, "therapy-dynamic", 500, at=12),
    "`harsh`, 600 subjects": _study(RIGHT, "harsh", 600, at=5, method="aipcw"),
    "`crossover`": _study(RIGHT, "crossover", 2_000, method="tmle"),
    "`referral`": _study(RIGHT, "referral", 2_000, "risk", method="tmle"),
    "`registry`": _study(RIGHT, "registry", 2_000),
    "`waitlist`": _study(RIGHT, "waitlist", 2_000, "survival", at=30, method="smart"),
    "a study's end, with `--horizon`": _null(RIGHT, pitfalls.ending, 30_000, **_ENDING, horizon=24),
    "staggered entry, with `strata()`": _null(
        RIGHT, pitfalls.staggered, 10_000, **_STAGGERED, event_model="strata(arm) + x"
    ),
    "80 hospitals": _null(RIGHT, partial(pitfalls.hospitals, clusters=80, spread=0.5), 3_000, cluster="site"),
    "gaps in a lab, with `--missing rows`": _gaps(RIGHT, "rows"),
    "a study's end": _null(FLAWED, pitfalls.ending, 30_000, **_ENDING),
    "staggered entry": _null(FLAWED, pitfalls.staggered, 10_000, **_STAGGERED),
    "32 unequal hospitals": _null(FLAWED, pitfalls.hospitals, 3_000, cluster="site"),
    "gaps in a lab, with `--missing drop`": _gaps(FLAWED, "drop"),
    "the frail are never treated": _null(FLAWED, pitfalls.contraindicated, 3_000),
    '"ever treated", with `--grace`': _null(FLAWED, pitfalls.ever_treated, 2_000, "emulate", grace=12),
    "one in 200 goes on with the treatment": _null(FLAWED, pitfalls.one_course, 2_000, "emulate", **_COURSE),
    "`crossover` in periods of 90 days": _study(FLAWED, "crossover", 2_000, method="tmle", period=90),
    "a confounder of the wrong form": _null(FLAWED, pitfalls.curved, 3_000),
    "a confounder left out": _study(UNSEEN, "therapy-sustained", 2_000, at=12, covariates="x1"),
    "censoring on what was not measured": _study(
        UNSEEN, "every three months; censoring sees more", 4_000, "risk", **_CLINIC
    ),
}


def run_case(name: str, number: int, **changes: Any) -> dr_engine.Result:
    case = CASES[name]
    data = case.draw(np.random.default_rng([crc32(name.encode()), number]))
    options = case.options | {"data": data["subjects"], "visits": data.get("visits"), "threads": 1} | changes
    return getattr(dr_engine, case.analysis)(**options)


def _scored(name: str, number: int) -> pd.DataFrame:
    result = run_case(name, number)
    rows = result.table.query(CASES[name].answer)
    row = rows[rows.method == rows.method.iloc[-1]].head(1)[["estimate", "lower", "upper"]]
    return row.assign(serious=bool(result.serious), advice=len(result.warnings) - len(result.serious))


def scores(runner: Runner) -> pd.DataFrame:
    """An answer is sound if its interval covers the truth. One without an interval is not.

    The bias leaves out the estimates that no risk or difference can be.
    """
    found = []
    for name, case in CASES.items():
        runs, truth = runner.tables(partial(_scored, name), range(runner.count(40))), case.truth()
        sound = (runs.lower <= truth) & (truth <= runs.upper)
        found.append(
            {
                "case": name,
                "kind": case.kind,
                "cohorts": len(runs),
                "bias": runs.estimate[runs.estimate.abs() <= 1].mean() - truth,
                "bias_error": runs.estimate[runs.estimate.abs() <= 1].sem(),
                "sound": sound.sum(),
                "sound_and_serious": (sound & runs.serious).sum(),
                "unsound_and_serious": (~sound & runs.serious).sum(),
                "advice": runs.advice.mean(),
            }
        )
    return pd.DataFrame(found)
