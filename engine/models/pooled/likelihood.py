"""The sums over a panel that Newton's method needs to fit a pooled model.

Keeping the predictor's three parts apart makes the information matrix hardly dearer than the score, however many
baseline covariates there are.
"""

from dataclasses import replace

import numpy as np

from dr_engine.models.design_matrix import CELLS, chunks
from dr_engine.models.pooled.fit import Design, Fit, expit, over_subjects
from dr_engine.models.pooled.model import Model
from dr_engine.models.pooled.panel import Panel

_MOST = 0.8
_FACTORS = 16  # so many chances of 1e-16, the least that is not 0, have a product that a float can hold


def period_totals(panel: Panel, model: Model, copies: np.ndarray) -> np.ndarray:
    """The model's rows, its outcomes, and its rows without sampling weights, as (3, replicates, periods)."""
    rows, outcome = panel.rows_and_outcome(model)
    rows = rows.astype(float)
    return np.array([copies @ rows, copies @ outcome, np.rint(copies / panel.sampling) @ rows])


def newton_sums(panel: Panel, fit: Fit, design: Design, copies: np.ndarray) -> tuple[np.ndarray, ...]:
    """The log-likelihood (replicates, parts), score (replicates, p) and information (replicates, p, p).

    `copies` is (replicates, subjects). A linear model's log-likelihood is minus its squared residuals, by period.
    """
    rows, outcome = panel.rows_and_outcome(fit.model)
    (baseline, varying), periods = design, rows.shape[1]
    # Many clones deviate at once, and some models are of the first period alone.
    used = np.flatnonzero(rows.any(0)).max(initial=0) + 1
    if used < _MOST * periods:
        fit = replace(fit, time=fit.time[:used], certain=fit.certain[:, :used])
        rows, outcome, varying = (np.ascontiguousarray(cells[..., :used]) for cells in (rows, outcome, varying))
    present, parts = rows.any(1), []

    # Replicates start from the same coefficients, so their first step needs each cell just once.
    alike = (fit.coefficients == fit.coefficients[0]).all() and (fit.certain == fit.certain[0]).all()
    for chunk in chunks(len(copies), (len(baseline) + 1) * sum(rows.shape) if alike else rows.size, CELLS):
        drawn = np.flatnonzero(present & copies[chunk].any(0))  # a third of the subjects are absent from a resample
        own = [copies[chunk], rows, outcome, baseline, varying]
        if len(drawn) < _MOST * len(rows):  # otherwise copying would cost more than it saves
            own = [values.take(drawn, axis) for values, axis in zip(own, (1, 0, 0, 1, 1), strict=True)]
        parts.append(_sums(fit[:1] if alike else fit[chunk], *own))
    likelihood, score, information = (np.concatenate(each) for each in zip(*parts, strict=True))
    if fit.model.linear:
        likelihood = np.hstack([likelihood, np.zeros((len(copies), periods - rows.shape[1]))])
    return likelihood, score, information


def _sums(
    fit: Fit, copies: np.ndarray, rows: np.ndarray, outcome: np.ndarray, baseline: np.ndarray, varying: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `fit` has a row for each replicate, or one for them all."""
    time, rows = fit.time, rows[None]
    if fit.certain.any():
        rows = rows & (fit.certain == 0)[:, None, :]
        outcome = outcome * rows
    fitted = fit.predictor(baseline, varying, fit.split()[0] @ time.T)
    if not fit.model.linear:
        fitted = expit(fitted)
    fitted *= rows
    error = outcome - fitted
    if fit.model.linear:
        likelihood, variance = -over_subjects(copies, error * error), rows.astype(float)
    else:
        likelihood, variance = np.vecdot(copies, _log_likelihoods(error))[:, None], fitted * (1 - fitted)

    across = np.ones(len(time))  # a product with this is a quick sum

    def against_design(cells: np.ndarray) -> np.ndarray:
        """From cells (replicates or 1, subjects, periods) to (replicates, p)."""
        if len(cells) < len(copies) or len(varying) == 1:  # the quicker order of the same sums
            with_varying = over_subjects(copies, np.vecdot(cells[:, :, None], varying.swapaxes(0, 1)))
        else:
            with_varying = np.tensordot(cells * copies[:, :, None], varying, ([1, 2], [1, 2]))
        return np.hstack([over_subjects(copies, cells) @ time, (copies * (cells @ across)) @ baseline.T, with_varying])

    times, steady = time.shape[1], time.shape[1] + len(baseline)
    weighted = baseline * copies[:, None, :]
    information = np.empty((len(copies), steady + len(varying), steady + len(varying)))
    information[:, :times, :times] = (time.T * over_subjects(copies, variance)[:, None, :]) @ time
    few_times = times < len(baseline)
    information[:, times:steady, :times] = weighted @ (variance @ time) if few_times else weighted @ variance @ time
    information[:, times:steady, times:steady] = (weighted * (variance @ across)[:, None, :]) @ baseline.T
    for j, column in enumerate(varying):
        information[:, steady + j] = against_design(variance * column)
    lower = np.tril(information)
    return likelihood, against_design(error), lower + np.tril(lower, -1).transpose(0, 2, 1)


def _log_likelihoods(error: np.ndarray) -> np.ndarray:
    """Each subject's, from outcome - chance. A product takes a fraction of the time of a log."""
    chance = np.abs(error)
    np.subtract(1, chance, out=chance)  # of the outcome that occurred
    products = np.multiply.reduceat(chance, np.arange(0, chance.shape[-1], _FACTORS), -1)
    return np.log(products + 1e-300) @ np.ones(products.shape[-1])
