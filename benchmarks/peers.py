"""What a Python user would run: python peers.py JOB SUBJECTS [VISITS], in Parquet. Prints the numbers to compare."""

import sys

import pandas as pd


def lifelines(file: str) -> list[float]:
    from lifelines import KaplanMeierFitter

    people = pd.read_parquet(file, columns=["time", "status", "a"])
    fits = (KaplanMeierFitter().fit(group.time, group.status == 1) for _, group in people.groupby("a"))
    return [value for fit in fits for value in fit.predict([365, 1825])]


def survival(file: str) -> list[float]:
    from survival import coef, coxph

    people = pd.read_parquet(file)
    fit = coxph("Surv(time, event) ~ a + x1 + x2 + x3 + x4 + x5 + x6", people.assign(event=(people.status == 1) * 1))
    return list(pd.Series(coef(fit)))


def sequential_trials(subjects: str, visits: str) -> list[float]:
    """Twelve monthly trials of a year each, per protocol, weighted for deviation and loss. It has no intervals."""
    import polars as pl
    from pySEQTarget import SEQopts, SEQuential

    rows = pl.read_parquet(visits).filter(pl.col("at") < 23).join(pl.read_parquet(subjects), "id").sort("id", "at")
    is_last, untreated = pl.col("at") + 1 == pl.col("time"), pl.col("drug").cum_sum().over("id") == pl.col("drug")
    endings = {"lost": 0, "event": 1, "died": 2}
    rows = rows.with_columns(
        eligible=(untreated & (pl.col("at") < 12)).cast(int),
        **{name: (is_last & (pl.col("status") == code)).cast(int) for name, code in endings.items()},
    ).drop("time", "status")
    options = SEQopts(km_curves=True, weighted=True, followup_max=11, cense_colname="lost", compevent_colname="died")
    trials = SEQuential(
        rows, "id", "at", "eligible", "drug", "event", ["marker", "flag"], ["x1", "x2", "x3"], "censoring", options
    )
    trials.expand()
    trials.fit()
    trials.survival()
    return trials.km_data["pred"].to_list()


if __name__ == "__main__":
    print(*{"lifelines": lifelines, "survival": survival, "pySEQTarget": sequential_trials}[sys.argv[1]](*sys.argv[2:]))
