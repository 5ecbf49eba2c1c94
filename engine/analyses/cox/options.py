"""The options of `cox`."""

from dataclasses import dataclass
from typing import Any

from dr_engine.conventions.errors import OptionError
from dr_engine.conventions.option_fields import (
    COLUMNS,
    MODELS,
    QUESTION,
    UNCERTAINTY,
    any_table,
    flag,
    number,
    option,
    several,
    text,
)
from dr_engine.options import (
    POSITIVE,
    SIGNED_TIMES,
    TIES,
    USUAL_COLUMNS,
    WEIGHT_TYPE,
    AnalysisOptions,
    cluster_option,
    imputation_option,
)


@dataclass(frozen=True, kw_only=True)
class CoxOptions(AnalysisOptions):
    REQUIRED = ("model",)
    USUAL = ("model", *USUAL_COLUMNS, "start", "report")

    model: str | None = option(
        None, text, QUESTION, "FORMULA", "The model's terms, such as 'age + sex + strata(site)'."
    )
    ties: str | None = option(
        None, TIES, MODELS, "efron|breslow", "The rule for tied times. The default is efron, or breslow with --a0."
    )
    weights: str | None = option(
        None,
        text,
        COLUMNS,
        "COLUMN",
        "The column of case weights. Without --weight-type, they are treated as in R's coxph.",
    )
    weight_type: str | None = option(
        None,
        WEIGHT_TYPE,
        COLUMNS,
        "frequency|sampling",
        "Whether a case weight counts identical people, or is a sampling weight, which implies --robust.",
    )
    at: tuple[float, ...] = option(
        (), SIGNED_TIMES, QUESTION, "TIMES", "The times at which to report the baseline hazard, and any predictions."
    )
    baseline: bool = option(False, flag, QUESTION, "", "Report the baseline hazard at every event time.")
    truncation: str | None = option(
        None,
        text,
        QUESTION,
        "COLUMN",
        "For right-truncated data, the column with the latest time at which each event could have been seen.",
    )
    a0: tuple[float, ...] = option(
        (),
        several(number(0, 1), ordered=True),
        QUESTION,
        "SHARES",
        "With --truncation, the supposed chances of an event beyond the longest window, when every covariate is 0.",
    )
    robust: bool = option(False, flag, UNCERTAINTY, "", "Use the robust (sandwich) variance, by subject.")
    cluster: str | None = cluster_option()
    imputation: str | None = imputation_option()
    fine_gray: bool = option(
        False, flag, QUESTION, "", "Fit the Fine–Gray model of the subdistribution hazard, where events compete."
    )
    predict: Any = option(
        None,
        any_table,
        QUESTION,
        "DATA",
        "A table with a row of covariates for each profile. Their risks are reported at the times in --at.",
    )
    changing: tuple[str, ...] = option(
        (), several(text), MODELS, "TERMS", "The terms whose coefficients may change at the times in --change-at."
    )
    change_at: tuple[float, ...] = option(
        (),
        several(POSITIVE, ordered=True),
        MODELS,
        "TIMES",
        "The times at which the terms in --changing get new coefficients.",
    )

    def check(self) -> None:
        super().check()
        self.not_with("imputation", "truncation")
        self.check_signs(at=self.at)
        self.not_with("at", "baseline")
        self.only_with("changing", "change_at")
        self.only_with("change_at", "changing")
        self.not_with("changing", "truncation", "fine_gray", "predict")
        self.only_with("truncation", "a0")
        self.only_with("weights", "weight_type")
        self.not_with("truncation", "start", "visit_time", "period_column", "fine_gray")
        if self.truncation and self.predict is not None:
            raise OptionError(
                "--predict cannot be combined with --truncation, under which only relative risks are known."
            )
        if self.a0 and self.ties == "efron":
            raise OptionError("--a0 uses Breslow's ties throughout; drop --ties efron.")
