"""Pooled logistic and linear models on a panel, and their predictions.

The linear predictor is a part by period + a part by subject + a few columns that vary in both.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from dr_engine.models.pooled.model import Leaf, Model
from dr_engine.models.pooled.panel import Panel
from dr_engine.models.pooled.runs import Design, Runs
from dr_engine.sql.formulas.design import DesignColumn
from dr_engine.sql.formulas.dialects import NUMPY
from dr_engine.sql.formulas.expressions import Expression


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


def over_subjects(multiplicity: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Sum `cells` (replicates, subjects, periods) under `multiplicity` (replicates, subjects)."""
    return (multiplicity[:, None, :] @ cells)[:, 0]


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
        values -= self.centres[: len(values), None]
        return values

    def varying_design(self, panel: Panel) -> np.ndarray:
        """(columns, subjects, periods), centred. A value that is unknown, after a subject's exit, is 0."""
        values = np.empty((len(self.model.varying), *panel.exit_type.shape))
        for row, column, centre in zip(
            values, self.model.varying, self.centres[len(self.model.baseline) :], strict=True
        ):
            np.subtract(NUMPY.evaluate(column.expression, panel.leaf), centre, out=row)
            np.copyto(row, 0.0, where=~np.isfinite(row))
        return values

    def predictor(self, runs: Runs, by_period: np.ndarray | None = None) -> np.ndarray:
        """(replicates, subjects, periods)."""
        slopes, of_restless = np.split(self.slopes[:, runs.places], [len(runs.steady)], axis=1)
        result = runs.spread(slopes @ runs.steady) + (self.by_period() if by_period is None else by_period)[:, None, :]
        if len(runs.restless) == 1:
            result += of_restless[:, :, None] * runs.restless
        elif len(runs.restless):
            result += np.tensordot(of_restless, runs.restless, 1)
        return result


def with_designs(panel: Panel, fits: Iterable[Fit]) -> Iterator[tuple[Fit, Design]]:
    """By default the models have the same columns, so a fit shares the design of the one before if it can."""
    for _, alike in groupby(fits, lambda fit: (*fit.model.columns, fit.centres.tobytes())):
        first, *others = alike
        design = Design(first.baseline_design(panel), first.varying_design(panel))
        yield from ((fit, design) for fit in (first, *others))


class Predictions:
    """Models' log-odds on one panel. Their design columns are built once, and serve every replicate."""

    def __init__(self, panel: Panel, fits: Sequence[Fit]) -> None:
        self._designs = {fit.model.name: design for fit, design in with_designs(panel, fits)}
        self._applies = {fit.model.name: fit.model.applies(panel.period, panel.leaf) for fit in fits}

    def log_odds(self, models: Sequence[Model], fits: Mapping[str, Fit]) -> list[np.ndarray]:
        """For each model, (replicates, subjects, periods)."""
        by_model = []
        for model in models:
            fitted, applies = fits[model.name].predictor(self._designs[model.name].by_unit), self._applies[model.name]
            by_model.append(fitted if applies is None else np.where(applies, fitted, -np.inf))
        return by_model

    def distinct_columns(self, models: Sequence[Model]) -> list[np.ndarray]:
        """These models' columns in the order of their formulas, centred, each (subjects, 1) or (subjects, periods)."""
        distinct: dict[Expression, np.ndarray] = {}
        for model in models:
            design = self._designs[model.name]
            values = dict(zip(model.columns, [*design.baseline[:, :, None], *design.varying], strict=True))
            for column in model.in_formula_order:
                distinct.setdefault(column.expression, values[column])
        return list(distinct.values())
