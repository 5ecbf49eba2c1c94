"""The options that say where the data is and how to read it."""

import codecs
from collections.abc import Mapping
from dataclasses import dataclass, fields
from datetime import date
from typing import Any

from dr_engine.conventions.credentials import is_url
from dr_engine.conventions.errors import OptionError
from dr_engine.conventions.option_fields import (
    CODES,
    Options,
    anything,
    choice,
    criteria,
    flag,
    flag_name,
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


def _missing_codes(value: Any) -> tuple[str, ...]:
    """In Python and TOML, also a mapping from columns to their codes."""
    if isinstance(value, Mapping):
        return tuple(f"{name}={code}" for name, codes in value.items() for code in several(label)(codes))
    return tuple(several(label)(value))


def _day(value: Any) -> str:
    try:
        return date.fromisoformat(str(value)).isoformat()
    except ValueError:
        raise ValueError(f"needs a date such as 1960-01-01, not {value!r}") from None


def _time_zone(value: Any) -> str:
    from zoneinfo import ZoneInfo

    try:
        return ZoneInfo(text(value)).key
    except (LookupError, ValueError, OSError):
        raise ValueError(f"needs a name such as Europe/Oslo or UTC, not {value!r}") from None


@dataclass(frozen=True, kw_only=True)
class DataOptions(Options):
    time: str = option("time", text, COLUMNS, "COLUMN", "Exit time.")
    status: str = option("status", text, COLUMNS, "COLUMN", "How follow-up ended.")
    id: str | None = option(None, text, COLUMNS, "COLUMN", "Subject. Default: id, if present.")
    cause: tuple[str, ...] | None = option(
        None, CODES, COLUMNS, "CODES", "Status codes of the event of interest. Default: 1."
    )
    censored: tuple[str, ...] | None = option(
        None, CODES, COLUMNS, "CODES", "Status codes of censoring. Default: 0. Any other code is a competing event."
    )
    start: str | None = option(
        None, text, COLUMNS, "COLUMN", "Start of each row's interval: delayed entry, or several rows each."
    )
    exits: tuple[str, ...] = option(
        (),
        several(text),
        COLUMNS,
        "COLUMNS",
        "A time or date column for each way of leaving, in place of --time and --status. The earliest wins.",
    )
    period_column: str | None = option(
        None, text, COLUMNS, "COLUMN", "Each row's period, from 0 or 1, in place of --start and --time."
    )
    visits: Any = option(
        None, anything, COLUMNS, "DATA", "A table of repeated measurements. For dispensings, see `dr-engine cohort`."
    )
    visits_table: str | None = option(None, text, COLUMNS, "NAME", "The same, as a table in the database.")
    visit_time: str | None = option(None, text, COLUMNS, "COLUMN", "Time of each visit.")
    visit_name: str | None = option(
        None, text, COLUMNS, "COLUMN", "What was measured, when visits are name and value rows."
    )
    visit_value: str | None = option(None, text, COLUMNS, "COLUMN", "The value in each such row.")
    repeats: str = option(
        "refuse",
        choice("refuse", "mean", "min", "max"),
        COLUMNS,
        "refuse|mean|min|max",
        "What to do with different values of one measurement at one time.",
    )
    where: str | tuple[str, ...] | None = option(
        None,
        criteria,
        COLUMNS,
        "'[NAME:] CONDITION'",
        "Keep the subjects for whom this holds: 'age >= 50'. Repeatable, and counted in order.",
        repeat=True,
    )
    by: str | None = option(None, text, COLUMNS, "COLUMN", "Analyse each subgroup, and test whether they differ.")
    describe: tuple[str, ...] = option(
        (),
        several(text),
        COLUMNS,
        "COLUMNS",
        "Add Table 1 of these baseline columns; C(x) reads numbers as categories.",
    )
    missing: str = option(
        "refuse",
        choice("refuse", "drop", "rows", "indicator"),
        COLUMNS,
        "refuse|drop|rows|indicator",
        "Refuse missing values, drop the subjects who have them, in cox and curve drop only those rows, or give a "
        "model's covariate an indicator of being missing.",
    )
    categories: str | None = option(
        None,
        choice("sorted", "declared"),
        COLUMNS,
        "sorted|declared",
        "The order of a declared factor's levels. Default: sorted, with a warning if they differ.",
    )
    label_clash: str | None = option(
        None, choice("labels", "codes"), COLUMNS, "labels|codes", "Which to use where value labels look like codes."
    )

    table: str | None = option(None, text, FILES, "NAME", "Table or view in a database, or file in a zip archive.")
    copy_locally: bool = option(
        False, flag, FILES, "", "Copy the columns in use to this machine, from a replica or another kind of database."
    )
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
        _missing_codes,
        FILES,
        "CODES",
        "Values that mean missing, in every column or in one: 999,age=99. Default, in text: NA, N/A, #N/A, NULL, NaN "
        "and a full stop.",
    )

    detection_limits: bool = option(False, flag, FILES, "", "Read a covariate's <1.5 or >90 as the limit, 1.5 or 90.")

    origin: str | None = option(
        None, text, DATES, "COLUMN", "Date that is time zero; the time columns then hold dates."
    )
    unit: str = option(
        "days",
        choice("days", "months", "years"),
        DATES,
        "days|months|years",
        "Unit of time since origin, and of durations.",
    )
    closing_date: str | None = option(
        None, lambda value: text(str(value)), DATES, "YYYY-MM-DD", "The study's last day. Everyone is censored there."
    )
    date_order: str | None = option(
        None, choice("dmy", "mdy"), DATES, "dmy|mdy", "Whether 01/02/2015 starts with the day or the month."
    )
    date_epoch: str | None = option(None, _day, DATES, "YYYY-MM-DD", "Day 0, where dates are plain numbers of days.")
    time_zone: str | None = option(
        None, _time_zone, DATES, "NAME", "Where plain dates are, to compare them with zoned timestamps."
    )

    memory_limit: str | None = option(None, memory_size, MACHINE, "SIZE", "DuckDB's memory, such as 2GB.")
    threads: int | None = option(None, whole(1, 1024), MACHINE, "N", "Default: every core.")
    temp_dir: str | None = option(None, path, MACHINE, "FOLDER", "Where scratch files go.")

    @property
    def has_visits(self) -> bool:
        return any(each is not None for each in (self.visits, self.visits_table, self.visits_sheet))

    @property
    def reads_another_file(self) -> bool:
        """Besides the subjects and the visits."""
        return False

    @property
    def has_entries(self) -> bool:
        """Whether each row says when it starts."""
        return bool(self.start or self.period_column)

    @property
    def exit_columns(self) -> tuple[str, ...]:
        """Those that say when follow-up ends."""
        return (self.period_column,) if self.period_column else self.exits or (self.time,)

    @property
    def status_name(self) -> str:
        """For the start of a message."""
        return "--exits" if self.exits else f"Column {self.status!r}"

    @property
    def drops_missing(self) -> bool:
        return self.missing in ("drop", "rows")

    def check(self) -> None:
        for name in (each.name for each in fields(self) if each.name.endswith("table")):
            if is_url(getattr(self, name)):  # later messages would quote it, password and all
                raise OptionError(f"{flag_name(name)} needs a table's name. The URL belongs in DATA.")
        self.only_with("origin", "closing_date")
        self.not_with("exits", "time", "status")
        self.not_with("period_column", "time", "start", "origin", "unit")
        self.only_with("visit_name", "visit_value")
        self.only_with("visit_value", "visit_name")
        if self.has_visits:
            self.require("visit_time")
        for name in filter(self.is_set, () if self.has_visits else ("visit_time", "visit_name", "repeats")):
            raise OptionError(f"{flag_name(name)} has no meaning without --visits or --visits-table.")
        for name in ("cause", "censored"):
            if getattr(self, name) == ():
                raise OptionError(f"--{name} needs at least one status code.")
