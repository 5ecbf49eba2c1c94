"""A panel under fitted models: its hazards and its weights."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dr_engine.discrete_time.pooled_models import AnalysisPlan
from dr_engine.models.pooled.fit import Fit, Predictions, cause_hazards
from dr_engine.models.pooled.model import models_of
from dr_engine.models.pooled.panel import Outcomes, Panel, outcomes_of
from dr_engine.models.pooled.pooled_weights import Martingales, PanelWeights, martingales, panel_weights
from dr_engine.models.pooled.treatment_models import as_numerator, deviating_on_panel, tilt_on_panel
from dr_engine.sql.formulas.dialects import NUMPY
from dr_engine.sql.weights.inverse_probability import inverse_chance


@dataclass(frozen=True)
class OtherLevel:
    """The `chance` (units, periods) that a strategy gives the level that a row did not have; and the row under it."""

    chance: np.ndarray
    columns: list[np.ndarray]
    hazards: list[np.ndarray]


@dataclass(frozen=True)
class FittedRows:
    """A panel's observed rows under a few replicates' `fits`.

    If they are `exchanged`, the competing events are the event in `outcomes`, and come first in `hazards`.
    """

    fits: Mapping[str, Fit]
    last: np.ndarray  # (units,): the last period in which each arrives
    sampling: np.ndarray  # (units,): the sampling weights, or 1
    outcomes: Outcomes
    columns: list[np.ndarray]  # of the hazard models, each (units, 1) or (units, periods)
    hazards: list[np.ndarray]  # h1, and h2 if events compete, each (replicates, units, periods)
    weights: PanelWeights
    other_level: OtherLevel | None = None
    exchanged: bool = False

    @cached_property
    def martingales(self) -> Martingales:
        return martingales(self.weights, self.outcomes)


class FittedPanel:
    """A panel with its models' design columns, which are built once and serve every replicate."""

    def __init__(self, panel: Panel, plan: AnalysisPlan) -> None:
        self.panel, self.plan, self.models = panel, plan, plan.models
        self.outcomes = outcomes_of(panel.exit_type, self.models.roles)
        if plan.exchanged:
            self.outcomes = replace(self.outcomes, event=self.outcomes.competing, competing=self.outcomes.event)
        self._fits, self._cap = plan.fits[panel.group], plan.caps[panel.group]
        self._late, self._treatment = (
            models_of(panel.group, self.models.late),
            models_of(panel.group, self.models.treatment),
        )
        in_use = (*self._treatment, *self.models.censoring, *self.models.hazards, *self._late, *self.models.propensity)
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
        hazards = self._hazards(self._predictions, fits) if models else []
        columns, weights = self._predictions.distinct_columns(models), self._weights(fits, self._cap)
        exchanged = self.plan.exchanged
        rows = FittedRows(fits, panel.last, panel.sampling, self.outcomes, columns, hazards, weights, None, exchanged)
        if not (models and self._otherwise and panel.chance is not None):
            return rows
        hazards = self._hazards(self._otherwise, fits)
        return replace(
            rows, other_level=OtherLevel(1 - panel.chance, self._otherwise.distinct_columns(models), hazards)
        )

    def deviating(self, fits: Mapping[str, Fit]) -> np.ndarray:
        """The log-odds of breaking the strategy, as (replicates, units, periods)."""
        return deviating_on_panel(self.panel, self._treatment, self._predictions.log_odds(self._treatment, fits))

    def following(self, rows: FittedRows) -> np.ndarray:
        """The part of the weights that makes up for deviation, and any tilt, as (replicates, units, periods)."""
        this_period = inverse_chance([self.deviating(rows.fits)], NUMPY)
        if self._numerator is not None:
            this_period = this_period * np.where(self.outcomes.late, 1.0, self._numerator)
        so_far, tilt = NUMPY.apply("kept_finite", np.cumprod(this_period, -1)), rows.weights.tilt
        return np.minimum(so_far * tilt.factor if tilt else so_far, self._cap)

    def _hazards(self, predictions: Predictions, fits: Mapping[str, Fit]) -> list[np.ndarray]:
        hazards = cause_hazards(predictions.log_odds(self.models.hazards, fits))
        return hazards[::-1] if self.plan.exchanged else hazards

    def _weights(self, fits: Mapping[str, Fit], cap: float) -> PanelWeights:
        late, censoring = (self._predictions.log_odds(side, fits) for side in (self._late, self.models.censoring))
        deviating = [self.deviating(fits)] if self._treatment else []
        models, tilt = self.models, None
        if models.population:
            log_odds = self._predictions.log_odds(models.propensity, fits)
            tilt = tilt_on_panel(self.panel, models.population, models.propensity, log_odds)
        return panel_weights(late, deviating, censoring, self.outcomes, models.roles, cap, self._numerator, tilt)
