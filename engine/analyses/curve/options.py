"""The options of `curve`."""

from dataclasses import dataclass

from dr_engine.conventions.errors import OptionError
from dr_engine.conventions.option_fields import choice, columns_as_text, label, number, option, several, text
from dr_engine.options import (
    POSITIVE,
    QUESTION,
    SIGNED_TIMES,
    TIMES,
    UNCERTAINTY,
    AnalysisOptions,
    cluster_option,
    methods_option,
    rates_option,
    weight_type_option,
    weights_option,
)


@dataclass(frozen=True, kw_only=True)
class CurveOptions(AnalysisOptions):
    group: str | None = option(None, columns_as_text, QUESTION, "COLUMNS", "One curve for each group.")
    reference: str | None = option(None, label, QUESTION, "VALUE", "Group to compare with. Default: the first.")
    at: tuple[float, ...] = option((), SIGNED_TIMES, QUESTION, "TIMES", "Times to report. Default: the whole curve.")
    method: tuple[str, ...] | None = methods_option(
        "km", "life-table", "aalen-johansen", default=None, about="km, or aalen-johansen if events compete"
    )
    horizon: float | None = option(
        None, POSITIVE, QUESTION, "TIME", "Restriction of mean residual life. Default: the last --at."
    )
    quantiles: tuple[float, ...] = option(
        (), several(number(0, 1, low_allowed=False), ordered=True), QUESTION, "SHARES", "Besides the median."
    )
    strata: tuple[str, ...] = option((), several(text), QUESTION, "COLUMNS", "Strata of the log-rank test and Gray's.")
    from_time: float | None = option(
        None, number(), QUESTION, "TIME", "Start the curves here, among those who survive to it."
    )
    weights: str | None = weights_option()
    weight_type: str | None = weight_type_option()
    intervals: tuple[float, ...] = option((), TIMES, "Life tables", "TIMES", "Interval ends, or one width.")
    events: str | None = option(
        None, text, "Life tables", "COLUMN", "Events, when each row is an interval that ends at --time."
    )
    withdrawals: str | None = option(None, text, "Life tables", "COLUMN", "Censorings in each interval.")
    entering: str | None = option(
        None, text, "Life tables", "COLUMN", "Number entering each interval. Default: all who leave later."
    )
    ci: str = option("log-log", choice("log-log", "log", "plain"), UNCERTAINTY, "log-log|log|plain", "Interval scale.")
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
