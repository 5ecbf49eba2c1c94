"""The appendix of records: what each is, how many there are, and under which codes."""

from collections.abc import Mapping
from functools import partial

from dr_engine.conventions import limits
from dr_engine.conventions.errors import plural, printable
from dr_engine.results.readable import Section, shown_count
from dr_engine.sql.registry.definition import Study
from dr_engine.sql.registry.tallies import Tally
from dr_engine.study_report.definitions import record_words, sentence


def code_list_tables(study: Study, tallies: Mapping[str, Tally], min_cell: int | None) -> list[Section]:
    """The definitions first."""
    count = partial(shown_count, small=f"<{min_cell}")
    records, codes = [], []
    for name in study.in_use:
        tally, words = tallies[name], sentence(record_words(study.records[name], limits.STUDY_CODES))
        records.append([printable(name), printable(words), count(tally.records), count(tally.people)])
        lines = [[printable(row.code), count(row.records), count(row.people)] for row in tally.codes.itertuples()]
        lines += [[plural(tally.others, "rarer code"), "", ""]] if tally.others else []
        codes += [[printable(name) * (i == 0), *line] for i, line in enumerate(lines)]
    where = "The counts are of the whole registry, at any date. A code's dots, spaces and letter case are ignored."
    where += f" Counts are rounded to multiples of {min_cell}." if min_cell else ""
    tables = [Section("The records", ["Record", "Definition", "Records", "People"], records, 2, where)]
    return tables + [Section("The codes that were found", ["Record", "Code", "Records", "People"], codes, 2)] * bool(
        codes
    )
