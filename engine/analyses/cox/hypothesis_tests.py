"""Chi-square tests of a Cox fit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dr_engine.analyses.cox.estimation import Regression, Solved
from dr_engine.conventions.disclosure import count_text
from dr_engine.conventions.journal import Journal
from dr_engine.inference.intervals import ChiSquare, Estimate, chi_square_tail
from dr_engine.inference.product_limit import just_before, survival_of
from dr_engine.models.cox.cox_fitting import Fitter
from dr_engine.models.cox.partial_likelihood import CoxPoint
from dr_engine.models.newton import inverse
from dr_engine.results.findings import Findings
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


# The coefficients' covariance, and the joint tests made with it.

_UNITS_PER_COLUMN = 5


@dataclass(frozen=True)
class WaldTests:
    """`covariance` is NaN for a column that has no variance. It was estimated from `count` of these `units`, if few."""

    journal: Journal
    regression: Regression
    solved: Solved
    covariance: np.ndarray
    units: str
    count: float

    @classmethod
    def of(
        cls, journal: Journal, regression: Regression, solved: Solved, replicates: np.ndarray | None, clusters: int
    ) -> "WaldTests":
        """With a bootstrap, from the replicates in which every coefficient is finite."""
        known, covariance = regression.finite & ~regression.lone, solved.covariance
        counts = {"clusters": clusters or np.inf}
        if replicates is not None:
            complete = np.where(known, replicates, 0)[np.isfinite(replicates[:, known]).all(1)]
            covariance = np.atleast_2d(np.cov(complete.T)) if len(complete) > 1 else covariance * np.nan
            counts["complete replicates"] = len(complete)
        units = min(counts, key=counts.__getitem__)
        return cls(
            journal, regression, solved, np.where(known & known[:, None], covariance, np.nan), units, counts[units]
        )

    def _test(self, contrasts: np.ndarray) -> Estimate:
        """That these (tests, columns) sums of coefficients are all 0."""
        used = contrasts.any(0)
        if not len(contrasts) or not (self.regression.finite & ~self.regression.lone)[used].all():
            return Estimate(np.nan)
        contrasts, degrees = contrasts[:, used], len(contrasts)
        values = contrasts @ self.solved.point.coefficients[0, used]
        covariance = contrasts @ self.covariance[np.ix_(used, used)] @ contrasts.T
        inverted, redundant = inverse(np.nan_to_num(covariance))
        if self.count <= degrees or redundant.any():
            source = f", from {count_text(self.count)} {self.units}" if np.isfinite(self.count) else ""
            self.journal.warn(f"A joint Wald test is empty, since the coefficients' covariance is singular{source}.")
            return Estimate(np.nan)
        if degrees > 1 and self.count < _UNITS_PER_COLUMN * degrees:
            self.journal.warn(
                f"With only {count_text(self.count)} {self.units}, a joint Wald test of many columns has too small a "
                f"p-value. It needs at least {_UNITS_PER_COLUMN} for each column."
            )
        return chi_square(float(values @ inverted @ values), degrees)

    def report_all(self, findings: Findings) -> None:
        """Of all terms, unless a coefficient runs to infinity."""
        free = self.regression.free
        if (self.regression.finite == free).all():
            findings.rows.add(self.solved.method, "wald", self._test(np.eye(len(free))[free]), group=self.solved.group)

    def report_terms(self, findings: Findings) -> None:
        """The covariance; each term with several columns; and that each term which may change over time does not."""
        design, free, finite = self.regression.fitter.model.design, self.regression.free, self.regression.finite
        names = [column.name for column, kept in zip(design, finite, strict=True) if kept]
        table = pd.DataFrame(
            self.covariance[np.ix_(finite, finite)], columns=["`term`" if n == "term" else n for n in names]
        )
        findings.diagnostics["covariance"] = pd.concat([pd.DataFrame({"term": names}), table], axis=1)

        terms, each, tests = np.array([column.term for column in design]), np.eye(len(design)), []
        for term in (term for term in dict.fromkeys(terms) if (terms == term).sum() > 1):
            tests.append(("term_test", str(term), each[free & (terms == term)]))
        for term in dict.fromkeys(column.term for column in design if column.time_band):
            later = np.flatnonzero([column.term == term and column.time_band for column in design])
            tests.append(("change_test", term, each[later] - each[later - 1]))
        for quantity, term, contrasts in tests:
            test = self._test(contrasts)
            for rows in filter(None, (findings.rows, findings.shown)):
                rows.add(self.solved.method, quantity, test, group=self.solved.group, term=term)
