"""`ate` under right and wrong models, and the coverage of its intervals."""

from functools import partial

import pandas as pd

import dr_engine
from validation.studies import Runner, cohort, summarised

RIGHT = "x1 + x2 + x3 + x4 + x5 + x6"
CONDITIONS = {
    "none": {},
    "treatment": {"treatment_model": "x6"},
    "censoring": {"censoring_model": "a"},
    "outcome": {"event_model": "a + x6"},
    "treatment and censoring": {"treatment_model": "x6", "censoring_model": "a"},
    "all": {"treatment_model": "x6", "censoring_model": "a", "event_model": "a + x6"},
}


def _fitted(subjects: int, at: list[int], wrong: tuple[str, ...], number: int) -> pd.DataFrame:
    data = cohort("registry", subjects, number)["subjects"]
    options = {"treatment": "a", "covariates": RIGHT, "at": at, "threads": 1}
    return pd.concat(dr_engine.ate(data, **options, **CONDITIONS[name]).table.assign(wrong=name) for name in wrong)


def robustness(runner: Runner) -> pd.DataFrame:
    tables = runner.tables(partial(_fitted, 25_000, [365, 1825], tuple(CONDITIONS)), range(runner.count(30)))
    return summarised(tables, "registry", 25_000, ["wrong", "method"])


def coverage(runner: Runner) -> pd.DataFrame:
    tables = runner.tables(partial(_fitted, 2_000, [365], ("none",)), range(runner.count(1_000)))
    return summarised(tables, "registry", 2_000, ["method"])
