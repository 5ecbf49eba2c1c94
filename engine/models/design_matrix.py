"""Design columns and case weights of a block of rows, as NumPy arrays."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dr_engine.sql.execution.blocks import Block, Columns
from dr_engine.sql.formulas.dialects import NUMPY
from dr_engine.sql.formulas.expressions import Column, Expression

CELLS = 2**17  # about what the processor's cache holds
_WIDE = 24  # columns


def design_matrix(columns: Sequence[Expression], rows: Columns, centres: np.ndarray) -> np.ndarray:
    """(columns, rows), centred."""
    values = np.empty((len(columns), len(rows["subject"])))
    for target, column, centre in zip(values, columns, centres, strict=True):
        np.subtract(
            NUMPY.evaluate(column, lambda x: rows[x.name] if isinstance(x, Column) else None), centre, out=target
        )
    return values


def weighted_products(columns: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """X diag(weight) X', from `columns` (p, rows) and `weight` (replicates, rows), as (replicates, p, p)."""
    if len(columns) < _WIDE or weight.min(initial=0) < 0:
        return (columns * weight[:, None, :]) @ columns.T
    # A matrix times its own transpose takes half the work.
    return np.array([(rooted := columns * np.sqrt(row_weight)) @ rooted.T for row_weight in weight])


def multiplicity_of(block: Block, replicates: int) -> np.ndarray:
    """Case weights as (replicates, subjects): all that tells a replicate from the estimate."""
    resampled = block.tables.get("resampled")
    if resampled is None:
        return np.ones((1, block.size))
    multiplicity = np.zeros((replicates, block.size))
    multiplicity[resampled["replicate"], resampled["subject"] - block.first] = resampled["multiplicity"]
    return multiplicity


def row_multiplicity(block: Block, replicates: int) -> np.ndarray:
    """The same for each of the block's `rows`."""
    return multiplicity_of(block, replicates).take(block.tables["rows"]["subject"] - block.first, 1)


def case_weights(rows: Columns) -> np.ndarray:
    """Of a model's rows in continuous time, where `weight` is the sampling weight."""
    return rows["weight"] * rows["frequency"]


def is_among(exit_type: np.ndarray, codes: Sequence[int]) -> np.ndarray:
    is_listed = np.zeros(exit_type.shape, bool)
    for code in codes:
        is_listed |= exit_type == code
    return is_listed


def chunks(count: int, cells_each: int, cells: int = CELLS) -> Iterator[slice]:
    """Runs of items that together fill about `cells`."""
    size = max(1, cells // max(1, cells_each))
    return (slice(first, min(first + size, count)) for first in range(0, count, size))


# X diag(w) X' for many weights at once, where most of X's columns are indicators.
#
# Less its usual value, a factor's level or a rare code is 0 in nearly every row. So a row has few pairs of columns
# whose product is not 0, however many columns there are.

_FEWEST_COLUMNS = 30
_GAIN = 8  # the pairs must be this many times fewer, to make up for a sparse product's slower pace


@dataclass(frozen=True)
class SparsePairs:
    """`pairs` is (rows, columns x columns), with the lower triangle of each row's products of X less the `usual`."""

    usual: np.ndarray
    pairs: Any

    def __getitem__(self, rows: slice) -> "SparsePairs":
        return replace(self, pairs=self.pairs[rows])

    def products(self, weight: np.ndarray) -> np.ndarray:
        """From (weights, rows) to (weights, columns, columns)."""
        count = len(self.usual)
        half = np.ascontiguousarray(weight @ self.pairs).reshape(len(weight), count, count)
        sums, diagonal = half[:, :, 0].copy(), np.arange(count)
        half[:, diagonal, diagonal] /= 2
        half += (sums + sums[:, :1] * self.usual / 2)[:, :, None] * self.usual
        return half + half.mT


def sparse_pairs(columns: np.ndarray) -> SparsePairs | None:
    """Of `columns` (columns, rows), of which the first is 1. None if they are too few, or too dense, to gain by it."""
    count, rows = columns.shape
    if count < _FEWEST_COLUMNS or not rows:
        return None
    from scipy.sparse import csr_array

    usual = np.median(columns[:, :: -(-rows // 25)], 1)
    is_unusual = columns != usual[:, None]
    is_dense = is_unusual.mean(1) > 0.5
    is_dense[0] = True
    usual[is_dense], is_unusual[is_dense] = 0, True
    row, column = np.nonzero(is_unusual.T)
    values, starts = columns[column, row] - usual[column], np.searchsorted(row, np.arange(rows + 1))
    partners = np.arange(len(row)) - starts[row] + 1  # an entry pairs with itself, and with those before it in its row
    ends = np.cumsum(partners)
    if _GAIN * ends[-1] > rows * count**2 / 2:
        return None
    other = np.arange(ends[-1]) - (ends - partners - starts[row]).repeat(partners)
    products, place = values.repeat(partners) * values[other], count * column.repeat(partners) + column[other]
    return SparsePairs(usual, csr_array((products, place, np.append(0, ends)[starts]), (rows, count**2)))
