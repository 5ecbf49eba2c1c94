"""The check of the models' form and --adapt, in a small cohort and a large one."""

from functools import partial

import pandas as pd

import dr_engine
from validation.forms import FORMS
from validation.studies import Runner, cohort, summarised

SIZES = (2_000, 100_000)
_COHORTS = {  # how many of each size
    "straight": (200, 40),
    "curved": (100, 30),
    "product": (100, 30),
    "threshold": (100, 30),
    "a marker's square": (100, 15),
    "refills": (100, 12),
    "10 of 500 codes": (60, 12),
    "Kang and Schafer": (60, 6),
}


def _with_and_without(name: str, subjects: int, number: int) -> pd.DataFrame:
    data, form, tables = cohort(name, subjects, number), FORMS[name], []
    for adapted, options in ((False, form.options), (True, form.options | form.adapting)):
        result = getattr(dr_engine, form.analysis)(data["subjects"], visits=data.get("visits"), threads=1, **options)
        rows = result.table.query("quantity == 'risk_difference' and method in ('aiptw', 'tmle')")
        tables.append(rows.assign(adapted=adapted, warned=any("The models lack" in each for each in result.serious)))
    return pd.concat(tables)


def forms(runner: Runner) -> pd.DataFrame:
    found = []
    for name, counts in _COHORTS.items():
        for subjects, count in zip(SIZES, counts, strict=True):
            tables = runner.tables(partial(_with_and_without, name, subjects), range(runner.count(count)))
            found.append(summarised(tables, name, subjects, ["adapted"]))
    return pd.concat(found)
