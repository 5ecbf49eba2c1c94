"""What an analysis hands to the pipeline. `estimate` is a trial with one free strategy in each group."""

from dataclasses import dataclass

import numpy as np

from dr_engine.discrete_time.timing import Timing
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.units import Units


@dataclass(frozen=True)
class Trial:
    """`at` are the periods to report, which end at `times`. `reference` is the group that others are compared with.

    The rest is about sequential trials. `unreachable` (groups, periods) marks where some units would run past the end
    of the data. With --pool-trials those periods are `borrowed` from earlier trials instead, and the weights need not
    add up there, since the censoring model is not told the trial. Treatment `starts_only_later` if nobody starts it in
    their own first period, and `drifts` if early and late trials clearly differ in how many start. A trial
    `admits_users` if some who enter it were treated in the period before.
    """

    cohort: Cohort
    units: Units
    timing: Timing
    reference: int
    at: np.ndarray
    times: np.ndarray
    unreachable: np.ndarray | bool = False
    borrowed: np.ndarray | bool = False
    starts_only_later: bool = False
    drifts: bool = False
    admits_users: bool = False

    @property
    def groups(self) -> range:
        return range(len(self.units.groups))

    @property
    def last(self) -> int:
        """The last period that is reported."""
        return int(self.at.max())
