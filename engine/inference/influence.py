"""Influence values in discrete time. An estimate's variance is the sum of their squares over subjects."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import ibis
import numpy as np

from dr_engine.inference.product_limit import (
    area_under,
    incidence_of,
    just_before,
    ratio,
    reciprocal_of_staying,
    survival_of,
)
from dr_engine.sql.execution.blocks import Block, Blocks, Columns, Kernel
from dr_engine.sql.execution.executor import Executor

_PLOTTED_HORIZONS, _PLOTTED_BY_CLUSTER = 100, 24  # by cluster, every value passes through a table


def product_limit_influence(
    weight: np.ndarray, event: np.ndarray, competing: np.ndarray, at_risk: np.ndarray, hazards: Sequence[np.ndarray]
) -> np.ndarray:
    """The derivative of a weighted product-limit risk in each subject's case weight, with the weights held fixed.

    `weight`, `event`, `competing` and the result are (subjects, periods). `at_risk`, the sum of all weights, and the
    two `hazards` are (periods,). With equal weights, the squares add up to Greenwood's variance.
    """
    cause, any_event = hazards[0], hazards[0] + hazards[1]
    share = weight * ratio(1.0, at_risk)
    direct = share * (event - cause) * just_before(survival_of(any_event), 1.0)
    # A higher hazard in period k takes away the share 1/(1 - h(k)) of all the risk after k.
    later = share * ((event | competing) - any_event) * reciprocal_of_staying(any_event)
    curve = incidence_of(cause, any_event)
    return np.cumsum(direct + curve * later, 1) - curve * np.cumsum(later, 1)


@dataclass(frozen=True)
class Estimands:
    """The estimates that get influence values: the risk at the periods `horizons`, then the area under it at `at`.

    `share_left` (groups, periods) is how much of a period remains after its events; `of_group` takes one group's.
    `banded` are the positions of the risks that a simultaneous band joins.
    """

    at: np.ndarray
    horizons: np.ndarray
    share_left: np.ndarray
    banded: Sequence[int]

    @property
    def periods(self) -> int:
        return self.share_left.shape[-1]

    @property
    def count(self) -> int:
        return len(self.horizons) + len(self.at)

    @property
    def reported(self) -> np.ndarray:
        """The positions of the risks at `at`."""
        return np.searchsorted(self.horizons, self.at)

    def of_group(self, group: int) -> "Estimands":
        return replace(self, share_left=self.share_left[group])

    def area(self, risks: np.ndarray) -> np.ndarray:
        """In periods, up to the end of each: the sum of F(k-1) + share_left(k) (F(k) - F(k-1))."""
        if not self.share_left.any():
            return area_under(risks)
        before = just_before(risks, 0.0)
        return np.cumsum(before + self.share_left * (risks - before), -1)

    @property
    def loadings(self) -> np.ndarray:
        """How much of what each period adds to the risk goes into each estimand, as (periods, estimands)."""
        period = np.arange(1.0, self.periods + 1)[:, None]
        return np.hstack([period <= self.horizons, (period <= self.at) * (self.at - period + self.share_left[:, None])])

    def of_curves(self, values: np.ndarray) -> np.ndarray:
        """From risks (subjects, periods) to (subjects, estimands)."""
        return np.hstack([values[:, self.horizons - 1], self.area(values)[:, self.at - 1]])

    def by_period(self, values: np.ndarray) -> np.ndarray:
        """From (groups, estimands) to (groups, 2, periods). Risks between horizons, only plotted, are filled in."""
        laid = np.full((len(values), 2, self.periods), np.nan)
        for estimand_row, row in zip(laid, values, strict=True):
            estimand_row[0] = np.interp(np.arange(1, self.periods + 1), self.horizons, row[: len(self.horizons)])
            estimand_row[1, self.at - 1] = row[len(self.horizons) :]
        return laid


def estimands_of(at: np.ndarray, share_left: np.ndarray, *, clustered: bool, bands: bool) -> Estimands:
    plotted = np.linspace(1, share_left.shape[1], _PLOTTED_BY_CLUSTER if clustered else _PLOTTED_HORIZONS)
    estimands = Estimands(at, np.union1d(at, plotted.round().astype(int)), share_left, ())
    return replace(estimands, banded=list(estimands.reported)) if bands else estimands


def summed_by(keys: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys, and the sums of `values` (..., units, estimands) for each."""
    if (np.diff(keys) > 0).all():
        return keys, values
    order = np.argsort(keys, kind="stable")
    distinct, starts = np.unique(keys[order], return_index=True)
    return distinct, np.add.reduceat(values.take(order, -2), starts, -2)


@dataclass(frozen=True)
class Moments:
    """Sums over subjects of products of influence values, as (groups, estimands)."""

    squares: np.ndarray
    fourth_powers: np.ndarray
    with_reference: np.ndarray
    over_time: np.ndarray  # (2, groups, banded, banded): between estimands, within a group and then with the reference

    @property
    def carriers(self) -> np.ndarray:
        """How many subjects of equal influence would carry each variance. NaN where there is only rounding error."""
        return np.where(self.squares > 1e-20, self.squares**2 / self.fourth_powers, np.nan)


