"""The pooled models of a run, and a panel under their fits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dr_engine.inference.failures import MethodFailure
from dr_engine.models.pooled.fit import Fit, Predictions, cause_hazards
from dr_engine.models.pooled.fitting import Fitted, TimeEffect
from dr_engine.models.pooled.model import Model, models_of
from dr_engine.models.pooled.panel import Outcomes, Panel, Roles, outcomes_of
from dr_engine.models.pooled.treatment import TreatmentModel, deviating_on_panel
from dr_engine.models.pooled.weights import PanelWeights, panel_weights
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.person_periods import Grid


@dataclass(frozen=True)
class PooledModels:
    """`hazards` is the event model, then the competing one if needed. A list is empty if no method uses it."""

    grid: Grid
    effect: TimeEffect
    roles: Roles
    treatment: list[TreatmentModel]
    censoring: list[Model]
    hazards: list[Model]


def require_convergence(cohort: Cohort, fitted: Fitted, sides: Sequence[tuple[Sequence[Model], set[str]]]) -> None:
    """`sides` pairs models with the methods that fail if one of them has not converged."""
    for models, methods in sides:
        for (group, name), solver in fitted.solvers.items():
            if not solver.converged[0] and any(name == model.name for model in models):
                raise MethodFailure(
                    f"The {name} model did not converge{cohort.in_group(group)}. Simplify it, rescale extreme values, "
                    "or use a smoother --time-effect.",
                    methods,
                )


@dataclass(frozen=True)
class Course:
    """A panel's observed rows under a few replicates' fits."""

    last: np.ndarray  # (subjects,): the last period in which each arrives
    sampling: np.ndarray  # (subjects,): the sampling weights, or 1
    outcomes: Outcomes
    columns: list[np.ndarray]  # of the hazard models, each (subjects, 1) or (subjects, periods)
    hazards: list[np.ndarray]  # h1, and h2 if events compete, each (replicates, subjects, periods)
    weights: PanelWeights


class FittedPanel:
    """A panel with its models' design columns, which are built once and serve every replicate."""

    def __init__(self, panel: Panel, models: PooledModels, fits: Mapping[str, Fit]) -> None:
        self.panel, self.outcomes = panel, outcomes_of(panel, models.roles, models.grid)
        self._models, self._treatment = models, models_of(panel.group, models.treatment)
        in_use = (*self._treatment, *models.censoring, *models.hazards)
        self._predictions = Predictions(panel, [fits[model.name] for model in in_use])

    def deviating(self, fits: Mapping[str, Fit]) -> np.ndarray:
        """The log-odds of breaking the strategy, as (replicates, subjects, periods)."""
        return deviating_on_panel(self.panel, self._treatment, self._predictions.log_odds(self._treatment, fits))

    def weights(self, fits: Mapping[str, Fit], cap: float) -> PanelWeights:
        censoring = self._predictions.log_odds(self._models.censoring, fits)
        deviating = self.deviating(fits) if self._treatment else None
        return panel_weights(censoring, deviating, self.outcomes, self._models.grid, cap)

    def course(self, fits: Mapping[str, Fit], cap: float) -> Course:
        models = self._models.hazards
        hazards = cause_hazards(self._predictions.log_odds(models, fits)) if models else []
        columns = self._predictions.distinct_columns(models)
        return Course(self.panel.last, self.panel.sampling, self.outcomes, columns, hazards, self.weights(fits, cap))
