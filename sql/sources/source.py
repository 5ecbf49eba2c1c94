"""A user's table before any column is typed, what it declares of its columns, and what an analysis wants of them."""

import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from operator import getitem
from typing import Any, Literal

from ibis import Table, Value

from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import DataError, counted, listing, suggestion
from dr_engine.sql.sources import detection_limits

# What a file or a frame says about a column, besides its values.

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


# A table of the user's, before any column has been typed.


@dataclass(frozen=True)
class Source:
    """`load` takes column positions and returns those columns alone, the i-th of the source named `s{i}`.

    `delimiter` is set when every cell is text whose type is still to be found; `sample` then holds the
    first rows. `declared` takes a position that has been loaded. `na_values` has the user's codes by position, and
    under None those of every column. `pivoted` maps a column made from name and value rows to the column of values.
    `kept` says whether the rows that `load` gives can change later ("live"), or only the next load's ("copied").
    `load` also gives any `carried` columns, which are ours, and pass through typing as they are.
    """

    name: str
    columns: Sequence[str]
    load: Callable[[Sequence[int]], Table]
    delimiter: str | None = None
    sample: Sequence[Sequence[str]] = ()
    declared: Callable[[int], Declared] = field(default=lambda _: Declared())
    na_values: Mapping[int | None, Sequence[str]] = field(default_factory=dict)
    pivoted: Mapping[int, int] = field(default_factory=dict)
    kept: Literal["steady", "live", "copied"] = "steady"
    carried: Sequence[str] = ()

    def matches(self, name: str) -> list[int]:
        """Positions of the columns so named; case, spacing and accent encoding count only to break a tie."""
        exact = [i for i, column in enumerate(self.columns) if column == name]
        return exact or [i for i, column in enumerate(self.columns) if folded(column) == folded(name)]

    def position(self, name: str, purpose: str) -> int:
        positions = self.matches(name)
        if not positions:
            raise missing_column(name, purpose, [self])
        if len(positions) > 1:
            names = listing(repr(self.columns[i]) for i in positions)
            raise DataError(f"{self.name} has several columns that match {name!r}: {names}. Rename one.")
        return positions[0]


def source_of(
    name: str, table: Table, declared: Callable[[str], Declared], read: Callable[[Table, str], Value] = getitem
) -> Source:
    """A table whose columns have types. `declared` and `read` take a column's name."""
    columns = list(table.columns)

    def load(used: Sequence[int]) -> Table:
        return table.select(**{f"s{i}": read(table, columns[i]) for i in used})

    return Source(name, columns, load, declared=lambda position: declared(columns[position]))


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def missing_column(name: str, purpose: str, sources: Sequence[Source]) -> DataError:
    columns = [column for source in sources for column in source.columns if column]
    return DataError(
        f"There is no column {name!r} ({purpose}) in {' or '.join(source.name for source in sources)}."
        f"{suggestion(name, columns)} The columns are: {from_data(listing(columns, 40))}."
    )


# A column that an analysis asks for.

Kind = Literal["id", "number", "date", "label", "covariate"]
COVARIATE, MEASURED = "a covariate", "value"  # purposes; the second is that of a study's records


@dataclass(frozen=True)
class Wanted:
    """`purpose` is how the user asked for it, such as --time. `has_reference`: they named its first level too.

    In a column of dates that `ends_follow_up`, a blank means that it goes on.
    """

    name: str
    kind: Kind
    purpose: str
    has_reference: bool = False
    ends_follow_up: bool = False

    @property
    def may_have_limits(self) -> bool:
        """Of detection."""
        return self.kind == "covariate" or self.purpose == MEASURED

    @property
    def blank_means_no_exit(self) -> bool:
        return self.ends_follow_up or self.purpose == "--exits" or (self.purpose, self.kind) == ("--time", "date")

    def holds_dates(self) -> DataError:
        origin, number = (
            "Name the date that is time zero with --origin.",
            "Turn it into a number first, such as the year.",
        )
        return DataError(
            f"Column {self.name!r} ({self.purpose}) holds dates. {origin if self.kind == 'number' else number}"
        )

    def not_numbers(self, count: int, example: str, *, in_text_file: bool) -> DataError:
        trouble = f"Column {self.name!r} ({self.purpose}) has {counted(count, 'value')} that cannot be read as a number"
        if self.may_have_limits and detection_limits.is_limit(example):
            other = f" If they are categories, use C({self.name})." * (self.kind == "covariate")
            return DataError(f"{trouble}, such as {from_data(repr(example))}. {detection_limits.ADVICE}{other}")
        remedy = f"use C({self.name}) if they are categories" if self.kind == "covariate" else "use --origin for dates"
        remedy = (
            remedy
            if self.kind == "covariate" or self.purpose.startswith("--")
            else "leave those rows out by their codes"
        )
        return DataError(
            f"{trouble}, such as {from_data(repr(example))}. Correct them, list missing-value codes in --na-values,"
            f"{' check --decimal,' if in_text_file else ''} or {remedy}."
        )
