"""Standard errors: the root sum of squared influences, each the estimate's derivative in one subject's case weight.

With theta an estimate, and T the sum of the n subjects' terms, subject i's influence is 1/n times

    term_i - theta                                          its own term
    + dT/dgamma I^-1 U_i                                    through the propensity's coefficients gamma
    + for each Cox model:
        (dT/db - sum over u of dT/dh(u) h(u) xbar(u)) I^-1 U_i      through its coefficients b
        + sum over u of dT/dh(u) (dN_i(u) - Y_i(u) r_i h(u)) / S0(u)    through its baseline jumps h(u) = D(u)/S0(u)

U_i is the subject's score in that model and I its information. r_i = exp(x'b); Y_i(u) and dN_i(u) mark being at risk
and failing at u; S0(u) and xbar(u) are the risk set's sum of r and its r-weighted mean of x.

A first pass sums the derivatives of T over subjects (`Gradients`). What is left for a subject is its own scores, and
running sums read at its exit, so no subjects x subjects array ever exists. An "output" is one (method, level, horizon).

With case weights, T and n are weighted sums, and an influence is multiplied by the subject's sampling weight.

In another population, or under a cap, n is a product of powers of the sums in `treatment_weights.py`. The first line
then has theta times the influence on n in place of theta, and dT/dgamma loses theta dn/dgamma.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from dr_engine.analyses.ate.nuisance import Hazard, Nuisance
from dr_engine.analyses.ate.nuisance_fitting import Fitted
from dr_engine.analyses.ate.risk_estimators import BlockEstimates, Gradients, block_estimates
from dr_engine.analyses.ate.terms.by_subject import Detail
from dr_engine.analyses.ate.treatment_weights import POWERS, divisors
from dr_engine.inference.influence import Influences, clustered_products
from dr_engine.inference.product_limit import ratio
from dr_engine.models.cox.event_times import padded
from dr_engine.models.design_matrix import is_among
from dr_engine.models.sample import Sample
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.execution.blocks import Block, Columns


@dataclass(frozen=True)
class ThroughCox:
    """One Cox model's two lines above. The last column of `by_event` and `by_exposure` is 0, for the position -1."""

    hazard: Hazard
    by_coefficient: np.ndarray  # (outputs, columns): dT/db, with the jumps following b
    by_residual: np.ndarray  # (outputs, columns): what multiplies U_i
    by_event: np.ndarray  # (outputs, early risk sets + 1): dT/dh(u) / S0(u)
    by_exposure: np.ndarray  # (outputs, early risk sets + 1): the running sum of h(u) times that, within each stratum
    position: np.ndarray  # (risk sets + 1,): each risk set's place among the early ones, or -1

    def of_rows(self, rows: Columns) -> np.ndarray:
        """(outputs, subjects)."""
        point, last_rank, estimate = self.hazard.point, self.hazard.last_rank, np.zeros(1, int)
        event = is_among(rows["exit_type"], point.model.events) & (rows["exit_rank"] <= last_rank)
        last_at_risk = self.position[point.risk_sets(rows, estimate, until=last_rank)[0][0]]
        risk_score = point.scores(point.design(rows), rows, estimate)
        through_jumps = event * self.by_event.take(last_at_risk, 1) - risk_score * self.by_exposure.take(
            last_at_risk, 1
        )
        return through_jumps + self.by_residual @ point.residuals(rows)


def through_cox(hazard: Hazard, covariance: np.ndarray, by_coefficient: np.ndarray, by_jump: np.ndarray) -> ThroughCox:
    """From I^-1 (columns, columns), dT/db (outputs, columns) and dT/dh (outputs, early risk sets)."""
    times, early = hazard.point.times, hazard.early_risk_sets
    by_event = by_jump / times.at_risk[0, early]
    by_exposure = by_event * times.jump[early]
    # A jump is events over summed scores, so it also moves with the coefficients.
    by_coefficient = by_coefficient - by_exposure @ times.at_risk[1:, early].T
    position = np.full(len(times.time_rank) + 1, -1)
    position[early] = np.arange(len(early))
    running = times.running(by_exposure, early)
    return ThroughCox(hazard, by_coefficient, by_coefficient @ covariance, padded(by_event), running, position)