def moments_of(
    influence: np.ndarray, reference: int | None = 0, banded: Sequence[int] = (), frequency: np.ndarray | None = None
) -> Moments:
    """`influence` is (groups, subjects, estimands), and `banded` are the estimands that a band joins.

    Without a `reference` among them, these groups are independent of it.
    """
    repeated = influence if frequency is None else influence * frequency[:, None]
    joined, joined_repeated = influence[:, :, list(banded)], repeated[:, :, list(banded)].mT
    squares, over_time = influence * repeated, joined_repeated @ joined
    if reference is None:
        shared, shared_over_time = np.zeros(influence.shape[::2]), np.zeros(over_time.shape)
    else:
        shared = np.einsum("git,it->gt", repeated, influence[reference])
        shared_over_time = joined_repeated @ joined[reference]
    fourth_powers = np.einsum("git,git,git->gt", squares, influence, influence)
    return Moments(squares.sum(1), fourth_powers, shared, np.array([over_time, shared_over_time]))


def stacked_groups(parts: Sequence[Moments]) -> Moments:
    """From those of one or more groups each, in order."""
    return Moments(
        np.vstack([part.squares for part in parts]),
        np.vstack([part.fourth_powers for part in parts]),
        np.vstack([part.with_reference for part in parts]),
        np.concatenate([part.over_time for part in parts], 1),
    )


# Variances by cluster: influence values are added up within each cluster before they are squared.
#
# A cluster can span blocks and groups, and there can be millions. So the blocks' sums go to a scratch table, SQL adds
# them up, and a second set of blocks, of whole clusters, takes the squares.

_WIDTH = 16  # estimands in a row of the table, since engines limit a table's columns
_VALUES = [f"value{j}" for j in range(_WIDTH)]
_KEYS = ["subject", "method", "group", "part"]  # blocks are cut by `subject`, which here is the cluster
_BLOCK_NUMBERS = 2**21


@dataclass(frozen=True)
class Influences:
    """A block's `values` (methods, groups, units, estimands), its `groups`' positions, and whose each unit is.

    The `owner`, a cluster or a subject, is what values are added up by.
    """

    values: np.ndarray
    groups: Sequence[int]
    owner: np.ndarray


@dataclass(frozen=True)
class Layout:
    """Of all the influence values. `reference` and `banded` are as in `moments_of`."""

    methods: Sequence[str]
    groups: int
    estimands: int
    reference: int
    banded: Sequence[int] = ()

    @property
    def parts(self) -> int:
        return -(-self.estimands // _WIDTH)


def clustered_moments(
    executor: Executor, blocks: Blocks, kernel: Callable[[Any], Influences | None], layout: Layout, clusters: int
) -> dict[str, Moments]:
    """By method. The kernel gives None for a block without units."""
    return _over_clusters(executor, blocks, kernel, layout, clusters, partial(_moments, layout=layout))


def clustered_products(
    executor: Executor, blocks: Blocks, kernel: Callable[[Any], Influences], estimands: int, clusters: int
) -> np.ndarray:
    """The covariance (estimands, estimands) of one method's estimates in one group."""
    layout = Layout([""], 1, estimands, 0)
    return _over_clusters(executor, blocks, kernel, layout, clusters, partial(_products, layout=layout))


def _over_clusters(
    executor: Executor, blocks: Blocks, kernel: Kernel, layout: Layout, clusters: int, square: Kernel
) -> Any:
    schema = ibis.schema(dict.fromkeys(_KEYS, "int64") | dict.fromkeys(_VALUES, "float64"))
    rows = blocks.map("Influence values", partial(_as_rows, kernel=kernel, layout=layout), schema)
    sums = rows.group_by(_KEYS).aggregate(**{name: rows[name].sum() for name in _VALUES})
    sums = executor.store("Influence values by cluster", sums.order_by("subject"))
    size = max(1, _BLOCK_NUMBERS // (len(layout.methods) * layout.groups * layout.parts * _WIDTH))
    squares = executor.blocks({"sums": sums}, [clusters], size).reduce("Square them", square)
    executor.drop(rows, sums)
    return squares


def _as_rows(block: Any, kernel: Callable[[Any], Influences | None], layout: Layout) -> Columns:
    by_method = kernel(block)
    if by_method is None:
        return {name: np.empty(0, int if name in _KEYS else float) for name in (*_KEYS, *_VALUES)}
    clusters, sums = summed_by(by_method.owner, by_method.values)
    padded = np.zeros((*sums.shape[:3], layout.parts * _WIDTH))
    padded[..., : layout.estimands] = sums
    method, group, cluster, part = np.indices((*sums.shape[:3], layout.parts)).reshape(4, -1)
    keys = [clusters[cluster], method, np.array(by_method.groups)[group], part]
    return dict(zip(_KEYS, keys, strict=True)) | dict(zip(_VALUES, padded.reshape(-1, _WIDTH).T, strict=True))


def _by_cluster(block: Block, layout: Layout) -> np.ndarray:
    """(methods, groups, clusters, estimands)."""
    rows = block.tables["sums"]
    values = np.zeros((len(layout.methods), layout.groups, block.size, layout.parts, _WIDTH))
    cells = rows["method"], rows["group"], rows["subject"] - block.first, rows["part"]
    values[cells] = np.column_stack([rows[name] for name in _VALUES])
    return values.reshape(*values.shape[:3], -1)[..., : layout.estimands]


def _moments(block: Block, layout: Layout) -> dict[str, Moments]:
    values = zip(layout.methods, _by_cluster(block, layout), strict=True)
    return {method: moments_of(influences, layout.reference, layout.banded) for method, influences in values}


def _products(block: Block, layout: Layout) -> np.ndarray:
    values = _by_cluster(block, layout)[0, 0]
    return values.T @ values
