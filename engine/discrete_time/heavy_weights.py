"""The two rules that tell when a few subjects carry an estimate."""

import numpy as np

from dr_engine.conventions.errors import counted, listing
from dr_engine.conventions.journal import Journal
from dr_engine.models.pooled.weights import RiskSets, Weights
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.person_periods import Grid

_FEWEST_CARRIERS = 8
_FEW_SUBJECTS = 12  # so few carry a variance whatever their weights


def dominated_periods(counts: RiskSets) -> np.ndarray:
    """Whether, by each period, one row has held over half of a period's weight."""
    return np.logical_or.accumulate(counts.largest > counts.weighted.at_risk[0] * (0.5 + 1e-9))


def warn_of_heavy_weights(
    journal: Journal,
    cohort: Cohort,
    grid: Grid,
    weights: Weights,
    methods: list[str],
    carriers: np.ndarray,
    at: np.ndarray,
) -> None:
    """`carriers` (groups, at) is `Moments.carriers` of the last of the weighting `methods`."""
    for g, counts in enumerate(weights.risk_sets):
        _warn_of_dominance(journal, cohort.in_group(g), grid, counts, methods, at.max())
        has_interval = (
            ~dominated_periods(counts) & (counts.plain.at_risk[0] > 0) & (counts.plain.event[0].cumsum() > 0)
        )[at - 1]
        own = np.where(has_interval, carriers[g], np.nan)
        _warn_of_few_carriers(journal, cohort.in_group(g), grid, counts, methods[-1], own, at)


def _warn_of_dominance(
    journal: Journal, where: str, grid: Grid, counts: RiskSets, methods: list[str], last: int
) -> None:
    """`last` is the last period that is reported."""
    dominated = dominated_periods(counts)[:last]
    if not dominated.any():
        return
    k = int(dominated.argmax())
    remedy = f"Use --at {k * grid.length:.10g} or earlier." if k else "More subjects are needed."
    journal.warn(
        f"In period {k + 1}{where}, one subject of the {counts.plain.at_risk[0, k]:,.0f} left holds "
        f"{counts.largest[k] / counts.weighted.at_risk[0, k]:.0%} of the weight. From time {(k + 1) * grid.length:g} "
        f"on, the estimates of {listing(methods)} rest on that subject, and have no analytic interval. {remedy}"
    )


def _warn_of_few_carriers(
    journal: Journal, where: str, grid: Grid, counts: RiskSets, method: str, carriers: np.ndarray, at: np.ndarray
) -> None:
    few = carriers < _FEWEST_CARRIERS
    events, left = np.cumsum(counts.plain.event[0])[at - 1], counts.plain.at_risk[0, at - 1]
    causes = {
        "events": few & (events < _FEW_SUBJECTS),
        "subjects": few & (events >= _FEW_SUBJECTS) & (left < _FEW_SUBJECTS),
        "weights": few & (events >= _FEW_SUBJECTS) & (left >= _FEW_SUBJECTS),
    }
    for cause, flagged in causes.items():
        if not flagged.any():
            continue
        worst = int(np.where(flagged, carriers, np.inf).argmin())
        reasons = {
            "events": f"few events, {events[flagged].max():.0f} by then. Report a later time",
            "subjects": f"few subjects left, {left[flagged].min():.0f} by then. Report an earlier time",
            "weights": f"heavy weights, of up to {counts.largest[: at[worst]].max():,.1f}. Consider "
            "--truncate-weights, which trades variance for bias",
        }
        journal.warn(
            f"At time {listing((f'{k * grid.length:g}' for k in at[flagged]), 4)}{where}, the variance of "
            f"{method} rests on about {counted(np.rint(carriers[worst]), 'subject')}, so its interval is likely "
            f"too narrow. The cause is {reasons[cause]}."
        )
