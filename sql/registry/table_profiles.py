"""What a raw table's columns seem to be, from their names and their first rows."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.disclosure import min_cell
from dr_engine.conventions.errors import DataError
from dr_engine.conventions.option_fields import label
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.registry.tables import with_days
from dr_engine.sql.sources.columns import read_columns
from dr_engine.sql.sources.date_spellings import CLOCK, parse_date, written
from dr_engine.sql.sources.missing_codes import DEFAULT_MARKS
from dr_engine.sql.sources.numbers import PLAIN
from dr_engine.sql.sources.source import DAY, Source, Wanted, folded

_FIRST_ROWS, _CODES_SHOWN = 2_000, 5
_ID = r"(^|[^a-z])id$|^id[^a-z]|pid|pnr|lopnr|eid|mrn|pat|person|subj|member|bene"
_CODE = r"code|atc|icd|dx|diag|ndc|test|loinc|concept|proc|drug"
_DAYS, _VALUE = r"days|supply|duration", r"value|result|^val$"


@dataclass(frozen=True)
class Profile:
    """`span` has the first and the last of its dates, and `commonest` the rows with each such code."""

    columns: Sequence[str]
    id: str
    dates: Sequence[str]
    date_order: str | None
    codes: Sequence[str]
    days: str | None
    value: str | None
    rows: int
    people: int
    span: Sequence[str]
    commonest: Mapping[str, int]

    @property
    def is_of_periods(self) -> bool:
        return len(self.dates) == 2 and not self.codes and not self.date_named("born|birth|dob")

    def date_named(self, words: str) -> str | None:
        return _named(self.dates, words)


def _named(columns: Collection[str], words: str) -> str | None:
    return next((column for column in columns if re.search(words, folded(column))), None)


def _is_date(cell: Any) -> bool:
    text = re.sub(CLOCK, "", label(cell))
    return isinstance(cell, date) or {parse_date(text, "dmy"), parse_date(text, "mdy")} != {None}


def profile_of(executor: Executor, source: Source, shared: Collection[str]) -> Profile:
    """The id is likely among the columns that are `shared` by every table."""
    positions = range(len(source.columns))
    rows = source.load(positions)
    source = replace(source, load=lambda used: rows.select(*(f"s{i}" for i in used)))
    first = executor.fetch(f"First rows of {source.name}", rows.limit(_FIRST_ROWS))
    cells = {
        source.columns[i]: [
            cell for cell in first[f"s{i}"].dropna().tolist() if str(cell).strip() not in ("", *DEFAULT_MARKS)
        ]
        for i in positions
    }
    in_all = [column for column in cells if folded(column) in shared]
    person = _named(in_all, _ID) or _named(cells, _ID) or (in_all or list(cells))[0]
    others = [column for column in cells if column != person]
    typed = [
        column
        for column in others
        if source.declared(source.position(column, "")).calendar
        or rows[f"s{source.position(column, '')}"].type().is_temporal()
    ]
    dates = [column for column in others if column in typed or (cells[column] and all(map(_is_date, cells[column])))]
    others = [column for column in others if column not in dates]
    numbers = [
        column for column in others if all(re.match(PLAIN, str(cell).replace(",", ".")) for cell in cells[column])
    ]
    days, value = _named(numbers, _DAYS), _named(others, _VALUE)
    others = [column for column in others if column not in (days, value)]
    codes = [column for column in others if re.search(_CODE, folded(column))]
    codes = codes or [column for column in others if column not in numbers and re.search(r"\d", str(cells[column]))]

    wanted = {f"date{i}": Wanted(column, "date", "date") for i, column in enumerate(dates)}
    options = DataOptions()
    try:
        read = read_columns(executor, source, {"id": Wanted(person, "id", "id")} | wanted, options)
    except DataError:  # the dates may not settle whether the day comes first
        options = DataOptions(date_order="dmy")
        read = read_columns(executor, source, {"id": Wanted(person, "id", "id")} | wanted, options)
    table = with_days(executor, read, read.table, wanted, options)
    ends = {f"{key}_{end}": getattr(table[key], end)() for key in wanted for end in ("min", "max")}
    totals = executor.row("Count the people", table.aggregate(rows=table.count(), people=table.id.nunique(), **ends))
    span = [written(totals[key] * DAY) for key in ends if totals[key] is not None]
    commonest = {}
    if codes:
        coded = rows.select(code=f"s{source.position(codes[0], '')}", id=f"s{source.position(person, '')}")
        counts = coded.filter(coded.code.notnull()).group_by("code")
        if min_cell():  # one person may have many rows
            counts = counts.having(lambda of_code: of_code.id.nunique() >= min_cell())
        counts = counts.aggregate(rows=lambda of_code: of_code.count())
        top = executor.fetch("The commonest codes", counts.order_by(counts.rows.desc(), "code").limit(_CODES_SHOWN))
        commonest = {label(code): count for code, count in top.itertuples(index=False)}
    return Profile(
        list(cells),
        person,
        dates,
        options.date_order,
        codes,
        days,
        value,
        totals["rows"],
        totals["people"],
        span,
        commonest,
    )
