"""`ate` under Ozenne's three conditions, and the coverage of its intervals."""

from functools import partial

import pandas as pd

import dr_engine
from benchmarks.pages import markdown
from validation.studies import Runner, bias, cohort, percent, summarised

RIGHT = "x1 + x2 + x3 + x4 + x5 + x6"
CONDITIONS = {
    "none": {},
    "treatment": {"treatment_model": "x6"},
    "outcome": {"event_model": "a + x6"},
    "treatment and censoring": {"treatment_model": "x6", "censoring_model": "a"},
    "all": {"treatment_model": "x6", "censoring_model": "a", "event_model": "a + x6"},
}


def _fitted(subjects: int, at: int, wrong: tuple[str, ...], number: int) -> pd.DataFrame:
    data = cohort("registry", subjects, number)["subjects"]
    options = {"treatment": "a", "covariates": RIGHT, "at": at, "threads": 1}
    return pd.concat(dr_engine.ate(data, **options, **CONDITIONS[name]).table.assign(wrong=name) for name in wrong)


def robustness(runner: Runner) -> str:
    count = runner.count(30)
    found = summarised(
        runner.tables(partial(_fitted, 25_000, 365, tuple(CONDITIONS)), range(count)), "registry", ["wrong", "method"]
    )
    cells = {(row.wrong, row.method): row for row in found.query("quantity == 'risk_difference'").itertuples()}
    methods = ("gformula", "iptw", "aiptw")
    rows = [[wrong, *(bias(cells[wrong, method]) for method in methods)] for wrong in CONDITIONS]
    return f"{count} cohorts of 25,000.\n\n{markdown(['wrong models', *methods], rows)}"


def coverage(runner: Runner) -> str:
    found = summarised(
        runner.tables(partial(_fitted, 2_000, 365, ("none",)), range(runner.count(1_000))), "registry", ["method"]
    )
    rows = [
        [r.method, r.cohorts, bias(r), f"{100 * r.sd:.2f}", f"{100 * r.std_error:.2f}", percent(r.coverage)]
        for r in found.query("quantity == 'risk_difference'").itertuples()
    ]
    return markdown(["method", "cohorts", "bias", "SD", "median SE", "coverage"], rows)
