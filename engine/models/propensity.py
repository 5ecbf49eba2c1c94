"""The treatment model e(a | W): logistic, or multinomial past two levels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dr_engine.models.design_matrix import case_weights, chunks, design_matrix, row_multiplicity, weighted_products
from dr_engine.models.newton import ESTIMATE_TOLERANCE, REPLICATE_TOLERANCE, Derivatives, Newton
from dr_engine.models.sample import Sample
from dr_engine.models.starting_values import fit_multinomial
from dr_engine.sql.execution.blocks import Block, Columns
from dr_engine.sql.formulas.design import DesignColumn
from dr_engine.sql.resampling import scrambled

_SAMPLED_SUBJECTS = 5_000


@dataclass(frozen=True)
class Propensity:
    """`coefficients` is (replicates, (levels - 1) x (1 + columns)): log-odds against the first level."""

    columns: list[DesignColumn]
    centres: np.ndarray
    extent: np.ndarray
    key: str
    levels: np.ndarray
    coefficients: np.ndarray

    def design(self, rows: Columns) -> np.ndarray:
        centred = design_matrix([column.expression for column in self.columns], rows, self.centres)
        return np.vstack([np.ones(centred.shape[1]), centred])

    def received(self, rows: Columns) -> np.ndarray:
        """(levels, rows)."""
        return rows[self.key] == self.levels[:, None]

    def probabilities(self, design: np.ndarray, replicates: np.ndarray | slice) -> np.ndarray:
        """(replicates, levels, rows)."""
        coefficients = self.coefficients[replicates].reshape(-1, len(self.levels) - 1, len(design))
        log_odds = np.concatenate([np.zeros((len(coefficients), 1, design.shape[1])), coefficients @ design], 1)
        odds = np.exp(log_odds - log_odds.max(1, keepdims=True))
        return odds / odds.sum(1, keepdims=True)

    def scores(self, rows: Columns) -> np.ndarray:
        """The estimate's score for each row, as (coefficients, rows)."""
        design = self.design(rows)
        errors = self.received(rows) - self.probabilities(design, slice(1))[0]
        return (errors[1:, None] * design).reshape(-1, design.shape[1])


def fit_propensity(sample: Sample, model: Propensity, subjects: int) -> tuple[Propensity, Newton]:
    """The estimate starts from statsmodels; replicates start from `model`, which is the estimate."""
    is_estimate = sample.resample.is_estimate
    start = _start(sample, model, subjects) if is_estimate else model.coefficients.repeat(sample.replicates, 0)
    extent = np.tile(np.append(1, model.extent), len(model.levels) - 1)
    solver = Newton(start, extent, ESTIMATE_TOLERANCE if is_estimate else REPLICATE_TOLERANCE)
    model = replace(model, coefficients=solver.coefficients)
    while not solver.done:
        solver.update(
            sample.blocks.reduce("Fit the treatment model", partial(_sums, model=model, active=solver.active))
        )
    return model, solver


def _start(sample: Sample, model: Propensity, subjects: int) -> np.ndarray:
    rows = sample.rows
    rows = rows.filter(scrambled(rows.subject, 0, 0) < min(1.0, _SAMPLED_SUBJECTS / subjects) * 2.0**32)
    table = sample.executor.fetch("Rows for the treatment model's fit", rows.drop("id").order_by("subject"))
    columns = {name: table[name].to_numpy() for name in table}
    design = model.design(columns).T
    fitted = fit_multinomial(design, model.received(columns).argmax(0), len(model.levels))
    return np.zeros((1, design.shape[1] * (len(model.levels) - 1))) if fitted is None else fitted.T.reshape(1, -1)


def _sums(block: Block, model: Propensity, active: np.ndarray) -> Derivatives:
    rows = block.tables["rows"]
    design, received = model.design(rows), model.received(rows)
    multiplicity = row_multiplicity(block, len(model.coefficients)) * case_weights(rows)
    others, parts = range(1, len(model.levels)), []
    for chunk in chunks(len(active), design.size, 2**20):
        weight, chance = multiplicity[active[chunk]], model.probabilities(design, active[chunk])
        likelihood = (weight * np.log((chance * received).sum(1) + 1e-300)).sum(1)
        score = (weight[:, None] * (received - chance)[:, 1:]) @ design.T
        blocks = [
            [weighted_products(design, weight * chance[:, j] * ((j == k) - chance[:, k])) for k in others]
            for j in others
        ]
        parts.append((likelihood, score.reshape(len(weight), -1), np.block(blocks)))
    return Derivatives(*(np.concatenate(part) for part in zip(*parts, strict=True)))


# Whom a causal estimate is about. With e(a) the fitted chance of level a,
#
# the tilt h = 1 / the sum of 1/e(a) over some levels, which multiplies every weight
# the membership m, which weights every mean of predictions
#
# For those who had one level, h = e(a) and m = 1{A = a}. In the overlap population the sum is over all the levels that
# are compared, and m = h. For everyone, both are 1.


@dataclass(frozen=True)
class Population:
    """`levels` are the positions of those in the tilt."""

    levels: Sequence[int] = ()

    @property
    def is_overlap(self) -> bool:
        return len(self.levels) > 1

    def tilt(self, inverse_chances: Sequence[np.ndarray]) -> np.ndarray:
        """From 1/e(a) for each of its levels."""
        return 1 / np.sum(inverse_chances, 0)

    def members(self, tilt: np.ndarray, received: np.ndarray) -> np.ndarray:
        """`received` has the positions of the levels that people had."""
        return tilt if self.is_overlap else np.broadcast_to(received == self.levels[0], tilt.shape).astype(float)
