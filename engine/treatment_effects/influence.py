"""Each subject's influence: the derivative of the estimates in its case weight, through every model fit.

The gradient in the fitted quantities is averaged over subjects first. What is left for a subject is its own
score in each model, and running sums read at its exit; no subjects x subjects array ever exists.
"""

from dataclasses import dataclass

import numpy as np

from dr_engine.cox_regression.event_times import padded
from dr_engine.inference.design_matrix import is_among
from dr_engine.sql.execution.blocks import Block, Columns
from dr_engine.treatment_effects.estimators import BlockEstimates, Hazard, Nuisance, early_slots
from dr_engine.treatment_effects.subject_terms import Detail


@dataclass(frozen=True)
class ThroughCox:
    """For the outputs along the first axis: their slope in the model's score, and in an event or exposure at
    each early slot. `position` takes any slot to the last early one of its stratum."""

    hazard: Hazard
    by_score: np.ndarray
    by_event: np.ndarray
    by_exposure: np.ndarray
    position: np.ndarray

    @classmethod
    def of(
        cls, hazard: Hazard, covariance: np.ndarray, by_coefficient: np.ndarray, by_jump: np.ndarray
    ) -> "ThroughCox":
        times, early = hazard.point.times, early_slots(hazard)
        by_event = by_jump / times.at_risk[0, early]
        lost = by_event * times.jump[early]
        # A jump is events over summed scores, so it also moves with the coefficients.
        by_score = (by_coefficient - lost @ times.at_risk[1:, early].T) @ covariance
        position = np.full(len(times.tick) + 1, -1)
        position[early] = np.arange(len(early))
        return cls(hazard, by_score, padded(by_event), times.running(lost, early), position)

    def __call__(self, rows: Columns) -> np.ndarray:
        point, only = self.hazard.point, np.zeros(1, int)
        event = is_among(rows["ending"], point.model.events) & (rows["exit_tick"] <= self.hazard.last_tick)
        slot = self.position[point.slots(rows, only, until=self.hazard.last_tick)[0][0]]
        found = event * self.by_event.take(slot, 1) - point.scores(
            point.design(rows), rows, only
        ) * self.by_exposure.take(slot, 1)
        return found + self.by_score @ point.residuals(rows)


@dataclass(frozen=True)
class Influence:
    """`estimates` is flat over (methods, levels, horizons), like the first axis of everything here."""

    nuisance: Nuisance
    subjects: int
    estimates: np.ndarray
    through_hazards: list[ThroughCox]
    through_propensity: np.ndarray

    def __call__(self, block: Block) -> tuple[np.ndarray, BlockEstimates]:
        rows = block.tables["rows"]
        own = BlockEstimates(self.nuisance, rows, 0, np.ones(block.size), Detail.VALUES)
        values = own.values.reshape(-1, block.size) - self.estimates[:, None]
        values += self.through_propensity @ self.nuisance.propensity.scores(rows)
        for through in self.through_hazards:
            values += through(rows)
        return values / self.subjects, own

    def covariance(self, block: Block) -> np.ndarray:
        values = self(block)[0]
        return values @ values.T
