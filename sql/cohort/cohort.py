"""The checked cohort that every analysis starts from."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Literal

import ibis
import pandas as pd
from ibis import Table, Value

from dr_engine.conventions.option_fields import label

Role = Literal["event", "censored", "competing"]
CONTINUES = -1  # the `exit_type` of a piece of follow-up that ends nothing


@dataclass(frozen=True)
class Variable:
    """A covariate. Its column `key` is float64. Text is held as positions in `texts`, and `levels` names the values.

    A date, which only a condition can use, is held as seconds. Under --missing indicator, a missing value is `filled`
    with a constant, and the variable whose key is `indicator` is 1 there.
    """

    name: str
    key: str
    varying: bool = False
    levels: dict[float, str] | None = None
    texts: Sequence[str] | None = None
    is_factor: bool = False
    is_date: bool = False
    indicator: str = ""
    filled: float = 0.0

    @property
    def is_text(self) -> bool:
        return self.texts is not None

    def codes(self, values: Iterable[float]) -> list[str]:
        """These values as the data holds them, without their value labels."""
        return [self.texts[int(value)] if self.texts else label(value) for value in values]


@dataclass(frozen=True)
class ExitType:
    """A status code, how it was read, and how many ended so."""

    code: str
    name: str | None  # its value label
    role: Role
    count: float  # NaN once --min-cell has withheld it

    @property
    def label(self) -> str:
        return f"{self.code} ({self.name})" if self.name else self.code


@dataclass(frozen=True)
class Described:
    """Each subject's id and baseline values of the columns of --describe, which may be missing."""

    table: Table
    variables: list[Variable]


@dataclass(frozen=True)
class Clusters:
    """How many there are `where`, such as " in group a". Their `effective` number is (sum n)^2 / sum n^2 of sizes n."""

    where: str
    number: int
    effective: float
    bears_the_answer: bool = True


@dataclass(frozen=True)
class Cohort:
    """Two tables, and what was learned in checking them.

    `spells` has a row per unbroken stretch of follow-up, which is one per subject unless `interrupted`:
    id, subject, entry, exit, exit type (a position in `exit_types`), group (a position in `groups`), any extra
    numbers, and the baseline covariates. `subject` counts from 0 in order of group and id; `bootstrap_strata` has
    the number of subjects in each run of keys. `history` has subject, at, until and the time-varying
    covariates, each value holding on (at, until]; see `History` for when it has `period` instead of `until`.
    With `cluster_strata`, spells have a `cluster` numbered likewise.
    If it is needed, `earlier` has id and the covariates as measured before entry, of which `history` keeps the last.
    `exit_visits` has a row for each id that was measured at its exit; see `Visits`.
    With --by, spells have a `subgroup`, a position in `subgroups`; each is then cut out as a cohort of its own, whose
    `whole_end` is the last time of them all.
    """

    spells: Table
    history: Table | None
    variables: dict[str, Variable]
    groups: list[str]
    group_codes: list[str]
    bootstrap_strata: list[int]
    exit_types: list[ExitType]
    flow: list[tuple[str, int]]
    delayed: bool
    interrupted: bool
    recurrent: bool
    earlier: Table | None = None
    exit_visits: Table | None = None
    cluster_strata: Sequence[int] = ()
    clusters: Sequence[Clusters] = ()  # in all, and in each group
    dropped: pd.DataFrame | None = None  # for missing values, by group and status
    compared: str | None = None  # as in `Needs`
    weight_type: str | None = None  # of `with_case_weights`
    frequencies: Sequence[int] = ()  # their sum in each bootstrap stratum
    described: Described | None = None
    subgroups: Sequence[str] = ()
    subgroup_codes: Sequence[str] = ()
    whole_end: float | None = None
    has_id: bool = False  # or else an id is the number of a row
    uncollapsed: Table | None = None  # with the ids, if spells that are alike are one row with its `multiplicity`
    spelled_out: Callable[[str], str] = str  # a group's name from the user's shorter one

    @property
    def size(self) -> int:
        return sum(self.bootstrap_strata)

    @property
    def people(self) -> Sequence[int]:
        """The sizes of the bootstrap's strata, with each subject as often as its frequency."""
        return self.frequencies or self.bootstrap_strata

    @property
    def independent(self) -> bool:
        """Whether a model's own standard errors hold."""
        return not self.cluster_strata and self.weight_type != "sampling"

    def variable(self, key: str) -> Variable:
        return next(variable for variable in self.variables.values() if variable.key == key)

    def exit_types_with(self, role: Role) -> list[int]:
        return [position for position, exit_type in enumerate(self.exit_types) if exit_type.role == role]

    def in_group(self, group: int) -> str:
        """For a message: " in group a", or nothing if there are no groups."""
        return f" in group {self.groups[group]}" if self.groups[group] else ""

    @property
    def places(self) -> list[str]:
        return [self.in_group(group) for group in range(len(self.groups))]

    def labels_of(self, role: Role) -> str:
        return ", ".join(exit_type.label for exit_type in self.exit_types if exit_type.role == role)

    def ended(self, table: Table, role: Role) -> Value:
        return among(table.exit_type, self.exit_types_with(role))

    def measurements(self, *, first_only: bool = False) -> Table:
        """Every combination of covariate values that a subject had, or each subject's first."""
        spells = self.spells
        if self.interrupted:
            order = ibis.row_number().over(group_by=spells.subject, order_by=spells.entry)
            spells = spells.filter(order == 0)
        if self.history is None:
            return spells
        rows = spells.join(self.history, "subject")
        return rows.filter(rows.first) if first_only else rows


def among(column: Value, values: list[int]) -> Value:
    """IN, also for an empty list."""
    return column.isin(values) if values else column != column


# What an analysis asks of the data.


class Shape(Enum):
    """The most general follow-up that an analysis can use."""

    BASELINE = auto()  # one spell from time 0, with baseline covariates
    HISTORY = auto()  # the same with covariates that change; an empty cell keeps the earlier value
    SPELLS = auto()  # delayed entry, gaps and changes of group, with baseline covariates
    COUNTS = auto()  # the same, where subjects who are alike need only be counted
    RECURRENT = auto()  # spells with covariates that change, and events that recur

    @property
    def is_unbroken(self) -> bool:
        return self in (Shape.BASELINE, Shape.HISTORY)

    @property
    def has_history(self) -> bool:
        return self in (Shape.HISTORY, Shape.RECURRENT)


@dataclass(frozen=True)
class Needs:
    """Columns by the user's names. `labels` are covariates that are categories, whatever they look like."""

    analysis: str
    shape: Shape
    covariates: Sequence[str] = ()
    labels: Sequence[str] = ()
    group: str | None = None
    weights: str | None = None
    weight_type: str | None = None
    window: str | None = None  # of right truncation, under which no status is needed
    informative: Sequence[str] = ()  # status codes that count as censored, and end follow-up
    cluster: str | None = None
    referenced: str | None = None  # the group or covariate whose reference level the user has named
    references: Sequence[str] = ()  # the covariates for which a formula does
    compared: str | None = None  # the covariate whose levels are compared, if no `group` is
    from_time: float | None = None  # only those who are followed past it are analysed
    period: float | None = None  # its length, if follow-up will be cut into periods
    earlier: bool = False  # whether it looks at all the measurements before entry
    late_entry: bool = False  # whether unbroken follow-up may begin after time 0
    dates: Sequence[str] = ()  # the covariates that are read as dates
    modelled: Sequence[str] | None = None  # the covariates that only models use; None if there are no models
    exit_visits: bool = False  # whether to keep the measurements at the very time of the exit
