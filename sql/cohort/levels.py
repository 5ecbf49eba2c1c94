"""Text and labelled columns as numeric codes, so that no later query or kernel handles users' text."""

from collections.abc import Mapping, Sequence

import ibis
import numpy as np
from ibis import Table

from dr_engine.sql import limits
from dr_engine.sql.cohort.cohort import Variable
from dr_engine.sql.errors import DataError, listing
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL
from dr_engine.sql.journal import Journal
from dr_engine.sql.option_fields import label

_LONGEST_CASE = 16


def coded(executor: Executor, table: Table, key: str, values: Sequence[float | str], kind: str) -> Table:
    """Replace a column by each value's position in `values`."""
    # Engines read the escapes of control characters differently, so such text travels as data.
    if len(values) <= _LONGEST_CASE and all(str(value).isprintable() for value in values):
        positions = [(table[key] == SQL.constant(value), position) for position, value in enumerate(values)]
        return table.mutate(**{key: ibis.cases(*positions).cast(kind)})
    lookup = executor.upload("Codes of a text column", {"value_": list(values), "code_": np.arange(len(values))})
    joined = table.left_join(lookup, table[key] == lookup.value_)
    return joined.mutate(**{key: joined.code_.cast(kind)}).drop("value_", "code_")


def value_names(values: Sequence[float | str], value_labels: Mapping[float, str]) -> list[str]:
    """Value labels where they tell the values apart; otherwise the values themselves."""
    names = [value if isinstance(value, str) else value_labels.get(value, label(value)) for value in values]
    return names if len(set(names)) == len(names) else [label(value) for value in values]


def warn_of_near_twins(journal: Journal, name: str, texts: Sequence[str]) -> None:
    seen: dict[str, str] = {}
    for text in texts:
        if (twin := seen.setdefault(text.casefold(), text)) != text:
            journal.warn(f"Column {name!r} has both {twin!r} and {text!r}; they count as different values.")
            return


def encode(
    executor: Executor, table: Table, variable: Variable, value_labels: Mapping[float, str]
) -> tuple[Table, Variable]:
    """Turn one covariate into float64, and describe its levels."""
    name, key = variable.name, variable.key
    is_text = table[key].type().is_string()
    if not is_text and not value_labels:
        return table, variable
    most = limits.STRATA if is_text else len(value_labels)
    values = sorted(
        executor.fetch(f"Levels of {name!r}", table.select(key).drop_null().distinct().limit(most + 1))[key]
    )
    if is_text and len(values) > most:
        raise DataError(f"Column {name!r} has more than the limit of {most:,} levels. Is it an identifier?")
    if is_text:
        warn_of_near_twins(executor.journal, name, values)
        levels = {float(code): text for code, text in enumerate(values)}
        return coded(executor, table, key, values, "float64"), Variable(name, key, variable.varying, levels, True, True)
    names = value_names(values, value_labels)
    is_factor = len(values) > 2 and set(values) <= set(value_labels)
    if is_factor:
        executor.journal.note(
            f"Column {name!r} has value labels ({listing(names, 4)}) and is a factor; I({name}) is its number."
        )
    return table, Variable(name, key, variable.varying, dict(zip(values, names, strict=True)), False, is_factor)
