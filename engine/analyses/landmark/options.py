"""The options of `landmark`."""

from dataclasses import dataclass

from dr_engine.conventions.option_fields import CODES, choice, label, number, option, several, text
from dr_engine.options import MODELS, QUESTION, TIMES, AnalysisOptions, cluster_option, methods_option


@dataclass(frozen=True, kw_only=True)
class LandmarkOptions(AnalysisOptions):
    state: str | None = option(None, text, QUESTION, "COLUMN", "The time-varying state or score.")
    informative: tuple[str, ...] = option(
        (), CODES, QUESTION, "CODES", "Status codes of the censoring that depends on the state."
    )
    reference: str | None = option(None, label, QUESTION, "VALUE", "State to compare with. Default: the first.")
    at: tuple[float, ...] = option((), TIMES, QUESTION, "TIMES", "Times since arrival. Default: whole curves.")
    bins: tuple[float, ...] = option(
        (), several(number(), ordered=True), QUESTION, "CUTS", "Cut a score; each cut starts a new state."
    )
    method: tuple[str, ...] = methods_option(
        "km", "ipcw", "smart", "cox", default=("km", "ipcw", "smart"), about="all but cox"
    )
    strata: tuple[str, ...] = option(
        (), several(text), MODELS, "COLUMNS", "Baseline columns, such as region, with their own censoring curves."
    )
    weight_at: str = option(
        "before", choice("before", "at"), MODELS, "before|at", "Read the censoring curve just before, or at, t."
    )
    cluster: str | None = cluster_option()

    def check(self) -> None:
        super().check()
        self.require("state", "informative")
