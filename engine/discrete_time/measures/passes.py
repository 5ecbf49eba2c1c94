"""The further passes that the measures asked for need, while the panels are still at hand."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dr_engine.discrete_time.measures.hazard_ratio import ratio_moments
from dr_engine.discrete_time.measures.sensitivity import Supposed, added_risks, supposed_by
from dr_engine.discrete_time.methods import TMLE, Method
from dr_engine.discrete_time.options import PeriodOptions
from dr_engine.discrete_time.risks import Risks, competing_risks
from dr_engine.discrete_time.trial import Trial
from dr_engine.inference.influence import Estimands, Moments
from dr_engine.sql.execution.executor import Executor


@dataclass(frozen=True)
class Extras:
    """`at` are the periods of the hazard ratios and of the sensitivity analysis. `added` is from `added_risks`."""

    at: np.ndarray
    competing: Risks | None
    of_ratios: Mapping[Method, Moments]
    supposed: Supposed | None
    added: np.ndarray | None


def extras_of(
    executor: Executor, trial: Trial, options: PeriodOptions, risks: Risks, estimands: Estimands, answered: int
) -> Extras:
    """Where every period is reported, these measures are given at the one that is `answered` alone."""
    assert risks.panels
    at = trial.at if options.at else np.array([answered])
    has_ratios = options.hazard_ratio and len(trial.groups) > 1
    competing, supposed, added = None, None, None
    if trial.units.roles.competing and (options.competing_risks or has_ratios):
        competing = competing_risks(executor, trial, risks, estimands, variances=options.competing_risks)
    of_ratios = ratio_moments(executor, trial, risks, competing, at) if has_ratios and not options.bootstrap else {}
    if options.sensitivity and TMLE in risks.plan.methods:
        supposed, sums = supposed_by(options, trial.cohort, at), [group.sums for group in risks.groups]
        added = added_risks(risks.panels, risks.plan, risks.plan.fits, sums, supposed)[0]
    return Extras(at, competing, of_ratios, supposed, added)
