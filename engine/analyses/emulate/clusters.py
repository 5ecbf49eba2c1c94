"""Whether enough clusters follow each strategy. The cohort's count says little if hospitals choose the treatment."""

import numpy as np

from dr_engine.analyses.emulate.cloning import Trial
from dr_engine.conventions.errors import counted
from dr_engine.sql.clones import clusters_following
from dr_engine.sql.cohort.clusters import FEWEST_IN_A_GROUP, check_counts
from dr_engine.sql.execution.executor import Executor


def check_clusters(executor: Executor, trial: Trial, name: str, last: int) -> np.ndarray:
    """Returns where one cluster is left, as (strategies, periods). `last` is the last period that is reported."""
    cohort, (total, following) = trial.cohort, clusters_following(executor, trial.periods)
    # A strategy that nobody follows has a warning of its own.
    check_counts(executor, cohort, name, total, [count or total for count in following[:, 0]])
    for g, own in enumerate(following[:, :last]):
        if own[0] >= FEWEST_IN_A_GROUP and (few := (own > 0) & (own < FEWEST_IN_A_GROUP)).any():
            executor.journal.warn(
                f"By time {(few.argmax() + 1) * trial.periods.grid.length:g}{cohort.in_group(g)}, those who follow "
                f"come from under {FEWEST_IN_A_GROUP} clusters, and in the end from "
                f"{counted(own[few][-1], 'cluster')}. With so few, intervals are too narrow."
            )
    return following == 1
