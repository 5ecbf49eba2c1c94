"""The sets of records in use. Each source is stored once, with a flag for each set."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import ibis
import pyarrow as pa
from ibis import Table, Value

from dr_engine.conventions import limits
from dr_engine.conventions.errors import DataError, counted, listing
from dr_engine.conventions.option_fields import label
from dr_engine.conventions.remarks import ADVICE, SERIOUS
from dr_engine.sql.cohort.selection import Selection, holds_dates
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL, any_of
from dr_engine.sql.registry import omop
from dr_engine.sql.registry.code_lists import CodedRows, CodeList
from dr_engine.sql.registry.definition import FOR_EVER, RecordDefinition, TableDefinition
from dr_engine.sql.registry.people import People
from dr_engine.sql.registry.section import within
from dr_engine.sql.registry.tables import (
    Reader,
    Registry,
    id_of,
    report_strangers,
    warn_of_placeholders,
    with_days,
    with_subjects,
)
from dr_engine.sql.registry.tallies import Tally, tally
from dr_engine.sql.sources.columns import read_columns
from dr_engine.sql.sources.date_spellings import CLOCK, UnsettledDates, day_month_order
from dr_engine.sql.sources.lookups import distinct_values, looked_up
from dr_engine.sql.sources.source import MEASURED, Source, Wanted


@dataclass(frozen=True)
class _Use:
    """A set of records, and whether its supply and its value are needed."""

    record: RecordDefinition
    with_supply: bool
    with_value: bool


@dataclass(frozen=True)
class _Set:
    """One set of records as it is read: the key of its `flag`, and those of its day and any supply and value."""

    record: RecordDefinition
    flag: str
    keys: Mapping[str, str]
    readers: Sequence[Reader]


def read_records(registry: Registry, people: People) -> dict[Reader, dict[str, Table]]:
    """Each reader's, by name: a record's subject and day; and where they are needed, its supply and its value."""
    by_table: dict[str, dict[_Use, list[Reader]]] = {}
    for reader in registry.readers:
        study = reader.study
        if idle := [name for name in study.records if name not in study.in_use]:
            reader.journal.note(f"[records] has {listing(idle)}, which nothing uses, and so is not read.")
        for name in study.in_use:
            use = _Use(study.records[name], name in study.with_supplies, name in study.variables.records("last"))
            by_table.setdefault(use.record.table, {}).setdefault(use, []).append(reader)
    by_reader: dict[Reader, dict[str, Table]] = {reader: {} for reader in registry.readers}
    for name, uses in by_table.items():
        table, readers = (
            registry.tables[name],
            [each for each in by_reader if any(each in users for users in uses.values())],
        )
        with registry.relay.to(readers), within(table.section, registry.relay):
            for each, rows in _of_table(registry, people, table, uses):
                for reader in each.readers:
                    by_reader[reader][each.record.name] = rows
    return by_reader


@contextmanager
def _about(registry: Registry, record_set: _Set) -> Iterator[None]:
    with registry.relay.to(record_set.readers), within(f"[records] {record_set.record.name}", registry.relay):
        yield


def _of_table(
    registry: Registry, people: People, table: TableDefinition, uses: Mapping[_Use, Sequence[Reader]]
) -> list[tuple[_Set, Table]]:
    executor, source, wanted = registry.executor, registry.source(table.name), {"id": id_of(table)}
    sets = [
        _Set(use.record, f"record{i}", _keys(table, source, use, wanted), readers)
        for i, (use, readers) in enumerate(uses.items())
    ]
    further = [key for key in wanted if key != "id"]
    is_dated = partial(holds_dates, executor, source)
    selections = {
        each.flag: Selection(each.record.where, f"{each.flag}_", is_dated) for each in sets if each.record.where
    }
    wanted |= {key: each for selection in selections.values() for key, each in selection.wanted.items()}
    coded = _coded(registry, table, sets, wanted)
    narrowed = coded.narrowed(
        only_coded=all(_is_coded(each.record) for each in sets), only_for=_only_for(source, sets, wanted)
    )
    try:
        typed = read_columns(executor, narrowed, wanted, table.options)
    except UnsettledDates:  # the rows of other codes may settle them
        order = _date_order(executor, source, coded.rows, wanted)
        typed = read_columns(executor, narrowed, wanted, replace(table.options, date_order=order))
    rows = with_days(
        executor, typed, typed.table, {key: wanted[key] for key in further if wanted[key].kind == "date"}, table.options
    )
    for each in sets:
        flag = ibis.literal(True)
        if selection := selections.get(each.flag):
            with _about(registry, each):
                rows = selection.chosen(executor, typed, rows).rename({each.flag: "chosen"})
            flag = rows[each.flag]
        if _is_coded(each.record):
            flag = coded.having(rows, partial(_has_any, {each.flag})) & flag
        rows = rows.mutate(**{each.flag: flag})
    flags = [each.flag for each in sets]
    rows = rows.filter(any_of(rows[flag].fill_null(True) for flag in flags))
    read = with_subjects(rows.select("id", *flags, *further, *coded.code_keys), people.table)
    stored = executor.store(f"Records of {table.name}", read.drop("id"))
    _report(registry, stored, read, sets)
    for each in sets:
        for tallies in (reader.tallies for reader in each.readers if reader.tallies is not None):
            tallies[each.record.name] = _tally(executor, stored, each, coded)
    return [(each, _rows_of(stored, each)) for each in sets]


def _date_order(executor: Executor, source: Source, rows: Table, wanted: Mapping[str, Wanted]) -> str:
    cells = {
        each.name: rows[f"s{source.position(each.name, each.purpose)}"]
        for each in wanted.values()
        if each.kind == "date"
    }
    texts = {name: cell.strip().re_replace(CLOCK, "") for name, cell in cells.items() if cell.type().is_string()}
    return day_month_order({name: distinct_values(executor, rows, days, name) for name, days in texts.items()})


def _is_coded(record: RecordDefinition) -> bool:
    return record.has_codes or bool(record.concepts)


def _has_any(flags: set[str], meaning: frozenset[str]) -> bool:
    return not flags.isdisjoint(meaning)


def _keys(table: TableDefinition, source: Source, use: _Use, wanted: dict[str, Wanted]) -> dict[str, str]:
    """Adds the record's columns to the `wanted`. Sets of records share those that they have in common."""
    record = use.record
    columns = {"day": Wanted(record.date or "", "date", "date", ends_follow_up=record.of_people)}
    # OMOP's column is optional, and supply may stand in for it.
    is_absent = record.supply and table.omop and not source.matches(record.days or "")
    if use.with_supply and record.days and not is_absent:
        columns["supply"] = Wanted(record.days, "number", "days")
    if use.with_value and record.value:
        columns["value"] = Wanted(record.value, "number", MEASURED)
    keys = {role: f"{role}{source.position(each.name, each.purpose)}" for role, each in columns.items()}
    wanted.update({keys[role]: each for role, each in columns.items()})
    return keys


