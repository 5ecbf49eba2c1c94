"""The clusters that each group has and keeps. The cohort's count says little if hospitals choose the treatment."""

import numpy as np

from dr_engine.discrete_time.trial import Trial
from dr_engine.sql.cohort.clusters import clusters_by_group
from dr_engine.sql.cohort.cohort import Clusters
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.units import clusters_at_risk, first_followers


def clusters_of(executor: Executor, trial: Trial, name: str) -> tuple[list[Clusters], np.ndarray]:
    """Their counts at the start and at the end; and where one cluster is left, as (groups, periods)."""
    units = trial.units
    counts = clusters_by_group(executor, first_followers(units), list(map(units.in_group, trial.groups)), name)
    followed = clusters_at_risk(executor, units)
    for g, of_group in enumerate(followed):
        if k := np.count_nonzero(of_group[: trial.last]):
            where = f" left by time {k * units.grid.length:g}{units.in_group(g)}"
            counts += [Clusters(where, of_group[k - 1], of_group[k - 1], bears_the_answer=False)] * int(
                of_group[k - 1] < of_group[0]
            )
    return counts, followed == 1
