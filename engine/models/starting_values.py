"""The statsmodels fits on a table of distinct patterns.

When the table holds the whole cohort, and the model is not wide, this is the maximum-likelihood estimate, which one
pass over the data confirms. Otherwise Newton steps on full-data sums go on from here to that estimate.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from dr_engine.models.newton import inverse

_WILDEST_LOG_ODDS = 20
_NARROW, _PLAIN_TO_SEE = 30, 4  # columns; and standard errors


def fit_patterns(
    design: np.ndarray, outcome: np.ndarray, counts: np.ndarray, times: int, *, linear: bool
) -> np.ndarray | None:
    """Linear or logistic coefficients; None if the patterns support no fit. The `times` are the leading columns."""

    def fit(columns: np.ndarray) -> Any:
        # These narrow imports take a third of the time of statsmodels.api.
        from statsmodels.genmod.families import Binomial
        from statsmodels.genmod.generalized_linear_model import GLM
        from statsmodels.regression.linear_model import WLS

        if linear:
            return WLS(outcome, columns, weights=counts, hasconst=True).fit().params
        model = GLM(outcome, columns, Binomial(), freq_weights=counts, hasconst=True)
        return model.fit(maxiter=25, wls_method="qr").params

    return _without_aliases(design, _worth_fitting(design, outcome[:, None], times), fit, bounded=not linear)


def fit_multinomial(design: np.ndarray, level: np.ndarray, levels: int) -> np.ndarray | None:
    """Log-odds coefficients of each later level against the first, as (columns, levels - 1)."""

    def fit(columns: np.ndarray) -> Any:
        from statsmodels.discrete.discrete_model import MNLogit

        return MNLogit(level, columns, check_rank=False).fit(disp=False, maxiter=25).params

    has_level = level[:, None] == np.arange(levels)
    if not has_level.any(0).all():
        return None
    return _without_aliases(design, _worth_fitting(design, has_level, 1), fit, bounded=True)


def _worth_fitting(design: np.ndarray, outcomes: np.ndarray, leading: int) -> np.ndarray:
    """The `leading` columns, and in a wide design only those others that plainly go with an outcome.

    For the rest a few thousand rows give a worse start than 0, take long over it, and may separate.
    """
    if design.shape[1] <= _NARROW or not len(design):
        return np.ones(design.shape[1], bool)
    x, y = design - design.mean(0), outcomes - outcomes.mean(0)
    wanted = (len(x) * (x.T @ y) ** 2 > _PLAIN_TO_SEE**2 * np.outer((x * x).sum(0), (y * y).sum(0))).any(1)
    wanted[:leading] = True
    return wanted


def _without_aliases(
    design: np.ndarray, wanted: np.ndarray, fit: Callable[[np.ndarray], Any], *, bounded: bool
) -> np.ndarray | None:
    kept, columns = wanted.copy(), design[:, wanted]
    kept[wanted] = ~inverse(columns.T @ columns)[1]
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