def _only_for(source: Source, sets: Sequence[_Set], wanted: Mapping[str, Wanted]) -> dict[int, Any]:
    """A column of values may hold text for the tests that are only counted."""
    kept = {}
    positions = {key: source.position(each.name, each.purpose) for key, each in wanted.items()}
    for key in (key for key in wanted if key.startswith(("supply", "value"))):
        users = [each for each in sets if key in each.keys.values()]
        if (
            len(users) < len(sets)
            and all(_is_coded(each.record) for each in users)
            and list(positions.values()).count(positions[key]) == 1
        ):
            kept[positions[key]] = partial(_has_any, {each.flag for each in users})
    return kept


def _coded(registry: Registry, table: TableDefinition, sets: Sequence[_Set], wanted: Mapping[str, Wanted]) -> CodedRows:
    """A code's meaning is the flags of the sets that it belongs to."""
    journal, source = registry.executor.journal, registry.source(table.name)
    lists, tests = {}, dict[int, list[tuple[str, Any]]]()
    for each in (each for each in sets if each.record.has_codes):
        with _about(registry, each):
            lists[each.flag] = CodeList(each.record, journal, registry.settings)
            for column in each.record.code:
                tests.setdefault(source.position(column, "code"), []).append((each.flag, lists[each.flag].matches))
    families = descendants(registry, [concept for each in sets for concept in each.record.concepts])
    seen: set[str] = set()
    for each in (each for each in sets if each.record.concepts):
        family = set().union(*(families[concept] for concept in each.record.concepts))
        tests.setdefault(source.position(table.concept or "", "concepts"), []).append((each.flag, family.intersection))

    def classify(position: int, codes: Sequence[str]) -> frozenset[str]:
        if table.concept and position in source.matches(table.concept):
            seen.update(codes)
        return frozenset(flag for flag, matches in tests[position] if matches(codes))

    numbered = any(reader.tallies is not None for reader in registry.readers)
    coded = CodedRows(registry.executor, source, wanted.values(), tests, classify, numbered=numbered)
    for each in sets:
        with _about(registry, each):
            if each.record.has_codes:
                lists[each.flag].report(journal)
            if absent := [concept for concept in each.record.concepts if seen.isdisjoint(families[concept])]:
                journal.warn(f"No row has the concept {listing(absent, 500)}, or any of its descendants. Check it.")
    return coded


