"""What an analysis hands to the pipeline. `estimate` is a trial with one free strategy in each group."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dr_engine.discrete_time.timing import Timing
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.units import Units


@dataclass(frozen=True)
class Trial:
    """`at` are the periods to report, which end at `times`. `reference` is the group that others are compared with.

    `unreachable` (periods,) marks where some units would run past the end of the data. `without_initiators`
    are the numbers of the sequential trials in which nobody starts treatment.
    """

    cohort: Cohort
    units: Units
    timing: Timing
    reference: int
    at: np.ndarray
    times: np.ndarray
    unreachable: np.ndarray | bool = False
    without_initiators: Sequence[int] = ()

    @property
    def groups(self) -> range:
        return range(len(self.units.groups))

    @property
    def last(self) -> int:
        """The last period that is reported."""
        return int(self.at.max())
