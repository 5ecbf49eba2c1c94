"""Each group's risk sets, plain and weighted, and the spread of its weights."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from ibis import Table

from dr_engine.models.pooled.fit import over_subjects
from dr_engine.models.pooled.panel import Outcomes, Panel
from dr_engine.models.pooled.pooled_weights import PanelWeights
from dr_engine.sql.execution.blocks import Least
from dr_engine.sql.units import Roles

_ABOVE = 1 + 1e-12  # a cap may be one of the weights, as SQL has rounded it


@dataclass(frozen=True)
class Counts:
    """Numbers of subjects, or sums of their weights, as (replicates, periods)."""

    at_risk: np.ndarray
    event: np.ndarray
    competing: np.ndarray

    @property
    def exchanged(self) -> "Counts":
        return Counts(self.at_risk, self.competing, self.event)


@dataclass(frozen=True)
class RiskSets:
    """One group's counts, and the spread of its weights by period. `rarest` is the largest uncapped 1/pi(k).

    `plain` and `weighted` include any case weights. `people` leaves out sampling weights, and so does `largest`.
    """

    plain: Counts
    weighted: Counts
    people: Counts
    mean: np.ndarray
    squares: np.ndarray
    case_squares: np.ndarray  # of the case weights alone
    largest: np.ndarray
    heaviest: np.ndarray
    truncated: np.ndarray
    rarest: np.ndarray

    @property
    def effective_size(self) -> np.ndarray:
        return self.weighted.at_risk[0] ** 2 / self.squares

    @property
    def exchanged(self) -> "RiskSets":
        """With the competing events as the event."""
        return replace(self, plain=self.plain.exchanged, weighted=self.weighted.exchanged, people=self.people.exchanged)


@dataclass(frozen=True)
class Weights:
    """`rows` gives the person-periods with their `weight`, in SQL. The others have an entry per group."""

    rows: Callable[[], Table]
    caps: np.ndarray
    risk_sets: list[RiskSets]


def panel_counts(multiplicity: np.ndarray, outcomes: Outcomes, weight: np.ndarray) -> tuple[Counts, Counts]:
    """The plain and the weighted counts under `multiplicity` (replicates, units)."""
    ended = (outcomes.event, outcomes.competing)
    plain = Counts(*(multiplicity @ rows for rows in (outcomes.observed, *ended)))
    return plain, Counts(*(over_subjects(multiplicity, weight * rows) for rows in (outcomes.at_risk, *ended)))


@dataclass(frozen=True)
class RiskSetSums:
    """What blocks add up to give `RiskSets`. `at_risk` counts late leavers until they leave.

    `greatest` has, negated, the `largest` and the `heaviest` weight, and the rarest among those who stay or are
    censored and then among those who leave late.
    """

    plain: Counts
    weighted: Counts
    people: Counts
    at_risk: np.ndarray
    squares: np.ndarray
    case_squares: np.ndarray
    truncated: np.ndarray
    greatest: Least

    def finished(self, roles: Roles) -> RiskSets:
        largest, heaviest, rarest, of_late = -self.greatest.value
        # Leaving late at the start of a period is the censoring of the one before, unless censoring comes first.
        rarest = np.maximum(rarest, of_late if roles.censoring_first else np.append(of_late[1:], 0))
        spread = self.squares, self.case_squares, largest, heaviest, self.truncated, rarest
        return RiskSets(self.plain, self.weighted, self.people, self.weighted.at_risk[0] / self.at_risk, *spread)


def risk_set_sums(panel: Panel, outcomes: Outcomes, weights: PanelWeights, uncapped: PanelWeights) -> RiskSetSums:
    """Of the estimate."""
    weight, (before, after) = weights.weight[0], (each[0] for each in weights.uncensored)
    plain, weighted = panel_counts(panel.multiplicity(1), outcomes, weights.weight)
    is_sampled, at_risk = "sampling" in panel.baseline, outcomes.at_risk.astype(float)
    people = plain
    if is_sampled:
        people = Counts(*(panel.frequency[None] @ c for c in (outcomes.observed, outcomes.event, outcomes.competing)))
    largest = weight.max(0)
    unended = outcomes.arrived & ~(outcomes.event | outcomes.competing | outcomes.deviated | outcomes.late)
    greatest = [
        largest,
        (weight * panel.sampling[:, None]).max(0) if is_sampled else largest,
        after.max(0, where=unended, initial=0),
        before.max(0, where=outcomes.late, initial=0),
    ]
    return RiskSetSums(
        plain,
        weighted,
        people,
        at_risk=panel.case_weight @ at_risk,
        squares=panel.variance_weight @ weight**2,
        case_squares=panel.variance_weight @ at_risk,
        truncated=0 * largest if uncapped is weights else panel.frequency @ (uncapped.weight[0] > _ABOVE * weight),
        greatest=Least(-np.array(greatest)),
    )
