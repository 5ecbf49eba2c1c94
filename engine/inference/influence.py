"""Influence values in discrete time. An estimate's variance is the sum of their squares over subjects."""

from collections.abc import Sequence

import numpy as np

from dr_engine.inference.product_limit import (
    area_under,
    incidence_of,
    just_before,
    ratio,
    reciprocal_of_staying,
    survival_of,
)


def product_limit_influence(
    weight: np.ndarray, event: np.ndarray, competing: np.ndarray, at_risk: np.ndarray, hazards: Sequence[np.ndarray]
) -> np.ndarray:
    """The derivative of a weighted product-limit risk in each subject's case weight, with the weights held fixed.

    `weight`, `event`, `competing` and the result are (subjects, periods). `at_risk`, the sum of all weights, and the
    two `hazards` are (periods,). With equal weights, the squares add up to Greenwood's variance.
    """
    cause, any_event = hazards[0], hazards[0] + hazards[1]
    share = weight * ratio(1.0, at_risk)
    direct = share * (event - cause) * just_before(survival_of(any_event), 1.0)
    # A higher hazard in period k takes away the share 1/(1 - h(k)) of all the risk after k.
    later = share * ((event | competing) - any_event) * reciprocal_of_staying(any_event)
    curve = incidence_of(cause, any_event)
    return np.cumsum(direct + curve * later, 1) - curve * np.cumsum(later, 1)


def squares_with_area(values: np.ndarray) -> np.ndarray:
    """From (subjects, periods) to the sums of squares (2, periods), of the values and of the area under them."""
    return np.array([np.einsum("ik,ik->k", curves, curves) for curves in (values, area_under(values))])
