"""How many subjects and clusters stand behind the pooled models and the curves."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from dr_engine.discrete_time.pooled_models import Models
from dr_engine.discrete_time.trial import Trial
from dr_engine.models.pooled.model import models_of
from dr_engine.models.pooled.panel import Panel
from dr_engine.models.pooled.pooled_fitting import Fitted, Key
from dr_engine.models.subjects_behind import Behind, Observed, subjects_behind
from dr_engine.sql.cohort.clusters import clusters_by_group
from dr_engine.sql.cohort.cohort import Clusters
from dr_engine.sql.execution.blocks import Summable
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import NUMPY
from dr_engine.sql.formulas.expressions import Expression
from dr_engine.sql.units import ABSENT, DEVIATED, clusters_at_risk, first_followers

# --min-cell: the subjects behind the pooled models' coefficients, and behind the balance of each strategy.

BALANCE = ""  # in place of a model's name
FOLLOWS_AT_FIRST, DEVIATES_AT_FIRST, DEVIATES_LATER = range(3)  # its kinds of outcome


def behind_the_models(panels: Summable, models: Models, fitted: Fitted, last: int) -> dict[Key, Behind]:
    """`last` is the last period that is reported."""
    designs = {key: fit.model.columns for key, fit in fitted.fits.items()}
    designs |= {(group, BALANCE): list(models.balanced) for group, _ in fitted.fits}
    return subjects_behind(panels, designs, partial(_observe, models=models, last=last)) if designs else {}


def _observe(panel: Panel, models: Models, last: int) -> Iterator[tuple[Key, Observed]]:
    for model in (group_models := models_of(panel.group, models.all)):
        rows, outcome = panel.rows_and_outcome(model)
        yield (panel.group, model.name), _observed(panel, rows, [rows] if model.linear else [outcome > 0, outcome == 0])
    if group_models:
        deviates, is_first = panel.exit_type == DEVIATED, panel.period == 1
        arrived = (panel.exit_type != ABSENT) & (panel.period <= last)
        kinds = [is_first & ~deviates, is_first & deviates, ~is_first & deviates]
        yield (panel.group, BALANCE), _observed(panel, arrived, kinds)


def _observed(panel: Panel, rows: np.ndarray, outcomes: Sequence[np.ndarray]) -> Observed:
    def cells(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, rows.shape)[rows]

    def values(expression: Expression) -> np.ndarray:
        return cells(NUMPY.evaluate(expression, panel.leaf))

    subject, frequency = cells(panel.subject[:, None]), cells(panel.frequency[:, None])
    return Observed(values, subject, frequency, np.array(list(map(cells, outcomes))))


# The clusters that each group has and keeps. The cohort's count says little if hospitals choose the treatment.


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
