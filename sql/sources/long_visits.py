"""Measurements as name and value rows. Each name becomes a column, which is empty in the other names' rows."""

import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import ibis
from ibis import Table

from dr_engine.conventions import limits
from dr_engine.conventions.errors import DataError, counted, listing
from dr_engine.conventions.option_fields import label
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.sources.source import Declared, Source, folded


def with_a_column_per_name(executor: Executor, source: Source, name_column: str, value_column: str) -> Source:
    """The names follow the source's own columns. Only the rows of the names in use are ever typed."""
    of_names, of_values = source.position(name_column, "--visit-name"), source.position(value_column, "--visit-value")
    spellings = _spellings(executor, source, of_names)
    names = dict(enumerate(spellings, len(source.columns)))

    def load(used: Sequence[int]) -> Table:
        plain, measured = [i for i in used if i not in names], [i for i in used if i in names]
        rows = source.load(sorted({*plain, of_names, of_values}))
        for i in measured:
            if twins := [other for other in spellings if other != names[i] and folded(other) == folded(names[i])]:
                executor.journal.warn(
                    f"Column {name_column!r} has {listing(map(repr, twins))} as well as {names[i]!r}. They count as "
                    "different names, so their rows are not used."
                )
        in_use = list(dict.fromkeys(cell for i in measured for cell in spellings[names[i]]))
        is_named = {i: rows[f"s{of_names}"].isin(spellings[names[i]]) for i in measured}
        values = {f"s{i}": ibis.ifelse(is_named[i], rows[f"s{of_values}"], None) for i in measured}
        # Besides the id and the time, a column of the source's own is a covariate in every row.
        needed = rows.filter(rows[f"s{of_names}"].isin(in_use)) if measured and len(plain) <= 2 else rows
        return needed.select(*(f"s{i}" for i in plain), **values)

    def declared(position: int) -> Declared:
        return source.declared(of_values if position in names else position)

    blanks = [""] * len(names)
    return replace(
        source,
        columns=[*source.columns, *names.values()],
        load=load,
        sample=[[*row[: len(source.columns)], *blanks] for row in source.sample],
        declared=declared,
        pivoted=dict.fromkeys(names, of_values),
    )


def _spellings(executor: Executor, source: Source, position: int) -> dict[str, list[Any]]:
    """Each name, with the cells that stand for it. A labelled code has two names."""
    column, rows = source.columns[position], source.load([position])
    query = rows.group_by(cell=rows[f"s{position}"]).aggregate(rows=rows.count()).limit(limits.MEASUREMENT_NAMES + 1)
    counts = executor.fetch("Names of the measurements", query)
    if len(counts) > limits.MEASUREMENT_NAMES:
        raise DataError(
            f"--visit-name {column!r} has more than the limit of {limits.MEASUREMENT_NAMES:,} names. Check that it "
            "is the right column."
        )
    labels, spellings = source.declared(position).labels, defaultdict(list)
    named = counts[counts.cell.notna() & (counts.cell.astype(str).str.strip() != "")]
    for cell in sorted(named.cell.tolist()):
        for name in dict.fromkeys((labels.get(cell, label(cell)), label(cell))):
            spellings[unicodedata.normalize("NFC", name).strip()].append(cell)
    if unnamed := counts.rows.sum() - named.rows.sum():
        executor.journal.warn(f"Ignored {counted(unnamed, 'visit')} with no name in column {column!r}.")
    return dict(spellings)
