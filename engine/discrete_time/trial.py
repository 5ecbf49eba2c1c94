"""What an analysis hands to the pipeline. `estimate` is a trial with one free strategy in each group."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dr_engine.discrete_time.timing import Timing
from dr_engine.models.population import Population
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.units import Units


@dataclass(frozen=True)
class Trial:
    """`at` are the periods to report, which end at `times`. `reference` is the group that others are compared with.

    The rest is about sequential trials. `beyond_the_data` (groups, periods) marks where some units would run past its
    end. Treatment `starts_only_later` if nobody starts it in their own first period, and `drifts` if early and late
    trials clearly differ in how many start. A trial `admits_users` if some who enter it were treated a period before.

    If the estimate is about another `population`, its trials' first periods come after these `previous_levels`.
    """

    cohort: Cohort
    units: Units
    timing: Timing
    reference: int
    at: np.ndarray
    times: np.ndarray
    beyond_the_data: np.ndarray | bool = False
    pooled: bool = False
    starts_only_later: bool = False
    drifts: bool = False
    admits_users: bool = False
    population: Population | None = None
    previous_levels: Sequence[int] = ()

    @property
    def groups(self) -> range:
        return range(len(self.units.groups))

    @property
    def unreachable(self) -> np.ndarray:
        """(groups, periods): beyond the data, with nothing to stand in for it."""
        return np.broadcast_to(self.beyond_the_data & (not self.pooled), (len(self.groups), self.units.grid.periods))

    @property
    def borrowed(self) -> np.ndarray:
        """Where `pooled` trials do. The weights need not add up there: the censoring model is not told the trial."""
        return self.beyond_the_data & ~self.unreachable

    @property
    def last(self) -> int:
        """The last period that is reported."""
        return int(self.at.max())
