"""The options of `ate`."""

from dataclasses import dataclass
from typing import Any

from dr_engine.conventions.errors import OptionError
from dr_engine.conventions.option_fields import flag, label, option, several, text
from dr_engine.options import (
    MODELS,
    POSITIVE,
    QUESTION,
    TIES,
    TIMES,
    UNCERTAINTY,
    PopulationOptions,
    cluster_option,
    methods_option,
)


def _formulas(value: Any) -> str | tuple[str, ...] | None:
    """One formula stays text, which is how programs find it in `Result.options`."""
    formulas = several(text, split=False)(value)
    return formulas if len(formulas) > 1 else next(iter(formulas), None)


@dataclass(frozen=True, kw_only=True)
class AteOptions(PopulationOptions):
    treatment: str | None = option(None, text, QUESTION, "COLUMN", "Treatment, with two or more levels.")
    reference: str | None = option(None, label, QUESTION, "VALUE", "Level to compare with. Default: the first.")
    at: tuple[float, ...] = option((), TIMES, QUESTION, "TIMES", "Horizons of the risks. Default: --horizon.")
    method: tuple[str, ...] = methods_option(
        "gformula", "iptw", "aiptw", default=("gformula", "iptw", "aiptw"), about="all"
    )
    covariates: tuple[str, ...] = option((), several(text), MODELS, "COLUMNS", "Terms of every model not given.")
    event_model: str | None = option(None, text, MODELS, "FORMULA", "Cox model of the event.")
    competing_model: tuple[str, ...] = option(
        (),
        several(text, split=False),
        MODELS,
        "FORMULA",
        "Cox model of each competing cause, or 'CODE ~ terms' for one. Default: the event model. Repeatable.",
        repeat=True,
    )
    censoring_model: str | tuple[str, ...] | None = option(
        None,
        _formulas,
        MODELS,
        "FORMULA",
        "Cox model of censoring, or 'CODE ~ terms' for one reason. Repeatable.",
        repeat=True,
    )
    treatment_model: str | None = option(None, text, MODELS, "FORMULA", "Logistic model of the treatment.")
    ties: str = option("efron", TIES, MODELS, "efron|breslow", "Tie rule for the Cox coefficients.")
    bands: bool = option(False, flag, UNCERTAINTY, "", "Add bands that hold at all horizons at once.")
    cluster: str | None = cluster_option()
    horizon: float | None = option(
        None, POSITIVE, QUESTION, "TIME", "End everyone's follow-up here before any model is fitted."
    )

    def __post_init__(self) -> None:
        if self.horizon and not self.at:
            object.__setattr__(self, "at", (self.horizon,))

    def check(self) -> None:
        super().check()
        self.require("treatment", "at")
        if self.horizon and self.at[-1] > self.horizon:
            raise OptionError(f"--at {self.at[-1]:g} is beyond --horizon {self.horizon:g}. Move one of them.")
        if self.hazard_ratio and "iptw" not in self.method:
            raise OptionError("--hazard-ratio is that of the weighted cohort, and belongs to iptw. Add it to --method.")
        if self.method == ("gformula",) and self.truncate_weights:
            raise OptionError("gformula has no weights to cap. Add iptw or aiptw to --method.")
        if self.method == ("gformula",) and (self.weights_table or self.weights_output):
            raise OptionError("gformula has no weights to write. Add iptw or aiptw to --method.")
