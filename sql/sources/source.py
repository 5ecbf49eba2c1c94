"""A table of the user's, before any column has been typed."""

import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from operator import getitem
from typing import Literal

from ibis import Table, Value

from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import DataError, listing, suggestion
from dr_engine.sql.sources.declared import Declared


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
