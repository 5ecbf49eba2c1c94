"""Chi-square tests of a Cox fit."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from dr_engine.conventions.errors import listing
from dr_engine.conventions.journal import Journal
from dr_engine.inference.intervals import Estimate, chi_square_tail
from dr_engine.inference.product_limit import just_before, survival_of
from dr_engine.models.cox.fitting import Fitter
from dr_engine.models.cox.partial_likelihood import CoxPoint
from dr_engine.models.newton import inverse
from dr_engine.sql.risk_sets.cox_sums import RiskModel


def chi_square(statistic: float, degrees: int) -> Estimate:
    return Estimate(statistic if degrees else np.nan, p_value=chi_square_tail(statistic, degrees))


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
    scale = (scale - np.average(scale, weights=times.weight))[np.searchsorted(times.tick, point.times.tick)]
    scaled = fitter.derivatives(point, scale)
    score, mixed = scaled.score, scaled.information[0]
    variance = fitter.derivatives(point, scale**2).information[0] - mixed @ covariance @ mixed
    terms = np.array([column.term for column in model.design])
    for term in (*dict.fromkeys(terms[usable]), ""):
        chosen = usable & ((terms == term) | (term == ""))
        yield term, quadratic_form(score[0, chosen], variance[np.ix_(chosen, chosen)])


def warn_of_changing_ratios(journal: Journal, tests: Mapping[str, Estimate]) -> None:
    """Warn at the 5% level of the joint test, or of any term's after Bonferroni's correction."""
    by_term = {term: test.p_value for term, test in tests.items() if term}
    if tests[""].p_value < 0.05 or any(p < 0.05 / len(by_term) for p in by_term.values()):
        named = listing(f"{term} (p = {p:.2g})" for term, p in by_term.items() if p < 0.05)
        journal.warn(
            f"Proportional hazards fail for {named or 'the terms together'}: such a hazard ratio changes over time, "
            "and the one reported is an average that depends on the length of follow-up. Move a factor that is only "
            "adjusted for into strata(); for the exposure, compare risks with `curve` or `ate`, or name it in "
            "--changing, with --change-at."
        )
