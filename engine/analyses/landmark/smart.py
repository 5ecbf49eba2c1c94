"""smart, ipcw and km: a weighted Kaplan–Meier curve from first reaching a state.

S(t) = prod over event times u <= t of s(u),   s(u) = 1 - sum of w over the events / sum of w over the risk set

A subject's weight w at u is 1 / (the product of K at the full length of each sojourn completed since arrival, x K of
the current sojourn just before its length at u). K is the Kaplan–Meier curve of sojourn length in that sojourn's
state, failing at an informative censoring; with several such codes, the product of a curve for each. Under
`--weight-at at`, K is read at that length instead, and a sojourn that ends in the event stays in K's risk set then.

SQL computes K (sql/weights/sojourns.py) and the sums of w (sql/risk_sets/landmark_counts.py), which `state_risk_sets`
collects. The methods differ in whom they count: see `StateSums.counted_by`.

Xie and Liu's variance is S(t)^2 x the sum of (1 - s)/(M s), with M = (sum of w)^2 / sum of w^2.
"""

from dataclasses import dataclass

import numpy as np

from dr_engine.analyses.landmark.state_risk_sets import RiskSums
from dr_engine.inference.product_limit import ratio, reciprocal_of_staying, survival_of


@dataclass(frozen=True)
class StateCurve:
    """One method in one state, as (replicates, the state's times)."""

    survival: np.ndarray
    variance: np.ndarray
    at_risk: np.ndarray


def is_known(sums: RiskSums) -> np.ndarray:
    """Whether the curve exists: within follow-up, or at zero; and before an event meets an infinite weight."""
    extinct = np.logical_or.accumulate((sums.subjects > 0) & (sums.events == sums.subjects), -1)
    return ((sums.subjects > 0) | extinct) & (np.cumsum(sums.undefined * sums.events, -1) == 0)


def weighted_kaplan_meier(sums: RiskSums) -> StateCurve:
    everyone = (sums.subjects > 0) & (sums.events == sums.subjects)
    hazard = np.where(everyone, 1.0, ratio(sums.event_weight, sums.weight))
    survival = np.where(is_known(sums), survival_of(hazard), np.nan)
    terms = ratio(hazard * reciprocal_of_staying(hazard) * sums.square, sums.weight**2)
    return StateCurve(survival, np.where(survival > 0, survival**2 * np.cumsum(terms, -1), np.nan), sums.subjects)
