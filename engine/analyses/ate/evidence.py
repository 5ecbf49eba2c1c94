"""What `ate` hands to the checks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dr_engine.analyses.ate.estimators import METHODS
from dr_engine.analyses.ate.fitting import Fitted
from dr_engine.analyses.ate.late_exits import LateExits
from dr_engine.analyses.ate.models import Models, Treatment
from dr_engine.analyses.ate.options import AteOptions
from dr_engine.analyses.ate.risks import Risks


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
