"""The infinitesimal jackknife: derivatives in the rows' weights, added up by subject or cluster, and squared."""

from collections.abc import Callable
from functools import partial

import numpy as np

from dr_engine.inference.influence import Influences, clustered_products
from dr_engine.models.design_matrix import case_weights
from dr_engine.models.sample import Sample
from dr_engine.sql.execution.blocks import Block, Columns

Influence = Callable[[Columns], np.ndarray]  # (estimands, rows)


def sum_of_squares(sample: Sample, influence: Influence, estimands: int, clusters: int) -> np.ndarray:
    """The sum of U U' as (estimands, estimands). Without `clusters`, each subject is a unit."""
    if clusters:
        kernel = partial(_by_cluster, influence=influence)
        return clustered_products(sample.executor, sample.blocks, kernel, estimands, clusters)
    return sample.blocks.reduce("Robust variance", partial(_by_subject, influence=influence))


def _by_subject(block: Block, influence: Influence) -> np.ndarray:
    """A frequency repeats a subject."""
    rows = block.tables["rows"]
    weighted = influence(rows) * (rows["weight"] * np.sqrt(rows["frequency"]))
    sums = np.array([np.bincount(rows["subject"] - block.first, each, block.size) for each in weighted])
    return sums @ sums.T


def _by_cluster(block: Block, influence: Influence) -> Influences:
    """A subject's repeats are all in its cluster."""
    rows = block.tables["rows"]
    weighted = influence(rows) * case_weights(rows)
    return Influences(weighted.T[None, None], [0], rows["cluster"])
