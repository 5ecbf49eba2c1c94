"""The options of periods, pooled models and weights."""

from dataclasses import dataclass

from dr_engine.conventions import limits
from dr_engine.conventions.errors import OptionError
from dr_engine.conventions.option_fields import CODES, MEASURES, MODELS, QUESTION, choice, flag, option, several, text
from dr_engine.discrete_time.methods import TMLE
from dr_engine.options import POSITIVE, TIMES, RiskOptions, cluster_option, covariates_option


@dataclass(frozen=True, kw_only=True)
class PeriodOptions(RiskOptions):
    at: tuple[float, ...] = option(
        (), TIMES, QUESTION, "TIMES", "The times to report, each the end of a period. Give these, or --horizon."
    )
    period: float = option(
        1.0,
        POSITIVE,
        QUESTION,
        "LENGTH",
        "The length of the periods into which follow-up is cut, in the data's unit of time.",
    )
    horizon: float | None = option(
        None,
        POSITIVE,
        QUESTION,
        "TIME",
        "The time up to which the models are fitted. The default is the last time in --at.",
    )
    method: tuple[str, ...] = ()  # each analysis declares its own
    covariates: tuple[str, ...] = covariates_option()
    censoring_model: tuple[str, ...] = option(
        (),
        several(text, split=False),
        MODELS,
        "FORMULA",
        "The terms of the model of censoring, or 'CODE ~ terms' for one reason for it.",
        repeat=True,
    )
    event_model: str | None = option(None, text, MODELS, "FORMULA", "The terms of the model of the event's hazard.")
    competing_model: str | None = option(
        None,
        text,
        MODELS,
        "FORMULA",
        "The terms of the model of the competing events' hazard. The default is the event model's.",
    )
    time_effect: str | None = option(
        None,
        choice("step", "linear", "spline"),
        MODELS,
        "step|linear|spline",
        "How each model depends on time. The default is step for up to 12 periods, and spline for more.",
    )
    knots: tuple[float, ...] = option((), TIMES, MODELS, "TIMES", "The knots of a spline time effect.")
    timing: str = option(
        "auto",
        choice("auto", "grid"),
        MODELS,
        "auto|grid",
        "Whether to keep the order of dated records within a period (auto), or read them only at its ends (grid).",
    )
    censoring_first: bool = option(
        False, flag, MODELS, "", "Take censoring to come before the event within a period, and not after it."
    )
    completed: tuple[str, ...] = option(
        (),
        CODES,
        MODELS,
        "CODES",
        "With --censoring-first, the status codes of those who completed follow-up at its last time. By default all "
        "who are censored then did.",
    )
    cluster: str | None = cluster_option()
    sensitivity: tuple[float, ...] = option(
        (),
        several(POSITIVE, ordered=True),
        MEASURES,
        "FACTORS",
        "Add a sensitivity analysis, in which the censored have these multiples of the hazard of similar stayers.",
    )
    sensitive_to: tuple[str, ...] = option(
        (),
        CODES,
        MEASURES,
        "CODES",
        "The status codes of the censoring that --sensitivity is about. The default is all of them.",
    )

    @property
    def may_step(self) -> bool:
        """Whether a spline time effect that fails may give way to a step: not if the user asked for it."""
        return not (self.time_effect or self.knots)

    def check(self) -> None:
        super().check()
        self.only_with("censoring_first", "completed")
        self.only_with("sensitivity", "sensitive_to")
        self.not_with("imputation", "sensitivity")
        if self.sensitivity and TMLE.name not in self.method:
            raise OptionError(f"--sensitivity builds on the regressions of {TMLE}. Add it to --method.")
        if len(self.sensitivity) > limits.SENSITIVITY_FACTORS:
            raise OptionError(
                f"--sensitivity takes at most {limits.SENSITIVITY_FACTORS} factors. The plot has those in between."
            )
        if self.horizon is None:
            self.require("at")
        if self.knots and (len(self.knots) < 3 or self.time_effect in ("step", "linear")):
            raise OptionError("--knots needs three or more distinct times, and --time-effect spline.")
