"""The options of `cox`."""

from dataclasses import dataclass
from typing import Any

from dr_engine.conventions.errors import OptionError
from dr_engine.conventions.option_fields import anything, flag, number, option, several, text
from dr_engine.options import (
    MODELS,
    POSITIVE,
    QUESTION,
    SIGNED_TIMES,
    TIES,
    UNCERTAINTY,
    WEIGHT_TYPE,
    AnalysisOptions,
    cluster_option,
    imputation_option,
)


@dataclass(frozen=True, kw_only=True)
class CoxOptions(AnalysisOptions):
    model: str | None = option(None, text, MODELS, "FORMULA", "Terms, such as 'age + sex + strata(site)'.")
    ties: str | None = option(None, TIES, MODELS, "efron|breslow", "Default: efron; breslow with --a0.")
    weights: str | None = option(None, text, MODELS, "COLUMN", "Case weights, treated as R's coxph does.")
    weight_type: str | None = option(
        None, WEIGHT_TYPE, MODELS, "frequency|sampling", "frequency: as repeated rows. sampling: implies --robust."
    )
    at: tuple[float, ...] = option(
        (), SIGNED_TIMES, QUESTION, "TIMES", "Times at which to report the baseline, and any predictions."
    )
    baseline: bool = option(False, flag, QUESTION, "", "Report the baseline at every event time.")
    truncation: str | None = option(
        None, text, QUESTION, "COLUMN", "Right truncation: the latest time at which each event could be seen."
    )
    a0: tuple[float, ...] = option(
        (),
        several(number(0, 1), ordered=True),
        QUESTION,
        "SHARES",
        "Chances of an event beyond the longest window, with every covariate at 0.",
    )
    robust: bool = option(False, flag, UNCERTAINTY, "", "Sandwich variance, by subject.")
    cluster: str | None = cluster_option()
    imputation: str | None = imputation_option()
    fine_gray: bool = option(
        False, flag, MODELS, "", "Model the subdistribution hazard, and so the risk, where events compete."
    )
    predict: Any = option(
        None, anything, QUESTION, "DATA", "A table of covariate profiles, whose risks to report at --at."
    )
    changing: tuple[str, ...] = option(
        (), several(text), MODELS, "TERMS", "Terms whose coefficients change at --change-at."
    )
    change_at: tuple[float, ...] = option((), several(POSITIVE, ordered=True), MODELS, "TIMES", "When they change.")

    def check(self) -> None:
        super().check()
        self.not_with("imputation", "truncation")
        self.check_signs(at=self.at)
        self.require("model")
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
