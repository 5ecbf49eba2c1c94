"""--min-cell for models: how many subjects, with each outcome, stand behind each coefficient.

The coefficient of a 0/1 column compares two cells, and is as revealing as the smaller. So do a level and its reference;
a product of such columns compares every combination. Any other column may be all but constant, so its cells are those
who are off its least value, off its greatest, and off zero.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np

from dr_engine.models.design_matrix import is_among
from dr_engine.sql.execution.blocks import Columns, Least, Summable
from dr_engine.sql.formulas.design import DesignColumn
from dr_engine.sql.formulas.dialects import NUMPY
from dr_engine.sql.formulas.expressions import Apply, Column, Expression

_MOST_CROSSED = 4
Values = Callable[[Expression], np.ndarray]
Condition = tuple[Expression, float, bool]  # that the expression equals the value, or that it does not


@dataclass(frozen=True)
class Observed:
    """One model's rows in a block. `outcomes` is (kinds of outcome, rows)."""

    values: Values
    subject: np.ndarray
    frequency: np.ndarray
    outcomes: np.ndarray


Observe = Callable[[Any], Iterable[tuple[Hashable, Observed]]]


@dataclass(frozen=True)
class Cell:
    """The rows that meet all these `conditions`. The design's `columns` rest on them."""

    conditions: Sequence[Condition]
    columns: Sequence[int]

    def holds(self, values: Values, rows: int) -> np.ndarray:
        found = np.ones(rows, bool)
        for expression, value, equal in self.conditions:
            found &= (values(expression) == value) == equal
        return found


@dataclass(frozen=True)
class Behind:
    """`subjects` is (cells, kinds of outcome). The first cell is the whole model, and none is without rows."""

    cells: Sequence[Cell]
    subjects: np.ndarray

    @property
    def model(self) -> float:
        return float(self.subjects[0].min())

    def columns(self, kinds: Any = slice(None), *, but_zeros: bool = False) -> np.ndarray:
        """The fewest behind each. A table that describes, and fits nothing, can pass over the empty cells."""
        subjects = self.subjects[:, kinds]
        fewest = np.where(but_zeros & (subjects == 0), np.inf, subjects).min(1)
        found = np.full(len(self.cells[0].columns), np.inf)
        for cell, count in zip(self.cells, fewest, strict=True):
            np.minimum.at(found, np.array(cell.columns, int), count)
        return found

    def of_rows(self, rows: Columns) -> np.ndarray:
        """The fewest in any cell that each of these new rows falls in."""
        values, count = values_of(rows), len(rows["subject"])
        holds = np.array([cell.holds(values, count) for cell in self.cells])
        return np.where(holds, self.subjects.min(1)[:, None], np.inf).min(0)


def values_of(rows: Columns) -> Values:
    def leaf(part: Expression) -> np.ndarray | None:
        return rows[part.name] if isinstance(part, Column) else None

    return lambda expression: np.broadcast_to(NUMPY.evaluate(expression, leaf), len(rows["subject"]))


def observed(rows: Columns, outcomes: np.ndarray) -> Observed:
    """Of a model's rows in continuous time."""
    return Observed(values_of(rows), rows["subject"], rows["frequency"], outcomes)


def with_events(rows: Columns, endings: Sequence[int]) -> Observed:
    """A Cox model's coefficients rest on its events."""
    return observed(rows, is_among(rows["ending"], endings)[None])


def subjects_behind(
    blocks: Summable, designs: Mapping[Any, Sequence[DesignColumn]], observe: Observe
) -> dict[Any, Behind]:
    """`observe` gives a block's rows of each model, under the keys of `designs`."""
    parts = {key: _parts(design) for key, design in designs.items()}
    ranges = blocks.reduce("Ranges behind the coefficients", partial(_ranges, observe=observe, parts=parts))
    ends = {key: dict(zip(parts[key], own.value * [1, -1], strict=True)) for key, own in ranges.items()}
    between = {
        key: [Cell([(x, low, False), (x, high, False)], ()) for x, (low, high) in own.items()]
        for key, own in ends.items()
    }
    inside = blocks.reduce("Look for third values", partial(_counts, observe=observe, cells=between))
    cells = {}
    for key, own in ends.items():
        binary = {x for x, counts in zip(own, inside[key], strict=True) if not counts[-1]}
        cells[key] = _cells(designs[key], own, binary)
    counts = blocks.reduce("Count those behind the coefficients", partial(_counts, observe=observe, cells=cells))
    found = {}
    for key, own in counts.items():
        kept = [0, *np.flatnonzero(own[1:, -1]) + 1]
        found[key] = Behind([cells[key][i] for i in kept], own[kept, :-1])
    return found


def _factors(expression: Expression) -> list[Expression]:
    if isinstance(expression, Apply) and expression.operation == "*":
        return [factor for each in expression.arguments for factor in _factors(each)]
    return [expression]


def _parts(design: Sequence[DesignColumn]) -> list[Expression]:
    return list(dict.fromkeys(x for column in design for x in (column.expression, *_factors(column.expression))))


def _cells(design: Sequence[DesignColumn], ends: Mapping[Expression, Any], binary: set[Expression]) -> list[Cell]:
    cells, position = [Cell((), range(len(design)))], {column.expression: j for j, column in enumerate(design)}
    for j, column in enumerate(design):
        cells += [Cell([(column.expression, value, False)], [j]) for value in {0.0, *ends[column.expression]}]
        factors = _factors(column.expression)
        crossed = [x for x in dict.fromkeys(factors) if x in binary]
        if len(factors) > 1 and 0 < len(crossed) <= _MOST_CROSSED:
            for highs in product((False, True), repeat=len(crossed)):
                conditions = [(x, ends[x][0], not high) for x, high in zip(crossed, highs, strict=True)]
                # A factor's own column is its effect where the others are low.
                own = [x for x, high in zip(crossed, highs, strict=True) if sum(highs) == high and x in position]
                cells.append(Cell(conditions, [j, *(position[x] for x in own)]))
    for term in dict.fromkeys(column.term for column in design if column.reference):
        levels = [j for j, column in enumerate(design) if column.term == term]
        cells.append(Cell([(_factors(design[j].expression)[0], 0.0, True) for j in levels], levels))
    return cells


def _ranges(block: Any, observe: Observe, parts: Mapping[Any, Sequence[Expression]]) -> dict[Any, Least]:
    """Each part's least value, and its greatest negated."""
    found = {}
    for key, rows in observe(block):
        ends = [[np.fmin.reduce(sign * 1.0 * rows.values(x), initial=np.inf) for sign in (1, -1)] for x in parts[key]]
        found[key] = Least(np.reshape(ends, (-1, 2)))
    return found


def _counts(block: Any, observe: Observe, cells: Mapping[Any, Sequence[Cell]]) -> dict[Any, np.ndarray]:
    """As (cells, kinds of outcome + 1): the subjects with each outcome, and then the number of rows."""
    found = {}
    for key, rows in observe(block):
        _, first, subject = np.unique(rows.subject, return_index=True, return_inverse=True)
        values, frequency = cache(rows.values), rows.frequency[first]
        found[key] = counts = np.zeros((len(cells[key]), len(rows.outcomes) + 1))
        for own, cell in zip(counts, cells[key], strict=True):
            inside = cell.holds(values, len(subject))
            for kind, outcome in enumerate(rows.outcomes):
                is_seen = np.zeros(len(first), bool)
                is_seen[subject[inside & outcome]] = True
                own[kind] = frequency @ is_seen
            own[-1] = inside.sum()
    return found
