"""The options of `landmark`."""

import math
from dataclasses import dataclass

from dr_engine.conventions.errors import OptionError
from dr_engine.conventions.option_fields import CODES, choice, label, number, option, several, text
from dr_engine.options import MODELS, POSITIVE, QUESTION, TIMES, AnalysisOptions, cluster_option, methods_option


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
    time_grid: float | None = option(
        None, POSITIVE, MODELS, "STEP", "Count risk sets at multiples of this. Default: at every event time."
    )

    def check(self) -> None:
        super().check()
        self.require("state", "informative")
        for time in self.at:
            if (step := self.time_grid) and not math.isclose(time / step, round(time / step), rel_tol=1e-9):
                raise OptionError(
                    f"--at {time:.10g} is not a multiple of --time-grid {step:.10g}. Use one, such as "
                    f"{math.ceil(time / step) * step:.10g}, or another step."
                )
