"""What `cox` hands to the checks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dr_engine.analyses.cox.estimation import Regression
from dr_engine.analyses.cox.interactions import Modifier
from dr_engine.analyses.cox.options import CoxOptions
from dr_engine.inference.intervals import Estimate


@dataclass(frozen=True)
class Truncation:
    """`tau` and `p_value` are Kendall's. `tied` counts the subjects whose time equals their window."""

    longest_window: float
    smallest_probability: float
    tau: float
    p_value: float
    tied: int


@dataclass(frozen=True)
class CoxEvidence:
    """`tests` are those of proportional hazards, by term; `modifiers` are as from `modifiers_of`."""

    options: CoxOptions
    regression: Regression
    competing: Sequence[Regression]  # the fits of other causes, for predictions
    tests: Mapping[str, Estimate]
    truncation: Truncation | None
    modifiers: Mapping[str, list[Modifier]]
    recurrent: bool
    robust: bool
