"""--hazard-ratio: a Cox model of the treatment alone, to each horizon, under the treatment weights.

Its only covariate is the level, so sums by level and time are all that the fit needs. The robust variance takes the
weights as known: a subject's influence is its weight x I^-1 x its score residual,

    1{event} (x - xbar(T)) - r x the sum over event times u <= T of (x - xbar(u)) dH(u)

in which, under Efron's rule, a tied event is only partly at risk at its own time.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dr_engine.analyses.ate.nuisance import Nuisance
from dr_engine.analyses.ate.nuisance_fitting import Fitted
from dr_engine.analyses.ate.standard_errors import covariance_of
from dr_engine.models.cox.event_times import TieTerms, tie_terms
from dr_engine.models.design_matrix import case_weights, is_among, row_multiplicity
from dr_engine.models.newton import ESTIMATE_TOLERANCE, Derivatives, Newton
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.execution.blocks import Block, Columns


@dataclass(frozen=True)
class _RiskSets:
    """At the `time_ranks` that have an event. The sums of weights are (levels, time ranks); `events` counts people."""

    time_ranks: np.ndarray
    at_risk: np.ndarray
    failing: np.ndarray
    events: np.ndarray
    efron: bool

    def under(self, log_ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray, TieTerms]:
        """The sums of weight x score, of those at risk and of those who fail."""
        at_risk, failing = (each * np.exp(log_ratios)[:, None] for each in (self.at_risk, self.failing))
        return at_risk, failing, tie_terms(at_risk.sum(0), failing.sum(0), self.events, self.failing.sum(0), self.efron)


@dataclass(frozen=True)
class _Fit:
    """By level. A log ratio is not finite if its level, or the reference, has no event."""

    sets: _RiskSets
    log_ratios: np.ndarray
    covariance: np.ndarray
    is_finite: np.ndarray

    @property
    def reported(self) -> np.ndarray:
        return np.where(self.is_finite, self.log_ratios, np.where(self.log_ratios > 0, np.inf, -np.inf))

    def influence(self, level: np.ndarray, time_rank: np.ndarray, fails: np.ndarray) -> np.ndarray:
        """(levels, subjects), for a weight of 1."""
        sets, (at_risk, failing, ties) = self.sets, self.sets.under(self.log_ratios)
        x, scores = np.eye(len(self.log_ratios))[:, level], np.exp(self.log_ratios)[level]
        last = np.searchsorted(
            sets.time_ranks, time_rank, side="right"
        )  # the number of event times at which each is at risk
        fails = fails & (time_rank <= sets.time_ranks.max(initial=0))

        def at_last(values: np.ndarray) -> np.ndarray:
            return np.concatenate([np.zeros((*values.shape[:-1], 1)), values], -1)[..., last]

        first, second = ties.first, ties.second
        hazard = at_last(first[0].cumsum()) - fails * at_last(first[1])
        centred = at_last((at_risk * second[0] - failing * second[1]).cumsum(1))
        centred -= fails * at_last(at_risk * second[1] - failing * second[2])
        mean = at_last((at_risk * first[0] - failing * first[1]) / sets.failing.sum(0))
        return self.covariance @ (fails * (x - mean) - scores * (x * hazard - centred))


def log_ratios(cohort: Cohort, fitted: Fitted, reference: int, *, efron: bool) -> tuple[np.ndarray, np.ndarray]:
    """The estimates and their variances, each (levels, horizons)."""
    fits = _fits(fitted, _sums_of(fitted)[0], reference, efron)
    values = np.array([fit.reported for fit in fits]).T
    kernel = partial(_influence, nuisance=fitted.nuisance, fits=fits)
    return values, np.diag(covariance_of(cohort, fitted.sample, kernel, values.size)).reshape(len(fits), -1).T


def replicate_log_ratios(fitted: Fitted, reference: int, *, efron: bool) -> np.ndarray:
    """(replicates, levels, horizons)."""
    ratios = np.array([[fit.reported for fit in _fits(fitted, sums, reference, efron)] for sums in _sums_of(fitted)])
    return np.where(fitted.propensity_solver.converged[:, None, None], ratios.mT, np.nan)


def _sums_of(fitted: Fitted) -> np.ndarray:
    kernel = partial(_sums, nuisance=fitted.nuisance, count=fitted.sample.replicates)
    return fitted.sample.blocks.reduce("Weighted exits, for the hazard ratio", kernel)


def _exits(nuisance: Nuisance, rows: Columns) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each subject's level, its time rank with all those past the last horizon as one, and whether it has the event."""
    time_rank = np.minimum(rows["exit_rank"], nuisance.ends.max() + 1)
    return nuisance.propensity.received(rows).argmax(0), time_rank, is_among(rows["exit_type"], nuisance.event_codes)


