"""The options of `estimate`."""

from dataclasses import dataclass

from dr_engine.conventions import limits
from dr_engine.conventions.option_fields import (
    MODELS,
    QUESTION,
    UNCERTAINTY,
    columns_as_text,
    option,
    several,
    text,
    whole,
)
from dr_engine.discrete_time.methods import AIPCW, DR, GFORMULA, ICE, IPCW, KM, TMLE, names_of
from dr_engine.discrete_time.options import PeriodOptions
from dr_engine.options import USUAL_COLUMNS, USUAL_VISITS, methods_option, reference_option

_BY_DEFAULT = names_of([KM, IPCW, GFORMULA, DR, AIPCW, TMLE])


@dataclass(frozen=True, kw_only=True)
class EstimateOptions(PeriodOptions):
    USUAL = ("at", "period", "group", "covariates", *USUAL_VISITS, *USUAL_COLUMNS, "report")

    group: str | None = option(
        None,
        columns_as_text,
        QUESTION,
        "COLUMNS",
        "Estimate the risk in each group of these columns, such as a trial's arms.",
    )
    reference: str | None = reference_option("group")
    method: tuple[str, ...] = methods_option(*_BY_DEFAULT, ICE.name, default=_BY_DEFAULT, about=f"all but {ICE}")
    covariate_model: tuple[str, ...] = option(
        (),
        several(text, split=False),
        MODELS,
        "FORMULA",
        "The model of how a time-varying column evolves, such as 'log(x) ~ lag(log(x)) + age'.",
        repeat=True,
    )
    draws: int | None = option(
        None,
        whole(1, limits.DRAWS),
        UNCERTAINTY,
        "N",
        "The number of covariate histories to simulate for each subject. By default there are as many as needed.",
    )

    def check(self) -> None:
        super().check()
        self.only_with("group", "reference")
