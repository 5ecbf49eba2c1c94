"""The options that say where the data is and how to read it."""

import codecs
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from datetime import date
from typing import Any

from dr_engine.conventions.credentials import is_url
from dr_engine.conventions.errors import OptionError
from dr_engine.conventions.option_fields import (
    CODES,
    COLUMNS,
    DATES,
    FILES,
    MACHINE,
    Options,
    accepting,
    any_table,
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


@accepting(str)
def _encoding(value: Any) -> str:
    try:
        "".encode(text(value))
    except LookupError:
        raise ValueError(f"needs an encoding such as utf-8 or cp1250, not {value!r}") from None
    return codecs.lookup(value).name


@accepting(str)
def _delimiter(value: Any) -> str:
    character = {"tab": "\t", "\\t": "\t", "space": " "}.get(text(value), value)
    if len(character) != 1 or character in '"\r\n\0' or not character.isascii():
        raise ValueError(f"needs one ASCII character, or 'tab', not {value!r}")
    return str(character)


@accepting(str | float | Iterable[str | float] | Mapping[str, str | float | Iterable[str | float]])
def _missing_codes(value: Any) -> tuple[str, ...]:
    """In Python and TOML, also a mapping from columns to their codes."""
    if isinstance(value, Mapping):
        return tuple(f"{name}={code}" for name, codes in value.items() for code in several(label)(codes))
    return tuple(several(label)(value))


@accepting(str | date)
def _as_written(value: Any) -> str:
    return text(str(value))


@accepting(str | date)
def _day(value: Any) -> str:
    try:
        return date.fromisoformat(str(value)).isoformat()
    except ValueError:
        raise ValueError(f"needs a date such as 1960-01-01, not {value!r}") from None


@accepting(str)
def _time_zone(value: Any) -> str:
    from zoneinfo import ZoneInfo

    try:
        return ZoneInfo(text(value)).key
    except (LookupError, ValueError, OSError):
        raise ValueError(f"needs a name such as Europe/Oslo or UTC, not {value!r}") from None


def memory_limit_option() -> str | None:
    about = "The most memory that DuckDB may use, such as 2GB. Beyond that, it works on disk."
    return option(None, memory_size, MACHINE, "SIZE", about)


def threads_option() -> int | None:
    return option(None, whole(1, 1024), MACHINE, "N", "The number of threads. The default is one for each core.")


def temp_dir_option() -> str | None:
    return option(None, path, MACHINE, "FOLDER", "The folder for scratch files. The default is the system's own.")


@dataclass(frozen=True, kw_only=True)
class DataOptions(Options):
    time: str = option("time", text, COLUMNS, "COLUMN", "The column with the time at which follow-up ends.")
    status: str = option("status", text, COLUMNS, "COLUMN", "The column with a code for how follow-up ends.")
    id: str | None = option(
        None, text, COLUMNS, "COLUMN", "The column that identifies the subject. The default is id, if there is one."
    )
    cause: tuple[str, ...] | None = option(
        None, CODES, COLUMNS, "CODES", "The status codes of the event of interest. The default is 1."
    )
    censored: tuple[str, ...] | None = option(
        None,
        CODES,
        COLUMNS,
        "CODES",
        "The status codes of censoring. The default is 0. Any other code is a competing event.",
    )
    start: str | None = option(
        None,
        text,
        COLUMNS,
        "COLUMN",
        "The column with each row's starting time, for delayed entry or several rows a subject.",
    )
    exits: tuple[str, ...] = option(
        (),
        several(text),
        COLUMNS,
        "COLUMNS",
        "One column of times or dates for each way of leaving, in place of --time and --status. The earliest counts.",
    )
    period_column: str | None = option(
        None,
        text,
        COLUMNS,
        "COLUMN",
        "The column that numbers each row's period, from 0 or 1, in place of --start and --time.",
    )
    visits: Any = option(
        None,
        any_table,
        COLUMNS,
        "DATA",
        "A table of repeated measurements, with a row for each visit. Dispensings need a study file instead.",
    )
    visits_table: str | None = option(
        None, text, COLUMNS, "NAME", "The name of the visits' table, if they are in a database."
    )
    visit_time: str | None = option(None, text, COLUMNS, "COLUMN", "The column with the time of each visit.")
    visit_name: str | None = option(
        None,
        text,
        COLUMNS,
        "COLUMN",
        "The column that says what was measured, if the visits have a row for each measurement.",
    )
    visit_value: str | None = option(
        None, text, COLUMNS, "COLUMN", "The column with the measured value, to go with --visit-name."
    )
    repeats: str = option(
        "refuse",
        choice("refuse", "mean", "min", "max"),
        COLUMNS,
        "refuse|mean|min|max",
        "What to do if a subject has different values of one measurement at one time.",
    )
    where: str | tuple[str, ...] | None = option(
        None,
        criteria,
        COLUMNS,
        "'[NAME:] CONDITION'",
        "Keep only the subjects who meet this condition, such as 'age >= 50'. Several are counted in order.",
        repeat=True,
        as_dict='{"adults": "age >= 18"}',
    )
    by: str | None = option(
        None, text, COLUMNS, "COLUMN", "Analyse each subgroup of this column, and test whether they differ."
    )
    describe: tuple[str, ...] = option(
        (),
        several(text),
        COLUMNS,
        "COLUMNS",
        "Add a Table 1 of these columns at baseline. Write C(x) to count a number's values as categories.",
    )
    missing: str = option(
        "refuse",
        choice("refuse", "drop", "rows", "indicator"),
        COLUMNS,
        "refuse|drop|rows|indicator",
        "What to do with missing values: refuse them, drop the subjects who have them, drop only their rows (in cox "
        "and curve), or give the models an indicator of being missing.",
    )
    categories: str | None = option(
        None,
        choice("sorted", "declared"),
        COLUMNS,
        "sorted|declared",
        "How to order the levels of a factor. By default they are sorted, with a warning if the data declares "
        "another order.",
    )
    label_clash: str | None = option(
        None,
        choice("labels", "codes"),
        COLUMNS,
        "labels|codes",
        "Which of the two to use, if a column's value labels look like its codes.",
    )

    table: str | None = option(
        None, text, FILES, "NAME", "The table or view to read from a database, or the file to read from a zip archive."
    )
    copy_locally: bool = option(
        False,
        flag,
        FILES,
        "",
        "Copy the columns in use to this machine, from a read replica or a database that cannot run the analysis.",
    )
    sheet: str | None = option(None, text, FILES, "NAME", "The sheet to read, if the data is a workbook.")
    visits_sheet: str | None = option(None, text, FILES, "NAME", "The sheet that holds the visits.")
    encoding: str | None = option(
        None, _encoding, FILES, "NAME", "The encoding of a text file, such as cp1250. By default it is detected."
    )
    delimiter: str | None = option(
        None, _delimiter, FILES, "CHAR", "The character between a text file's fields. By default it is detected."
    )
    decimal: str | None = option(None, choice(".", ","), FILES, ".|,", "The decimal mark. By default it is detected.")
    header_row: int | None = option(
        None,
        whole(1, 10_000),
        FILES,
        "N",
        "The number of the line that holds the columns' names. By default it is detected.",
    )
    na_values: tuple[str, ...] | None = option(
        None,
        _missing_codes,
        FILES,
        "CODES",
        "Values that mean missing, in every column (999) or in one (age=99). In text files, the default is NA, N/A, "
        "#N/A, NULL, NaN and a full stop.",
        as_dict='{"age": [99, 999]}',
    )
    detection_limits: bool = option(
        False, flag, FILES, "", "Read a covariate's <1.5 or >90 as the limit itself, 1.5 or 90."
    )

    origin: str | None = option(
        None, text, DATES, "COLUMN", "The column with the date that is time zero. The columns of times then hold dates."
    )
    unit: str = option(
        "days",
        choice("days", "months", "years"),
        DATES,
        "days|months|years",
        "The unit of the time since --origin, and of a column of durations.",
    )
    closing_date: str | None = option(
        None, _as_written, DATES, "YYYY-MM-DD", "The study's last day. Everyone who is still followed is censored then."
    )
    date_order: str | None = option(
        None, choice("dmy", "mdy"), DATES, "dmy|mdy", "Whether 01/02/2015 starts with the day or the month."
    )
    date_epoch: str | None = option(
        None, _day, DATES, "YYYY-MM-DD", "The date of day 0, if dates are stored as plain numbers of days."
    )
    time_zone: str | None = option(
        None,
        _time_zone,
        DATES,
        "NAME",
        "The time zone of the plain dates, such as Europe/Oslo, if they are compared with timestamps that have one.",
    )

    memory_limit: str | None = memory_limit_option()
    threads: int | None = threads_option()
    temp_dir: str | None = temp_dir_option()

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
                raise OptionError(f"{flag_name(name)} needs a table's name. Give the URL as the data.")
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
