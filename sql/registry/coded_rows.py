"""A table's rows with a class for each code, so that only the rows that matter are typed."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from typing import Any

import ibis
import pyarrow as pa
from ibis import Table, Value

from dr_engine.conventions.option_fields import label
from dr_engine.conventions.remarks import SERIOUS
from dr_engine.sql.cohort.cohort import among
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import any_of
from dr_engine.sql.registry.code_lists import spellings, tidied
from dr_engine.sql.sources.lookups import distinct_values, looked_up
from dr_engine.sql.sources.missing_codes import DEFAULT_MARKS
from dr_engine.sql.sources.source import Source
from dr_engine.sql.sources.wanted import Wanted

# From a column's position and a value's spellings to what it means to us, or to something false.
Classify = Callable[[int, Sequence[str]], Hashable]


class CodedRows:
    """`classes` are the meanings that occur. The column `class{position}` has each row's place among them.

    If the codes are `numbered`, `code{position}` has the number of any that means something, and `codes` has each
    position's as (number, code, meaning).
    """

    def __init__(
        self,
        executor: Executor,
        source: Source,
        wanted: Collection[Wanted],
        coded: Collection[int],
        classify: Classify,
        *,
        numbered: bool = False,
    ) -> None:
        self._source, self.keys = source, [f"class{position}" for position in coded]
        self.rows = source.load(sorted({*coded, *(source.position(each.name, each.purpose) for each in wanted)}))
        if source.delimiter and len(coded) > 1:  # or each column would parse the text again
            self.rows = executor.store(f"Cells of {source.name}", self.rows)
        raw, numbers, spelled = self.rows, dict[Any, int](), dict[str, tuple[int, str]]()
        self.codes: dict[int, list[tuple[int, str, Any]]] = {}
        for position in coded:
            name, labels = source.columns[position], source.declared(position).labels
            values = distinct_values(executor, raw, raw[f"s{position}"], name, "Is it a column of codes?")
            blanks = {
                *source.na_values.get(position, ()),
                *source.na_values.get(None, DEFAULT_MARKS if source.delimiter else ()),
            }
            values = [value for value in values if str(value).strip() not in blanks]
            if not labels and any(isinstance(value, float | Decimal) and value % 1 > 0 for value in values):
                executor.journal.warn(
                    f"Column {name!r} holds its codes as decimal numbers, which have lost their zeros: 250.00 is 250, "
                    "and 041.04 passes for 410.4. Export it again as text.",
                    SERIOUS,
                )
            meanings = {value: meaning for value in values if (meaning := classify(position, spellings(value, labels)))}
            classes = pa.array([numbers.setdefault(each, len(numbers)) for each in meanings.values()], pa.int32())
            columns = {f"class{position}": classes}
            if numbered:
                texts = [labels.get(value, label(value)).strip() for value in meanings]
                first_spellings = [
                    spelled.setdefault(tidied(text), (len(spelled), text)) for text in texts
                ]  # as it first comes
                self.codes[position] = [
                    (*code, meaning) for code, meaning in zip(first_spellings, meanings.values(), strict=True)
                ]
                columns[f"code{position}"] = pa.array([number for number, _ in first_spellings], pa.int32())
            self.rows = looked_up(executor, self.rows, f"s{position}", list(meanings), columns)
        self.code_keys = [f"code{position}" for position in self.codes]
        self.classes = list(numbers)

    def having(self, rows: Table, test: Callable[[Any], bool]) -> Value:
        """Whether any of a row's codes has a meaning that passes."""
        passing = [number for number, meaning in enumerate(self.classes) if test(meaning)]
        return any_of(among(rows[key], passing).fill_null(False) for key in self.keys)

    def narrowed(self, *, only_coded: bool, only_for: Mapping[int, Callable[[Any], bool]]) -> Source:
        """As a source. A column in `only_for` is blank in the other rows, where it may hold anything."""
        rows = self.rows.filter(any_of(self.rows[key].notnull() for key in self.keys)) if only_coded else self.rows
        blanked = {f"s{i}": ibis.ifelse(self.having(rows, test), rows[f"s{i}"], None) for i, test in only_for.items()}
        rows = rows.mutate(**blanked) if blanked else rows
        carried = [*self.keys, *self.code_keys]
        return replace(self._source, load=lambda used: rows.select(*carried, *(f"s{i}" for i in used)), carried=carried)
