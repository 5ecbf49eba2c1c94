"""Text and labelled columns as numeric codes, so that no later query or kernel handles users' text."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import ibis
import numpy as np
from ibis import Table

from dr_engine.conventions import limits
from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import DataError, listing
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.option_fields import label
from dr_engine.sql.cohort.cohort import Variable
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL
from dr_engine.sql.sources.source import Declared

_LONGEST_CASE = 16


def coded(executor: Executor, table: Table, levels: Mapping[str, Sequence[float | str]], kind: str) -> Table:
    """Replace each of these columns by its values' positions among its levels."""
    # Engines read the escapes of control characters differently, so such text travels as data.
    short = [k for k, v in levels.items() if len(v) <= _LONGEST_CASE and all(str(each).isprintable() for each in v)]
    cases = {key: [(table[key] == SQL.constant(value), i) for i, value in enumerate(levels[key])] for key in short}
    table = table.mutate(**{key: ibis.cases(*each).cast(kind) for key, each in cases.items()}) if short else table
    for key in (key for key in levels if key not in short):
        lookup = executor.upload(
            "Codes of a column", {"value_": list(levels[key]), "code_": np.arange(len(levels[key]))}
        )
        joined = table.left_join(lookup, table[key] == lookup.value_)
        table = joined.mutate(**{key: joined.code_.cast(kind)}).drop("value_", "code_")
    return table


def value_names(values: Sequence[float | str], value_labels: Mapping[Any, str]) -> list[str]:
    """Value labels where they tell the values apart; otherwise the values themselves."""
    names = [value_labels.get(value, label(value)) for value in values]
    return names if len(set(names)) == len(names) else [label(value) for value in values]


def warn_of_near_twins(journal: Journal, name: str, texts: Sequence[str]) -> None:
    seen: dict[str, str] = {}
    for text in texts:
        if (twin := seen.setdefault(text.casefold(), text)) != text:
            journal.warn(
                f"Column {name!r} has both {from_data(repr(twin))} and {from_data(repr(text))}; they count as "
                "different values."
            )
            return


def encode(
    executor: Executor, table: Table, names: Mapping[str, str], declared: Mapping[str, Declared]
) -> tuple[Table, dict[str, Variable]]:
    """Turn those of the covariates `names` that are in this table into float64, and describe their levels."""
    keys = [key for key in names if key in table.columns]
    if whole := {key: table[key].cast("float64") for key in keys if table[key].type().is_integer()}:
        table = table.mutate(**whole)
    texts = [key for key in keys if table[key].type().is_string()]
    most = {key: limits.STRATA if key in texts else 2 * len(declared[key].labels) for key in keys}
    levels = _distinct(executor, table, {key: most[key] for key in keys if most[key]})
    levels = {key: declared[key].in_order(values) for key, values in levels.items()}
    variables = {key: Variable(names[key], key) for key in keys}
    for key, values in levels.items():
        describe = _text_variable if key in texts else _labelled_variable
        variables[key] = describe(variables[key], values, declared[key].labels, executor.journal)
    return coded(executor, table, {key: levels[key] for key in texts}, "float64"), variables


def _distinct(executor: Executor, table: Table, most: Mapping[str, int]) -> dict[str, list[Any]]:
    """Each column's values, up to one more than its `most`."""
    texts = [key for key in most if table[key].type().is_string()]
    distinct = _distinct_texts(executor, table, texts) if len(texts) > 1 else {}
    rest = [key for key in most if key not in distinct]
    # With many such columns, one scan of the source is far cheaper than one each.
    columns = executor.store("Labelled columns", table.select(rest)) if len(rest) > 2 else table
    for key in rest:
        query = columns.select(key).drop_null().distinct().limit(most[key] + 1)
        distinct[key] = list(executor.fetch("Levels of a covariate", query)[key])
    if columns is not table:
        executor.drop(columns)
    return {key: distinct[key] for key in most}


def _distinct_texts(executor: Executor, table: Table, keys: Sequence[str]) -> dict[str, list[Any]]:
    """Of all these columns in one query; nothing if together they have too many."""
    cells = ibis.array([f"{key} " + table[key] for key in keys]).unnest()
    query = table.select(cell=cells).drop_null().distinct().limit(limits.STRATA + 1)
    rows = executor.fetch("Levels of the text covariates", query).cell
    if len(rows) > limits.STRATA:
        return {}
    texts: dict[str, list[Any]] = {key: [] for key in keys}
    for key, _, text in (row.partition(" ") for row in rows):
        texts[key].append(text)
    return texts


def _text_variable(
    variable: Variable, values: list[Any], value_labels: Mapping[Any, str], journal: Journal
) -> Variable:
    if len(values) > limits.STRATA:
        raise DataError(
            f"Column {variable.name!r} has more than the limit of {limits.STRATA:,} levels. Is it an identifier?"
        )
    warn_of_near_twins(journal, variable.name, values)
    levels = {float(code): name for code, name in enumerate(value_names(values, value_labels))}
    return replace(variable, levels=levels, texts=tuple(values), is_factor=True)


def _labelled_variable(
    variable: Variable, values: list[Any], value_labels: Mapping[float, str], journal: Journal
) -> Variable:
    name, names = variable.name, value_names(values, value_labels)
    is_factor = len(values) > 2 and set(values) <= set(value_labels)
    if is_factor:
        journal.note(
            f"Column {name!r} has value labels ({from_data(listing(names, 4))}) and is a factor; I({name}) is its "
            "number."
        )
    unlabelled = [label(value) for value in values if value not in value_labels]
    if 0 < 2 * len(unlabelled) < len(values):
        journal.warn(
            f"Column {name!r} has value labels, but none for {from_data(listing(unlabelled))}, so alone it is used as "
            f"a number. For a factor write C({name}), and list any codes for missing in --na-values."
        )
    return replace(variable, levels=dict(zip(values, names, strict=True)), is_factor=is_factor)
