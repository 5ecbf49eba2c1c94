"""A column that an analysis asks for."""

from dataclasses import dataclass
from typing import Literal

from dr_engine.conventions.errors import DataError, counted

Kind = Literal["id", "number", "date", "label", "covariate"]


@dataclass(frozen=True)
class Wanted:
    """`purpose` is how the user asked for it, such as --time."""

    name: str
    kind: Kind
    purpose: str

    @property
    def date_remedy(self) -> str:
        if self.kind == "number":
            return "Name the date that is time zero with --origin."
        return "Turn it into a number first, such as the year."

    def not_numbers(self, count: int, example: str, *, in_text_file: bool) -> DataError:
        remedy = f"use C({self.name}) if they are categories" if self.kind == "covariate" else "use --origin for dates"
        options = " list missing-value codes in --na-values, check --decimal," if in_text_file else ""
        return DataError(
            f"Column {self.name!r} ({self.purpose}) has {counted(count, 'value')} that cannot be read as a "
            f"number, such as {example!r}. Correct them,{options} or {remedy}."
        )