def _sums(block: Block, nuisance: Nuisance, count: int) -> np.ndarray:
    """(replicates, 3, levels, time ranks): the weights of those who leave and of those who fail, and how many fail."""
    rows, shape = block.tables["rows"], (len(nuisance.propensity.levels), nuisance.ends.max() + 2)
    level, time_rank, fails = _exits(nuisance, rows)
    cell, design = np.ravel_multi_index((level, time_rank), shape), nuisance.propensity.design(rows)
    sums = np.empty((count, 3, np.prod(shape)))
    for b, multiplicity in enumerate(row_multiplicity(block, count)):
        weight = (
            multiplicity * case_weights(rows) * nuisance.weighting.of(nuisance.propensity, rows, b, design).w.sum(0)
        )
        parts = weight, weight * fails, multiplicity * rows["frequency"] * fails
        sums[b] = [np.bincount(cell, each, sums.shape[2]) for each in parts]
    return sums.reshape(count, 3, *shape)


def _fits(fitted: Fitted, sums: np.ndarray, reference: int, efron: bool) -> list[_Fit]:
    """For each horizon, from one replicate's sums."""
    leaving, failing, events = sums
    at_risk, every = np.cumsum(leaving[:, ::-1], 1)[:, ::-1], np.flatnonzero(failing.sum(0))
    own_ranks = (every[every <= end] for end in fitted.nuisance.ends)
    return [_fit(_RiskSets(t, at_risk[:, t], failing[:, t], events[:, t].sum(0), efron), reference) for t in own_ranks]


def _fit(sets: _RiskSets, reference: int) -> _Fit:
    levels = len(sets.at_risk)
    x = np.delete(np.eye(levels), reference, 1)
    solver = Newton(np.zeros((1, levels - 1)), np.ones(levels - 1), ESTIMATE_TOLERANCE)
    while not solver.done:
        values = x @ solver.coefficients[0]
        at_risk, failing, ties = sets.under(values)
        expected, observed = at_risk @ ties.first[0] - failing @ ties.first[1], sets.failing.sum(1)
        information = x.T @ (np.diag(expected) - ties.mean_products(at_risk, failing)) @ x
        likelihood = np.array([observed @ values - ties.log.sum()])
        solver.update(Derivatives(likelihood, (observed - expected)[None] @ x, information[None], expected[None] @ x))
    is_finite = x @ (solver.converged[:, None] & ~solver.diverging & ~solver.aliased)[0] > 0
    return _Fit(sets, x @ solver.coefficients[0], x @ solver.covariance[0] @ x.T, is_finite)


def _influence(block: Block, nuisance: Nuisance, fits: list[_Fit]) -> np.ndarray:
    """(horizons x levels, subjects)."""
    rows = block.tables["rows"]
    weight = nuisance.weighting.of(nuisance.propensity, rows, 0).w.sum(0) * rows["weight"] * np.sqrt(rows["frequency"])
    return np.vstack([fit.influence(*_exits(nuisance, rows)) for fit in fits]) * weight
