"""What an analysis hands back, before it becomes a `Result`."""

import shlex
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from ibis import Table

from dr_engine.inference.intervals import Estimate
from dr_engine.results.figures import Figure
from dr_engine.sql.cohort.cohort import Ending

LABELS = ("method", "quantity", "group", "term")
NUMBERS = ("time", "estimate", "std_error", "lower", "upper", "p_value")


class Rows:
    """The result table, built a run of rows at a time."""

    def __init__(self) -> None:
        self._labels: list[tuple[str, ...]] = []
        self._numbers: list[np.ndarray] = []

    def add(
        self, method: str, quantity: str, value: Any, *, group: str = "", term: str = "", time: Any = np.nan
    ) -> None:
        """`value` is an `Estimate`, or plain numbers that have no uncertainty."""
        e = value if isinstance(value, Estimate) else Estimate(value)
        columns = np.broadcast_arrays(*map(np.atleast_1d, (time, e.value, e.std_error, e.lower, e.upper, e.p_value)))
        self._labels.append((method, quantity, group, term))
        self._numbers.append(np.array(columns, dtype=float).T)

    def extend(self, other: "Rows") -> None:
        self._labels += other._labels
        self._numbers += other._numbers

    def frame(self) -> pd.DataFrame:
        labels = pd.DataFrame(self._labels, columns=list(LABELS))
        labels = labels.loc[labels.index.repeat([len(run) for run in self._numbers])].reset_index(drop=True)
        return labels.join(pd.DataFrame(np.concatenate(self._numbers), columns=list(NUMBERS)))


@dataclass
class Findings:
    """`shown` is the short table for people, where `rows` holds whole curves. `caveat` goes beside contrasts."""

    question: str
    flow: Sequence[tuple[str, int]]
    endings: Sequence[Ending]
    rows: Rows = field(default_factory=Rows)
    shown: Rows | None = None
    caveat: str = ""
    protocol: list[tuple[str, str]] = field(default_factory=list)
    facts: list[tuple[str, str]] = field(default_factory=list)
    diagnostics: dict[str, pd.DataFrame] = field(default_factory=dict)
    figures: dict[str, Figure] = field(default_factory=dict)
    methods: list[str] = field(default_factory=list)
    citations: list[str] = field(default_factory=list)
    weights: Callable[[], Table] | None = None


def compared_as_they_are(group: str) -> str:
    return (
        f"The groups of {group} are compared as they are, with no adjustment for confounding. To adjust for "
        f"baseline covariates, use: dr-engine ate --treatment {shlex.quote(group)}"
    )


def add_clusters(findings: Findings, column: str | None) -> None:
    if column:
        findings.facts.append(("Clusters", f"{column}, the unit of variance and of resampling"))
        findings.methods.append(f"The variance allowed for clustering by {column}.")


def add_weights(findings: Findings, column: str | None, kind: str | None) -> None:
    if column:
        findings.facts.append(("Weights", f"{column}, as {kind or 'case'} weights"))
        findings.methods.append(f"Rows were weighted by {column}, as {kind or 'case'} weights.")
