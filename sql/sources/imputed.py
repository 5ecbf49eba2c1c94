"""Stacked imputed data sets, as a source for each."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import pandas as pd
from ibis import Table

from dr_engine.conventions import limits
from dr_engine.conventions.errors import DataError, listing
from dr_engine.conventions.option_fields import label
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.sources.opening import Sources
from dr_engine.sql.sources.source import Source, missing_column

_PURPOSE = "--imputation"


def imputed_sets(executor: Executor, sources: Sources, name: str) -> dict[str, Sources]:
    """By their names, in order. A table that lacks the column is the same in all of them."""
    tables = {field: source for field, source in vars(sources).items() if source}
    if not (stacked := {field: _sets(executor, each, name) for field, each in tables.items() if each.matches(name)}):
        raise missing_column(name, _PURPOSE, list(tables.values()))
    names, *others = (list(sets) for sets in stacked.values())
    if others and others[0] != names:
        raise DataError(
            f"Column {name!r} has the imputations {listing(names)} in the subjects, but {listing(others[0])} in the "
            "visits. Stack the same ones in both."
        )
    shared = {field: _loaded_once(source) for field, source in tables.items()}
    return {each: Sources(**shared | {field: sets[each] for field, sets in stacked.items()}) for each in names}


def _loaded_once(source: Source) -> Source:
    """Every set asks for the same columns, and a live table is copied each time that it is loaded."""
    load = cache(source.load)
    return replace(source, load=lambda used: load(tuple(used)))


def _sets(executor: Executor, source: Source, name: str) -> dict[str, Source]:
    position, whole = source.position(name, _PURPOSE), _loaded_once(source)
    key = f"s{position}"
    query = source.load([position]).select(key).distinct().limit(limits.IMPUTATIONS + 1)
    cells = executor.fetch("The imputed data sets", query)[key].tolist()
    if len(cells) > limits.IMPUTATIONS:
        raise DataError(
            f"--imputation {name!r} has more than the limit of {limits.IMPUTATIONS} values. Check that it is the "
            "column that numbers the data sets."
        )
    if any(pd.isna(cell) or not str(cell).strip() for cell in cells):
        raise DataError(f"Column {name!r} of {source.name} has missing values. Give every row its data set's number.")
    spellings: dict[float | str, list[Any]] = {}
    for cell in cells:
        number = pd.to_numeric(str(cell), errors="coerce")
        spellings.setdefault(str(cell).strip() if pd.isna(number) else float(number), []).append(cell)

    def of(set_values: list[Any]) -> Source:
        def load(used: Sequence[int]) -> Table:
            rows = whole.load(sorted({*used, position}))
            return rows.filter(rows[key].isin(set_values)).select(*source.carried, *(f"s{i}" for i in used))

        return replace(source, load=load)

    return {label(each): of(spellings[each]) for each in sorted(spellings, key=lambda x: (isinstance(x, str), x))}
