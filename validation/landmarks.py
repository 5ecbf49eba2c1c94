"""`landmark` on the waiting list: bias, both kinds of interval, and subjects with rates of their own."""

from functools import partial

import pandas as pd

import dr_engine
from benchmarks.pages import markdown
from validation.studies import Runner, bias, cohort, percent, summarised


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


def coverage(runner: Runner) -> str:
    count = runner.count(300)
    found = summarised(runner.tables(partial(_fitted, "waitlist", 120), range(count)), "waitlist", ["method"])
    rows = []
    for (score, day), same in found.groupby(["group", "time"]):
        smart, ipcw, km, boot = (
            next(same[same.method == m].itertuples()) for m in ("smart", "ipcw", "km", "bootstrap")
        )
        spreads = (f"{100 * value:.2f}" for value in (smart.sd, smart.std_error, boot.std_error, ipcw.std_error))
        rows.append(
            [
                score,
                f"{day:g}",
                f"{smart.truth:.4f}",
                bias(smart),
                bias(km),
                *spreads,
                percent(smart.coverage),
                percent(boot.coverage),
            ]
        )
    header = ["score", "day", "truth", "smart bias", "km bias", "smart SD", "Xie–Liu SE", "bootstrap SE", "ipcw SE"]
    return f"{count} cohorts of 5,000.\n\n{markdown([*header, 'Xie–Liu coverage', 'bootstrap coverage'], rows)}"


def heterogeneity(runner: Runner) -> str:
    count = runner.count(100)
    table = runner.tables(partial(_fitted, "waitlist-mixed", 0), range(count)).query("method == 'smart'")
    common, own = (summarised(table, study, []) for study in ("waitlist", "waitlist-mixed"))
    rows = [
        [a.group, f"{a.time:g}", f"{a.truth + a.bias:.4f}", f"{a.truth:.4f}", bias(a), f"{b.truth:.4f}", bias(b)]
        for a, b in zip(common.itertuples(), own.itertuples(), strict=True)
    ]
    header = ["score", "day", "mean smart", "common rates", "excess", "these subjects", "excess"]
    return f"{count} cohorts of 5,000.\n\n{markdown(header, rows)}"
