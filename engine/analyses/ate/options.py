"""The options of `ate`."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from dr_engine.conventions.errors import OptionError
from dr_engine.conventions.option_fields import MODELS, QUESTION, accepting, option, several, text
from dr_engine.options import (
    POSITIVE,
    TIES,
    TIMES,
    USUAL_COLUMNS,
    PopulationOptions,
    bands_option,
    cluster_option,
    covariates_option,
    methods_option,
    reference_option,
)


@accepting(str | Iterable[str])
def _formulas(value: Any) -> str | tuple[str, ...] | None:
    """One formula stays text, which is how programs find it in `Result.options`."""
    formulas = several(text, split=False)(value)
    return formulas if len(formulas) > 1 else next(iter(formulas), None)


@dataclass(frozen=True, kw_only=True)
class AteOptions(PopulationOptions):
    REQUIRED = ("treatment",)
    USUAL = ("treatment", "at", "covariates", *USUAL_COLUMNS, "report")

    treatment: str | None = option(
        None, text, QUESTION, "COLUMN", "The column of the treatment, which has two or more levels."
    )
    reference: str | None = reference_option("level of the treatment")
    at: tuple[float, ...] = option(
        (), TIMES, QUESTION, "TIMES", "The times at which to report the risks. Give these, or --horizon."
    )
    method: tuple[str, ...] = methods_option(
        "gformula", "iptw", "aiptw", default=("gformula", "iptw", "aiptw"), about="all three"
    )
    covariates: tuple[str, ...] = covariates_option()
    event_model: str | None = option(None, text, MODELS, "FORMULA", "The terms of the Cox model of the event.")
    competing_model: tuple[str, ...] = option(
        (),
        several(text, split=False),
        MODELS,
        "FORMULA",
        "The terms of each competing cause's Cox model, or 'CODE ~ terms' for one. The default is the event model's.",
        repeat=True,
    )
    censoring_model: str | tuple[str, ...] | None = option(
        None,
        _formulas,
        MODELS,
        "FORMULA",
        "The terms of the Cox model of censoring, or 'CODE ~ terms' for one reason for it.",
        repeat=True,
    )
    treatment_model: str | None = option(
        None, text, MODELS, "FORMULA", "The terms of the logistic model of the treatment."
    )
    ties: str = option("efron", TIES, MODELS, "efron|breslow", "The rule for tied times in fitting the Cox models.")
    bands: bool = bands_option()
    cluster: str | None = cluster_option()
    horizon: float | None = option(
        None, POSITIVE, QUESTION, "TIME", "End everyone's follow-up at this time, before any model is fitted."
    )

    def __post_init__(self) -> None:
        if self.horizon and not self.at:
            object.__setattr__(self, "at", (self.horizon,))

    def check(self) -> None:
        super().check()
        self.require("at")
        if self.horizon and self.at[-1] > self.horizon:
            raise OptionError(f"--at {self.at[-1]:g} is beyond --horizon {self.horizon:g}. Move one of them.")
        if self.hazard_ratio and "iptw" not in self.method:
            raise OptionError("--hazard-ratio is that of the weighted cohort, and belongs to iptw. Add it to --method.")
        if self.method == ("gformula",) and self.truncate_weights:
            raise OptionError("gformula has no weights to cap. Add iptw or aiptw to --method.")
        if self.method == ("gformula",) and (self.weights_table or self.weights_output):
            raise OptionError("gformula has no weights to write. Add iptw or aiptw to --method.")
