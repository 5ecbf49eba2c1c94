"""Competing risks, hazard ratios, rates, other populations and the sensitivity analysis, with either side wrong."""

from functools import partial
from typing import Any

import pandas as pd

import dr_engine
from validation.measure_truths import FACTOR, MONTHS, TRIM, YEARS
from validation.studies import Runner, cohort, summarised

SUBJECTS = 3_000
_BOTH = {"competing_risks": True, "hazard_ratio": True, "no_check": True, "threads": 1}
_OPTIONS: dict[str, dict[str, Any]] = {
    "emulate": _BOTH
    | {"visit_time": "at", "treatment": "drug", "covariates": "x1,x2,x3,marker,flag", "time_effect": "linear"}
    | {"at": MONTHS, "method": "tmle", "sensitivity": FACTOR},
    "ate": _BOTH | {"treatment": "a", "covariates": "x1,x2", "horizon": YEARS, "method": "iptw,aiptw"},
}
_WRONG: dict[str, dict[str, dict[str, str]]] = {
    "emulate": {"weights": {"treatment_model": "1", "censoring_model": "1"}, "outcome": {"event_model": "1"}},
    "ate": {"weights": {"treatment_model": "x2", "censoring_model": "a"}, "outcome": {"event_model": "a + x2"}},
}
_POPULATIONS: dict[str, dict[str, Any]] = {
    "everyone": {"rates": True},
    "treated": {"among": 1},
    "overlap": {"overlap": True},
    "trimmed": {"trim": TRIM},
}
_COHORTS = {"none": 100, "weights": 60, "outcome": 60}
_BOOTSTRAPPED, _REPLICATES = 60, 100


def _run(analysis: str, population: str, wrong: str, bootstrap: int, number: int) -> pd.DataFrame:
    data = cohort(f"{analysis}, {population}", SUBJECTS, number)
    options = _OPTIONS[analysis] | _WRONG[analysis].get(wrong, {}) | _POPULATIONS[population]
    table = getattr(dr_engine, analysis)(
        data["subjects"], visits=data.get("visits"), bootstrap=bootstrap, **options
    ).table
    return table[table.group == "1 vs 0"].assign(wrong=wrong, interval="bootstrap" if bootstrap else "analytic")


def measures(runner: Runner) -> pd.DataFrame:
    """A wrong propensity defines another overlap or trimmed population, so those have no truth under wrong weights."""
    runs = [
        (analysis, population, wrong, 0, count)
        for analysis in _OPTIONS
        for population in _POPULATIONS
        for wrong, count in _COHORTS.items()
        if wrong != "weights" or population in ("everyone", "treated")
    ]
    found = []
    for analysis, population, *how, count in [*runs, ("emulate", "everyone", "none", _REPLICATES, _BOOTSTRAPPED)]:
        tables = runner.tables(partial(_run, analysis, population, *how), range(runner.count(count)))
        found.append(summarised(tables, f"{analysis}, {population}", SUBJECTS, ["wrong", "interval", "method"]))
    return pd.concat(found)
