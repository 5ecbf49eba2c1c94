"""--sensitivity: tmle's risk if the censored have d times the hazard of those like them who stay.

A censored unit's risk r by the horizon then becomes 1 - (1 - r)^d. In the symbols of `tmle.py`, r is M(k) in its
last row, or Q(k) if it left before that period's events; either is held to [0, 1]. The risk gains

    the sum over the censored of (1 - (1 - r)^d - r) / (the product of g so far), over the number of units

So d = 0 supposes that none of them has the event, and an infinite d that all do.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dr_engine.conventions.errors import OptionError, listing
from dr_engine.discrete_time.estimators import tmle
from dr_engine.discrete_time.estimators.sums import Steps, Sums
from dr_engine.discrete_time.fitted_panel import FittedPanel, FittedRows, OtherLevel
from dr_engine.discrete_time.kernels import under_replicates
from dr_engine.discrete_time.options import PeriodOptions
from dr_engine.discrete_time.pooled_models import AnalysisPlan
from dr_engine.models.design_matrix import is_among
from dr_engine.models.pooled.fit import Fit
from dr_engine.models.pooled.panel import Panel, Panels
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.cohort.exit_types import exit_types_named
from dr_engine.sql.units import LATE

# The risk is so smooth in log d that a cubic spline through these misses by under 1e-4 of its range.
GRID = 10 ** (np.arange(-12, 13) / 6)


@dataclass(frozen=True)
class Supposed:
    """The `reported` factors, which run from 0 to infinity; whose `exit_types` they are about; and the `horizons`."""

    reported: np.ndarray
    exit_types: Sequence[int]
    horizons: np.ndarray

    @property
    def factors(self) -> np.ndarray:
        return np.append(self.reported, GRID)


def supposed_by(options: PeriodOptions, cohort: Cohort, horizons: np.ndarray) -> Supposed:
    censored = cohort.exit_types_with("censored")
    for code in options.sensitive_to:
        if not set(exit_types_named(cohort.exit_types, [code])) & set(censored):
            raise OptionError(
                f"--sensitive-to names the status {code!r}, but the codes that are read as censored are: "
                f"{listing(cohort.exit_types[e].label for e in censored) or 'none'}. Name one of those."
            )
    exit_types = exit_types_named(cohort.exit_types, options.sensitive_to) if options.sensitive_to else censored
    return Supposed(np.unique([0, 1, *options.sensitivity, np.inf]), exit_types, horizons)


def added_risks(
    panels: Panels, plan: AnalysisPlan, fits: Sequence[Mapping[str, Fit]], sums: Sequence[Sums], supposed: Supposed
) -> np.ndarray:
    """(replicates, groups, factors, horizons), from each group's `fits` and `sums`."""
    regressions = [of_group.regressions for of_group in sums if of_group.regressions]
    steps = [tmle.steps_of(of_group, targeted=True) for of_group in regressions]
    kernel = partial(_added, plan=plan, fits=fits, steps=steps, supposed=supposed)
    totals = panels.reduce("Suppose another hazard for the censored", kernel)
    return np.stack([totals[g] / of_group.start[:, 0, None, None] for g, of_group in enumerate(regressions)], 1)


def _added(
    panel: Panel, plan: AnalysisPlan, fits: Sequence[Mapping[str, Fit]], steps: Sequence[Steps], supposed: Supposed
) -> dict[int, np.ndarray]:
    fitted, own_steps, factors = FittedPanel(panel, plan), steps[panel.group], supposed.factors
    code = panel.exit_type[np.arange(len(panel.last)), panel.last - 1]
    unit = np.flatnonzero(
        is_among(code, [*supposed.exit_types, *(LATE - exit_type for exit_type in supposed.exit_types)])
    )
    cell, is_late = (unit, panel.last[unit] - 1), code[unit] <= LATE
    misses_its_period = is_late | plan.models.roles.censoring_first
    is_censored = panel.last[unit, None] - misses_its_period[:, None] < supposed.horizons

    totals = np.zeros((len(own_steps.source), len(factors), len(supposed.horizons)))
    for chunk, rows, multiplicity in under_replicates(fitted, fits, len(totals)):
        weights = multiplicity[:, unit] * fitted.following(rows)[:, *cell]
        for r, (total, weight) in enumerate(zip(totals[chunk], weights, strict=True)):
            terms = _terms_of_q(rows, r, cell, is_late, misses_its_period)
            b = tmle.coefficients_of_q(own_steps, chunk.start + r, supposed.horizons)
            for j, counted in enumerate(is_censored.T & (weight > 0)):
                risk = np.vecdot(terms[counted], b[cell[1][counted], :, j]).clip(0, 1)
                raised = np.where(np.isinf(factors[:, None]), 1.0, 1 - (1 - risk) ** factors[:, None])
                total[:, j] = np.where(factors == 1, 0.0, (raised - risk) @ weight[counted])
    return {panel.group: totals}


def _terms_of_q(
    rows: FittedRows, r: int, cell: tuple[np.ndarray, np.ndarray], is_late: np.ndarray, misses_its_period: np.ndarray
) -> np.ndarray:
    """What multiplies b(k) in these cells, as (units, u + 2): N(k) if the period is missed, or else (0, 0, U(k))."""

    def under(level: FittedRows | OtherLevel) -> np.ndarray:
        hazards = [hazard[r][cell] for hazard in level.hazards]
        columns = [np.broadcast_to(x, rows.outcomes.event.shape)[cell] for x in level.columns]
        u = np.array([ones := np.ones(len(is_late)), *hazards, *columns])
        n = np.vstack([ones, hazards[0], (1 - np.sum(hazards, 0)) * u])
        return np.where(misses_its_period, n, np.vstack([0 * ones, 0 * ones, u])).T

    terms = under(rows)
    if other := rows.other_level:  # a late leaver's treatment was still to be drawn
        terms += (other.chance[cell] * is_late)[:, None] * (under(other) - terms)
    return terms
