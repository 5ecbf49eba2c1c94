"""The options that every analysis has. Its own are in its folder; functions, flags and files are built from both."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dr_engine.conventions import limits, wording
from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.errors import OptionError
from dr_engine.conventions.option_fields import (
    COLUMNS,
    MEASURES,
    MODELS,
    OUTPUT,
    QUESTION,
    UNCERTAINTY,
    WORDING,
    choice,
    flag,
    flag_name,
    label,
    number,
    option,
    path,
    several,
    text,
    whole,
)

# Most runs of any analysis need these, after those of its own question.
USUAL_COLUMNS, USUAL_VISITS = ("time", "status", "cause", "censored"), ("visits", "visit_time")
TIMES = several(number(0), ordered=True)
SIGNED_TIMES = several(number(), ordered=True)
POSITIVE = number(0, low_allowed=False)
TIES = choice("efron", "breslow")
WEIGHT_TYPE = choice("frequency", "sampling")


def methods_option(*names: str, default: tuple[str, ...] | None, about: str) -> tuple[str, ...]:
    read = several(choice(*names))
    return option(default, read, QUESTION, "NAMES", f"The estimators, from {', '.join(names)}. The default is {about}.")


def reference_option(what: str) -> str | None:
    return option(None, label, QUESTION, "VALUE", f"The {what} to compare the others with. The default is the first.")


def covariates_option() -> tuple[str, ...]:
    about = "The covariates, as columns or terms such as log(x). Every model has them, unless it is given its own."
    return option((), several(text), MODELS, "TERMS", about)


def weights_option() -> str | None:
    return option(None, text, COLUMNS, "COLUMN", "The column of case weights. It needs --weight-type.")


def weight_type_option() -> str | None:
    about = "Whether a case weight counts identical people, or is the sampling weight of one."
    return option(None, WEIGHT_TYPE, COLUMNS, "frequency|sampling", about)


def imputation_option() -> str | None:
    about = "The column that numbers stacked imputed data sets. Their results are pooled by Rubin's rules."
    return option(None, text, COLUMNS, "COLUMN", about)


def cluster_option() -> str | None:
    about = "The column of clusters, such as hospitals. The variance and the bootstrap allow for them."
    return option(None, text, UNCERTAINTY, "COLUMN", about)


def bands_option() -> bool:
    return option(False, flag, UNCERTAINTY, "", "Add confidence bands that hold at all the reported times at once.")


def rates_option() -> bool:
    return option(False, flag, MEASURES, "", "Add the crude rates of the event, and their ratios.")


def show_sql_option() -> bool:
    return option(False, flag, OUTPUT, "", "Have the command print every query, with its time, on standard error.")


def min_cell_option() -> int | None:
    about = "For disclosure control, round counts to multiples of this, and withhold what rests on fewer people."
    return option(None, whole(2, 10**6), OUTPUT, "N", about)


@dataclass(frozen=True, kw_only=True)
class AnalysisOptions(DataOptions):
    level: float = option(0.95, number(0, 1, low_allowed=False), UNCERTAINTY, "P", "The confidence level.")
    bootstrap: int = option(
        0,
        whole(0, limits.REPLICATES),
        UNCERTAINTY,
        "N",
        "The number of bootstrap replicates, for percentile intervals. Each refits every model.",
    )
    seed: int = option(1, whole(0, 2**63 - 1), UNCERTAINTY, "N", "The seed of every random number.")

    format: str | None = option(
        None,
        choice("table", "csv", "json", "parquet"),
        OUTPUT,
        "table|csv|json|parquet",
        "The format of the result. By default it follows the extension of --output, and is otherwise a table to read.",
    )
    output: str | None = option(None, path, OUTPUT, "FILE", "Write the result to this file.")
    plot: str | None = option(None, path, OUTPUT, "FILE", "Write the plots to this PNG, SVG or PDF file.")
    report: str | None = option(None, path, OUTPUT, "FILE", "Write a report to this HTML file, which opens offline.")
    output_table: str | None = option(
        None, text, OUTPUT, "NAME", "Write the result to this table of the data's database."
    )
    if_exists: str = option(
        "refuse",
        choice("refuse", "replace", "append"),
        OUTPUT,
        "refuse|replace|append",
        "What to do if an output table exists already.",
    )
    show_sql: bool = show_sql_option()
    min_cell: int | None = min_cell_option()

    details: bool = option(False, flag, WORDING, "", "Print every estimate, model and diagnostic.")
    labels: tuple[str, ...] = option(
        (),
        wording.labels,
        WORDING,
        "NAMES",
        "The names to show for values and columns, as in 'status:2=death,trt:0=placebo,bili=Bilirubin'.",
        repeat=True,
        as_dict='{"trt": {0: "placebo"}, "bili": "Bilirubin"}',
    )
    time_unit: str | None = option(
        None,
        wording.time_unit,
        WORDING,
        "UNIT",
        "The unit that the times are in, such as days; or a unit to show them in, with its length: years=365.25.",
    )
    title: str | None = option(None, text, WORDING, "TEXT", "The title of the output, the report and the main plot.")

    @property
    def time_scale(self) -> tuple[str | None, float]:
        """The unit in which people are shown times, if it is known, and its length."""
        known = self.unit if self.origin or self.is_set("unit") else None
        return wording.time_scale(self.time_unit, known, getattr(self, "at", ()))

    @property
    def unit_of_data(self) -> str | None:
        """That of the times as they are given, if it is known and is one of the calendar's."""
        unit = self.unit if self.origin or self.is_set("unit") else self.time_unit
        return f"{unit.lower().removesuffix('s')}s" if unit and wording.in_years(unit) else None

    @property
    def time_label(self) -> str:
        """For an axis: the unit if it is known, or else the column."""
        return f"Time ({self.time_scale[0] or self.period_column or self.time})".removesuffix(" (time)")

    @property
    def tables(self) -> dict[str, Any]:
        """The options that are DATA of their own."""
        return {name: getattr(self, name) for name in ("visits", "predict") if hasattr(self, name)}

    @property
    def reads_another_file(self) -> bool:
        return isinstance(self.tables.get("predict"), str | os.PathLike)

    def check(self) -> None:
        super().check()
        if self.bootstrap == 1:
            raise OptionError("--bootstrap needs at least 2 replicates; 200 or more is usual.")
        for name in ("group", "treatment", "state"):
            if self.by and self.by.casefold() == (getattr(self, name, None) or "").casefold():
                raise OptionError(
                    f"--by and {flag_name(name)} name the same column, so nothing is compared. Drop --by."
                )
        if self.format == "parquet":
            self.only_with("output", "format")
        if getattr(self, "method", None) == ():
            raise OptionError("--method needs at least one method.")
        if not getattr(self, "weights_table", None):
            self.only_with("output_table", "if_exists")

    def check_signs(self, **times: Sequence[float]) -> None:
        for name, values in times.items():
            if min(values, default=0) < 0 and not self.start:
                raise OptionError(
                    f"{flag_name(name)} needs a number of at least 0, not {min(values):g}: without --start, "
                    "follow-up begins at 0."
                )


