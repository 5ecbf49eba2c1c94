"""From each method's curves to the rows of the result."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dr_engine.analyses.estimate.estimators.by_method import risk_by, variances_by
from dr_engine.analyses.estimate.estimators.sums import GroupSums
from dr_engine.analyses.estimate.models import WEIGHTING
from dr_engine.analyses.estimate.periods import still_at_risk
from dr_engine.inference.contrasts import Grouped
from dr_engine.inference.intervals import settled
from dr_engine.inference.product_limit import area_under
from dr_engine.models.pooled.weights import RiskSets
from dr_engine.results.reporter import Reporter


@dataclass(frozen=True)
class RiskCurves:
    """A method's risk at every period's end as (groups, periods), and the variance of the area under it."""

    risk: Grouped
    area_variance: np.ndarray


def risk_curves(
    method: str, groups: Sequence[GroupSums], replicates: np.ndarray | None, unweightable: np.ndarray
) -> RiskCurves:
    """`unweightable` (groups, periods) marks where a weighting method has no analytic variance."""
    risk = np.array([risk_by(method, group.sums)[0] for group in groups])
    variances = np.array([variances_by(method, group) for group in groups])
    if method in WEIGHTING:
        variances = np.where(unweightable[:, None], np.nan, variances)
    eventless = np.array([np.cumsum(group.sums.plain.event[0]) == 0 for group in groups])
    exhausted = np.array([settled(risk_by("km", group.sums)[0]) == 1 for group in groups])
    return RiskCurves(Grouped(risk, variances[:, 0], replicates, 0.0, eventless, exhausted), variances[:, 1])


def report_method(
    reporter: Reporter,
    method: str,
    curves: RiskCurves | None,
    length: float,
    at: np.ndarray,
    times: np.ndarray,
    competing: bool,
) -> None:
    """Risks and restricted means at the periods `at`, which end at `times`. Without `curves`, the rows are empty."""
    if curves is None:
        empty = np.full((len(reporter.groups), at.max()), np.nan)
        curves = RiskCurves(Grouped(empty), empty)
    whole, chosen, draws = curves.risk, at - 1, curves.risk.replicates
    risk = whole.at(chosen)
    estimates = reporter.by_group(method, "risk", risk, times, "risk")
    reporter.contrasts(method, "risk", risk, times)
    if not competing:
        for group, estimate in zip(reporter.groups, estimates, strict=True):
            reporter.rows.add(method, "survival", estimate.complement(), group=group, time=times)

    def restricted_mean(risks: np.ndarray) -> np.ndarray:
        lost = np.where(np.isnan(risks), np.nan, length * area_under(risks))[..., chosen]
        return lost if competing else times - lost

    variance = length**2 * curves.area_variance[:, chosen]
    mean = Grouped(
        restricted_mean(whole.value),
        variance,
        None if draws is None else restricted_mean(draws),
        eventless=risk.eventless,
    )
    quantity = "time_lost" if competing else "rmst"
    reporter.by_group(method, quantity, mean, times)
    reporter.contrasts(method, quantity, mean, times, ratio=False)


def report_numbers(
    reporter: Reporter, risk_sets: Sequence[RiskSets], exits: pd.DataFrame, at: np.ndarray, times: np.ndarray
) -> None:
    for group, counts in zip(reporter.groups, risk_sets, strict=True):
        reporter.rows.add("", "at_risk", counts.plain.at_risk[0, at - 1], group=group, time=times)
    for g, group in enumerate(reporter.groups):
        reporter.rows.add("", "still_at_risk", still_at_risk(exits[exits.group == g], at), group=group, time=times)
