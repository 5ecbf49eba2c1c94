"""`landmark` on the waiting list: bias, both kinds of interval, and subjects with rates of their own."""

from functools import partial

import pandas as pd

import dr_engine
from validation.studies import Runner, cohort, summarised


def _fitted(study: str, bootstrap: int, number: int) -> pd.DataFrame:
    data = cohort(study, 5_000, number)
    options = {"visits": data["visits"], "visit_time": "at", "state": "score", "informative": 2, "at": [3, 7, 30, 90]}
    tables = [dr_engine.landmark(data["subjects"], **options, threads=1).table]
    if bootstrap:
        resampled = dr_engine.landmark(
            data["subjects"], **options, threads=1, method="smart", bootstrap=bootstrap, seed=number
        )
        tables.append(resampled.table.assign(method="bootstrap"))
    return pd.concat(tables)


def coverage(runner: Runner) -> pd.DataFrame:
    tables = runner.tables(partial(_fitted, "waitlist", 120), range(runner.count(300)))
    return summarised(tables, "waitlist", 5_000, ["method"])


def heterogeneity(runner: Runner) -> pd.DataFrame:
    """Against the truth under common rates (`waitlist`), and that of these subjects (`waitlist-mixed`)."""
    table = runner.tables(partial(_fitted, "waitlist-mixed", 0), range(runner.count(100))).query("method == 'smart'")
    return pd.concat(summarised(table, study, 5_000, ["method"]) for study in ("waitlist", "waitlist-mixed"))
