"""--min-cell for models: how many subjects, with each outcome, stand behind each coefficient.

The coefficient of a 0/1 column compares two cells, and is as revealing as the smaller. So do a level and its reference;
a product of such columns compares every combination. Any other column may be all but constant, so its cells are those
who are off its least value, its greatest, zero, and its usual value.

Columns can also single out a few between them, as dummies do whose reference is rare. So each two-valued column is
regressed on the others, and its residuals r among those with an outcome rest on (sum r^2)^2 / sum r^4 of them.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np

from dr_engine.models.design_matrix import is_among
from dr_engine.models.newton import inverse
from dr_engine.sql.execution.blocks import Columns, Least, Summable
from dr_engine.sql.formulas.design import DesignColumn
from dr_engine.sql.formulas.dialects import NUMPY
from dr_engine.sql.formulas.expressions import Apply, Column, Expression

_MOST_CROSSED = 4
Values = Callable[[Expression], np.ndarray]
Paired = Mapping[int, tuple[Expression, float]]  # two-valued columns by position, with their lower value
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
        is_met = np.ones(rows, bool)
        for expression, value, equal in self.conditions:
            is_met &= (values(expression) == value) == equal
        return is_met


@dataclass(frozen=True)
class Behind:
    """`subjects` is (cells, kinds of outcome). The first cell is the whole model, and none is without rows.

    `apart` is (columns, kinds of outcome): those who set each column apart from the others.
    """

    cells: Sequence[Cell]
    subjects: np.ndarray
    apart: np.ndarray

    @property
    def model(self) -> float:
        return float(self.subjects[0].min())

    def columns(self, kinds: Any = slice(None), *, but_zeros: bool = False) -> np.ndarray:
        """The fewest behind each. A table that describes, and fits nothing, can pass over the empty cells."""
        subjects = self.subjects[:, kinds]
        fewest = np.where(but_zeros & (subjects == 0), np.inf, subjects).min(1)
        least = np.full(len(self.apart), np.inf) if but_zeros else self.apart[:, kinds].min(1)
        for cell, count in zip(self.cells, fewest, strict=True):
            np.minimum.at(least, np.array(cell.columns, int), count)
        return least

    def of_rows(self, rows: Columns) -> np.ndarray:
        """The fewest in any cell that each of these new rows falls in."""
        values, count = values_of(rows), len(rows["subject"])
        holds = np.array([cell.holds(values, count) for cell in self.cells])
        # Who they are that set a column apart is known only where a cell is as small.
        unplaced = self.apart.min(1)[self.apart.min(1) < replace(self, apart=self.apart + np.inf).columns() / 2]
        return np.where(holds, self.subjects.min(1)[:, None], np.inf).min(0).clip(max=unplaced.min(initial=np.inf))


def values_of(rows: Columns) -> Values:
    def leaf(part: Expression) -> np.ndarray | None:
        return rows[part.name] if isinstance(part, Column) else None

    return lambda expression: np.broadcast_to(NUMPY.evaluate(expression, leaf), len(rows["subject"]))


def observed(rows: Columns, outcomes: np.ndarray) -> Observed:
    """Of a model's rows in continuous time."""
    return Observed(values_of(rows), rows["subject"], rows["frequency"], outcomes)


def with_events(rows: Columns, exit_types: Sequence[int]) -> Observed:
    """A Cox model's coefficients rest on its events."""
    return observed(rows, is_among(rows["exit_type"], exit_types)[None])


def subjects_behind(
    blocks: Summable, designs: Mapping[Any, Sequence[DesignColumn]], observe: Observe
) -> dict[Any, Behind]:
    """`observe` gives a block's rows of each model, under the keys of `designs`."""
    parts = {key: _parts(design) for key, design in designs.items()}
    ranges = blocks.reduce("Ranges behind the coefficients", partial(_ranges, observe=observe, parts=parts))
    ends = {
        key: dict(zip(parts[key], model_ends.value * [1, -1], strict=True)) for key, (model_ends, _) in ranges.items()
    }
    between = {
        key: [Cell([(x, low, False), (x, high, False)], ()) for x, (low, high) in model_ends.items()]
        for key, model_ends in ends.items()
    }
    inside = blocks.reduce("Look for third values", partial(_counts, observe=observe, cells=between))
    cells, paired = {}, {}
    for key, model_ends in ends.items():
        binary = {x for x, counts in zip(model_ends, inside[key], strict=True) if not counts[-1]}
        cells[key] = _cells(designs[key], model_ends, binary, list(ranges[key][1]))
        paired[key] = {
            j: (c.expression, model_ends[c.expression][0]) for j, c in enumerate(designs[key]) if c.expression in binary
        }
    counts = blocks.reduce("Count those behind the coefficients", partial(_counts, observe=observe, cells=cells))
    squares = blocks.reduce("Cross the two-valued columns", partial(_products, observe=observe, paired=paired))
    inverses = {key: [inverse(each)[0] for each in model_ends] for key, model_ends in squares.items()}
    powers = blocks.reduce(
        "Find who sets them apart", partial(_powers, observe=observe, paired=paired, inverses=inverses)
    )
    by_model = {}
    for key, model_ends in counts.items():
        (second, fourth), apart = powers[key], np.full((len(designs[key]), model_ends.shape[1] - 1), np.inf)
        apart[list(paired[key])] = np.where(fourth > 0, np.round(second**2 / fourth), np.inf)[:, 1:].T
        kept = [0, *np.flatnonzero(model_ends[1:, -1]) + 1]
        by_model[key] = Behind([cells[key][i] for i in kept], model_ends[kept, :-1], apart)
    return by_model


