"""The options of `estimate`."""

from dataclasses import dataclass

from dr_engine.conventions import limits
from dr_engine.conventions.option_fields import columns_as_text, label, option, several, text, whole
from dr_engine.discrete_time.methods import AIPCW, DR, GFORMULA, ICE, IPCW, KM, TMLE, names_of
from dr_engine.discrete_time.options import PeriodOptions
from dr_engine.options import MODELS, QUESTION, UNCERTAINTY, methods_option

_BY_DEFAULT = names_of([KM, IPCW, GFORMULA, DR, AIPCW, TMLE])


@dataclass(frozen=True, kw_only=True)
class EstimateOptions(PeriodOptions):
    group: str | None = option(None, columns_as_text, QUESTION, "COLUMNS", "Estimate separately in each group.")
    reference: str | None = option(None, label, QUESTION, "VALUE", "Group to compare with. Default: the first.")
    method: tuple[str, ...] = methods_option(*_BY_DEFAULT, ICE.name, default=_BY_DEFAULT, about=f"all but {ICE}")
    covariate_model: tuple[str, ...] = option(
        (),
        several(text, split=False),
        MODELS,
        "FORMULA",
        "How a time-varying column evolves: 'log(x) ~ lag(log(x)) + age'. Repeatable.",
        repeat=True,
    )
    draws: int | None = option(
        None, whole(1, limits.DRAWS), UNCERTAINTY, "N", "Simulated paths per subject. Default: as many as needed."
    )

    def check(self) -> None:
        super().check()
        self.only_with("group", "reference")
