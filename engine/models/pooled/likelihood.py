"""The sums over a panel that Newton's method needs to fit a pooled model.

Keeping the predictor's three parts apart makes the information matrix hardly dearer than the score, however many
baseline covariates and slow columns there are.
"""

from dataclasses import replace

import numpy as np

from dr_engine.models.design_matrix import CELLS, chunks, weighted_products
from dr_engine.models.pooled.fit import Design, Fit, Runs, expit, over_subjects
from dr_engine.models.pooled.model import Model
from dr_engine.models.pooled.panel import Panel

_MOST = 0.8
_FACTORS = 16  # so many chances of 1e-16, the least that is not 0, have a product that a float can hold


def period_totals(panel: Panel, model: Model, multiplicity: np.ndarray) -> np.ndarray:
    """The model's rows, its outcomes, and its rows without sampling weights, as (3, replicates, periods)."""
    rows, outcome = panel.rows_and_outcome(model)
    rows = rows.astype(float)
    return np.array([multiplicity @ rows, multiplicity @ outcome, np.rint(multiplicity / panel.sampling) @ rows])


def newton_sums(
    panel: Panel, fit: Fit, design: Design, multiplicity: np.ndarray, information: np.ndarray | None = None
) -> tuple[np.ndarray, ...]:
    """The log-likelihood (replicates, parts), score (replicates, p) and information (replicates, p, p).

    `multiplicity` is (replicates, subjects). A linear model's log-likelihood is minus its squared residuals, by period.
    Its `information` does not depend on its outcome, and so may be known from another's.
    """
    rows, outcome = panel.rows_and_outcome(fit.model)
    # Many clones deviate at once, and some models are of the first period alone.
    used, periods = np.flatnonzero(rows.any(0)).max(initial=0) + 1, rows.shape[1]
    if used < _MOST * periods:
        fit = replace(fit, time=fit.time[:used], certain=fit.certain[:, :used])
        rows, outcome, varying = (np.ascontiguousarray(cells[..., :used]) for cells in (rows, outcome, design.varying))
        design = Design(design.baseline, varying)
    runs, present, parts = design.by_run, rows.any(1), []

    # Replicates start from the same coefficients, so their first step needs each cell just once.
    alike = (fit.coefficients == fit.coefficients[0]).all() and (fit.certain == fit.certain[0]).all()
    cells_each = (len(runs.steady) + 1) * (runs.steady.shape[1] + rows.shape[1]) if alike else rows.size
    for chunk in chunks(len(multiplicity), cells_each, CELLS):
        drawn = np.flatnonzero(
            present & multiplicity[chunk].any(0)
        )  # a third of the subjects are absent from a resample
        inputs = multiplicity[chunk], rows, outcome, runs
        if len(drawn) < _MOST * len(rows) and runs.unit is None:  # otherwise copying would cost more than it saves
            inputs = multiplicity[chunk].take(drawn, 1), rows[drawn], outcome[drawn], runs.of_units(drawn)
        parts.append(
            _sums(fit[:1] if alike else fit[chunk], *inputs, None if information is None else information[chunk])
        )
    likelihood, score, information = (np.concatenate(each) for each in zip(*parts, strict=True))
    if fit.model.linear:
        likelihood = np.hstack([likelihood, np.zeros((len(multiplicity), periods - rows.shape[1]))])
    return likelihood, score, information


def _sums(
    fit: Fit,
    multiplicity: np.ndarray,
    rows: np.ndarray,
    outcome: np.ndarray,
    runs: Runs,
    information: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `fit` has a row for each replicate, or one for them all."""
    time, rows = fit.time, rows[None]
    if fit.certain.any():
        rows = rows & (fit.certain == 0)[:, None, :]
        outcome = outcome * rows
    fitted = fit.predictor(runs, fit.split()[0] @ time.T)
    if not fit.model.linear:
        fitted = expit(fitted)
    fitted *= rows
    error = outcome - fitted
    if fit.model.linear:
        likelihood = -over_subjects(multiplicity, error * error)
    else:
        likelihood = np.vecdot(multiplicity, _log_likelihoods(error))[:, None]

    with_restless = _over_subjects(multiplicity, error[:, :, None] @ runs.restless.transpose(1, 2, 0))[:, 0]
    score = np.hstack([_against_steady(error, multiplicity, time, runs), with_restless])
    order = np.append(np.arange(time.shape[1]), time.shape[1] + np.argsort(runs.places))
    if information is None:
        variance = rows.astype(float) if fit.model.linear else fitted * (1 - fitted)
        information = _information(variance, multiplicity, time, runs)[:, order[:, None], order]
    return likelihood, score[:, order], information


def _against_steady(cells: np.ndarray, multiplicity: np.ndarray, time: np.ndarray, runs: Runs) -> np.ndarray:
    """From cells (replicates or 1, subjects, periods) to their sums with the time's columns and the steady ones."""
    by_run = runs.for_each(multiplicity) * runs.summed(cells)
    return np.hstack([over_subjects(multiplicity, cells) @ time, by_run @ runs.steady.T])


def _information(variance: np.ndarray, multiplicity: np.ndarray, time: np.ndarray, runs: Runs) -> np.ndarray:
    """Of the time's columns, the steady ones and the restless ones, in that order."""
    steady, restless, of_runs = runs.steady, runs.restless, runs.for_each(multiplicity)
    times, rest = time.shape[1], time.shape[1] + len(steady)
    information = np.empty((len(multiplicity), rest + len(restless), rest + len(restless)))
    information[:, :times, :times] = (time.T * over_subjects(multiplicity, variance)[:, None, :]) @ time
    information[:, times:rest, :times] = steady @ (of_runs[..., None] * runs.against(variance, time))
    information[:, times:rest, times:rest] = weighted_products(steady, of_runs * runs.summed(variance))
    weighted = variance * restless[:, None]
    for j, column in enumerate(weighted):
        information[:, rest + j, :rest] = _against_steady(column, multiplicity, time, runs)
    # Each subject's own products come first, since replicates that are alike share them.
    information[:, rest:, rest:] = _over_subjects(
        multiplicity, weighted.transpose(1, 2, 0, 3) @ restless.transpose(1, 2, 0)
    )
    return np.tril(information) + np.tril(information, -1).mT


def _over_subjects(multiplicity: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """From (replicates or 1, subjects, i, j) to (replicates, i, j)."""
    replicates, subjects, *shape = matrices.shape
    return over_subjects(multiplicity, matrices.reshape(replicates, subjects, shape[0] * shape[1])).reshape(
        len(multiplicity), *shape
    )


def _log_likelihoods(error: np.ndarray) -> np.ndarray:
    """Each subject's, from outcome - chance. A product takes a fraction of the time of a log."""
    chance = np.abs(error)
    np.subtract(1, chance, out=chance)  # of the outcome that occurred
    products = np.multiply.reduceat(chance, np.arange(0, chance.shape[-1], _FACTORS), -1)
    return np.log(products + 1e-300) @ np.ones(products.shape[-1])
