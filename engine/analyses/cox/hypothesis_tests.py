"""Chi-square tests of a Cox fit."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dr_engine.inference.intervals import ChiSquare, Estimate, chi_square_tail
from dr_engine.inference.product_limit import just_before, survival_of
from dr_engine.models.cox.fitting import Fitter
from dr_engine.models.cox.partial_likelihood import CoxPoint
from dr_engine.models.newton import inverse
from dr_engine.sql.risk_sets.cox_sums import RiskModel


def chi_square(statistic: float, degrees: int) -> Estimate:
    return ChiSquare(statistic if degrees else np.nan, p_value=chi_square_tail(statistic, degrees), degrees=degrees)


def quadratic_form(vector: np.ndarray, covariance: np.ndarray) -> Estimate:
    inverted, redundant = inverse(covariance)
    return chi_square(float(vector @ inverted @ vector), int((~redundant).sum()))


def proportional_hazards(
    fitter: Fitter, point: CoxPoint, covariance: np.ndarray, usable: np.ndarray
) -> Iterator[tuple[str, Estimate]]:
    """Score tests for adding covariate x g(t), with g = 1 - Kaplan–Meier just before t: by term, then of all."""
    model = fitter.model
    crude = replace(model, design=[], risk=RiskModel([], np.empty(0), model.risk.events), strata=np.empty((1, 0)))
    times = Fitter(fitter.sample, crude).point(np.empty((1, 0))).times
    scale = 1 - just_before(survival_of(times.jump), 1.0)
    scale = (scale - np.average(scale, weights=times.weight))[np.searchsorted(times.time_rank, point.times.time_rank)]
    scaled = fitter.derivatives(point, scale)
    score, mixed = scaled.score, scaled.information[0]
    variance = fitter.derivatives(point, scale**2).information[0] - mixed @ covariance @ mixed
    terms = np.array([column.term for column in model.design])
    for term in (*dict.fromkeys(terms[usable]), ""):
        chosen = usable & ((terms == term) | (term == ""))
        yield term, quadratic_form(score[0, chosen], variance[np.ix_(chosen, chosen)])
