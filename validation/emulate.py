"""`emulate` under right and wrong models, and the coverage of its intervals for each kind of strategy."""

from functools import partial

import pandas as pd

import dr_engine
from validation.cohorts import COHORTS, TherapyTrial
from validation.designs import DESIGNS, OPTIONS
from validation.studies import Runner, cohort, summarised

RIGHT = {"visit_time": "at", "treatment": "drug", "covariates": "x1,x2,x3,marker,flag", "threads": 1}
WRONG = {
    "none": {},
    "weights": {"treatment_model": "1", "censoring_model": "1"},
    "outcome": {"event_model": "1"},
    "both": {"treatment_model": "1", "censoring_model": "1", "event_model": "1"},
}


def _under_wrong_models(wrong: str) -> pd.DataFrame:
    data = cohort("therapy", 300_000, 0)
    options = RIGHT | WRONG[wrong] | {"visits": data["visits"], "at": [12, 24], "method": "km,ipcw,ice,tmle"}
    return dr_engine.emulate(data["subjects"], **options).table.assign(wrong=wrong)


def robustness(runner: Runner) -> pd.DataFrame:
    """One large cohort, so that an error is nearly all bias."""
    return summarised(runner.tables(_under_wrong_models, WRONG), "therapy", 300_000, ["wrong", "method"])


def _emulated(study: str, subjects: int, number: int) -> pd.DataFrame:
    data, design = cohort("therapy", subjects, number), COHORTS[study]
    assert isinstance(design, TherapyTrial)
    result = dr_engine.emulate(data["subjects"], visits=data["visits"], at=12, **RIGHT, **design.options)
    return result.table.query("quantity in ('risk', 'risk_difference')")


def _covered(runner: Runner, name: str, cohorts: int, subjects: int = 2_000) -> pd.DataFrame:
    study = f"therapy-{name}"
    tables = runner.tables(partial(_emulated, study, subjects), range(runner.count(cohorts)))
    return summarised(tables, study, subjects, ["method"])


def coverage(runner: Runner) -> pd.DataFrame:
    return pd.concat(_covered(runner, name, 500) for name in ("sustained", "itt"))


def heavy_weights(runner: Runner) -> pd.DataFrame:
    return pd.concat(_covered(runner, name, 500, size) for name in ("grace", "dynamic") for size in (2_000, 500))


def sequential_trials(runner: Runner) -> pd.DataFrame:
    return _covered(runner, "trials", 300)


def _designed(design: str, number: int) -> pd.DataFrame:
    data = cohort(design, 2_000, number)
    options = OPTIONS | DESIGNS[design].options
    result = dr_engine.emulate(data["subjects"], visits=data["visits"], threads=1, **options)
    return result.table.query("quantity in ('risk', 'risk_difference')").assign(warned=bool(result.serious))


def designs(runner: Runner) -> pd.DataFrame:
    """Calendar trials, washouts, pooled trials and observed starts, on dated records."""
    tables = {design: runner.tables(partial(_designed, design), range(runner.count(300))) for design in DESIGNS}
    return pd.concat(summarised(table, design, 2_000, ["method"]) for design, table in tables.items())
