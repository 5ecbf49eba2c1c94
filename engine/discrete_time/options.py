"""The options of periods, pooled models and weights."""

from dataclasses import dataclass

from dr_engine.conventions import limits
from dr_engine.conventions.errors import OptionError
from dr_engine.conventions.option_fields import CODES, choice, flag, option, several, text
from dr_engine.discrete_time.methods import TMLE
from dr_engine.options import MEASURES, MODELS, POSITIVE, QUESTION, TIMES, RiskOptions, cluster_option


@dataclass(frozen=True, kw_only=True)
class PeriodOptions(RiskOptions):
    at: tuple[float, ...] = option((), TIMES, QUESTION, "TIMES", "Period ends to report. Default: --horizon.")
    period: float = option(1.0, POSITIVE, QUESTION, "LENGTH", "Length of a period, in the units of --time.")
    horizon: float | None = option(None, POSITIVE, QUESTION, "TIME", "End of modelling. Default: the last --at.")
    method: tuple[str, ...] = ()  # each analysis declares its own
    covariates: tuple[str, ...] = option((), several(text), MODELS, "COLUMNS", "Terms of every model not given.")
    censoring_model: tuple[str, ...] = option(
        (),
        several(text, split=False),
        MODELS,
        "FORMULA",
        "Terms, or 'CODE ~ terms' for one reason for censoring. Repeatable.",
        repeat=True,
    )
    event_model: str | None = option(None, text, MODELS, "FORMULA", "Terms of the event's hazard.")
    competing_model: str | None = option(
        None, text, MODELS, "FORMULA", "Terms of the competing hazard. Default: the event model's."
    )
    time_effect: str | None = option(
        None, choice("step", "linear", "spline"), MODELS, "step|linear|spline", "Default: step up to 12 periods."
    )
    knots: tuple[float, ...] = option((), TIMES, MODELS, "TIMES", "Knots of the spline time effect.")
    timing: str = option(
        "auto",
        choice("auto", "grid"),
        MODELS,
        "auto|grid",
        "Keep the order of dated records within a period, or read them all at its ends.",
    )
    censoring_first: bool = option(False, flag, MODELS, "", "Within a period, censoring precedes the event.")
    completed: tuple[str, ...] = option(
        (),
        CODES,
        MODELS,
        "CODES",
        "With --censoring-first, who completed follow-up at the last time. Default: all censored then.",
    )
    cluster: str | None = cluster_option()
    sensitivity: tuple[float, ...] = option(
        (),
        several(POSITIVE, ordered=True),
        MEASURES,
        "FACTORS",
        "Suppose that the censored have these multiples of the hazard of those like them who stay.",
    )
    sensitive_to: tuple[str, ...] = option(
        (), CODES, MEASURES, "CODES", "The reasons for censoring that --sensitivity is about. Default: all."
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
