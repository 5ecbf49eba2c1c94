"""X diag(w) X' for many weights at once, where most of X's columns are indicators.

Less its usual value, a factor's level or a rare code is 0 in nearly every row. So a row has few pairs of columns whose
product is not 0, however many columns there are.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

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
