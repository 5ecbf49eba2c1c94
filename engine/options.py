"""The options of each analysis. Functions, commands and analysis files are all built from these."""

from dataclasses import dataclass

from dr_engine.sql import limits
from dr_engine.sql.errors import OptionError
from dr_engine.sql.option_fields import choice, flag, label, number, option, path, several, text, whole
from dr_engine.sql.options import DataOptions

QUESTION, MODELS, UNCERTAINTY, OUTPUT = "Question", "Models", "Uncertainty", "Output"
_TIMES = several(number(0), ordered=True)
_POSITIVE = number(0, low_allowed=False)
_TIES = choice("efron", "breslow")
_WEIGHT_TYPE = choice("frequency", "sampling")


def _methods(*names: str, default: tuple[str, ...] | None, about: str) -> tuple[str, ...]:
    read = several(choice(*names))
    return option(default, read, QUESTION, "NAMES", f"Any of {', '.join(names)}. Default: {about}.")


@dataclass(frozen=True, kw_only=True)
class AnalysisOptions(DataOptions):
    level: float = option(0.95, number(0, 1, low_allowed=False), UNCERTAINTY, "P", "Confidence level.")
    bootstrap: int = option(
        0, whole(0, limits.REPLICATES), UNCERTAINTY, "N", "Replicates for percentile intervals; all is refitted."
    )
    seed: int = option(1, whole(0, 2**63 - 1), UNCERTAINTY, "N", "Seed of every random number.")

    format: str | None = option(
        None,
        choice("table", "csv", "json", "parquet"),
        OUTPUT,
        "table|csv|json|parquet",
        "Default: by the extension of --output, else table.",
    )
    output: str | None = option(None, path, OUTPUT, "FILE", "Write the result here instead of printing it.")
    plot: str | None = option(None, path, OUTPUT, "FILE", "Write the plots as PNG, SVG or PDF.")
    report: str | None = option(None, path, OUTPUT, "FILE", "Write a self-contained HTML report.")
    output_table: str | None = option(None, text, OUTPUT, "NAME", "Write the result to DATA's database.")
    if_exists: str = option(
        "refuse",
        choice("refuse", "replace", "append"),
        OUTPUT,
        "refuse|replace|append",
        "What to do when an output table exists.",
    )
    show_sql: bool = option(False, flag, OUTPUT, "", "Print every query, with its time, on stderr.")

    def check(self) -> None:
        super().check()
        if self.bootstrap == 1:
            raise OptionError("--bootstrap needs at least 2 replicates; 200 or more is usual.")
        if self.format == "parquet":
            self.only_with("output", "format")
        if getattr(self, "method", None) == ():
            raise OptionError("--method needs at least one method.")
        if not getattr(self, "weights_table", None):
            self.only_with("output_table", "if_exists")


@dataclass(frozen=True, kw_only=True)
class WeightedOptions(AnalysisOptions):
    """Analyses that estimate a weight for each subject."""

    weights_table: str | None = option(None, text, OUTPUT, "NAME", "Write the weights to DATA's database.")
    weights_output: str | None = option(None, path, OUTPUT, "FILE", "Write the weights to a Parquet file.")


