"""The statsmodels fits on a table of distinct patterns.

When the table holds the whole cohort this is the maximum-likelihood estimate, which one pass over the data
confirms. When it holds a sample, Newton steps on full-data sums go on from here to that estimate.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from dr_engine.models.newton import inverse

_WILDEST_LOG_ODDS = 20


def fit_patterns(design: np.ndarray, outcome: np.ndarray, counts: np.ndarray, *, linear: bool) -> np.ndarray | None:
    """Linear or logistic coefficients; None if the patterns alone do not support a fit."""

    def fit(columns: np.ndarray) -> Any:
        # These narrow imports take a third of the time of statsmodels.api.
        from statsmodels.genmod.families import Binomial
        from statsmodels.genmod.generalized_linear_model import GLM
        from statsmodels.regression.linear_model import WLS

        if linear:
            return WLS(outcome, columns, weights=counts, hasconst=True).fit().params
        model = GLM(outcome, columns, Binomial(), freq_weights=counts, hasconst=True)
        return model.fit(maxiter=25, wls_method="qr").params

    return _without_aliases(design, fit, bounded=not linear)


def fit_multinomial(design: np.ndarray, level: np.ndarray, levels: int) -> np.ndarray | None:
    """Log-odds coefficients of each later level against the first, as (columns, levels - 1)."""

    def fit(columns: np.ndarray) -> Any:
        from statsmodels.discrete.discrete_model import MNLogit

        return MNLogit(level, columns, check_rank=False).fit(disp=False, maxiter=25).params

    return _without_aliases(design, fit, bounded=True) if len(np.unique(level)) == levels else None


def _without_aliases(design: np.ndarray, fit: Callable[[np.ndarray], Any], *, bounded: bool) -> np.ndarray | None:
    kept = ~inverse(design.T @ design)[1]
    if not kept.any() or len(design) < kept.sum():
        return None
    scale = np.abs(design[:, kept]).max(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the full-data fit reports separation and non-convergence, by term
        try:
            fitted = np.asarray(fit(design[:, kept] / scale))
        except (np.linalg.LinAlgError, ValueError):
            return None
    coefficients = np.zeros((design.shape[1], *fitted.shape[1:]))
    coefficients[kept] = (fitted.T / scale).T
    sound = np.abs(design @ coefficients).max() < (_WILDEST_LOG_ODDS if bounded else np.inf)
    return coefficients if sound else None
