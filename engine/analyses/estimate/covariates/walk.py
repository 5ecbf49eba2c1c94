"""Drawing covariates one period at a time, and the hazards that they give."""

from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

from dr_engine.analyses.estimate.covariates.models import Simulated
from dr_engine.analyses.estimate.covariates.scales import column_from, undone
from dr_engine.discrete_time.estimators.paths import Paths
from dr_engine.models.pooled.fit import Fit, cause_hazards, expit
from dr_engine.models.pooled.model import Model, inputs_of, is_level, totals_of
from dr_engine.models.pooled.panel import Panel
from dr_engine.sql.formulas.dialects import NUMPY
from dr_engine.sql.formulas.expressions import Apply, Column, Expression, Period, shifted

_WORTH_GATHERING = 4  # columns


class SimulatedCovariates:
    """The paths' covariates under a few replicates' models, advanced one period at a time.

    Each column's recent values sit in a ring indexed by period, as (replicates, paths), on its model's scale. A total
    starts from its observed value, and grows with what is drawn.
    """

    def __init__(
        self,
        panel: Panel,
        columns: Sequence[Simulated],
        hazards: Sequence[Model],
        fits: Mapping[str, Fit],
        paths: Paths,
    ) -> None:
        self._columns, self._hazards, self._paths = columns, hazards, paths
        models = [*hazards, *(model for column in columns for model in column.models)]
        self._baseline = cache(lambda column: NUMPY.evaluate(column, panel.leaf)[paths.row, 0])
        self._period, self._moving = 1, 0
        self._parts = {}
        for model in models:
            fit = fits[model.name]
            _, slopes, varying = fit.split()
            by_subject = slopes @ fit.baseline_design(panel) - varying @ fit.centres[len(model.baseline) :, None]
            self._parts[model.name] = fit, fit.by_period(), by_subject.take(paths.row, 1), varying
        self._group = panel.group
        # By default the covariate models have the same columns, which are then gathered once in each period.
        designs = [tuple(column.expression for column in model.varying) for model in models]
        self._shared = {
            model.name: designs.index(design)
            for model, design in zip(models, designs, strict=True)
            if len(design) >= _WORTH_GATHERING and designs.count(design) > 1
        }
        self._gathered: dict[int, np.ndarray] = {}
        # Where each past or present value of a response is kept, and how to get the column itself from it.
        self._kept: dict[Expression, tuple[str, int]] = {}
        self._undone = {each.key: undone(each.response) for each in columns}
        self._rings = {}
        for column in columns:
            depth = 1 + max((read.lag for read in inputs_of(models) if read.name == column.key), default=0)
            self._kept |= {shifted(column.response, lag): (column.key, lag) for lag in range(depth)}
            observed = NUMPY.evaluate(column.response, panel.leaf)
            self._rings[column.key] = ring = np.empty((depth, len(fit.coefficients), len(paths.row)))
            for place in range(depth):
                period = paths.start - (paths.start - place) % depth
                ring[place] = observed[paths.row, np.maximum(period, 1) - 1]
        self._totals: dict[Apply, np.ndarray] = {}
        for total in totals_of(models):
            observed = np.broadcast_to(NUMPY.evaluate(total, panel.leaf), panel.exit_type.shape)
            self._totals[total] = np.tile(observed[paths.row, paths.start - 1], (len(fit.coefficients), 1))

    def advance(self) -> list[np.ndarray]:
        """Draw the next period for the paths that have started, a leading run, and return their hazards."""
        self._period += 1
        self._gathered.clear()
        self._moving = int(np.searchsorted(self._paths.start, self._period))
        for total, so_far in self._totals.items():
            so_far[:, : self._moving] += self.value(total.arguments[0])
        for column in self._columns:
            self.current(column.key)[...] = self._drawn(column)
            if column.missing:
                np.copyto(self.current(column.key), column.filled, where=self.value(column.missing) != 0)
        return cause_hazards([self._predictor(model.name) for model in self._hazards])

    def current(self, key: str, lag: int = 0) -> np.ndarray:
        ring = self._rings[key]
        return ring[(self._period - lag) % len(ring), :, : self._moving]

    def value(self, expression: Expression) -> np.ndarray:
        """An expression in the current period, as (replicates, paths that have started)."""
        return NUMPY.evaluate(expression, self._leaf)

    def _drawn(self, column: Simulated) -> np.ndarray:
        noise = self._paths.noise[column.key][self._period - 1].take(self._paths.stream[: self._moving])
        if not column.levels:
            name = column.models[0].name
            return self._predictor(name) + self._parts[name][0].deviation[:, self._period - 1, None] * noise
        level, later = np.array(0), np.array(1.0)
        for model in column.models:
            passed_over = expit(-self._predictor(model.name))
            for previous, outcome in model.settled.get(self._group, {}).items():
                passed_over = np.where(is_level(self.current(column.key, 1), previous), not outcome, passed_over)
            later = later * passed_over
            level = level + (noise < later)
        return np.array(column.levels)[level]

    def _predictor(self, name: str) -> np.ndarray:
        fit, by_period, by_path, slopes = self._parts[name]
        result = by_path[:, : self._moving] + by_period[:, self._period - 1, None]
        if (design := self._shared.get(name)) is not None:
            if design not in self._gathered:
                self._gathered[design] = values = np.empty((len(result), len(fit.model.varying), self._moving))
                for j, column in enumerate(fit.model.varying):
                    values[:, j] = self.value(column.expression)
            return result + (slopes[:, None] @ self._gathered[design])[:, 0]
        for j, column in enumerate(fit.model.varying):
            if not self._switched_off(column.expression):
                result += slopes[:, j, None] * self.value(column.expression)
        return result

    def _switched_off(self, expression: Expression) -> bool:
        """Whether this is a product with the indicator of another period, as in C(period):x."""
        match expression:
            case Apply("*", factors):
                return any(map(self._switched_off, factors))
            case Apply("==", (Period(), _)):
                return bool(np.all(self.value(expression) == 0))
        return False

    def _leaf(self, part: Expression) -> np.ndarray | None:
        match part:
            case Period(lag):
                return np.array(max(self._period - lag, 1.0))
            case _ if part in self._kept:
                return self.current(*self._kept[part])
            case Apply("total"):
                return self._totals[part][:, : self._moving]
            case Column(key, lag, at_baseline=False) if inverse := self._undone.get(key):
                return column_from(inverse, self.current(key, lag))
            case Column():
                return self._baseline(part)[: self._moving]
        return None
