"""Changing a column through its distinct values, which Python works out and the engine joins back."""

from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa
from ibis import Table, Value

from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import DataError
from dr_engine.sql.execution.executor import Executor

MOST_VALUES = 500_000


def distinct_values(executor: Executor, table: Table, cell: Value, name: str, remedy: str = "") -> list[Any]:
    """In order, without NULL. `name` is the user's for the column."""
    query = table.select(cell=cell).drop_null().distinct().limit(MOST_VALUES + 1)
    values = sorted(executor.fetch(f"Distinct values of {name!r}", query).cell.tolist())
    if len(values) > MOST_VALUES:
        raise DataError(
            f"Column {name!r} has more than {MOST_VALUES:,} distinct values, such as {from_data(repr(values[0]))}. "
            + (remedy or "Check that it is the right column.")
        )
    return values


def looked_up(
    executor: Executor, table: Table, key: str, values: Sequence[Any], columns: Mapping[str, pa.Array]
) -> Table:
    """Add or replace `columns`, each of which has an entry for each of the `values` of the column `key`."""
    rows = {f"{name}_found_": entries for name, entries in columns.items()}
    lookup = executor.upload("Lookup", {"value_": pa.array(values, table[key].type().to_pyarrow()), **rows})
    joined = table.left_join(lookup, table[key] == lookup.value_)
    return joined.mutate(**{name: joined[f"{name}_found_"] for name in columns}).drop("value_", *rows)
