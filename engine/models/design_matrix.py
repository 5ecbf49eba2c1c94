"""Design columns and case weights of a block of rows, as NumPy arrays."""

from collections.abc import Iterator, Sequence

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
