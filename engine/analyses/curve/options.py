"""The options of `curve`."""

from dataclasses import dataclass

from dr_engine.conventions.errors import OptionError
from dr_engine.conventions.option_fields import (
    LIFE_TABLES,
    QUESTION,
    UNCERTAINTY,
    choice,
    columns_as_text,
    number,
    option,
    several,
    text,
)
from dr_engine.options import (
    POSITIVE,
    SIGNED_TIMES,
    TIMES,
    USUAL_COLUMNS,
    AnalysisOptions,
    cluster_option,
    methods_option,
    rates_option,
    reference_option,
    weight_type_option,
    weights_option,
)


@dataclass(frozen=True, kw_only=True)
class CurveOptions(AnalysisOptions):
    USUAL = ("group", "at", *USUAL_COLUMNS, "plot", "report")

    group: str | None = option(
        None, columns_as_text, QUESTION, "COLUMNS", "Make a curve for each group of these columns."
    )
    reference: str | None = reference_option("group")
    at: tuple[float, ...] = option(
        (), SIGNED_TIMES, QUESTION, "TIMES", "The times to report. The default is the whole curve."
    )
    method: tuple[str, ...] | None = methods_option(
        "km", "life-table", "aalen-johansen", default=None, about="km, or aalen-johansen if events compete"
    )
    horizon: float | None = option(
        None,
        POSITIVE,
        QUESTION,
        "TIME",
        "The time to which mean residual life is restricted. The default is the last time in --at.",
    )
    quantiles: tuple[float, ...] = option(
        (),
        several(number(0, 1, low_allowed=False), ordered=True),
        QUESTION,
        "SHARES",
        "The quantiles of the time to the event to report besides the median, such as 0.25.",
    )
    strata: tuple[str, ...] = option(
        (), several(text), QUESTION, "COLUMNS", "Stratify the log-rank test and Gray's test by these columns."
    )
    from_time: float | None = option(
        None, number(), QUESTION, "TIME", "Start the curves at this time, among those who survive it."
    )
    weights: str | None = weights_option()
    weight_type: str | None = weight_type_option()
    intervals: tuple[float, ...] = option(
        (),
        TIMES,
        LIFE_TABLES,
        "TIMES",
        "Make a life table, with these ends of intervals or with intervals of this one width.",
    )
    events: str | None = option(
        None,
        text,
        LIFE_TABLES,
        "COLUMN",
        "The column that counts events, if each row is an interval that ends at --time.",
    )
    withdrawals: str | None = option(
        None, text, LIFE_TABLES, "COLUMN", "The column that counts the censored in each interval."
    )
    entering: str | None = option(
        None,
        text,
        LIFE_TABLES,
        "COLUMN",
        "The column that counts those entering each interval. By default they are all who leave in it or later.",
    )
    ci: str = option(
        "log-log",
        choice("log-log", "log", "plain"),
        UNCERTAINTY,
        "log-log|log|plain",
        "The scale on which the confidence intervals are symmetric.",
    )
    cluster: str | None = cluster_option()
    rates: bool = rates_option()

    @property
    def robust(self) -> bool:
        """Whether counts cannot be taken for independent people, as Greenwood's formula and the usual tests do."""
        return self.weight_type == "sampling" or bool(self.cluster)

    def check(self) -> None:
        super().check()
        self.check_signs(at=self.at, from_time=[self.from_time or 0])
        self.only_with("group", "reference", "strata")
        self.only_with("weights", "weight_type")
        self.only_with("events", "withdrawals", "entering")
        if self.weights:
            self.require("weight_type")
        if self.events:
            self.require("withdrawals")
            unused = ("intervals", "weights", "bootstrap", "strata", "quantiles", "horizon", "from_time", "where")
            self.not_with("events", *unused, "origin", "visit_time", "cause", "censored", "reference", "missing")
            self.not_with("events", "exits", "period_column", "unit", "cluster", "by", "describe", "rates")
            if self.method not in (None, ("life-table",)):
                raise OptionError("A table of counts (--events) supports --method life-table alone.")
        elif self.method and ("life-table" in self.method) != bool(self.intervals):
            raise OptionError("--method life-table and --intervals go together; for counts, give --events.")