@dataclass(frozen=True, kw_only=True)
class EstimateOptions(WeightedOptions):
    group: str | None = option(None, text, QUESTION, "COLUMN", "Estimate separately in each group.")
    reference: str | None = option(None, label, QUESTION, "VALUE", "Group to compare with. Default: the first.")
    at: tuple[float, ...] = option((), _TIMES, QUESTION, "TIMES", "Period ends to report. Default: --horizon.")
    period: float = option(1.0, _POSITIVE, QUESTION, "LENGTH", "Length of a period, in the units of --time.")
    horizon: float | None = option(None, _POSITIVE, QUESTION, "TIME", "End of modelling. Default: the last --at.")
    method: tuple[str, ...] = _methods(
        "km", "ipcw", "gformula", "dr", "aipcw", default=("km", "ipcw", "gformula", "dr", "aipcw"), about="all"
    )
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
    covariate_model: tuple[str, ...] = option(
        (),
        several(text, split=False),
        MODELS,
        "FORMULA",
        "How a time-varying column evolves: 'log(x) ~ lag(log(x)) + age'. Repeatable.",
        repeat=True,
    )
    time_effect: str | None = option(
        None, choice("step", "linear", "spline"), MODELS, "step|linear|spline", "Default: step up to 12 periods."
    )
    knots: tuple[float, ...] = option((), _TIMES, MODELS, "TIMES", "Knots of the spline time effect.")
    censoring_first: bool = option(False, flag, MODELS, "", "Within a period, censoring precedes the event.")
    completed: tuple[str, ...] = option(
        (),
        several(label),
        MODELS,
        "CODES",
        "With --censoring-first, who completed follow-up at the last time. Default: all censored then.",
    )
    truncate_weights: float | None = option(
        None, number(0.5), MODELS, "LIMIT", "Cap the weights at this value or, if below 1, at this quantile."
    )
    draws: int | None = option(
        None, whole(1, limits.DRAWS), UNCERTAINTY, "N", "Simulated paths per subject. Default: as many as needed."
    )

    def check(self) -> None:
        super().check()
        self.only_with("group", "reference")
        self.only_with("censoring_first", "completed")
        if self.horizon is None:
            self.require("at")
        if self.knots and (len(self.knots) < 3 or self.time_effect in ("step", "linear")):
            raise OptionError("--knots needs three or more distinct times, and --time-effect spline.")


@dataclass(frozen=True, kw_only=True)
class CurveOptions(AnalysisOptions):
    group: str | None = option(None, text, QUESTION, "COLUMN", "One curve for each group.")
    reference: str | None = option(None, label, QUESTION, "VALUE", "Group to compare with. Default: the first.")
    at: tuple[float, ...] = option((), _TIMES, QUESTION, "TIMES", "Times to report. Default: the whole curve.")
    method: tuple[str, ...] | None = _methods(
        "km", "life-table", "aalen-johansen", default=None, about="km, or aalen-johansen if events compete"
    )
    horizon: float | None = option(
        None, _POSITIVE, QUESTION, "TIME", "Restriction of mean residual life. Default: the last --at."
    )
    quantiles: tuple[float, ...] = option(
        (), several(number(0, 1, low_allowed=False), ordered=True), QUESTION, "SHARES", "Besides the median."
    )
    strata: tuple[str, ...] = option((), several(text), QUESTION, "COLUMNS", "Strata of the log-rank test.")
    from_time: float | None = option(
        None, number(0), QUESTION, "TIME", "Start the curves here, among those who survive to it."
    )
    weights: str | None = option(None, text, QUESTION, "COLUMN", "Case weights; needs --weight-type.")
    weight_type: str | None = option(
        None, _WEIGHT_TYPE, QUESTION, "frequency|sampling", "Whether a weight counts people, or upweights one."
    )
    intervals: tuple[float, ...] = option((), _TIMES, "Life tables", "TIMES", "Interval ends, or one width.")
    events: str | None = option(
        None, text, "Life tables", "COLUMN", "Events, when each row is an interval that ends at --time."
    )
    withdrawals: str | None = option(None, text, "Life tables", "COLUMN", "Censorings in each interval.")
    entering: str | None = option(
        None, text, "Life tables", "COLUMN", "Number entering each interval. Default: all who leave later."
    )
    ci: str = option("log-log", choice("log-log", "log", "plain"), UNCERTAINTY, "log-log|log|plain", "Interval scale.")

    def check(self) -> None:
        super().check()
        self.only_with("group", "reference", "strata")
        self.only_with("weights", "weight_type")
        self.only_with("events", "withdrawals", "entering")
        if self.weights:
            self.require("weight_type")
        if self.events:
            self.require("withdrawals")
            unused = ("intervals", "weights", "bootstrap", "strata", "quantiles", "horizon", "from_time", "where")
            self.not_with("events", *unused, "origin", "visit_time", "cause", "censored", "reference", "missing")
            if self.method not in (None, ("life-table",)):
                raise OptionError("A table of counts (--events) supports --method life-table alone.")
        elif self.method and ("life-table" in self.method) != bool(self.intervals):
            raise OptionError("--method life-table and --intervals go together; for counts, give --events.")


