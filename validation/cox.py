"""`cox` under right truncation, beside a fit that ignores it."""

import pandas as pd

import dr_engine
from validation.studies import Runner, cohort, summarised


def _fitted(number: int) -> pd.DataFrame:
    data = cohort("truncated", 1_000, number)["subjects"]
    options = {"model": "z", "at": [0.5, 1, 1.5], "threads": 1}
    tables = [dr_engine.cox(data, truncation="window", **options).table]
    if number % 5 == 0:  # its bias is plain in far fewer samples
        tables.append(dr_engine.cox(data.assign(status=1), **options).table)
    return pd.concat(tables)


def coverage(runner: Runner) -> pd.DataFrame:
    return summarised(runner.tables(_fitted, range(runner.count(1_000))), "truncated", 1_000, ["method"])
