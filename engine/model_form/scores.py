"""Score tests of columns that a fitted model lacks.

With X the model's columns, Z the new ones, r each row's residual and V its variance:

u = Z'r - Z'VX (X'VX)^-1 X'r        G = Z'VZ - Z'VX (X'VX)^-1 X'VZ        chi-square = u' G^-1 u

All of these are sums over rows. X'r is 0 on all of a model's rows, but not on a sample of them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dr_engine.models.newton import inverse
from dr_engine.sql.formulas.expressions import Expression

_ALIASED = 1e-8


@dataclass(frozen=True)
class ModelRows:
    """Some of a fitted model's rows. `design` is (columns, rows), and `value` evaluates an expression in each row.

    `outcomes` counts those without the outcome and with it, in all the rows that these were drawn from.
    """

    design: np.ndarray
    residual: np.ndarray
    variance: np.ndarray
    outcomes: np.ndarray
    value: Callable[[Expression], np.ndarray]

    def columns(self, expressions: Sequence[Expression]) -> np.ndarray:
        values = np.empty((len(expressions), len(self.residual)))
        for row, expression in zip(values, expressions, strict=True):
            row[...] = self.value(expression)
        return values


def variance_of(residual: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """A row's, from the model's `expected` one. With that alone, two events in a rare code would pass any test.

    A third of the squared residual keeps the statistic near the likelihood ratio's.
    """
    return (2 * expected + residual**2) / 3


@dataclass(frozen=True)
class Sums:
    """Z'r, Z'VX and Z'VZ. For the indicators of bins, the last is its diagonal alone."""

    score: np.ndarray
    with_design: np.ndarray
    products: np.ndarray


@dataclass(frozen=True)
class ScoreSums:
    """One model's: those of its own columns, of each run of new `columns`, and of each set of `bins`."""

    outcomes: np.ndarray
    score: np.ndarray
    information: np.ndarray
    columns: tuple[Sums, ...]
    bins: tuple[Sums, ...]


Bins = tuple[Expression, np.ndarray]  # a value, and the upper edges of all its bins but the last


def score_sums(rows: ModelRows, runs: Sequence[Sequence[Expression]], bins: Sequence[Bins]) -> ScoreSums:
    weighted, of_columns, of_bins = rows.design * rows.variance, [], []
    for run in runs:
        z = rows.columns(run)
        of_columns.append(Sums(z @ rows.residual, z @ weighted.T, (z * rows.variance) @ z.T))
    if bins:
        from scipy.sparse import csc_array  # which only --adapt needs

        summed, count = np.column_stack([rows.residual, rows.variance, weighted.T]), len(rows.residual)
        for value, edges in bins:
            place = np.searchsorted(edges, rows.value(value))
            binned = csc_array((np.ones(count), place, np.arange(count + 1)), (len(edges) + 1, count)) @ summed
            of_bins.append(Sums(binned[:, 0], binned[:, 2:], binned[:, 1]))
    of_model = rows.design @ rows.residual, weighted @ rows.design.T
    return ScoreSums(rows.outcomes, *of_model, tuple(of_columns), tuple(of_bins))


def product_sums(rows: ModelRows, columns: Sequence[Expression]) -> tuple[np.ndarray, np.ndarray]:
    """The score of every product of two centred columns, and its variance without regard to the model's own."""
    z = rows.columns(columns)
    return (z * rows.residual) @ z.T, (z**2 * rows.variance) @ (z**2).T


class Scores:
    """u and G of a run of columns. `size` is the diagonal of Z'VZ, by which aliasing is judged."""

    def __init__(self, u: np.ndarray, g: np.ndarray, size: np.ndarray) -> None:
        self._u, self._g, self._size = u, g, size

    def standardised(self, columns: Sequence[int]) -> np.ndarray:
        """Each column's score given those before it, over its standard error; NaN if it is aliased."""
        chosen = Scores(self._u[list(columns)], self._g[np.ix_(columns, columns)], self._size[list(columns)])
        return np.array([chosen._enter(j) for j in range(len(columns))])

    def enter(self, columns: Sequence[int]) -> None:
        """Let the other columns' tests allow for these."""
        for j in columns:
            self._enter(j)

    def _enter(self, j: int) -> float:
        score, along = self._u[j], self._g[j]
        if not along[j] > _ALIASED * self._size[j]:
            return np.nan
        self._u, self._g = self._u - along * (score / along[j]), self._g - np.outer(along, along / along[j])
        return score / np.sqrt(along[j])


@dataclass(frozen=True)
class Tests:
    """Of one model."""

    sums: ScoreSums

    @cached_property
    def _inverse(self) -> np.ndarray:
        return inverse(self.sums.information)[0]

    def of_run(self, run: int) -> Scores:
        new = self.sums.columns[run]
        slopes = new.with_design @ self._inverse
        u, g = new.score - slopes @ self.sums.score, new.products - slopes @ new.with_design.T
        return Scores(u, g, np.diag(new.products))

    def of_bins(self, position: int, *, above: bool) -> np.ndarray:
        """The chi-square of each bin's indicator, or of being `above` each edge."""
        parts = list(vars(self.sums.bins[position]).values())
        score, with_design, size = (np.cumsum(part[:0:-1], 0)[::-1] for part in parts) if above else parts
        slopes = with_design @ self._inverse
        u, g = score - slopes @ self.sums.score, size - (slopes * with_design).sum(1)
        return np.where(g > _ALIASED * size, u**2 / g, 0.0)


def chi_square(standardised: np.ndarray) -> tuple[float, int]:
    """With its degrees of freedom."""
    known = standardised[~np.isnan(standardised)]
    return float(known @ known), len(known)
