"""A panel under fitted models: its hazards and its weights."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dr_engine.discrete_time.models import Recipe
from dr_engine.models.pooled.fit import Fit, Predictions, cause_hazards
from dr_engine.models.pooled.model import models_of
from dr_engine.models.pooled.panel import Outcomes, Panel, outcomes_of
from dr_engine.models.pooled.treatment import as_numerator, deviating_on_panel
from dr_engine.models.pooled.weights import Martingales, PanelWeights, martingales, panel_weights


@dataclass(frozen=True)
class OtherLevel:
    """The `chance` (units, periods) that a strategy gives the level that a row did not have; and the row under it."""

    chance: np.ndarray
    columns: list[np.ndarray]
    hazards: list[np.ndarray]


@dataclass(frozen=True)
class FittedRows:
    """A panel's observed rows under a few replicates' `fits`."""

    fits: Mapping[str, Fit]
    last: np.ndarray  # (units,): the last period in which each arrives
    sampling: np.ndarray  # (units,): the sampling weights, or 1
    outcomes: Outcomes
    columns: list[np.ndarray]  # of the hazard models, each (units, 1) or (units, periods)
    hazards: list[np.ndarray]  # h1, and h2 if events compete, each (replicates, units, periods)
    weights: PanelWeights
    other_level: OtherLevel | None = None

    @cached_property
    def martingales(self) -> Martingales:
        return martingales(self.weights, self.outcomes)


class FittedPanel:
    """A panel with its models' design columns, which are built once and serve every replicate."""

    def __init__(self, panel: Panel, recipe: Recipe) -> None:
        self.panel, self.recipe, self.models = panel, recipe, recipe.models
        self.outcomes = outcomes_of(panel, self.models.roles)
        self._fits, self._cap = recipe.fits[panel.group], recipe.caps[panel.group]
        self._late, self._treatment = (
            models_of(panel.group, self.models.late),
            models_of(panel.group, self.models.treatment),
        )
        in_use = (*self._treatment, *self.models.censoring, *self.models.hazards, *self._late)
        self._predictions = Predictions(panel, [self._fits[model.name] for model in in_use])
        self._numerator = None if panel.chance is None else as_numerator(panel.chance)
        self._otherwise = panel.otherwise and Predictions(
            panel.otherwise, [self._fits[m.name] for m in self.models.hazards]
        )

    @cached_property
    def estimate(self) -> FittedRows:
        return self.under(self._fits)

    @cached_property
    def uncapped(self) -> FittedRows:
        """The estimate's rows as they would be without --truncate-weights."""
        if self._cap == np.inf:
            return self.estimate
        return replace(self.estimate, weights=self._weights(self._fits, np.inf))

    def under(self, fits: Mapping[str, Fit]) -> FittedRows:
        models, panel = self.models.hazards, self.panel
        hazards = cause_hazards(self._predictions.log_odds(models, fits)) if models else []
        columns, weights = self._predictions.distinct_columns(models), self._weights(fits, self._cap)
        rows = FittedRows(fits, panel.last, panel.sampling, self.outcomes, columns, hazards, weights)
        if not (models and self._otherwise and panel.chance is not None):
            return rows
        hazards = cause_hazards(self._otherwise.log_odds(models, fits))
        return replace(
            rows, other_level=OtherLevel(1 - panel.chance, self._otherwise.distinct_columns(models), hazards)
        )

    def deviating(self, fits: Mapping[str, Fit]) -> np.ndarray:
        """The log-odds of breaking the strategy, as (replicates, units, periods)."""
        return deviating_on_panel(self.panel, self._treatment, self._predictions.log_odds(self._treatment, fits))

    def _weights(self, fits: Mapping[str, Fit], cap: float) -> PanelWeights:
        late, censoring = (self._predictions.log_odds(side, fits) for side in (self._late, self.models.censoring))
        deviating = [self.deviating(fits)] if self._treatment else []
        return panel_weights(late, deviating, censoring, self.outcomes, self.models.roles, cap, self._numerator)
