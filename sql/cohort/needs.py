"""What an analysis asks of the data."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto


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
