"""What the parts of the validation share: seeded cohorts, a pool of workers, and the summary of many runs."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from multiprocessing.pool import Pool
from typing import Any
from zlib import crc32

import numpy as np
import pandas as pd

from dr_engine.studies.simulate import STUDIES, true_values
from dr_engine.studies.study import Tables
from validation.cohorts import COHORTS

KEYS = ["quantity", "group", "term", "time"]


@dataclass(frozen=True)
class Runner:
    """`share` scales the number of cohorts, for a quick look."""

    pool: Pool
    share: float

    def count(self, cohorts: int) -> int:
        return max(2, round(cohorts * self.share))

    def tables(self, work: Callable[[Any], pd.DataFrame], items: Iterable[Any]) -> pd.DataFrame:
        return pd.concat(self.pool.map(work, items, chunksize=1), ignore_index=True)


def cohort(study: str, subjects: int, number: int) -> Tables:
    generator = np.random.default_rng([crc32(study.encode()), subjects, number])
    return (STUDIES | COHORTS)[study].draw(generator, np.arange(subjects))


def summarised(table: pd.DataFrame, study: str, subjects: int, by: Sequence[str]) -> pd.DataFrame:
    """Bias with its Monte Carlo error, spread, and coverage, for every estimate that has a true value."""
    table = table.merge(true_values((STUDIES | COHORTS)[study]), on=KEYS).dropna(subset="estimate")
    table["error"] = table.estimate - table.value
    table["covers"] = ((table.lower <= table.value) & (table.value <= table.upper)).where(table.lower.notna()) * 1.0
    if "warned" in table:
        table["covers_unwarned"] = table.covers.where(~table.warned)
    of_warnings = {"warned": ("warned", "mean"), "coverage_unwarned": ("covers_unwarned", "mean")}
    found = table.assign(study=study, subjects=subjects).groupby(
        ["study", "subjects", *by, *KEYS], dropna=False, sort=False
    )
    found = found.agg(
        cohorts=("error", "size"),
        truth=("value", "first"),
        bias=("error", "mean"),
        sd=("error", "std"),
        median_std_error=("std_error", "median"),
        intervals=("covers", "count"),
        coverage=("covers", "mean"),
        **(of_warnings if "warned" in table else {}),
    )
    return found.assign(bias_error=found.sd / np.sqrt(found.cohorts)).reset_index()
