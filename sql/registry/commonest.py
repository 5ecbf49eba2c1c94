"""A 0/1 column for each of the commonest code prefixes before entry."""

import re
from collections.abc import Sequence

from ibis import Table

from dr_engine.conventions.disclosure import min_cell
from dr_engine.conventions.journal import Journal
from dr_engine.sql.cohort.measurements import stacked
from dr_engine.sql.registry.code_lists import CodedRows, CodeList
from dr_engine.sql.registry.definition import Commonest, Study
from dr_engine.sql.registry.people import People
from dr_engine.sql.registry.record_sets import descendants
from dr_engine.sql.registry.section import within
from dr_engine.sql.registry.tables import Registry, id_of, with_days, with_subjects
from dr_engine.sql.sources.columns import read_columns
from dr_engine.sql.sources.source import Wanted

_OF_TREATMENT = "\0"  # the meaning of a code, or a concept, that makes a row one of the treatment's


def commonest_columns(
    registry: Registry, study: Study, people: People, entrants: Table, wanted: Commonest
) -> tuple[Table, list[str]]:
    """subject and `common{i}`, for those who have any; and the columns' names. Of equals, the first prefix wins."""
    executor = registry.executor
    with within(f"[baseline] {wanted.name}", executor.journal):
        rows, prefixes = _prefixes_before_entry(registry, study, people, entrants, wanted)
        counts = executor.fetch("People with each prefix", rows.group_by("prefix").aggregate(people=rows.count()))
        counts = counts[counts.people >= min_cell()].assign(text=lambda table: [prefixes[i] for i in table.prefix])
        chosen = counts.sort_values(["people", "text"], ascending=[False, True]).head(wanted.most)
        if chosen.empty:
            executor.journal.warn("Nobody has a code in those days, so it makes no column.")
    columns = {f"common{i}": (rows.prefix == prefix).cast("int32").max() for i, prefix in enumerate(chosen.prefix)}
    table = rows.group_by("subject").aggregate(**columns) if columns else rows.select("subject").distinct()
    return executor.store("The commonest codes", table), [f"{wanted.name}_{text}" for text in chosen.text]


def _prefixes_before_entry(
    registry: Registry, study: Study, people: People, entrants: Table, wanted: Commonest
) -> tuple[Table, list[str]]:
    executor = registry.executor
    table, source = study.tables[wanted.table], registry.source(wanted.table)
    positions = [source.position(column, "code") for column in table.code]
    levels = [study.records[name] for name in study.levels if study.records[name].table == table.name]
    lists = [CodeList(level, Journal(), registry.settings) for level in levels if level.has_codes]
    concepts = set().union(*descendants(registry, [each for level in levels for each in level.concepts]).values())
    of_concepts = [source.position(table.concept, "concepts")] if concepts and table.concept else []

    def classify(position: int, codes: Sequence[str]) -> str:
        if position in of_concepts:
            return _OF_TREATMENT if concepts.intersection(codes) else ""
        if not codes or any(each.matches(codes) for each in lists):
            return ""
        return re.sub(r"\W", "_", codes[-1][: wanted.characters])

    columns = {"id": id_of(table), "day": Wanted(table.date or "", "date", "date")}
    coded = CodedRows(executor, source, columns.values(), [*positions, *of_concepts], classify)
    typed = read_columns(executor, coded.narrowed(only_coded=True, only_for={}), columns, table.options)
    rows = with_days(executor, typed, typed.table, {"day": columns["day"]}, table.options)
    rows = with_subjects(rows, people.table).join(entrants, "subject")
    rows = rows.filter(rows.day.between(rows.first_day - wanted.within, rows.first_day - 1))
    rows = rows.filter(~coded.having(rows, _OF_TREATMENT.__eq__))
    rows = executor.store("Codes before entry", rows.select("subject", *coded.keys))
    each = stacked([rows.select("subject", prefix=f"class{position}") for position in positions])
    return executor.store("Prefixes before entry", each.filter(each.prefix.notnull()).distinct()), coded.classes
