"""What the parts of the validation share: seeded cohorts, a pool of workers, and tables."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from multiprocessing.pool import Pool
from typing import Any
from zlib import crc32

import numpy as np
import pandas as pd

from dr_engine.studies.study import Tables
from dr_engine.studies.writing import STUDIES, true_values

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
    return STUDIES[study].draw(np.random.default_rng([crc32(study.encode()), subjects, number]), np.arange(subjects))


def summarised(table: pd.DataFrame, study: str, by: Sequence[str]) -> pd.DataFrame:
    """Bias with its Monte Carlo error, spread, and coverage, for every estimate that has a true value."""
    table = table.merge(true_values(STUDIES[study]), on=KEYS).dropna(subset="estimate")
    table["error"] = table.estimate - table.value
    table["covers"] = ((table.lower <= table.value) & (table.value <= table.upper)).where(table.lower.notna()) * 1.0
    found = table.groupby([*by, *KEYS], dropna=False, sort=False).agg(
        truth=("value", "first"),
        bias=("error", "mean"),
        sd=("error", "std"),
        std_error=("std_error", "median"),
        coverage=("covers", "mean"),
        cohorts=("error", "size"),
    )
    return found.assign(mcse=found.sd / np.sqrt(found.cohorts)).reset_index()


def bias(row: Any, scale: float = 100, floor: float = 0.001, digits: int = 2) -> str:
    """Bias (Monte Carlo error), in bold past both three such errors and the floor."""
    text = f"{scale * row.bias:+.{digits}f} ({scale * row.mcse:.{digits}f})"
    return f"**{text}**" if abs(row.bias) > max(3 * row.mcse, floor) else text


def percent(share: float) -> str:
    return "" if pd.isna(share) else f"{100 * share:.1f}%"
