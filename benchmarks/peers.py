"""What a Python user would run: python peers.py JOB SUBJECTS.parquet. Prints the numbers to compare."""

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


if __name__ == "__main__":
    print(*{"lifelines": lifelines, "survival": survival}[sys.argv[1]](sys.argv[2]))
