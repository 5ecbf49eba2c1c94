"""What the event models expect along simulated paths."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from dr_engine.analyses.estimate.covariates.paths import BASELINE, CENSORED, Paths
from dr_engine.analyses.estimate.covariates.walk import Walk
from dr_engine.analyses.estimate.models import Models
from dr_engine.models.pooled.fit import Fit
from dr_engine.models.pooled.panel import Panel
from dr_engine.sql.formulas.dialects import NUMPY
from dr_engine.sql.formulas.expressions import Apply, Constant, Expression, columns_in


@dataclass(frozen=True)
class Futures:
    """Under a few replicates' models.

    `increments` (replicates, periods, paths) is S(k-1) h1(k), what each period adds to the risk from the path's start.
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
    models: Models,
    fits: Mapping[str, Fit],
    observed: Sequence[np.ndarray],
    paths: Paths,
    *,
    with_means: bool,
) -> Futures:
    """`observed` has each cause's hazard on the observed rows, as (replicates, subjects, periods)."""
    replicates, periods, count = len(observed[0]), models.grid.periods, len(paths.row)
    start, from_baseline, censored = paths.start - 1, paths.kind == BASELINE, np.flatnonzero(paths.kind == CENSORED)

    # The starting period is observed. It counts from baseline, and whenever censoring comes first.
    first = [hazard[:, paths.row, start] * (from_baseline | models.grid.censoring_first) for hazard in observed]
    increments = np.zeros((replicates, periods, count))
    increments[:, start, np.arange(count)] = first[0]
    hazards = np.zeros((replicates, len(first), periods, len(censored)))
    hazards[:, :, start[censored], np.arange(len(censored))] = np.stack(first, 1)[:, :, censored]
    surviving = 1 - reduce(np.add, first)

    walk, compared, leading = Walk(panel, models, fits, paths), tracked(models), paths.from_baseline
    means, case_weight = np.zeros((2, len(compared) + 1, periods)), panel.case_weight[paths.row[:leading]]
    for k in range(1, periods):
        drawn = walk.advance()
        started = drawn[0].shape[1]
        alive, started_censored = surviving[:, :started], np.searchsorted(censored, started)
        if with_means:
            weight = alive[0, :leading] * case_weight
            for i, expression in enumerate(compared):
                value = walk.value(expression)[0, :leading]
                means[:, i, k] = weight @ value, weight @ value**2
            means[:, -1, k] = weight.sum()
        np.multiply(alive, drawn[0], out=increments[:, k, :started])
        for cause, hazard in enumerate(drawn):
            hazards[:, cause, k, :started_censored] = hazard[:, censored[:started_censored]]
        alive *= 1 - reduce(np.add, drawn)
    return Futures(increments, censored, hazards, means)


def observed_means(panel: Panel, models: Models, at_risk: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The counterpart of `Futures.means` on the observed rows, from (subjects, periods) arrays."""
    values = [np.where(at_risk, NUMPY.evaluate(expression, panel.leaf), 0) for expression in tracked(models)]
    return np.array([[*((weight * value**power).sum(0) for value in values), weight.sum(0)] for power in (1, 2)])


def tracked(models: Models) -> dict[Expression, str]:
    """The names of the means that are compared: what is drawn, then the hazards' other time-varying columns."""
    found: dict[Expression, str] = {}
    for column in models.simulated:
        if not column.levels:
            found[column.response] = column.name
        for name, level in list(zip(column.level_names, column.levels, strict=True))[1:]:
            found[Apply("==", (column.response, Constant(level)))] = f"{column.name}={name}"
    drawn = {column.key: column.response for column in models.simulated}
    for design in (design for model in models.hazards for design in model.varying):
        if design.expression not in drawn.values() and any(c.name in drawn for c in columns_in(design.expression)):
            found.setdefault(design.expression, design.name)
    return found