@dataclass(frozen=True, kw_only=True)
class CoxOptions(AnalysisOptions):
    model: str | None = option(None, text, MODELS, "FORMULA", "Terms, such as 'age + sex + strata(site)'.")
    ties: str | None = option(None, _TIES, MODELS, "efron|breslow", "Default: efron; breslow with --a0.")
    weights: str | None = option(None, text, MODELS, "COLUMN", "Case weights, treated as R's coxph does.")
    weight_type: str | None = option(
        None, _WEIGHT_TYPE, MODELS, "frequency|sampling", "frequency: as repeated rows. sampling: implies --robust."
    )
    at: tuple[float, ...] = option((), _TIMES, QUESTION, "TIMES", "Times at which to report the baseline.")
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

    def check(self) -> None:
        super().check()
        self.require("model")
        self.not_with("at", "baseline")
        self.only_with("truncation", "a0")
        self.only_with("weights", "weight_type")
        self.not_with("truncation", "start", "visit_time")
        if self.a0 and self.ties == "efron":
            raise OptionError("--a0 uses Breslow's ties throughout; drop --ties efron.")


@dataclass(frozen=True, kw_only=True)
class AteOptions(WeightedOptions):
    treatment: str | None = option(None, text, QUESTION, "COLUMN", "Treatment, with two or more levels.")
    reference: str | None = option(None, label, QUESTION, "VALUE", "Level to compare with. Default: the first.")
    at: tuple[float, ...] = option((), _TIMES, QUESTION, "TIMES", "Horizons of the risks.")
    method: tuple[str, ...] = _methods("gformula", "iptw", "aiptw", default=("gformula", "iptw", "aiptw"), about="all")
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
    censoring_model: str | None = option(None, text, MODELS, "FORMULA", "Cox model of censoring.")
    treatment_model: str | None = option(None, text, MODELS, "FORMULA", "Logistic model of the treatment.")
    ties: str = option("efron", _TIES, MODELS, "efron|breslow", "Tie rule for the Cox coefficients.")
    bands: bool = option(False, flag, UNCERTAINTY, "", "Add bands that hold at all horizons at once.")

    def check(self) -> None:
        super().check()
        self.require("treatment", "at")
        if self.method == ("gformula",) and (self.weights_table or self.weights_output):
            raise OptionError("gformula has no weights to write. Add iptw or aiptw to --method.")


@dataclass(frozen=True, kw_only=True)
class LandmarkOptions(AnalysisOptions):
    state: str | None = option(None, text, QUESTION, "COLUMN", "The time-varying state or score.")
    informative: tuple[str, ...] = option(
        (), several(label), QUESTION, "CODES", "Status codes of the censoring that depends on the state."
    )
    reference: str | None = option(None, label, QUESTION, "VALUE", "State to compare with. Default: the first.")
    at: tuple[float, ...] = option((), _TIMES, QUESTION, "TIMES", "Times since arrival. Default: whole curves.")
    bins: tuple[float, ...] = option(
        (), several(number(), ordered=True), QUESTION, "CUTS", "Cut a score; each cut starts a new state."
    )
    method: tuple[str, ...] = _methods(
        "km", "ipcw", "smart", "cox", default=("km", "ipcw", "smart"), about="all but cox"
    )
    strata: tuple[str, ...] = option(
        (), several(text), MODELS, "COLUMNS", "Baseline columns, such as region, with their own censoring curves."
    )
    weight_at: str = option(
        "before", choice("before", "at"), MODELS, "before|at", "Read the censoring curve just before, or at, t."
    )

    def check(self) -> None:
        super().check()
        self.require("state", "informative")


ANALYSES: dict[str, type[AnalysisOptions]] = {
    "estimate": EstimateOptions,
    "curve": CurveOptions,
    "cox": CoxOptions,
    "ate": AteOptions,
    "landmark": LandmarkOptions,
}
