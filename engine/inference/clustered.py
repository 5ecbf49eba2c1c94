"""Variances by cluster: influence values are added up within each cluster before they are squared.

A cluster can span blocks and groups, and there can be millions. So the blocks' sums go to a scratch table, SQL adds
them up, and a second set of blocks, of whole clusters, takes the squares.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import ibis
import numpy as np

from dr_engine.inference.influence import Moments, moments_of, summed_by
from dr_engine.sql.execution.blocks import Block, Blocks, Columns, Kernel
from dr_engine.sql.execution.executor import Executor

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