@dataclass(frozen=True, kw_only=True)
class WeightedOptions(AnalysisOptions):
    """Analyses that estimate a weight for each subject."""

    weights_table: str | None = option(
        None, text, OUTPUT, "NAME", "Write the weights to this table of the data's database."
    )
    weights_output: str | None = option(None, path, OUTPUT, "FILE", "Write the weights to this Parquet file.")
    weights: str | None = weights_option()
    weight_type: str | None = weight_type_option()

    def check(self) -> None:
        super().check()
        self.only_with("weights", "weight_type")
        if self.weights:
            self.require("weight_type")
        if self.bootstrap and self.weight_type == "frequency":
            raise OptionError("--bootstrap needs one row per subject instead of frequency weights.")
        if self.min_cell and (self.weights_table or self.weights_output):
            raise OptionError("The weights have a row for each subject, which --min-cell forbids. Drop one of the two.")


@dataclass(frozen=True, kw_only=True)
class AdaptingOptions(WeightedOptions):
    """Analyses with models of both the weights and the outcome, whose form is checked and can be chosen."""

    adapt: bool = option(
        False, flag, MODELS, "", "Add the splines, products and thresholds that the data shows the models to need."
    )
    candidates: tuple[str, ...] = option(
        (),
        several(text),
        MODELS,
        "COLUMNS",
        "More columns that the models may take, such as dx_*. This implies --adapt.",
    )
    no_check: bool = option(False, flag, MODELS, "", "Skip the check for curves and products that the models lack.")
    imputation: str | None = imputation_option()

    @property
    def adapts(self) -> bool:
        return self.adapt or bool(self.candidates)

    def check(self) -> None:
        super().check()
        if hasattr(self, "bands"):
            self.not_with("imputation", "bands")


@dataclass(frozen=True, kw_only=True)
class RiskOptions(AdaptingOptions):
    """Analyses of adjusted risks, from which other measures follow."""

    truncate_weights: float | None = option(
        None, number(0.5), MODELS, "LIMIT", "Cap the weights at this value or, if it is below 1, at this quantile."
    )
    competing_risks: bool = option(False, flag, MEASURES, "", "Add the risk of any competing event.")
    hazard_ratio: bool = option(False, flag, MEASURES, "", "Add the hazard ratio, as an average over the follow-up.")
    rates: bool = rates_option()


@dataclass(frozen=True, kw_only=True)
class PopulationOptions(RiskOptions):
    """Analyses that set a treatment, and so can choose in whom."""

    among: str | None = option(
        None, label, QUESTION, "LEVEL", "Estimate the risks in those who had this level of the treatment."
    )
    overlap: bool = option(
        False, flag, QUESTION, "", "Estimate the risks in the overlap population, who could have had any treatment."
    )
    trim: float | None = option(
        None,
        number(0, 0.5, low_allowed=False),
        QUESTION,
        "P",
        "Leave out those whose chance of some level of the treatment is below this.",
    )

    def check(self) -> None:
        super().check()
        self.not_with("among", "overlap")
