"""`--group`, which is one column or the combinations of several."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
from ibis import Table

from dr_engine.conventions import limits
from dr_engine.conventions.errors import DataError, OptionError
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.option_fields import label, split_commas, unquoted
from dr_engine.sql.cohort.exit_types import names_code
from dr_engine.sql.cohort.levels import value_names, warn_of_near_twins
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.sources.source import Declared, Source, Wanted


@dataclass(frozen=True)
class Grouping:
    """How the column `group` is named and ordered. A combination has `parts`: each column's name and code."""

    declared: Declared = field(default_factory=Declared)
    parts: Mapping[str, Sequence[tuple[str, str]]] = field(default_factory=dict)

    def names_of(self, values: list[float | str]) -> list[str]:
        return value_names(values, self.declared.labels)

    def codes_of(self, values: list[float | str]) -> list[str]:
        return self.names_of(values) if self.parts else list(map(label, values))

    def spelled_out(self, reference: str) -> str:
        """The name of the combination that `f,1` means. As for one column, a name goes before a code."""
        words, groups = list(map(unquoted, split_commas(reference))), list(self.parts)
        if not groups or len(words) != len(self.parts[groups[0]]):
            return reference
        for i, word in enumerate(words):
            is_a_name = any(word == parts[i][0] for parts in self.parts.values())
            levels = {group: self.parts[group][i] for group in groups}
            groups = [
                g for g, (name, code) in levels.items() if (word == name if is_a_name else names_code(word, code, name))
            ]
        return groups[0] if len(groups) == 1 else reference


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
    combinations = executor.fetch("Combinations of the groups", query)
    if len(combinations) > limits.LEVELS:
        raise DataError(f"--group makes more than the limit of {limits.LEVELS} groups. Use fewer or coarser columns.")
    levels = {
        key: _levels(executor.journal, each.name, combinations[key].tolist(), declared[key])
        for key, each in columns.items()
    }
    rows = sorted(
        combinations.to_dict("records"), key=lambda row: [list(levels[key]).index(row[key]) for key in columns]
    )
    names = [", ".join(f"{each.name}={levels[key][row[key]]}" for key, each in columns.items()) for row in rows]
    parts = [[(levels[key][row[key]], label(row[key])) for key in columns] for row in rows]

    values = {f"{key}_": pa.array([row[key] for row in rows], table[key].type().to_pyarrow()) for key in columns}
    lookup = executor.upload("Groups", values | {"group": np.arange(len(rows))})
    table = table.left_join(lookup, [table[key] == lookup[f"{key}_"] for key in columns]).drop(*values)
    return table, Grouping(Declared(labels=dict(enumerate(names))), dict(zip(names, parts, strict=True)))


def _levels(journal: Journal, name: str, cells: list[float | str], declared: Declared) -> dict[float | str, str]:
    values = declared.in_order(set(cells))
    names = value_names(values, declared.labels)
    warn_of_near_twins(journal, name, names)
    return dict(zip(values, names, strict=True))
