"""What the event models expect along simulated paths."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from dr_engine.discrete_time.estimators.paths import CENSORED, Paths
from dr_engine.discrete_time.fitted_panel import FittedRows
from dr_engine.discrete_time.pooled_models import Simulation
from dr_engine.models.pooled.panel import Panel
from dr_engine.sql.formulas.dialects import NUMPY


@dataclass(frozen=True)
class PathRisks:
    """Under a few replicates' models.

    `increments` (replicates, periods, paths) is what each period adds to the path's risk, times the path's factors.
    `censored` lists the CENSORED paths, and `hazards` (replicates, causes, periods, those paths) has their h1 and h2.
    `means` (2, tracked + 1, periods) sums the `tracked` values, and their squares, over the paths from baseline that
    are still event-free; its last row counts them.
    """

    increments: np.ndarray
    censored: np.ndarray
    hazards: np.ndarray
    means: np.ndarray


def follow_paths(
    panel: Panel,
    simulation: Simulation,
    rows: FittedRows,
    paths: Paths,
    factors: tuple[np.ndarray, np.ndarray],
    *,
    with_means: bool,
) -> PathRisks:
    """`factors` (replicates, paths) multiply the risks from the start of a path's first period and from its end."""
    replicates, periods, count = len(rows.hazards[0]), len(panel.period), len(paths.row)
    start, censored = paths.start - 1, np.flatnonzero(paths.kind == CENSORED)

    # The starting period is observed.
    first, (from_start, from_end) = [hazard[:, paths.row, start] for hazard in rows.hazards], factors
    increments = np.zeros((replicates, periods, count))
    increments[:, start, np.arange(count)] = from_start * first[0]
    surviving = from_start * (1 - reduce(np.add, first)) + from_end
    hazards = np.zeros((replicates, len(first), periods, len(censored)))
    lost = ~rows.outcomes.at_risk[paths.row[censored], start[censored]]
    hazards[:, :, start[censored], np.arange(len(censored))] = np.stack(first, 1)[:, :, censored] * lost

    simulated_covariates, compared, leading = (
        simulation.simulated_covariates(panel, rows.fits, paths),
        simulation.tracked,
        paths.from_baseline,
    )
    means, case_weight = np.zeros((2, len(compared) + 1, periods)), panel.case_weight[paths.row[:leading]]
    for k in range(1, periods):
        drawn = simulated_covariates.advance()[:: -1 if rows.exchanged else 1]
        started = drawn[0].shape[1]
        alive, started_censored = surviving[:, :started], np.searchsorted(censored, started)
        if with_means:
            weight = alive[0, :leading] * case_weight
            for i, expression in enumerate(compared):
                value = simulated_covariates.value(expression)[0, :leading]
                means[:, i, k] = weight @ value, weight @ value**2
            means[:, -1, k] = weight.sum()
        np.multiply(alive, drawn[0], out=increments[:, k, :started])
        for cause, hazard in enumerate(drawn):
            hazards[:, cause, k, :started_censored] = hazard[:, censored[:started_censored]]
        alive *= 1 - reduce(np.add, drawn)
    return PathRisks(increments, censored, hazards, means)


def observed_means(panel: Panel, simulation: Simulation, at_risk: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The counterpart of `PathRisks.means` on the observed rows, from (subjects, periods) arrays."""
    values = [np.where(at_risk, NUMPY.evaluate(expression, panel.leaf), 0) for expression in simulation.tracked]
    return np.array([[*((weight * value**power).sum(0) for value in values), weight.sum(0)] for power in (1, 2)])