def descendants(registry: Registry, concepts: Sequence[int]) -> dict[int, set[str]]:
    """Each concept's, with itself, as they would be spelled."""
    families = {concept: {str(concept)} for concept in concepts}
    if not concepts:
        return families
    executor, table = registry.executor, registry.tables[omop.ANCESTORS]
    with within(table.section, executor.journal):
        wanted = {key: Wanted(f"{key}_concept_id", "number", "concepts") for key in ("ancestor", "descendant")}
        rows = read_columns(executor, registry.source(omop.ANCESTORS), wanted, table.options).table
        rows = looked_up(
            executor, rows, "ancestor", list(map(float, families)), {"asked": pa.array([True] * len(families))}
        )
        query = rows.filter(rows.asked.notnull()).select(*wanted).drop_null().distinct().limit(limits.STUDY_CODES + 1)
        pairs = executor.fetch("Descendants of the concepts", query)
        if len(pairs) > limits.STUDY_CODES:
            raise DataError(
                f"The concepts have more than the limit of {limits.STUDY_CODES:,} descendants. Narrow them."
            )
    for ancestor, descendant in pairs.itertuples(index=False):
        families[int(ancestor)].add(label(descendant))
    return families


def _report(registry: Registry, stored: Table, read: Table, sets: Sequence[_Set]) -> None:
    executor, journal, is_known = registry.executor, registry.executor.journal, stored.subject.notnull()
    counts: dict[str, Value] = {"total": stored.count(), "strangers": stored.count(where=~is_known)}
    for each in sets:
        flag, day = stored[each.flag], stored[each.keys["day"]]
        kinds = {"rows": flag & day.notnull(), "undated": flag & day.isnull(), "undecided": flag.isnull()}
        if "supply" in each.keys:
            kinds["short"] = kinds["rows"] & (stored[each.keys["supply"]].fill_null(0) < 1)
            kinds["negative"] = kinds["rows"] & (stored[each.keys["supply"]] < 0)
        counts |= {
            f"{each.flag}_first": day.min(where=is_known & flag),
            f"{each.flag}_last": day.max(where=is_known & flag),
        }
        counts |= {f"{each.flag}_{kind}": stored.count(where=is_known & rows) for kind, rows in kinds.items()}
    totals = executor.row("Count the records", stored.aggregate(**counts))
    report_strangers(executor, read, strangers=totals["strangers"], total=totals["total"])
    for each in sets:
        record = each.record
        rows, undated, undecided, short = (
            totals.get(f"{each.flag}_{kind}") for kind in ("rows", "undated", "undecided", "short")
        )
        with _about(registry, each):
            ends = [totals[f"{each.flag}_{end}"] for end in ("first", "last")]
            warn_of_placeholders(journal, record.date or "", ends, SERIOUS if record.ends_follow_up else ADVICE)
            if negative := totals.get(f"{each.flag}_negative"):
                problem = (
                    f"Column {record.days!r} is negative in {counted(negative, 'row')}. In claims, such a row usually "
                    "cancels a fill: remove both. If it only means unknown, "
                )
                if not record.supply:
                    raise DataError(f"{problem}say how many days those last, as in supply = 30.")
                journal.warn(f"{problem}list the value in the table's na_values. Here each is one more fill.")
            if short and not record.supply:
                raise DataError(
                    f"Column {record.days!r} is empty, or under 1, in {counted(short, 'row')}. Say how many days those "
                    "last, as in supply = 30."
                )
            if short:
                journal.note(
                    f"Column {record.days!r} is empty, or under 1, in {counted(short, 'row')}, for which supply is "
                    "used."
                )
            if undated and not record.of_people:
                journal.warn(f"Column {record.date!r} is empty in {counted(undated, 'row')}. Those are no records.")
            if undecided:
                journal.warn(
                    f"where cannot be decided for {counted(undecided, 'row')} with a missing value. Those are no "
                    "records."
                )
            if not rows:
                journal.warn("There is no such record at all. Check its table, its codes and any where.", SERIOUS)


def _members(stored: Table, record_set: _Set) -> Table:
    return stored.filter(stored[record_set.flag], stored.subject.notnull(), stored[record_set.keys["day"]].notnull())


def _tally(executor: Executor, stored: Table, record_set: _Set, coded: CodedRows) -> Tally:
    by_column = {
        f"code{position}": {number: code for number, code, meaning in spelled if record_set.flag in meaning}
        for position, spelled in coded.codes.items()
    }
    codes = {number: code for each in by_column.values() for number, code in each.items()}
    return tally(executor, _members(stored, record_set), [key for key in by_column if by_column[key]], codes)


def _rows_of(stored: Table, record_set: _Set) -> Table:
    rows = _members(stored, record_set)
    columns = {role: rows[key] for role, key in record_set.keys.items()}
    if "supply" in columns:
        given = ibis.least(columns["supply"], float(FOR_EVER))
        columns["supply"] = ibis.ifelse(columns["supply"] >= 1, given, SQL.constant(record_set.record.supply or 1))
    elif record_set.record.supply:
        columns["supply"] = SQL.constant(record_set.record.supply)
    return rows.select("subject", **columns)
