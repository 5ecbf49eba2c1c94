"""Simulating the time-varying covariates of `estimate` forwards from their observed values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from scipy.special import ndtri

from dr_engine.analyses.estimate.covariate_models import (
    Simulated,
    column_from,
    is_through,
    safe_scale,
    shared_scale,
    undone,
)
from dr_engine.conventions.errors import listing
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.spelling import setting
from dr_engine.discrete_time.estimators.paths import Paths
from dr_engine.inference.noise import uniforms
from dr_engine.models.pooled.fit import Fit, cause_hazards, expit
from dr_engine.models.pooled.model import Model, inputs_of, is_level, totals_of
from dr_engine.models.pooled.panel import Panel
from dr_engine.sql.execution.blocks import Summable
from dr_engine.sql.formulas.dialects import NUMPY
from dr_engine.sql.formulas.expressions import (
    Apply,
    Column,
    Constant,
    Expression,
    Period,
    as_term,
    columns_in,
    moving_columns,
    shifted,
    walk,
)
from dr_engine.sql.formulas.terms import Factor, Formula
from dr_engine.sql.units import ABSENT, Units

# Transitions that never occur, such as out of "ever had a stroke", have a chance of exactly 0 and are not fitted.


def with_settled_transitions(
    journal: Journal, units: Units, panels: Summable, columns: Sequence[Simulated]
) -> Sequence[Simulated]:
    chains = [column for column in columns if _is_chain(column)]
    if not chains:
        return columns
    counts = panels.reduce("Count the transitions", partial(_transitions, chains=chains))
    simulated = []
    for column in columns:
        moves = {
            group: counts[group, column.key] for group in range(len(units.groups)) if (group, column.key) in counts
        }
        names = column.level_names
        for group, table in moves.items():
            if never := [f"{names[a]} to {names[b]}" for a, b in np.argwhere(table == 0) if table[a].any()]:
                journal.note(
                    f"{column.name} never goes from {listing(never)}{units.in_group(group)}: that chance is 0."
                )
        settled = [
            replace(model, settled={group: _settled(table, column, j) for group, table in moves.items()})
            for j, model in enumerate(column.models)
        ]
        simulated.append(replace(column, models=settled))
    return simulated


def _is_chain(column: Simulated) -> bool:
    """Whether it has levels, and its model knows the previous one."""
    parts = (part for model in column.models for each in model.varying for part in walk(each.expression))
    return bool(column.levels) and shifted(column.response, 1) in parts


def _transitions(panel: Panel, chains: list[Simulated]) -> dict[tuple[int, str], np.ndarray]:
    """Rows by previous level and level."""
    by_column = {}
    for column in chains:
        value = np.where(panel.exit_type == ABSENT, np.nan, NUMPY.evaluate(column.response, panel.leaf))
        position = np.full(value.shape, -1)
        for j, level in enumerate(column.levels):
            position[is_level(value, level)] = j
        count, seen = len(column.levels), position[:, 1:] >= 0
        cells = position[:, :-1][seen] * count + position[:, 1:][seen]
        by_column[panel.group, column.key] = np.bincount(cells, minlength=count**2).reshape(count, count)
    return by_column


def _settled(moves: np.ndarray, column: Simulated, j: int) -> dict[float, bool]:
    """The previous levels after which the model of level j, against the later levels, has only one outcome."""
    return {
        previous: bool(row[j])
        for previous, row in zip(column.levels, moves, strict=True)
        if row.any() and not (row[j] and row[j + 1 :].any())
    }


# Drawing covariates one period at a time, and the hazards that they give.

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


# The time-varying covariates of `estimate`, as the pipeline's `Simulation`.


@dataclass(frozen=True)
class Covariates:
    """The `columns` that these `hazards` need, in drawing order."""

    columns: Sequence[Simulated]
    hazards: Sequence[Model]

    @property
    def models(self) -> list[Model]:
        return [model for column in self.columns for model in column.models]

    @property
    def drawn(self) -> Formula:
        return Formula(tuple((Factor(column.name, column.scale),) for column in self.columns))

    @property
    def tracked(self) -> dict[Expression, str]:
        """What is drawn, then the hazards' other time-varying columns."""
        tracked_names: dict[Expression, str] = {}
        for column in self.columns:
            if not column.levels:
                tracked_names[column.response] = column.name
            for name, level in list(zip(column.level_names, column.levels, strict=True))[1:]:
                tracked_names[Apply("==", (column.response, Constant(level)))] = f"{column.name}={name}"
        drawn = {column.key: column.response for column in self.columns}
        for design in (design for model in self.hazards for design in model.varying):
            if design.expression not in drawn.values() and drawn.keys() & moving_columns(design.expression):
                tracked_names.setdefault(design.expression, design.name)
        return tracked_names

    def settled(self, journal: Journal, units: Units, panels: Summable) -> "Covariates":
        return replace(self, columns=with_settled_transitions(journal, units, panels, self.columns))

    def noise(self, panel: Panel, draws: np.ndarray, seed: int) -> dict[str, np.ndarray]:
        noise = {}
        for position, column in enumerate(self.columns):
            values = uniforms(seed, 2 + position, panel.period[:, None, None], draws, panel.subject[:, None])
            noise[column.key] = values if column.levels else ndtri(values, out=values)
        return noise

    def simulated_covariates(self, panel: Panel, fits: Mapping[str, Fit], paths: Paths) -> SimulatedCovariates:
        return SimulatedCovariates(panel, self.columns, self.hazards, fits, paths)

    def failure(self, where: str) -> str:
        remedies = []
        for column in self.columns:
            if column.levels or safe_scale([column.scale, *column.uses]) == column.scale:
                continue
            scale, name = safe_scale(column.uses), columns_in(column.scale)[0].name
            remedies.append(
                f"Use {_as_option(scale)}." if scale else f"Let the models use {name!r} through one expression."
            )
        return (
            f"A simulated covariate{where} took a value at which a model term does not exist, such as the log of a "
            f"negative number. {' '.join(remedies) or 'Compute a term that combines columns as a column of its own.'}"
        )

    def suspect(self, expression: Expression) -> tuple[str, str]:
        column = next(each for each in self.columns if each.key in moving_columns(expression))
        return column.name, _remedy(column)


def _as_option(scale: Expression) -> str:
    return setting(covariate_model=f"{as_term(scale)} ~ lag({as_term(scale)})")


def _remedy(column: Simulated) -> str:
    """Another scale, if the hazards use the column through one that was not drawn."""
    scale = shared_scale(columns_in(column.scale)[0].name, column.hazard_uses)
    if scale != column.scale:
        name = columns_in(scale)[0].name
        beyond = not undone(scale) and not all(is_through(use, scale) for use in column.uses)
        others = f" In every --covariate-model, write {as_term(scale)} for {name}." if beyond else ""
        return f"Model what the hazards use: {_as_option(scale)}.{others}"
    return (
        "Give it a --covariate-model with more terms. If the hazards have several terms of it, such as x and log(x), "
        "you can instead let them use it through one expression."
    )
