"""The options of `landmark`."""

import math
from dataclasses import dataclass

from dr_engine.conventions.errors import OptionError
from dr_engine.conventions.option_fields import CODES, MODELS, QUESTION, choice, number, option, several, text
from dr_engine.options import (
    POSITIVE,
    TIMES,
    USUAL_COLUMNS,
    USUAL_VISITS,
    AnalysisOptions,
    cluster_option,
    methods_option,
    reference_option,
)


@dataclass(frozen=True, kw_only=True)
class LandmarkOptions(AnalysisOptions):
    REQUIRED = ("state", "informative")
    USUAL = ("state", "informative", "at", "bins", *USUAL_VISITS, *USUAL_COLUMNS, "report")

    state: str | None = option(
        None, text, QUESTION, "COLUMN", "The column of the state or score, which changes over time."
    )
    informative: tuple[str, ...] = option(
        (), CODES, QUESTION, "CODES", "The status codes of the censoring that depends on the state."
    )
    reference: str | None = reference_option("state")
    at: tuple[float, ...] = option(
        (),
        TIMES,
        QUESTION,
        "TIMES",
        "The times to report, counted from first reaching a state. The default is the whole curves.",
    )
    bins: tuple[float, ...] = option(
        (),
        several(number(), ordered=True),
        QUESTION,
        "CUTS",
        "Cut a score into states at these values. Each is the lowest value of a new state.",
    )
    method: tuple[str, ...] = methods_option(
        "km", "ipcw", "smart", "cox", default=("km", "ipcw", "smart"), about="all but cox"
    )
    strata: tuple[str, ...] = option(
        (),
        several(text),
        MODELS,
        "COLUMNS",
        "Estimate the censoring curves separately by these baseline columns, such as the region.",
    )
    weight_at: str = option(
        "before",
        choice("before", "at"),
        MODELS,
        "before|at",
        "Whether a weight reads the censoring curve just before each time, or at it.",
    )
    cluster: str | None = cluster_option()
    time_grid: float | None = option(
        None,
        POSITIVE,
        MODELS,
        "STEP",
        "Count the risk sets only at multiples of this time, which is faster. By default every event time has one.",
    )

    def check(self) -> None:
        super().check()
        for time in self.at:
            if (step := self.time_grid) and not math.isclose(time / step, round(time / step), rel_tol=1e-9):
                raise OptionError(
                    f"--at {time:.10g} is not a multiple of --time-grid {step:.10g}. Use one, such as "
                    f"{math.ceil(time / step) * step:.10g}, or another step."
                )
