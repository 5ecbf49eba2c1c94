"""`--group`, which is one column or the combinations of several."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
from ibis import Table

from dr_engine.conventions import limits
from dr_engine.conventions.errors import DataError, OptionError
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.option_fields import label, split_commas, unquoted
from dr_engine.sql.cohort.levels import value_names, warn_of_near_twins
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.sources.declared import Declared
from dr_engine.sql.sources.source import Source
from dr_engine.sql.sources.wanted import Wanted


@dataclass(frozen=True)
class Grouping:
    """How the column `group` is named and ordered. For a combination, `codes` has its columns' own values."""

    declared: Declared = field(default_factory=Declared)
    codes: Mapping[float | str, str] = field(default_factory=dict)

    def names_of(self, values: list[float | str]) -> list[str]:
        return value_names(values, self.declared.labels)

    def codes_of(self, values: list[float | str]) -> list[str]:
        return [self.codes.get(value, label(value)) for value in values]


def group_columns(source: Source, group: str | None, *, has_reference: bool = False) -> dict[str, Wanted]:
    """A column whose name has a comma is still one column."""
    names = [] if not group else [group] if source.matches(group) else list(map(unquoted, split_commas(group)))
    if len({source.position(name, "--group") for name in names}) < len(names):
        raise OptionError(f"--group {group!r} names a column twice. Keep one.")
    keys = ["group"] if len(names) == 1 else [f"group{i}" for i in range(len(names))]
    return {key: Wanted(name, "label", "--group", has_reference) for key, name in zip(keys, names, strict=True)}


def with_group(
    executor: Executor, table: Table, columns: Mapping[str, Wanted], declared: Mapping[str, Declared]
) -> tuple[Table, Grouping]:
    """Number the combinations that occur, by the first column and then the next. One with a missing value is NULL."""
    if len(columns) < 2:
        return table, Grouping(declared.get("group", Declared()))
    query = table.select(*columns).drop_null().distinct().limit(limits.LEVELS + 1)
    found = executor.fetch("Combinations of the groups", query)
    if len(found) > limits.LEVELS:
        raise DataError(f"--group makes more than the limit of {limits.LEVELS} groups. Use fewer or coarser columns.")
    levels = {
        key: _levels(executor.journal, each.name, found[key].tolist(), declared[key]) for key, each in columns.items()
    }
    rows = sorted(found.to_dict("records"), key=lambda row: [list(levels[key]).index(row[key]) for key in columns])
    names = [", ".join(f"{each.name}={levels[key][row[key]]}" for key, each in columns.items()) for row in rows]
    codes = [", ".join(label(row[key]) for key in columns) for row in rows]

    values = {f"{key}_": pa.array([row[key] for row in rows], table[key].type().to_pyarrow()) for key in columns}
    lookup = executor.upload("Groups", values | {"group": np.arange(len(rows))})
    table = table.left_join(lookup, [table[key] == lookup[f"{key}_"] for key in columns]).drop(*values)
    return table, Grouping(Declared(labels=dict(enumerate(names))), dict(enumerate(codes)))


def _levels(journal: Journal, name: str, cells: list[float | str], declared: Declared) -> dict[float | str, str]:
    values = declared.in_order(set(cells))
    names = value_names(values, declared.labels)
    warn_of_near_twins(journal, name, names)
    return dict(zip(values, names, strict=True))
