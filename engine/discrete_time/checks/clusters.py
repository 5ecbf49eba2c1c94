"""Whether each group keeps enough clusters. The cohort's count says little if hospitals choose the treatment."""

import numpy as np

from dr_engine.conventions.errors import counted
from dr_engine.discrete_time.trial import Trial
from dr_engine.sql.cohort.clusters import FEWEST_IN_A_GROUP, check_counts
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.units import clusters_at_risk


def check_clusters(executor: Executor, trial: Trial, name: str) -> np.ndarray:
    """Returns where one cluster is left, as (groups, periods)."""
    units = trial.units
    total, followed = clusters_at_risk(executor, units)
    # A strategy that nobody follows has a warning of its own.
    check_counts(executor, units.in_group, name, total, [count or total for count in followed[:, 0]])
    for g, own in enumerate(followed[:, : trial.last]):
        if own[0] >= FEWEST_IN_A_GROUP and (few := (own > 0) & (own < FEWEST_IN_A_GROUP)).any():
            executor.journal.warn(
                f"By time {(few.argmax() + 1) * units.grid.length:g}{units.in_group(g)}, those who are left come from "
                f"under {FEWEST_IN_A_GROUP} clusters, and in the end from {counted(own[few][-1], 'cluster')}. With so "
                "few, intervals are too narrow."
            )
    return followed == 1
