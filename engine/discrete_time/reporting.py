"""From each method's curves to the rows of the result."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dr_engine.discrete_time import product_limit
from dr_engine.discrete_time.periods import still_at_risk
from dr_engine.inference.contrasts import Grouped
from dr_engine.inference.intervals import settled
from dr_engine.inference.product_limit import area_under
from dr_engine.models.pooled.weights import Counts, RiskSets
from dr_engine.results.reporter import Reporter


@dataclass(frozen=True)
class RiskCurves:
    """A method's risk at every period's end as (groups, periods), and the spread of the area under it."""

    risk: Grouped
    area_variance: np.ndarray
    area_covariance: np.ndarray


def risk_curves(
    risk: np.ndarray,
    variances: np.ndarray,
    covariances: np.ndarray | None,
    replicates: np.ndarray | None,
    plain: Sequence[Counts],
) -> RiskCurves:
    """`variances` are (groups, 2, periods), of the risk and its area, and `covariances` those with the reference."""
    eventless = np.array([np.cumsum(counts.event[0]) == 0 for counts in plain])
    crude = [product_limit.within_follow_up(product_limit.risk(counts), counts)[0] for counts in plain]
    shared = np.zeros(variances.shape) if covariances is None else covariances
    grouped = Grouped(risk, variances[:, 0], replicates, shared[:, 0], eventless, settled(np.array(crude)) == 1)
    return RiskCurves(grouped, variances[:, 1], shared[:, 1])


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
        curves = RiskCurves(Grouped(empty), empty, empty)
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
        length**2 * curves.area_covariance[:, chosen],
        risk.eventless,
    )
    quantity = "time_lost" if competing else "rmst"
    reporter.by_group(method, quantity, mean, times)
    reporter.contrasts(method, quantity, mean, times, ratio=False)


def report_numbers(
    reporter: Reporter, risk_sets: Sequence[RiskSets], exits: pd.DataFrame, at: np.ndarray, times: np.ndarray
) -> None:
    for group, counts in zip(reporter.groups, risk_sets, strict=True):
        reporter.rows.add("", "at_risk", counts.people.at_risk[0, at - 1], group=group, time=times)
    for g, group in enumerate(reporter.groups):
        reporter.rows.add("", "still_at_risk", still_at_risk(exits[exits.group == g], at), group=group, time=times)