def _factors(expression: Expression) -> list[Expression]:
    if isinstance(expression, Apply) and expression.operation == "*":
        return [factor for each in expression.arguments for factor in _factors(each)]
    return [expression]


def _parts(design: Sequence[DesignColumn]) -> list[Expression]:
    return list(dict.fromkeys(x for column in design for x in (column.expression, *_factors(column.expression))))


def _cells(
    design: Sequence[DesignColumn],
    ends: Mapping[Expression, Any],
    binary: set[Expression],
    usual: Sequence[tuple[Expression, float]],
) -> list[Cell]:
    cells, position = [Cell((), range(len(design)))], {column.expression: j for j, column in enumerate(design)}
    for j, column in enumerate(design):
        values = {0.0, *ends[column.expression], *(value for x, value in usual if x == column.expression)}
        cells += [Cell([(column.expression, value, False)], [j]) for value in values]
        factors = _factors(column.expression)
        crossed = [x for x in dict.fromkeys(factors) if x in binary]
        if len(factors) > 1 and 0 < len(crossed) <= _MOST_CROSSED:
            for highs in product((False, True), repeat=len(crossed)):
                conditions = [(x, ends[x][0], not high) for x, high in zip(crossed, highs, strict=True)]
                # A factor's own column is its effect where the others are low.
                crossed_columns = [
                    x for x, high in zip(crossed, highs, strict=True) if sum(highs) == high and x in position
                ]
                cells.append(Cell(conditions, [j, *(position[x] for x in crossed_columns)]))
    for term in dict.fromkeys(column.term for column in design if column.reference):
        levels = [j for j, column in enumerate(design) if column.term == term]
        cells.append(Cell([(_factors(design[j].expression)[0], 0.0, True) for j in levels], levels))
    return cells


def _ranges(block: Any, observe: Observe, parts: Mapping[Any, Sequence[Expression]]) -> dict[Any, tuple[Least, dict]]:
    """Each part's least value and its greatest negated; and as keys, any value that most of the block has."""
    by_model = {}
    for key, rows in observe(block):
        ends, usual = [], {}
        for x in parts[key]:
            values = rows.values(x) * 1.0
            ends.append([np.fmin.reduce(sign * values, initial=np.inf) for sign in (1, -1)])
            if len(values) and 2 * np.sum(values == (middle := np.median(values))) > len(values):
                usual[x, float(middle)] = 1
        by_model[key] = Least(np.reshape(ends, (-1, 2))), usual
    return by_model


def _indicators(rows: Observed, paired: Paired) -> np.ndarray:
    """A constant, and then each two-valued column as 0 or 1."""
    return np.array([np.ones(len(rows.subject)), *(rows.values(x) != low for x, low in paired.values())])


def _products(block: Any, observe: Observe, paired: Mapping[Any, Paired]) -> dict[Any, np.ndarray]:
    by_model = {}
    for key, rows in observe(block):
        x = _indicators(rows, paired[key])
        by_model[key] = np.array(
            [
                (x[:, with_outcome] * rows.frequency[with_outcome]) @ x[:, with_outcome].T
                for with_outcome in rows.outcomes
            ]
        )
    return by_model


def _powers(
    block: Any, observe: Observe, paired: Mapping[Any, Paired], inverses: Mapping[Any, Sequence[np.ndarray]]
) -> dict[Any, np.ndarray]:
    """The residuals' squares and fourth powers, up to a factor, as (2, kinds of outcome, 1 + paired)."""
    by_model = {}
    for key, rows in observe(block):
        x, sums = _indicators(rows, paired[key]), []
        for with_outcome, inverted in zip(rows.outcomes, inverses[key], strict=True):
            squares = (inverted @ x[:, with_outcome]) ** 2
            sums.append([squares @ rows.frequency[with_outcome], squares**2 @ rows.frequency[with_outcome]])
        by_model[key] = np.swapaxes(sums, 0, 1)
    return by_model


def _counts(block: Any, observe: Observe, cells: Mapping[Any, Sequence[Cell]]) -> dict[Any, np.ndarray]:
    """As (cells, kinds of outcome + 1): the subjects with each outcome, and then the number of rows."""
    by_model = {}
    for key, rows in observe(block):
        _, first, subject = np.unique(rows.subject, return_index=True, return_inverse=True)
        values, frequency = cache(rows.values), rows.frequency[first]
        by_model[key] = counts = np.zeros((len(cells[key]), len(rows.outcomes) + 1))
        for cell_counts, cell in zip(counts, cells[key], strict=True):
            inside = cell.holds(values, len(subject))
            for kind, outcome in enumerate(rows.outcomes):
                is_seen = np.zeros(len(first), bool)
                is_seen[subject[inside & outcome]] = True
                cell_counts[kind] = frequency @ is_seen
            cell_counts[-1] = inside.sum()
    return by_model
