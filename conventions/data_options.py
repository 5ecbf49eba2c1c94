"""The options that say where the data is and how to read it."""

import codecs
from dataclasses import dataclass
from typing import Any

from dr_engine.conventions.errors import OptionError
from dr_engine.conventions.option_fields import (
    Options,
    anything,
    choice,
    label,
    memory_size,
    option,
    path,
    several,
    text,
    whole,
)

COLUMNS, FILES, DATES, MACHINE = "Columns and cohort", "Files and databases", "Dates", "Resources"


def _encoding(value: Any) -> str:
    try:
        "".encode(text(value))
    except LookupError:
        raise ValueError(f"needs an encoding such as utf-8 or cp1250, not {value!r}") from None
    return codecs.lookup(value).name


def _delimiter(value: Any) -> str:
    character = {"tab": "\t", "\\t": "\t", "space": " "}.get(text(value), value)
    if len(character) != 1 or character in '"\r\n\0' or not character.isascii():
        raise ValueError(f"needs one ASCII character, or 'tab', not {value!r}")
    return str(character)


@dataclass(frozen=True, kw_only=True)
class DataOptions(Options):
    time: str = option("time", text, COLUMNS, "COLUMN", "Exit time.")
    status: str = option("status", text, COLUMNS, "COLUMN", "How follow-up ended.")
    id: str | None = option(None, text, COLUMNS, "COLUMN", "Subject. Default: id, if present.")
    cause: tuple[str, ...] | None = option(
        None, several(label), COLUMNS, "CODES", "Status codes of the event of interest. Default: 1."
    )
    censored: tuple[str, ...] | None = option(
        None,
        several(label),
        COLUMNS,
        "CODES",
        "Status codes of censoring. Default: 0. Any other code is a competing event.",
    )
    start: str | None = option(
        None, text, COLUMNS, "COLUMN", "Start of each row's interval: delayed entry, or several rows each."
    )
    visits: Any = option(None, anything, COLUMNS, "DATA", "A table of repeated measurements.")
    visits_table: str | None = option(None, text, COLUMNS, "NAME", "The same, as a table in the database.")
    visit_time: str | None = option(None, text, COLUMNS, "COLUMN", "Time of each visit.")
    where: str | None = option(None, text, COLUMNS, "CONDITION", "Keep the subjects for whom this holds: 'age >= 50'.")
    missing: str = option(
        "refuse",
        choice("refuse", "drop"),
        COLUMNS,
        "refuse|drop",
        "Refuse missing values, or drop and count the subjects who have them.",
    )

    table: str | None = option(None, text, FILES, "NAME", "Table or view, when DATA is a database.")
    sheet: str | None = option(None, text, FILES, "NAME", "Sheet, when DATA is a workbook.")
    visits_sheet: str | None = option(None, text, FILES, "NAME", "Sheet of repeated measurements.")
    encoding: str | None = option(None, _encoding, FILES, "NAME", "Text encoding. Default: detected.")
    delimiter: str | None = option(None, _delimiter, FILES, "CHAR", "Field separator. Default: detected.")
    decimal: str | None = option(None, choice(".", ","), FILES, ".|,", "Decimal mark. Default: detected.")
    header_row: int | None = option(
        None, whole(1, 10_000), FILES, "N", "Line that holds the column names. Default: detected."
    )
    na_values: tuple[str, ...] | None = option(
        None,
        several(label),
        FILES,
        "TEXTS",
        "Cells that mean missing, besides blanks. Default: NA, N/A, #N/A, NULL, NaN and a full stop.",
    )

    origin: str | None = option(
        None, text, DATES, "COLUMN", "Date that is time zero; the time columns then hold dates."
    )
    unit: str = option(
        "days", choice("days", "months", "years"), DATES, "days|months|years", "Unit of time since origin."
    )
    closing_date: str | None = option(
        None, lambda value: text(str(value)), DATES, "YYYY-MM-DD", "Exit date of those who have none."
    )
    date_order: str | None = option(
        None, choice("dmy", "mdy"), DATES, "dmy|mdy", "Whether 01/02/2015 starts with the day or the month."
    )

    memory_limit: str | None = option(None, memory_size, MACHINE, "SIZE", "DuckDB's memory, such as 2GB.")
    threads: int | None = option(None, whole(1, 1024), MACHINE, "N", "Default: every core.")
    temp_dir: str | None = option(None, path, MACHINE, "FOLDER", "Where scratch files go.")

    @property
    def has_visits(self) -> bool:
        return any(each is not None for each in (self.visits, self.visits_table, self.visits_sheet))

    @property
    def time_label(self) -> str:
        """For an axis: the unit if it is known, or else the column."""
        return f"Time ({self.unit if self.origin else self.time})".removesuffix(" (time)")

    def check(self) -> None:
        self.only_with("origin", "unit", "closing_date")
        if self.has_visits:
            self.require("visit_time")
        elif self.visit_time:
            raise OptionError("--visit-time has no meaning without --visits or --visits-table.")
        for name in ("cause", "censored"):
            if getattr(self, name) == ():
                raise OptionError(f"--{name} needs at least one status code.")
