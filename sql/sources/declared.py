"""What a file or a frame says about a column, besides its values."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

UNCALCULATED = "#UNCALCULATED"  # stands for a formula that was saved without its result
DAY = 86_400
SECONDS_PER_UNIT = {"days": DAY, "months": DAY * 365.25 / 12, "years": DAY * 365.25}


@dataclass(frozen=True)
class Calendar:
    """How a column's numbers count dates.

    A number is `epoch` + `tick` x number seconds after 1970. For months and the like, `period` gives each number's
    name and first second instead. `otherwise` is what the column is where no date is asked for.
    """

    counts: str
    tick: float = DAY
    epoch: float = 0.0
    period: Callable[[int], tuple[str, float]] | None = None
    otherwise: Literal["date", "number", "category"] = "date"


@dataclass(frozen=True)
class Declared:
    labels: Mapping[Any, str] = field(default_factory=dict)  # of numeric or text codes
    categories: Sequence[Any] = ()  # in their declared order
    calendar: Calendar | None = None
    tick: float | None = None  # for a duration, the seconds in each stored unit
    zone: str | None = None
    errors: Sequence[str] = ()  # a spreadsheet's, such as #REF!
    mixed: bool = False  # text, though the source holds some of its cells as numbers
    lacking: Sequence[str] = ()  # the parts of the table that have no such column
    added_later: bool = False  # to a table whose earlier rows are therefore empty there
    kinds: Sequence[str] = ()  # if the parts disagree, such as "text in b.parquet"
    half_converted: bool = False  # a spreadsheet has made dates of only some of its cells

    def in_order(self, values: Iterable[Any]) -> list[Any]:
        """As declared, or else sorted."""
        rank = {category: i for i, category in enumerate(self.categories)}
        return sorted(values, key=lambda value: (rank.get(value, len(rank)), value))
