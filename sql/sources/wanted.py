"""A column that an analysis asks for."""

from dataclasses import dataclass
from typing import Literal

from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import DataError, counted
from dr_engine.sql.sources import detection_limits

Kind = Literal["id", "number", "date", "label", "covariate"]
COVARIATE = "a covariate"


@dataclass(frozen=True)
class Wanted:
    """`purpose` is how the user asked for it, such as --time. `has_reference`: they named its first level too."""

    name: str
    kind: Kind
    purpose: str
    has_reference: bool = False

    @property
    def blank_means_no_exit(self) -> bool:
        return self.purpose == "--exits" or (self.purpose, self.kind) == ("--time", "date")

    def holds_dates(self) -> DataError:
        origin, number = (
            "Name the date that is time zero with --origin.",
            "Turn it into a number first, such as the year.",
        )
        return DataError(
            f"Column {self.name!r} ({self.purpose}) holds dates. {origin if self.kind == 'number' else number}"
        )

    def not_numbers(self, count: int, example: str, *, in_text_file: bool) -> DataError:
        found = f"Column {self.name!r} ({self.purpose}) has {counted(count, 'value')} that cannot be read as a number"
        if self.kind == "covariate" and detection_limits.is_limit(example):
            return DataError(
                f"{found}, such as {from_data(repr(example))}. {detection_limits.ADVICE} If they are categories, use "
                f"C({self.name})."
            )
        remedy = f"use C({self.name}) if they are categories" if self.kind == "covariate" else "use --origin for dates"
        return DataError(
            f"{found}, such as {from_data(repr(example))}. Correct them, list missing-value codes in --na-values,"
            f"{' check --decimal,' if in_text_file else ''} or {remedy}."
        )
