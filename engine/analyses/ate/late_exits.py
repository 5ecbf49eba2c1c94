"""How far the exits after the last horizon move the estimates.

A Cox model is fitted to all of follow-up, so those exits bear on its coefficients. With U and I the score and the
information of the earlier times alone, a fit to those times would move the coefficients by about I^-1 U. Whether that
is beyond chance is the score test of a change in the coefficients at the horizon.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dr_engine.analyses.ate.fitting import Fitted
from dr_engine.analyses.ate.influence import Influence
from dr_engine.analyses.ate.models import Models
from dr_engine.inference.intervals import chi_square_tail
from dr_engine.models.cox.partial_likelihood import RowKernel, derivatives
from dr_engine.models.newton import inverse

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
