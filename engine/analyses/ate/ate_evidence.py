"""The evidence that the checks of `ate` judge."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dr_engine.analyses.ate.nuisance_fitting import Fitted
from dr_engine.analyses.ate.nuisance_models import Models, Treatment
from dr_engine.analyses.ate.options import AteOptions
from dr_engine.analyses.ate.risk_estimators import METHODS
from dr_engine.analyses.ate.standard_errors import Influence
from dr_engine.analyses.ate.standardised_risks import Risks
from dr_engine.inference.intervals import chi_square_tail
from dr_engine.models.cox.partial_likelihood import RowKernel, derivatives
from dr_engine.models.newton import inverse

# How far the exits after the last horizon move the estimates.
#
# A Cox model is fitted to all of follow-up, so those exits bear on its coefficients. With U and I the score and the
# information of the earlier times alone, a fit to those times would move the coefficients by about I^-1 U. Whether that
# is beyond chance is the score test of a change in the coefficients at the horizon.

_BEYOND_CHANCE = 0.001


@dataclass(frozen=True)
class LateExits:
    """`moves` (outputs,) is what the estimates would gain if this `model` were fitted up to the horizon alone."""

    model: str
    p_value: float
    moves: np.ndarray

    @property
    def differ(self) -> bool:
        return self.p_value < _BEYOND_CHANCE


def late_exits(models: Models, fitted: Fitted, influence: Influence) -> Iterator[LateExits]:
    in_use = [(model, fit) for model, fit in zip(models.hazards, fitted.fits, strict=True) if model and fit]
    for (model, fit), through in zip(in_use, influence.through_hazards, strict=True):
        early = (fit.point.times.time_rank <= through.hazard.last_rank).astype(float)
        if early.all() or not model.design:
            continue
        sums = fitted.sample.blocks.reduce(f"Test the {model.name} model's late exits", RowKernel(fit.point, early))
        before, usable = derivatives(fit.point, sums, early), ~(fit.solver.uninformed | fit.solver.diverging)[0]
        score, information = before.score[0, usable], before.information[0][np.ix_(usable, usable)]
        covariance = fit.solver.covariance[0][np.ix_(usable, usable)]
        precision, redundant = inverse(information - information @ covariance @ information)
        p_value = chi_square_tail(score @ precision @ score, int((~redundant).sum()))
        step = inverse(information)[0] @ score
        yield LateExits(model.name, p_value, through.by_coefficient[:, usable] @ step / influence.divisors)


# What `ate` hands to the checks.


@dataclass(frozen=True)
class AteEvidence:
    """`covariance` is that of the risks, flattened. `balance` is the diagnostic of that name, if anything is weighted.

    The event model may be `with_treatment` as a term or as strata, and is then perhaps `stratified` by it.
    """

    options: AteOptions
    treatment: Treatment
    reference: int
    headline: str
    models: Models
    fitted: Fitted
    risks: Risks
    covariance: np.ndarray
    balance: pd.DataFrame | None
    late_exits: Sequence[LateExits]
    with_treatment: bool
    stratified: bool

    @property
    def answered(self) -> int:
        return self.risks.answered

    def answers(self, values: np.ndarray) -> np.ndarray:
        """From one for each output, to the headline's at the answer's horizon, by level."""
        return values.reshape(self.risks.values.shape)[METHODS.index(self.headline), :, self.answered]

    @property
    def answer_errors(self) -> np.ndarray:
        """By level, the standard errors to judge by: never under one subject's share."""
        return np.fmax(np.sqrt(self.answers(np.diag(self.covariance))), 1 / self.risks.checks.sizes)

    def under(self, level: int) -> str:
        return f" under treatment {self.treatment.names[level]}"
