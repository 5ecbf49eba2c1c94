"""A column that an analysis asks for."""

from dataclasses import dataclass
from typing import Literal

from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import DataError, counted
from dr_engine.sql.sources import detection_limits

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
