"""The treatment weights W, in everyone or in another population, and perhaps capped.

W = 1{A = a} h / e(a | W), with the tilt h and the membership m of `models/propensity.py`

Every estimator's sum is divided by M, the sum of m. A cap would take weight from iptw's sum, and so bias it down. So
iptw is also multiplied by U / C, the sums of the level's weights before and after capping.
"""

from dataclasses import dataclass
from functools import partial

import ibis
import numpy as np
from ibis import Table

from dr_engine.models.propensity import Population, Propensity
from dr_engine.models.sample import Sample
from dr_engine.sql.execution.blocks import Block, Columns
from dr_engine.sql.execution.quantiles import quantiles_of

MEMBERS, CAPPED, UNCAPPED = range(3)
# For gformula, iptw and aiptw: the powers of M, C and U in what the sum is divided by.
POWERS = np.array([[1, 0, 0], [1, 1, -1], [1, 0, 0]])


@dataclass(frozen=True)
class Weights:
    """A block's under one replicate. Arrays end in the subjects' axis."""

    chance: np.ndarray  # (levels, subjects): e
    received: np.ndarray  # likewise
    tilt: np.ndarray
    totals: np.ndarray  # (3, levels, subjects): each subject's part in M, C and U
    tilt_slopes: np.ndarray  # (levels, subjects): the derivatives of log h in each level's log-odds
    members_move: bool  # whether m is h

    @property
    def w(self) -> np.ndarray:
        """(levels, subjects)."""
        return self.totals[CAPPED]

    @property
    def members(self) -> np.ndarray:
        return self.totals[MEMBERS, 0]

    def log_slopes(self, position: int) -> np.ndarray:
        """The derivatives of the logs of a level's `totals` in each log-odds, as (3, levels - 1, subjects)."""
        uncapped = self.tilt_slopes + self.chance - (np.arange(len(self.chance)) == position)[:, None]
        is_free = self.totals[CAPPED, position] == self.totals[UNCAPPED, position]
        return np.array([self.tilt_slopes * self.members_move, uncapped * is_free, uncapped])[:, 1:]


@dataclass(frozen=True)
class Weighting:
    """`caps` has one for each level, if there are any."""

    population: Population | None = None
    caps: np.ndarray | None = None

    def of(self, propensity: Propensity, rows: Columns, replicate: int, design: np.ndarray | None = None) -> Weights:
        design = propensity.design(rows) if design is None else design
        chance, received = propensity.probabilities(design, np.array([replicate]))[0], propensity.received(rows)
        tilt = members = np.ones(chance.shape[1])
        slopes, population = np.zeros(chance.shape), self.population
        if population:
            levels = list(population.levels)
            inverses = 1 / np.maximum(chance[levels], 1e-300)
            tilt = population.tilt(list(inverses))
            members, slopes[levels] = population.members(tilt, received.argmax(0)), tilt * inverses
            slopes -= chance
        uncapped = np.where(received, tilt / chance, 0.0)
        capped = uncapped if self.caps is None else np.minimum(uncapped, self.caps[:, None])
        totals = np.array([np.broadcast_to(members, chance.shape), capped, uncapped])
        return Weights(chance, received, tilt, totals, slopes, bool(population and population.is_overlap))


def divisors(totals: np.ndarray) -> np.ndarray:
    """From the sums of `totals` (..., 3, levels) to (..., methods, levels)."""
    members, capped, uncapped = np.moveaxis(totals, -2, 0)
    kept = np.where(capped == uncapped, 1.0, capped / uncapped)  # also where both are 0
    return np.stack([members * kept**power for power in POWERS[:, CAPPED]], -2)


def with_weights(sample: Sample, propensity: Propensity, weighting: Weighting) -> Table:
    """The sample's rows with their `treatment_weight`, the level's position as `group`, and their `least_chance`."""
    schema = ibis.schema(
        {"subject": "int64", "group": "int64", "treatment_weight": "float64", "least_chance": "float64"}
    )
    kernel = partial(_by_subject, propensity=propensity, weighting=weighting)
    return sample.rows.join(sample.blocks.map("Propensities", kernel, schema), "subject")


def _by_subject(block: Block, propensity: Propensity, weighting: Weighting) -> Columns:
    rows = block.tables["rows"]
    weights = weighting.of(propensity, rows, 0)
    return {
        "subject": rows["subject"],
        "group": weights.received.argmax(0),
        "treatment_weight": weights.w.sum(0),
        "least_chance": weights.chance.min(0),
    }


def weighting_of(
    sample: Sample, propensity: Propensity, population: Population | None, limit: float | None
) -> Weighting:
    """A `limit` below 1 is a quantile of each level's weights."""
    if not limit or limit >= 1:
        return Weighting(population, np.full(len(propensity.levels), limit) if limit else None)
    rows = with_weights(sample, propensity, Weighting(population)).rename(value="treatment_weight")
    caps = quantiles_of(sample.executor, "Quantiles of the weights", rows, [limit])
    return Weighting(population, np.array([caps[g][0] for g in range(len(propensity.levels))]))
