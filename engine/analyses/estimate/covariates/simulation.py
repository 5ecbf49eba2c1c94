"""The time-varying covariates of `estimate`, as the pipeline's `Simulation`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from dr_engine.analyses.estimate.covariates.models import Simulated
from dr_engine.analyses.estimate.covariates.scales import is_through, safe_scale, shared_scale, undone
from dr_engine.analyses.estimate.covariates.transitions import with_settled_transitions
from dr_engine.analyses.estimate.covariates.walk import SimulatedCovariates
from dr_engine.conventions import shell
from dr_engine.conventions.journal import Journal
from dr_engine.discrete_time.estimators.paths import Paths
from dr_engine.inference.noise import uniforms
from dr_engine.models.pooled.fit import Fit
from dr_engine.models.pooled.model import Model
from dr_engine.models.pooled.panel import Panel
from dr_engine.sql.execution.blocks import Summable
from dr_engine.sql.formulas.expressions import Apply, Constant, Expression, as_term, columns_in, moving_columns
from dr_engine.sql.formulas.terms import Factor, Formula
from dr_engine.sql.units import Units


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
            remedies.append(f"Use {_flag(scale)}." if scale else f"Let the models use {name!r} through one expression.")
        return (
            f"A simulated covariate{where} took a value at which a model term does not exist, such as the log of a "
            f"negative number. {' '.join(remedies) or 'Compute a term that combines columns as a column of its own.'}"
        )

    def suspect(self, expression: Expression) -> tuple[str, str]:
        column = next(each for each in self.columns if each.key in moving_columns(expression))
        return column.name, _remedy(column)


def _flag(scale: Expression) -> str:
    return "--covariate-model " + shell.quoted(f"{as_term(scale)} ~ lag({as_term(scale)})")


def _remedy(column: Simulated) -> str:
    """Another scale, if the hazards use the column through one that was not drawn."""
    scale = shared_scale(columns_in(column.scale)[0].name, column.hazard_uses)
    if scale != column.scale:
        name = columns_in(scale)[0].name
        beyond = not undone(scale) and not all(is_through(use, scale) for use in column.uses)
        others = f" In every --covariate-model, write {as_term(scale)} for {name}." if beyond else ""
        return f"Model what the hazards use: {_flag(scale)}.{others}"
    return "Give its --covariate-model more terms, or let the hazards use it through one expression."
