"""Pooled logistic and linear models on a panel: predictions, and the sums that Newton's method needs.

The linear predictor is a part by period + a part by subject + a few columns that vary in both. Keeping them
apart makes the information matrix hardly dearer than the score, however many baseline covariates there are.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dr_engine.models.design_matrix import chunks
from dr_engine.models.pooled.model import Leaf, Model
from dr_engine.models.pooled.panel import Panel
from dr_engine.sql.formulas.design import DesignColumn
from dr_engine.sql.formulas.dialects import NUMPY
from dr_engine.sql.formulas.expressions import Expression

_MOST = 0.8


def expit(log_odds: np.ndarray) -> np.ndarray:
    """Exactly 0 at minus infinity. Four times as fast as SciPy's, which is not vectorised."""
    result = np.negative(log_odds)
    np.exp(result, out=result)
    result += 1
    return np.reciprocal(result, out=result)


def cause_hazards(log_odds: Sequence[np.ndarray]) -> list[np.ndarray]:
    """h1 = p, and h2 = (1 - p) q if events compete."""
    event, *competing = map(expit, log_odds)
    return [event, *((1 - event) * each for each in competing)]


def over_subjects(copies: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """From `copies` (replicates, subjects) and `cells` (replicates, subjects, periods) to (replicates, periods)."""
    return (copies[:, None, :] @ cells)[:, 0]


def stacked(columns: Sequence[DesignColumn], leaf: Leaf, shape: tuple[int, ...]) -> np.ndarray:
    """Design columns along a new first axis."""
    values = np.empty((len(columns), *shape))
    for row, column in zip(values, columns, strict=True):
        row[...] = NUMPY.evaluate(column.expression, leaf)
    return values


@dataclass(frozen=True)
class Fit:
    """One model in one group, with a row of `coefficients` per replicate: time, baseline, varying.

    `certain` is (replicates, periods): minus or plus infinity where the outcome never or always occurs, so
    that the period stays out of the fit, and 0 elsewhere. `deviation` is a linear model's residual SD.
    """

    model: Model
    time: np.ndarray
    time_names: list[str]
    centres: np.ndarray
    coefficients: np.ndarray
    certain: np.ndarray
    deviation: np.ndarray

    def __getitem__(self, chosen: slice | np.ndarray) -> "Fit":
        parts = {name: getattr(self, name)[chosen] for name in ("coefficients", "certain", "deviation")}
        return replace(self, **parts)

    def split(self) -> list[np.ndarray]:
        times = self.time.shape[1]
        return np.split(self.coefficients, [times, times + len(self.model.baseline)], axis=1)

    @property
    def slopes(self) -> np.ndarray:
        return self.coefficients[:, self.time.shape[1] :]

    def by_period(self) -> np.ndarray:
        return self.split()[0] @ self.time.T + self.certain

    def baseline_design(self, panel: Panel) -> np.ndarray:
        """(columns, subjects), centred."""
        values = stacked(self.model.baseline, panel.leaf, (len(panel.subject), 1))[:, :, 0]
        return values - self.centres[: len(values), None]

    def varying_design(self, panel: Panel) -> np.ndarray:
        """(columns, subjects, periods), centred. A value that is unknown, after a subject's exit, is 0."""
        values = stacked(self.model.varying, panel.leaf, panel.ending.shape)
        values -= self.centres[len(self.model.baseline) :, None, None]
        np.copyto(values, 0.0, where=~np.isfinite(values))
        return values

    def predictor(self, baseline: np.ndarray, varying: np.ndarray, by_period: np.ndarray | None = None) -> np.ndarray:
        """(replicates, subjects, periods)."""
        _, slopes, varying_slopes = self.split()
        result = (slopes @ baseline)[:, :, None] + (self.by_period() if by_period is None else by_period)[:, None, :]
        if len(varying) == 1:
            result += varying_slopes[:, :, None] * varying
        elif len(varying):
            result += np.tensordot(varying_slopes, varying, 1)
        return result


class Predictions:
    """Models' log-odds on one panel. Their design columns are built once, and serve every replicate."""

    def __init__(self, panel: Panel, fits: Sequence[Fit]) -> None:
        self._designs, built = {}, {}
        for fit in fits:  # by default, the models have the same columns
            key = (*fit.model.columns, fit.centres.tobytes())
            if key not in built:
                built[key] = fit.baseline_design(panel), fit.varying_design(panel)
            self._designs[fit.model.name] = built[key]

    def log_odds(self, models: Sequence[Model], fits: Mapping[str, Fit]) -> list[np.ndarray]:
        """For each model, (replicates, subjects, periods)."""
        return [fits[model.name].predictor(*self._designs[model.name]) for model in models]

    def distinct_columns(self, models: Sequence[Model]) -> list[np.ndarray]:
        """These models' columns in the order of their formulas, centred, each (subjects, 1) or (subjects, periods)."""
        found: dict[Expression, np.ndarray] = {}
        for model in models:
            baseline, varying = self._designs[model.name]
            values = dict(zip(model.columns, [*baseline[:, :, None], *varying], strict=True))
            for column in model.in_formula_order:
                found.setdefault(column.expression, values[column])
        return list(found.values())


def period_totals(panel: Panel, model: Model, copies: np.ndarray) -> np.ndarray:
    """The model's rows, its outcomes, and its rows without sampling weights, as (3, replicates, periods)."""
    rows, outcome = (each.astype(float) for each in panel.rows_and_outcome(model))
    return np.array([copies @ rows, copies @ outcome, np.rint(copies / panel.sampling) @ rows])


def newton_sums(panel: Panel, fit: Fit, copies: np.ndarray) -> tuple[np.ndarray, ...]:
    """The log-likelihood (replicates, periods), score (replicates, p) and information (replicates, p, p).

    `copies` is (replicates, subjects). A linear model's log-likelihood is minus its squared residuals.
    """
    rows, outcome = panel.rows_and_outcome(fit.model)
    # Many clones deviate at once, and some models are of the first period alone.
    present, periods = _unless_most(rows.sum(1) > 0), np.flatnonzero(rows.any(0)).max(initial=0) + 1
    unused = rows.shape[1] - periods if periods < _MOST * rows.shape[1] else 0
    span = slice(rows.shape[1] - unused)
    panel, rows, outcome = panel.part(present, span), rows[present, span], outcome[present, span]
    fit = replace(fit, time=fit.time[span], certain=fit.certain[:, span])
    by_subject, parts = [(rows, 0), (outcome, 0), (fit.baseline_design(panel), 1), (fit.varying_design(panel), 1)], []
    for chunk in chunks(len(copies), rows.size):
        part, weight = fit[chunk], copies[chunk, present]
        drawn = _unless_most(weight.sum(0) > 0)  # a third of the subjects are absent from any one resample
        own = [_subjects(values, drawn, axis) for values, axis in by_subject]
        parts.append(_sums(part, weight[:, drawn], *own))
    likelihood, score, information = (np.concatenate(each) for each in zip(*parts, strict=True))
    return np.pad(likelihood, [(0, 0), (0, unused)]), score, information


def _unless_most(wanted: np.ndarray) -> np.ndarray | slice:
    """The positions that are wanted; or all, where copying would cost more than it saves."""
    return np.flatnonzero(wanted) if wanted.sum() < _MOST * len(wanted) else slice(None)


def _subjects(values: np.ndarray, chosen: np.ndarray | slice, axis: int) -> np.ndarray:
    """`take` is several times as fast as indexing."""
    return values if isinstance(chosen, slice) else values.take(chosen, axis)


def _sums(
    fit: Fit, copies: np.ndarray, rows: np.ndarray, outcome: np.ndarray, baseline: np.ndarray, varying: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    time = fit.time
    weight = copies[:, :, None] * (rows & (fit.certain == 0)[:, None, :])
    fitted = fit.predictor(baseline, varying, fit.split()[0] @ time.T)
    if fit.model.linear:
        error = outcome - fitted
        residual = weight * error
        likelihood = -np.einsum("bik,bik->bk", residual, error)
    else:
        fitted = expit(fitted)
        error = outcome - fitted
        residual = weight * error
        chance = np.subtract(1, np.abs(error, out=error), out=error)  # of the outcome that occurred
        chance += 1e-300
        likelihood = np.einsum("bik,bik->bk", weight, np.log(chance, out=chance))
        weight *= fitted
        weight *= np.subtract(1, fitted, out=fitted)

    flat = varying.reshape(len(varying), rows.size)
    across, down = np.ones(rows.shape[1]), np.ones(rows.shape[0])  # products with these are quick sums

    def against_design(cells: np.ndarray) -> np.ndarray:
        parts = [(down @ cells) @ time, (cells @ across) @ baseline.T, cells.reshape(len(cells), -1) @ flat.T]
        return np.concatenate(parts, 1)

    times, steady = time.shape[1], time.shape[1] + len(baseline)
    information = np.empty((len(copies), steady + len(varying), steady + len(varying)))
    information[:, :times, :times] = (time.T * (down @ weight)[:, None, :]) @ time
    information[:, times:steady, :times] = baseline @ weight @ time
    information[:, times:steady, times:steady] = (baseline * (weight @ across)[:, None, :]) @ baseline.T
    for j, column in enumerate(varying):
        information[:, steady + j] = against_design(weight * column)
    lower = np.tril(information)
    return likelihood, against_design(residual), lower + np.tril(lower, -1).transpose(0, 2, 1)
