"""What the pipeline asks of an analysis that simulates time-varying covariates."""

from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from dr_engine.conventions.journal import Journal
from dr_engine.discrete_time.estimators.paths import Paths
from dr_engine.models.pooled.fit import Fit
from dr_engine.models.pooled.model import Model
from dr_engine.models.pooled.panel import Panel
from dr_engine.sql.execution.blocks import Summable
from dr_engine.sql.formulas.expressions import Expression
from dr_engine.sql.formulas.terms import Formula
from dr_engine.sql.units import Units


class SimulatedCovariates(Protocol):
    """The covariates along some paths, under a few replicates' models. Arrays are (replicates, paths begun)."""

    def advance(self) -> list[np.ndarray]:
        """Draw the next period, and return each cause's hazard in it."""

    def value(self, expression: Expression) -> np.ndarray:
        """In the current period."""


class Simulation(Protocol):
    @property
    def models(self) -> Sequence[Model]: ...

    @property
    def drawn(self) -> Formula:
        """The expressions that those models draw."""

    @property
    def tracked(self) -> Mapping[Expression, str]:
        """The names of the means that are compared with the observed ones."""

    def settled(self, journal: Journal, units: Units, panels: Summable) -> "Simulation":
        """With the transitions that never occur left out of its models."""

    def noise(self, panel: Panel, draws: np.ndarray, seed: int) -> dict[str, np.ndarray]:
        """Each column's random numbers, as (periods, units, draws)."""

    def simulated_covariates(self, panel: Panel, fits: Mapping[str, Fit], paths: Paths) -> SimulatedCovariates: ...

    def failure(self, where: str) -> str:
        """Why a simulation gave undefined hazards, with a model under which it cannot."""

    def suspect(self, expression: Expression) -> tuple[str, str]:
        """For a tracked mean that is off: the column whose model is most likely wrong, and the remedy."""
