"""The weights by period, and whether everyone had a chance of remaining uncensored."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dr_engine.analyses.estimate.estimators.sums import GroupSums
from dr_engine.conventions.errors import counted
from dr_engine.conventions.journal import Journal
from dr_engine.models.pooled.weights import Weights
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.person_periods import Grid

_LEAST_CHANCE, _NO_CHANCE, _LARGEST_SHORTFALL = 0.05, 1e-6, 0.02


def weights_by_period(journal: Journal, cohort: Cohort, weights: Weights, truncating: bool) -> pd.DataFrame:
    tables = []
    for group, counts in zip(cohort.groups, weights.risk_sets, strict=True):
        at_risk = counts.plain.at_risk[0]
        columns = {
            "group": group,
            "period": np.arange(len(at_risk)) + 1,
            "at_risk": at_risk.astype(int),
            "mean": counts.weighted.at_risk[0] / at_risk,
            "maximum": counts.largest,
            "effective_size": counts.effective_size,
            "truncated": counts.truncated.astype(int),
        }
        tables.append(pd.DataFrame(columns)[at_risk > 0])
    table = pd.concat(tables, ignore_index=True)
    if not truncating:
        return table.drop(columns="truncated")
    journal.warn(
        f"--truncate-weights changed {table.truncated.sum():,} of {counted(table.at_risk.sum(), 'weight')}, "
        f"capping them at {', '.join(dict.fromkeys(f'{cap:.4g}' for cap in weights.caps))}."
    )
    return table


def warn_of_positivity(journal: Journal, cohort: Cohort, grid: Grid, weights: Weights, last: int) -> None:
    """`last` is the last period that is reported."""
    delay = 0 if grid.censoring_first else 1  # censoring in period k first bears on the risk in period k + delay
    for group, counts in enumerate(weights.risk_sets):
        rare = np.flatnonzero(counts.rarest[: last - delay] > 1 / _LEAST_CHANCE)
        if not len(rare):
            continue
        remedies = [f"--at {(rare[0] + delay) * grid.length:.10g} or earlier"] if rare[0] + delay else []
        if weights.caps[group] == np.inf and counts.largest.max() > 1 / _LEAST_CHANCE:
            remedies.append("--truncate-weights, which trades variance for bias")
        remedy = f"Consider {', or '.join(remedies)}." if remedies else "Leave such subjects out with --where."
        journal.warn(
            f"Positivity is in doubt{cohort.in_group(group)} from period {rare[0] + 1} (time "
            f"{(rare[0] + 1) * grid.length:g}): someone's chance of remaining uncensored is "
            f"{1 / counts.rarest[rare[0]]:.2g}, and the largest weight is {counts.largest.max():.3g}. {remedy}"
        )


def unweightable_periods(grid: Grid, weights: Weights, groups: Sequence[GroupSums]) -> np.ndarray:
    """Whether, by each period's end, some subjects could not have remained uncensored, as (groups, periods).

    Either the censoring model says so outright, or the weights of those who stay fall clearly short of the group,
    by more than a poor time effect explains.
    """
    by_group = []
    for counts, group in zip(weights.risk_sets, groups, strict=True):
        shortfall = group.spread.shortfall
        short = shortfall.total - shortfall.from_time_effect > _notable_shortfall(group)
        broken = np.logical_or.accumulate(short | (counts.rarest > 1 / _NO_CHANCE))
        by_group.append(
            (broken if grid.censoring_first else np.append(False, broken[:-1])) & (counts.plain.at_risk[0] > 0)
        )
    return np.array(by_group)


def _notable_shortfall(group: GroupSums) -> np.ndarray:
    return np.maximum(_LARGEST_SHORTFALL * group.sums.subjects[0], 3 * np.sqrt(group.spread.shortfall.squares))


def warn_of_time_effect(journal: Journal, cohort: Cohort, groups: Sequence[GroupSums], last: int) -> None:
    for g, group in enumerate(groups):
        misfit = np.abs(group.spread.shortfall.from_time_effect)[:last]
        if (misfit > _notable_shortfall(group)[:last]).any():
            journal.warn(
                f"Censoring{cohort.in_group(g)} comes at times that the time effect cannot follow, as at scheduled "
                f"visits, so the weights are off by up to {misfit.max() / group.sums.subjects.item():.0%}. Use "
                "--time-effect step."
            )


def warn_of_unweightable(
    journal: Journal, cohort: Cohort, grid: Grid, unweightable: np.ndarray, at: np.ndarray, analytic: bool
) -> None:
    remedy = " Their analytic intervals would be too narrow, and are empty: use --bootstrap." if analytic else ""
    for group, broken in enumerate(unweightable):
        if broken[at - 1].any():
            journal.warn(
                f"Some subjects{cohort.in_group(group)} cannot remain uncensored to time "
                f"{(broken.argmax() + 1) * grid.length:g}, as when the study closes on late entrants, or else the "
                "censoring model is far off. From then on ipcw leaves them out, and aipcw rests on the event "
                f"model.{remedy}"
            )
