"""What an analysis hands back, before it becomes a `Result`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import ibis
import numpy as np
import pandas as pd
from ibis import Table

from dr_engine.conventions.disclosure import count_text
from dr_engine.conventions.errors import listing
from dr_engine.conventions.spelling import setting, spelling
from dr_engine.conventions.wording import placeholder
from dr_engine.inference.intervals import Estimate
from dr_engine.inference.uncertain import Uncertain
from dr_engine.results.figures import Figure
from dr_engine.sql.cohort.cohort import ExitType
from dr_engine.sql.cohort.measurements import stacked

LABELS = ("method", "quantity", "group", "term")
NUMBERS = ("time", "estimate", "std_error", "lower", "upper", "p_value")
COUNTS = ("at_risk", "still_at_risk", "events", "censored")  # the quantities that count people
CRUDE = "crude"  # the method of a rate
COMPETING = "{competing}"  # in place of a term, it marks the events and the curves of all competing causes together
CENSORED = "{censored}"  # likewise, the events and the censorings that a sensitivity analysis rests on


@dataclass(frozen=True)
class Series:
    """The rows of one quantity, one for each `time`. Only a test or a quantile comes as a finished `Estimate`."""

    method: str
    quantity: str
    group: str
    term: str
    time: Any
    values: Uncertain | Estimate

    def numbers(self) -> np.ndarray:
        """(rows, NUMBERS)."""
        e = self.values.interval if isinstance(self.values, Uncertain) else self.values
        columns = map(np.atleast_1d, (self.time, e.value, e.std_error, e.lower, e.upper, e.p_value))
        return np.array(np.broadcast_arrays(*columns), dtype=float).T

    def at_last_time(self) -> "Series":
        if not np.ndim(self.time):
            return self
        return replace(self, time=self.time[-1:], values=self.values[-1:])


@dataclass(frozen=True)
class Replicates:
    """The bootstrap's `values` of one series, as (replicates, times). `part` names its imputation and subgroup."""

    labels: Mapping[str, str]
    times: np.ndarray
    values: np.ndarray
    part: Mapping[str, str] = field(default_factory=dict)

    def frame(self) -> pd.DataFrame:
        count = len(self.values)
        numbers = {
            "time": self.times.repeat(count),
            "replicate": np.tile(np.arange(1, count + 1), len(self.times)),
            "estimate": self.values.T.ravel(),
        }
        return pd.DataFrame({**self.labels, **numbers, **self.part})


def replicates_by(column: str, parts: Mapping[str, "Findings"]) -> list[Replicates]:
    return [replace(each, part={**each.part, column: name}) for name, part in parts.items() for each in part.replicates]


@dataclass(frozen=True)
class WithoutVariance:
    """A group whose contrasts have no interval at these `times`: it is `eventless`, or else all in it are alike."""

    quantity: str
    group: str
    term: str
    times: np.ndarray
    eventless: bool


class Rows:
    """The result's estimates, which get their intervals in `frame`; or a `finished` table, which takes no more."""

    def __init__(self, finished: pd.DataFrame | None = None) -> None:
        self._finished = finished
        self.series: list[Series] = []
        self.without_variance: list[WithoutVariance] = []

    def add(
        self, method: str, quantity: str, value: Any, *, group: str = "", term: str = "", time: Any = np.nan
    ) -> None:
        """`value` may also be plain numbers, which have no uncertainty."""
        values = value if isinstance(value, Uncertain | Estimate) else Estimate(value)
        self.series.append(Series(method, quantity, group, term, time, values))

    def extend(self, other: "Rows") -> None:
        self.series += other.series

    def replicates(self) -> list[Replicates]:
        by_series = []
        for each in self.series:
            if isinstance(each.values, Uncertain) and (values := each.values.shown_replicates) is not None:
                times = each.numbers()[:, 0]
                labels = {name: getattr(each, name) for name in LABELS}
                by_series.append(Replicates(labels, times, values.reshape(len(values), len(times))))
        return by_series

    def frame(self) -> pd.DataFrame:
        if self._finished is not None:
            return self._finished.copy()
        numbers = [each.numbers() for each in self.series]
        labels = pd.DataFrame([[getattr(each, name) for name in LABELS] for each in self.series], columns=list(LABELS))
        labels = labels.loc[labels.index.repeat(list(map(len, numbers)))].reset_index(drop=True)
        return labels.join(pd.DataFrame(np.concatenate(numbers), columns=list(NUMBERS)))


@dataclass(frozen=True)
class Comparison:
    """The groups, by name and code, and the column that they come from. They are `causal` if treatment was set."""

    column: str = ""
    groups: Sequence[str] = ("",)
    codes: Sequence[str] = ("",)
    reference: int = 0
    causal: bool = False
    place: str = "in group"  # what messages put before a name
    treatment: str = ""  # the column that strategies set, if the groups come from another

    def where(self, group: str) -> str:
        return f" {self.place} {group}" if group else ""

    def pair(self, label: str) -> tuple[str, ...]:
        """The two groups of a contrast, or else the label alone."""
        if label not in self.groups:
            for reference in self.groups:
                compared = label.removesuffix(f" vs {reference}")
                if compared != label and compared in self.groups:
                    return compared, reference
        return (label,)


