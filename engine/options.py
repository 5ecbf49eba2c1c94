"""The options that every analysis has. Its own are in its folder; functions, flags and files are built from both."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dr_engine.conventions import limits, wording
from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.errors import OptionError
from dr_engine.conventions.option_fields import (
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

QUESTION, MODELS, UNCERTAINTY, OUTPUT = "Question", "Models", "Uncertainty", "Output"
WORDING, MEASURES = "Wording", "More measures"
TIMES = several(number(0), ordered=True)
SIGNED_TIMES = several(number(), ordered=True)
POSITIVE = number(0, low_allowed=False)
TIES = choice("efron", "breslow")
WEIGHT_TYPE = choice("frequency", "sampling")


def methods_option(*names: str, default: tuple[str, ...] | None, about: str) -> tuple[str, ...]:
    read = several(choice(*names))
    return option(default, read, QUESTION, "NAMES", f"Any of {', '.join(names)}. Default: {about}.")


def weights_option() -> str | None:
    return option(None, text, QUESTION, "COLUMN", "Case weights; needs --weight-type.")


def weight_type_option() -> str | None:
    return option(
        None, WEIGHT_TYPE, QUESTION, "frequency|sampling", "Whether a weight counts people, or upweights one."
    )


def imputation_option() -> str | None:
    return option(None, text, MODELS, "COLUMN", "Numbers stacked imputed data sets, to pool by Rubin's rules.")


def cluster_option() -> str | None:
    return option(None, text, UNCERTAINTY, "COLUMN", "The unit of variance and of resampling, such as the hospital.")


def rates_option() -> bool:
    return option(False, flag, MEASURES, "", "Add the crude rates of the event, and their ratios.")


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
    min_cell: int | None = option(
        None, whole(2, 10**6), OUTPUT, "N", "Disclosure control: round counts, and withhold what rests on under N."
    )

    details: bool = option(False, flag, WORDING, "", "Print every estimate, model and diagnostic.")
    labels: tuple[str, ...] = option(
        (),
        wording.labels,
        WORDING,
        "NAMES",
        "Names for people: status:2=death,trt:0=placebo,bili=Bilirubin.",
        repeat=True,
    )
    time_unit: str | None = option(
        None, wording.time_unit, WORDING, "UNIT", "What times are in, such as days; or what to show: years=365.25."
    )
    title: str | None = option(None, text, WORDING, "TEXT", "Title of the output, the report and the main plot.")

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

    weights_table: str | None = option(None, text, OUTPUT, "NAME", "Write the weights to DATA's database.")
    weights_output: str | None = option(None, path, OUTPUT, "FILE", "Write the weights to a Parquet file.")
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

    adapt: bool = option(False, flag, MODELS, "", "Add the splines, products and thresholds that the models need.")
    candidates: tuple[str, ...] = option(
        (), several(text), MODELS, "COLUMNS", "More columns that --adapt may add, such as dx_*. Implies --adapt."
    )
    no_check: bool = option(False, flag, MODELS, "", "Skip the check of the models' form.")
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
        None, number(0.5), MODELS, "LIMIT", "Cap the weights at this value or, if below 1, at this quantile."
    )
    competing_risks: bool = option(False, flag, MEASURES, "", "Add the risk of any competing event.")
    hazard_ratio: bool = option(False, flag, MEASURES, "", "Add the hazard ratio, as an average over the follow-up.")
    rates: bool = rates_option()


@dataclass(frozen=True, kw_only=True)
class PopulationOptions(RiskOptions):
    """Analyses that set a treatment, and so can choose in whom."""

    among: str | None = option(None, label, QUESTION, "LEVEL", "Estimate in those who had this level of the treatment.")
    overlap: bool = option(
        False, flag, QUESTION, "", "Estimate in the overlap population, who could have had any level."
    )
    trim: float | None = option(
        None,
        number(0, 0.5, low_allowed=False),
        QUESTION,
        "P",
        "Leave out those with a propensity below P for any level.",
    )

    def check(self) -> None:
        super().check()
        self.not_with("among", "overlap")
