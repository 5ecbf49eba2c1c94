"""Wider variances under heavy weights.

When the heaviest subjects happen to have no event, the risk and its standard error are both too low. The variance
that their events would have brought, less what the observed events did bring, is

    excess(t) = sum over k <= t of a(k)^2 x the sum over rows of W(k)^2 (h - Y(k))

a(k) is the derivative of the weighted product-limit risk at t in period k's hazard, over the sum of W(k). h is the
row's modelled hazard of the event or, for a method without that model, the period's weighted hazard. Once the weights
have been uneven, a variance v gains max(0, excess - v/2) / 2.
"""

from dataclasses import dataclass

import numpy as np

from dr_engine.discrete_time.estimators import km_and_ipcw
from dr_engine.discrete_time.fitted_panel import FittedRows
from dr_engine.inference.product_limit import just_before, ratio, reciprocal_of_staying, survival_of
from dr_engine.models.pooled.panel import Panel
from dr_engine.models.pooled.risk_sets import RiskSets

UNEVEN = 1 / 3  # the effective size, over the number of rows


@dataclass(frozen=True)
class SquaredWeights:
    """By period, the sums over the rows at risk of W^2, of W^2 h1, and of W^2 Y."""

    total: np.ndarray
    expected: np.ndarray
    observed: np.ndarray


def squared_weights(panel: Panel, rows: FittedRows) -> SquaredWeights:
    """Sampling weights are not squared. They may follow the outcome, as in a case-cohort study, and that is no luck."""
    squares, case = rows.weights.weight[0] ** 2, panel.case_weight
    hazard = np.where(rows.outcomes.at_risk, rows.hazards[0][0], 0.0) if rows.hazards else 0.0
    return SquaredWeights(case @ squares, case @ (squares * hazard), case @ (squares * rows.outcomes.event))


def uneven_periods(counts: RiskSets) -> np.ndarray:
    """Whether, by each period, the weights have cut the effective size to under a third of what it is without them."""
    unweighted = ratio(counts.plain.at_risk[0] ** 2, counts.case_squares)  # the number, but for sampling weights
    return np.logical_or.accumulate(counts.effective_size < UNEVEN * unweighted)


def variance_gain(
    counts: RiskSets, squared: SquaredWeights, horizons: np.ndarray, variance: np.ndarray, *, modelled: bool
) -> np.ndarray:
    """What the `variance` of the risk gains at each of the `horizons`. The hazard is `modelled`, or else weighted."""
    event, competing = (hazard[0] for hazard in km_and_ipcw.hazards(counts.weighted))
    risk, surviving = km_and_ipcw.risk(counts.weighted)[0], just_before(survival_of(event + competing), 1.0)
    still_to_come = risk[horizons - 1, None] - risk
    slope = surviving - still_to_come * reciprocal_of_staying(event + competing)
    a = ratio(slope, counts.weighted.at_risk[0]) * (np.arange(1, len(risk) + 1) <= horizons[:, None])
    excess = a**2 @ ((squared.expected if modelled else squared.total * event) - squared.observed)
    return np.where(uneven_periods(counts)[horizons - 1], np.maximum(excess - variance / 2, 0) / 2, 0.0)
