"""The statsmodels fits on a table of distinct patterns.

When the table holds the whole cohort, and the model is not wide, this is the maximum-likelihood estimate, which one
pass over the data confirms. Otherwise Newton steps on full-data sums go on from here to that estimate.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dr_engine.models.newton import inverse

_WILDEST_LOG_ODDS = 20
_NARROW, _FEWEST_ROWS = 30, 200  # columns; and rows of each outcome, on each side of an indicator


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

    sides = [np.ones(len(outcome), bool)] if linear else [outcome == 0, outcome == 1]
    return _without_aliases(design, _well_seen(design, sides), fit, bounded=not linear)


def fit_multinomial(design: np.ndarray, level: np.ndarray, levels: int) -> np.ndarray | None:
    """Log-odds coefficients of each later level against the first, as (columns, levels - 1)."""

    def fit(columns: np.ndarray) -> Any:
        from statsmodels.discrete.discrete_model import MNLogit

        return MNLogit(level, columns, check_rank=False).fit(disp=False, maxiter=25).params

    sides = [level == each for each in range(levels)]
    return _without_aliases(design, _well_seen(design, sides), fit, bounded=True) if all(map(np.any, sides)) else None


def _well_seen(design: np.ndarray, sides: Sequence[np.ndarray]) -> np.ndarray:
    """The columns to fit. In a wide design, a rare indicator starts at 0: so few rows would give it no better start,
    and may separate. A column that is 0 or 1 itself, and not centred, belongs to the time effect.
    """
    if design.shape[1] <= _NARROW:
        return np.ones(design.shape[1], bool)
    low, high = design.min(0), design.max(0)
    is_low, is_high = design == low, design == high
    fewest = np.min([each[side].sum(0) for each in (is_low, is_high) for side in sides], 0)
    return ~((is_low | is_high).all(0) & (low < 0) & (fewest < _FEWEST_ROWS))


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
