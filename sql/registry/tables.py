"""A study's tables, which its variants may share."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import ibis
from ibis import Table, Value

from dr_engine.conventions.credentials import is_url, redacted
from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import DataError, counted, for_example, listing
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.remarks import ADVICE, Severity
from dr_engine.sql.cohort.elapsed import NOT_YET, may_be_a_code, placeholder_warning, warn_of_unknown_zone
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL
from dr_engine.sql.registry import omop
from dr_engine.sql.registry.definition import Study, TableDefinition
from dr_engine.sql.registry.tallies import Tally
from dr_engine.sql.sources.columns import Typed
from dr_engine.sql.sources.date_spellings import written
from dr_engine.sql.sources.opening import open_source
from dr_engine.sql.sources.row_counts import RowCounts, with_rows_counted
from dr_engine.sql.sources.source import DAY, Source, Wanted

# Several studies that read their tables together, as a study and its variants do.


@dataclass(frozen=True, eq=False)
class Reader:
    """A study, and what is said in making its cohort. If it has `tallies`, they are filled in, by record."""

    study: Study
    journal: Journal = field(default_factory=Journal)
    tallies: dict[str, Tally] | None = None


@dataclass
class Relay(Journal):
    """The journal of the shared reading. It passes each message on, so that a study hears only what concerns it."""

    readers: Sequence[Reader] = ()
    concerns: Callable[[Reader, str], bool] = lambda reader, message: True

    @contextmanager
    def to(self, readers: Sequence[Reader], concerns: Callable[[Reader, str], bool] | None = None) -> Iterator[None]:
        before = self.readers, self.concerns
        self.readers, self.concerns = readers, concerns or self.concerns
        try:
            yield
        finally:
            self.readers, self.concerns = before

    def _journals(self, message: str) -> list[Journal]:
        return [reader.journal for reader in self.readers if self.concerns(reader, message)]

    def note(self, message: str) -> None:
        for journal in self._journals(message):
            journal.note(self.reword(message))

    def warn(self, message: str, severity: Severity = ADVICE) -> None:
        for journal in self._journals(message):
            journal.warn(self.reword(message), severity)


# Opening a study's tables, and reading their dates as days and their ids as people.


@dataclass
class Registry:
    """The tables of the `readers`, who agree on any that they share. `settings` are the machine's.

    The DuckDB file that holds the people is `writable` if the cohort goes there. Given `rows`, the tables are counted.
    """

    executor: Executor
    readers: Sequence[Reader]
    settings: DataOptions
    writable: bool = False
    rows: RowCounts | None = None
    _sources: dict[str, Source] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.tables = {name: table for reader in self.readers for name, table in reader.study.tables.items()}
        self.executor.journal = self.relay = Relay(readers=self.readers)

    def source(self, name: str) -> Source:
        if name not in self._sources:
            table = self.tables[name]
            source = self._of_omop(table) if table.omop else self._open(table, table.data, table.options)
            self._sources[name] = with_rows_counted(self.executor, source, table.omop or name, self.rows)
        return self._sources[name]

    def _open(self, table: TableDefinition, data: str, options: DataOptions) -> Source:
        writable = self.writable and data == self.tables["people"].data
        return open_source(self.executor, data, options, table.id, writable=writable)

    def _of_omop(self, table: TableDefinition) -> Source:
        places, faults = omop.places_of(table), []
        if len({data for data, _ in places}) > 1:
            raise DataError(f"It is there twice: {listing(data for data, _ in places)}. Keep one.")
        for data, options in places:
            try:
                return self._open(table, data, options)
            except DataError as fault:
                faults.append(fault)
        raise (
            faults[0]
            if faults
            else DataError(
                f"{redacted(table.data) if is_url(table.data) else table.data} has no file or folder called "
                f"{table.omop}, in any letter case. Add it, or name a table of your own in [tables]."
            )
        )


def id_of(table: TableDefinition) -> Wanted:
    return Wanted(table.id, "id", "--id")


def with_days(
    executor: Executor, typed: Typed, table: Table, dates: Mapping[str, Wanted], options: DataOptions
) -> Table:
    """Clock times are dropped. A date such as 9999-12-31 means that there is none yet."""
    for key, wanted in dates.items():
        if typed.declared[key].tick:
            raise DataError(f"Column {wanted.name!r} holds durations, but dates are needed. Add them to a date.")
        warn_of_unknown_zone(executor, table, {key: wanted.name}, options)
    days = {key: ibis.ifelse(table[key] < SQL.constant(NOT_YET), table[key] / DAY, None) for key in dates}
    return table.mutate(**{key: each.floor().cast("int32") for key, each in days.items()}) if dates else table


def warn_of_placeholders(journal: Journal, name: str, ends: Iterable[int | None], severity: Severity) -> None:
    """`ends` are a column's first and last day."""
    for day in filter(may_be_a_code, dict.fromkeys(written(end * DAY)[:10] for end in ends if end is not None)):
        journal.warn(placeholder_warning(name, day, f'its table na_values = ["{name}={from_data(day)}"]'), severity)


def with_subjects(rows: Table, people: Table) -> Table:
    """Add each id's `subject`, which is NULL for a stranger. Where one table has text ids, both are compared so."""
    known = people.select("subject", known_id=people.id).view()
    ids: list[Value] = [rows.id, known.known_id]
    if rows.id.type() != known.known_id.type():
        ids = [each.cast("string") for each in ids]
    return rows.left_join(known, ids[0] == ids[1]).drop("known_id")


def report_strangers(executor: Executor, rows: Table, *, strangers: int, total: int) -> None:
    """`rows` are `with_subjects`. They are read again only if there are `strangers` among their `total`."""
    if not strangers:
        return
    unknown = rows.filter(rows.subject.isnull())
    totals = executor.row("Count the strangers", unknown.aggregate(ids=unknown.id.nunique(), first=unknown.id.min()))
    example = "" if totals["first"] is None else for_example(totals["first"])
    whose = f"{counted(strangers, 'row')}, with {counted(totals['ids'], 'id')}{example}"
    if strangers == total:
        raise DataError(f"Nobody in people has any of its {whose}. Check both tables' id, and any leading zeros.")
    executor.journal.warn(f"Among the rows in use, an id is empty, or is not in people, in {whose}. Those are ignored.")
