"""A fitted pooled model, and the layout of the design that it predicts from."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

import numpy as np

from dr_engine.models.pooled.model import Leaf, Model
from dr_engine.models.pooled.panel import Panel
from dr_engine.sql.formulas.design import DesignColumn
from dr_engine.sql.formulas.dialects import NUMPY
from dr_engine.sql.formulas.expressions import Expression

# A panel's design, by runs: the stretches of a unit's periods in which its slow columns do not change.
#
# Diagnoses and drugs change a few times in a follow-up. Sums over their products then take a row for each run, and only
# the time effect and the restless columns need one for each period. Without slow columns, a unit is one run.

_SLOW = 0.05  # the share of periods in which a slow column may change
_FEWEST_SLOW, _SHORTEST_RUNS = 4, 4  # short of these, runs save less than they cost


@dataclass(frozen=True)
class Design:
    """`baseline` is (columns, units), and `varying` (columns, units, periods). Both are centred."""

    baseline: np.ndarray
    varying: np.ndarray

    @property
    def by_unit(self) -> "Runs":
        return Runs(self.baseline, self.varying, np.arange(len(self.baseline) + len(self.varying)))

    @cached_property
    def by_run(self) -> "Runs":
        if len(self.varying) < _FEWEST_SLOW:
            return self.by_unit
        changes = self.varying[..., 1:] != self.varying[..., :-1]
        is_slow = np.array([np.count_nonzero(each) <= _SLOW * each.size for each in changes])
        begins = np.ones(self.varying.shape[1:], bool)
        begins[:, 1:] = changes[is_slow].any(0)
        if is_slow.sum() < _FEWEST_SLOW or _SHORTEST_RUNS * np.count_nonzero(begins) > begins.size:
            return self.by_unit
        starts, count = np.flatnonzero(begins), len(self.baseline)
        unit, at_start = starts // self.varying.shape[2], self.varying.reshape(len(is_slow), -1).take(starts, 1)
        places = np.concatenate([np.arange(count), count + np.flatnonzero(is_slow), count + np.flatnonzero(~is_slow)])
        steady = np.vstack([self.baseline.take(unit, 1), at_start[is_slow]])
        return Runs(steady, self.varying[~is_slow], places, unit, np.append(starts, begins.size))


@dataclass(frozen=True)
class Runs:
    """`steady` is (columns, runs), and `restless` (columns, units, periods). The one and then the other have these
    `places` in the design. Each run has a `unit`, and `starts` at a cell of the flattened panel.
    """

    steady: np.ndarray
    restless: np.ndarray
    places: np.ndarray
    unit: np.ndarray | None = None
    starts: np.ndarray | None = None

    def of_units(self, units: np.ndarray) -> "Runs":
        assert self.unit is None
        return replace(self, steady=self.steady.take(units, 1), restless=self.restless.take(units, 1))

    def for_each(self, by_unit: np.ndarray) -> np.ndarray:
        """From (replicates, units) to (replicates, runs)."""
        return by_unit if self.unit is None else by_unit.take(self.unit, 1)

    def spread(self, by_run: np.ndarray) -> np.ndarray:
        """From (replicates, runs) to a shape that broadcasts to (replicates, units, periods)."""
        if self.starts is None:
            return by_run[:, :, None]
        return by_run.repeat(np.diff(self.starts), 1).reshape(len(by_run), *self.restless.shape[1:])

    def summed(self, cells: np.ndarray) -> np.ndarray:
        """From (replicates, units, periods) to (replicates, runs)."""
        if self.starts is None:
            return cells @ np.ones(cells.shape[-1])  # a product is a quick sum
        return np.add.reduceat(cells.reshape(len(cells), -1), self.starts[:-1], 1)

    def against(self, cells: np.ndarray, time: np.ndarray) -> np.ndarray:
        """The same sums of the cells times each column of `time` (periods, t), as (replicates, runs, t)."""
        if self.starts is None:
            return cells @ time
        from scipy.sparse import csr_array

        period, shape = np.tile(np.arange(len(time)), cells.shape[1]), (len(self.starts) - 1, len(time))
        return np.array([csr_array((each.ravel(), period, self.starts), shape) @ time for each in cells])


# Pooled logistic and linear models on a panel, and their predictions.
#
# The linear predictor is a part by period + a part by subject + a few columns that vary in both.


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
