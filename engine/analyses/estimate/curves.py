"""Each method's risk curves in `estimate`, with the analytic variances that can be trusted."""

from collections.abc import Mapping, Sequence

import numpy as np

from dr_engine.analyses.estimate.estimators.by_method import risk_by, variances_by
from dr_engine.analyses.estimate.estimators.sums import GroupSums
from dr_engine.analyses.estimate.models import WEIGHTING
from dr_engine.discrete_time.heavy_weights import dominated_periods
from dr_engine.discrete_time.reporting import RiskCurves, risk_curves
from dr_engine.inference.influence import Moments, Targets
from dr_engine.models.pooled.weights import Weights


def curves_by_method(
    methods: Sequence[str],
    groups: Sequence[GroupSums],
    moments: Mapping[str, Moments],
    targets: Targets,
    replicates: Mapping[str, np.ndarray],
    weights: Weights,
    unweightable: np.ndarray,
) -> dict[str, RiskCurves]:
    """`unweightable` (groups, periods) marks where a weighting method has no analytic variance."""
    curves, plain = {}, [group.sums.plain for group in groups]
    for method in methods:
        withheld = unweightable & (method in WEIGHTING)
        if method == "tmle":
            withheld = withheld | [dominated_periods(counts) for counts in weights.risk_sets]
        if own := moments.get(method):
            variances, covariances = targets.by_period(own.squares), targets.by_period(own.with_reference)
        else:
            variances, covariances = np.array([variances_by(method, group) for group in groups]), None
        risk = np.array([risk_by(method, group.sums)[0] for group in groups])
        variances = np.where(withheld[:, None], np.nan, variances)
        curves[method] = risk_curves(risk, variances, covariances, replicates.get(method), plain)
    return curves