@dataclass(frozen=True)
class Events:
    """Those behind a curve, by time, for --min-cell. `last` is the latest exit; one event may count `repeats` times."""

    times: np.ndarray
    counts: np.ndarray
    last: float = np.inf
    repeats: int = 1


@dataclass
class Findings:
    """`shown` is the short table for people, where `rows` holds whole curves. `caveat` goes beside contrasts.

    The `question`, and the figures' titles, may have the placeholders that `Names.filled` knows. `members` gives Table
    1 the id, group and any weight of each subject; `entrants` gives the ids of all who count, if those are more.
    `events` is by method, group and term, where "" stands for any.
    A regression has the fewest events `behind` each design column, each term and, under "", the whole model.

    `evidence` has the numbers for the checks, by kind. They may find that there is `no_answer`: this has the reason,
    by subgroup, or under "" without subgroups.
    """

    question: str
    flow: Sequence[tuple[str, float]]
    exit_types: Sequence[ExitType]
    headline: str  # the method to report
    comparison: Comparison = field(default_factory=Comparison)
    rows: Rows = field(default_factory=Rows)
    shown: Rows | None = None
    caveat: str = ""
    population: str = ""  # such as " among those who had a", if it is not everyone
    terms: Sequence[str] = ()  # of a regression
    column_terms: dict[str, str] = field(default_factory=dict)  # the term behind each of its rows
    main_plot: str = ""  # if it is not the first, which programs may rely on
    references: Sequence[str] = ()  # the levels that its factors' terms are compared with
    knots: dict[str, Sequence[float]] = field(default_factory=dict)  # of its splines
    conditions: dict[str, str] = field(default_factory=dict)  # by term: where alone its hazard ratio holds
    protocol: list[tuple[str, str]] = field(default_factory=list)
    facts: list[tuple[str, str]] = field(default_factory=list)
    diagnostics: dict[str, pd.DataFrame] = field(default_factory=dict)
    figures: dict[str, Figure] = field(default_factory=dict)
    methods: list[str] = field(default_factory=list)
    citations: list[str] = field(default_factory=list)
    weights: Callable[[], Table] | None = None
    members: Callable[[], Table] | None = None
    entrants: Callable[[], Table] | None = None
    events: dict[tuple[str, str, str], list[Events]] = field(default_factory=dict)
    behind: dict[str, float] = field(default_factory=dict)
    counts_people: bool = True  # or else its counts are sums of sampling weights
    counts_withheld: bool = False  # all of them, since another analysis has nearly the same people
    censors_competing: bool = False  # whether the headline takes competing events for censoring
    evidence: dict[str, Any] = field(default_factory=dict)
    no_answer: dict[str, str] = field(default_factory=dict)
    adjustment_failed: bool = False  # so that the `headline` is crude
    replicates: Sequence[Replicates] = ()  # once it is finished

    def finished(self) -> "Findings":
        """With intervals in place of the variances, the replicates apart, and without the evidence."""
        shown = Rows(self.shown.frame()) if self.shown else None
        return replace(self, rows=Rows(self.rows.frame()), shown=shown, evidence={}, replicates=self.rows.replicates())

    @property
    def main_figure(self) -> str:
        """Its name; nothing if there is no figure."""
        return self.main_plot if self.main_plot in self.figures else next(iter(self.figures), "")

    @property
    def for_people(self) -> pd.DataFrame:
        return (self.shown or self.rows).frame()


def is_average_ratio(table: pd.DataFrame) -> pd.Series:
    """The rows of --hazard-ratio. A Cox model's own ratios have no time."""
    return (table.quantity == "hazard_ratio") & table.time.notna()


def stacked_weights(parts: Mapping[str, Callable[[], Table]], column: str) -> Table:
    """With each part's name in a last column."""
    tables = {name: weights() for name, weights in parts.items()}
    taken = {key.casefold() for table in tables.values() for key in table.columns}
    column = f"{column}_by" if column in taken else column
    rows = stacked([table.mutate(**{column: ibis.literal(name)}) for name, table in tables.items()])
    return rows.select(*(key for key in rows.columns if key != column), column)


def compared_as_they_are(group: str) -> str:
    naming_ate = {"command": ": dr-engine ate", "python": " `ate` with", "toml": ' `command = "ate"` with'}
    return (
        f"The groups of {group} are compared as they are, with no adjustment for confounding. To adjust for "
        f"baseline covariates, use{naming_ate[spelling().caller]} {setting(treatment=group)}"
    )


def add_clusters(findings: Findings, column: str | None) -> None:
    if column:
        findings.facts.append(("Clusters", f"{column}, the unit of variance and of resampling"))
        findings.methods.append(f"The variance allowed for clustering by {column}.")


def add_weights(findings: Findings, column: str | None, kind: str | None) -> None:
    if column:
        findings.facts.append(("Weights", f"{column}, as {kind or 'case'} weights"))
        findings.methods.append(f"Rows were weighted by {column}, as {kind or 'case'} weights.")


def with_sizes(groups: Sequence[str], sizes: Iterable[float]) -> str:
    return listing(
        f"{placeholder('group', name)} ({count_text(size)})" for name, size in zip(groups, sizes, strict=True)
    )