@dataclass(frozen=True)
class Influence:
    nuisance: Nuisance
    divisors: np.ndarray  # (outputs,): n
    by_total: np.ndarray  # (methods, levels, horizons, 3): theta times the derivatives of n in M, C and U
    through_hazards: list[ThroughCox]
    through_propensity: np.ndarray  # (outputs, coefficients): dT/dgamma I^-1

    def of_block(self, block: Block) -> tuple[np.ndarray, BlockEstimates]:
        """The influence values (outputs, subjects), whose squares add up to the variance, and the terms behind them."""
        rows = block.tables["rows"]
        estimates = block_estimates(self.nuisance, rows, 0, np.ones(block.size), Detail.VALUES)
        values = (estimates.values - self.by_total @ estimates.weights.totals.swapaxes(0, 1)).reshape(-1, block.size)
        values += self.through_propensity @ self.nuisance.propensity.scores(rows)
        for through in self.through_hazards:
            values += through.of_rows(rows)
        values /= self.divisors[:, None]
        return values * (rows["weight"] * np.sqrt(rows["frequency"])), estimates


@dataclass(frozen=True)
class SummedInfluence:
    """On the sum of several causes' risks."""

    parts: Sequence[Influence]

    def __call__(self, block: Block) -> np.ndarray:
        return reduce(np.add, (part.of_block(block)[0] for part in self.parts))


def covariance_of(cohort: Cohort, sample: Sample, influence: Callable[[Block], np.ndarray], outputs: int) -> np.ndarray:
    """From a kernel of the values (outputs, subjects), by cluster if there are any."""
    if clusters := sum(cohort.cluster_strata):
        kernel = partial(_by_cluster, influence=influence)
        return clustered_products(sample.executor, sample.blocks, kernel, outputs, clusters)
    return sample.blocks.reduce("Influence values", partial(_products, influence=influence))


def _products(block: Block, influence: Callable[[Block], np.ndarray]) -> np.ndarray:
    values = influence(block)
    return values @ values.T


def _by_cluster(block: Block, influence: Callable[[Block], np.ndarray]) -> Influences:
    rows = block.tables["rows"]
    values = influence(block) * np.sqrt(rows["frequency"])  # a subject's repeats share its cluster
    return Influences(values.T[None, None], [0], rows["cluster"])


def influence_of(fitted: Fitted, gradients: Gradients, estimates: np.ndarray, totals: np.ndarray) -> Influence:
    """`estimates` is (methods, levels, horizons), and `totals` (3, levels) has M, C and U."""

    def by_output(gradient: np.ndarray) -> np.ndarray:
        return gradient.reshape(estimates.size, gradient.shape[-1])

    through_hazards = [
        through_cox(
            hazard, fit.solver.covariance[0], by_output(gradients.by_coefficient[m]), by_output(gradients.by_jump[m])
        )
        for m, (hazard, fit) in enumerate(zip(fitted.nuisance.hazards, fitted.fits, strict=True))
        if hazard and fit
    ]
    n = np.broadcast_to(divisors(totals)[:, :, None], estimates.shape)
    powers = POWERS if fitted.nuisance.weighting.caps is not None else POWERS * [1, 0, 0]
    by_total = (estimates * n)[..., None] * ratio(powers[:, None, None], totals.T[:, None])
    by_propensity = gradients.by_propensity - by_total @ gradients.of_totals.swapaxes(0, 1)
    through_propensity = by_output(by_propensity) @ fitted.propensity_solver.covariance[0]
    return Influence(fitted.nuisance, n.ravel(), by_total, through_hazards, through_propensity)
