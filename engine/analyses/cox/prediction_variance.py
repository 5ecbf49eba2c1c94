"""The variance of a prediction, through every baseline and every coefficient."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dr_engine.analyses.cox.estimation import Regression
from dr_engine.analyses.cox.predicted_curves import Predicted
from dr_engine.analyses.cox.sandwich import sum_of_squares
from dr_engine.models.cox.event_times import padded
from dr_engine.models.cox.partial_likelihood import CoxPoint, while_at_risk
from dr_engine.models.design_matrix import is_among
from dr_engine.sql.execution.blocks import Columns


@dataclass(frozen=True)
class Gradient:
    """In one model's baseline `jumps` (estimands, risk sets) and `coefficients` (estimands, columns)."""

    jumps: np.ndarray
    coefficients: np.ndarray


def gradients(
    points: Sequence[CoxPoint], estimands: Sequence[tuple[Predicted, np.ndarray, int, int]]
) -> list[Gradient]:
    """For each model. An estimand is a profile's prediction and design, and the quantity and position in its curves."""
    loads = [np.zeros((len(estimands), len(point.times.time_rank))) for point in points]
    for i, (predicted, _, quantity, position) in enumerate(estimands):
        for k, slopes in enumerate(predicted.slopes(quantity, position)):
            loads[k][i, predicted.spans[k]] = predicted.scores[k] * slopes[predicted.places[k]]
    design, by_model = np.array([estimand[1] for estimand in estimands]), []
    for point, load in zip(points, loads, strict=True):
        sums = load @ point.jumps.T
        by_model.append(Gradient(load, design * sums[:, :1] - sums[:, 1:]))
    return by_model


def model_based(regression: Regression, gradient: Gradient) -> np.ndarray:
    """As R's survfit: the jumps are uncorrelated with each other and with the coefficients."""
    through_jumps = gradient.jumps**2 @ regression.fit.point.times.ties.second[0]
    return through_jumps + ((gradient.coefficients @ regression.inverse_information) * gradient.coefficients).sum(1)


def jackknifed(
    regressions: Sequence[Regression], points: Sequence[CoxPoint], by_model: Sequence[Gradient], clusters: int
) -> np.ndarray:
    parts = [_ModelInfluence(*each) for each in zip(regressions, points, by_model, strict=True)]
    influence, estimands = partial(_total, parts=parts), len(by_model[0].jumps)
    return np.diag(sum_of_squares(regressions[0].fitter.sample, influence, estimands, clusters))


class _ModelInfluence:
    """The predictions' derivatives in each row's weight, through one model. `baseline` has the jumps that they use."""

    def __init__(self, regression: Regression, baseline: CoxPoint, gradient: Gradient) -> None:
        self._point, times, loads = regression.fit.point, baseline.times, gradient.jumps
        self._by_score = gradient.coefficients @ regression.inverse_information
        self._by_event = padded(loads * times.ties.first[0] / times.weight)
        cost = loads * times.ties.second[0]  # of a unit of score in the risk set
        self._running, self._relief = times.running(cost), padded(loads * times.ties.second[1])
        self._tail = baseline.tail(cost)
        self._censoring = baseline.through_censoring(cost, lambda sums, values: sums[0] * values)

    def __call__(self, rows: Columns) -> np.ndarray:
        point, only = self._point, np.zeros(1, int)
        event, (last, before) = is_among(rows["exit_type"], point.model.events), point.risk_sets(rows, only)
        cost = while_at_risk(self._running, self._relief, last, before, event) + point.after_exit(
            self._tail, rows, only
        )
        direct = event * self._by_event.take(last, 1) - point.scores(point.design(rows), rows, only) * cost
        total = direct[:, 0] + self._by_score @ point.residuals(rows)
        return total + self._censoring.of(rows["exit_rank"], point.has_ended(rows)) if self._censoring else total


def _total(rows: Columns, parts: Sequence[_ModelInfluence]) -> np.ndarray:
    return np.sum([part(rows) for part in parts], 0)
