"""The options of `emulate`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from dr_engine.conventions import limits
from dr_engine.conventions.errors import OptionError
from dr_engine.conventions.option_fields import (
    MODELS,
    QUESTION,
    accepted_by,
    accepting,
    choice,
    columns_as_text,
    criteria,
    flag,
    label,
    named_conditions,
    option,
    several,
    text,
    whole,
)
from dr_engine.discrete_time.methods import ICE, IPCW, KM, TMLE, ModelKind, named, names_of, needing
from dr_engine.discrete_time.options import PeriodOptions
from dr_engine.options import (
    TIMES,
    USUAL_COLUMNS,
    USUAL_VISITS,
    PopulationOptions,
    bands_option,
    methods_option,
    reference_option,
)


@accepting(accepted_by(named_conditions))
def _strategies(value: Any) -> tuple[str, ...]:
    for name in value if isinstance(value, Mapping) else ():
        if ":" in label(name) or "==" in label(name):  # either would be taken for the start of the condition
            raise ValueError(f"has a colon or == in the name {name!r}. Rename it")
    return named_conditions(value)


@dataclass(frozen=True, kw_only=True)
class EmulateOptions(PeriodOptions, PopulationOptions):
    REQUIRED = ("treatment",)
    USUAL = ("treatment", "at", "period", "strategy", "covariates", *USUAL_VISITS, *USUAL_COLUMNS, "report")

    at: tuple[float, ...] = option(
        (),
        TIMES,
        QUESTION,
        "TIMES",
        "The times to report, each the end of a period. Give these, or --horizon for every period up to it.",
    )
    treatment: str | None = option(
        None, text, QUESTION, "COLUMN", "The column of the treatment, which may change over time."
    )
    untreated: str | None = option(
        None,
        label,
        QUESTION,
        "LEVEL",
        "The level of the treatment that everyone has before follow-up. The default is the first in sort order.",
    )
    strategy: tuple[str, ...] = option(
        (),
        _strategies,
        QUESTION,
        "'NAME: CONDITION'",
        "A strategy's name, and the condition that must hold in every period. By default there is one for always "
        "taking each level.",
        repeat=True,
        as_dict='{"never": "drug == 0", "always": "drug == 1"}',
    )
    compare: tuple[str, ...] = option(
        (),
        several(label),
        QUESTION,
        "LEVELS",
        "Compare only these levels of the treatment. The first is the reference.",
    )
    itt: bool = option(
        False,
        flag,
        QUESTION,
        "",
        "Estimate the intention-to-treat effect, by setting the treatment in the first period only.",
    )
    grace: int | None = option(
        None,
        whole(1, limits.PERIODS),
        QUESTION,
        "N",
        "A grace period: the treatment may start in any of this many periods.",
    )
    grace_start: str = option(
        "natural",
        choice("natural", "observed"),
        QUESTION,
        "natural|observed",
        "When people start in a grace period: when they naturally would, and otherwise in its last period; or at "
        "random, with the timing observed in those who start within it.",
    )
    eligible: str | tuple[str, ...] | None = option(
        None,
        criteria,
        QUESTION,
        "'[NAME:] CONDITION'",
        "A condition for entering the trial, on the values at its start. Several are counted in order.",
        repeat=True,
        as_dict='{"raised marker": "marker > 0"}',
    )
    trials: int | None = option(
        None,
        whole(1, limits.PERIODS),
        QUESTION,
        "N",
        "Run sequential trials: start one among the untreated in each of this many periods.",
    )
    washout: int | None = option(
        None,
        whole(0, limits.PERIODS),
        QUESTION,
        "N",
        "Let people enter a trial after this many untreated periods. By default they must never have been treated.",
    )
    observed_before: int | None = option(
        None,
        whole(0, limits.PERIODS),
        QUESTION,
        "N",
        "Let people enter a trial only once they have been followed for this many periods.",
    )
    pool_trials: bool = option(
        False,
        flag,
        QUESTION,
        "",
        "Let early trials stand for late ones, assuming that calendar time matters only through the covariates.",
    )
    group: str | None = option(
        None,
        columns_as_text,
        QUESTION,
        "COLUMNS",
        "Run the strategies within each group of these columns, such as an assigned arm.",
    )
    reference: str | None = reference_option("strategy or group")
    method: tuple[str, ...] = methods_option(
        *names_of([KM, IPCW, ICE, TMLE]), default=names_of([KM, IPCW, TMLE]), about=f"all but {ICE}"
    )
    treatment_model: str | None = option(
        None, text, MODELS, "FORMULA", "The terms of the model of the chance of treatment."
    )
    bands: bool = bands_option()

    def check(self) -> None:
        super().check()
        self.not_with("strategy", "itt", "grace", "compare")
        self.not_with("itt", "grace")
        self.only_with("grace", "grace_start")
        self.only_with("trials", "washout", "observed_before", "pool_trials")
        if (self.observed_before or 0) >= (self.trials or 1):
            raise OptionError(
                f"--observed-before {self.observed_before} admits nobody before trial {(self.observed_before or 0) + 1}"
                f", which is past --trials {self.trials}. Use more trials."
            )
        if self.among is not None and (self.grace or 1) > 1:
            raise OptionError(
                "--among goes by the first period's treatment, which --grace leaves open. Use --overlap or --trim."
            )
        if (self.among is not None or self.overlap) and self.method == (KM.name,):
            raise OptionError(
                f"{KM} has no weights, so it cannot stand for another population. Add {TMLE} to --method."
            )
        if not needing(ModelKind.WEIGHTS, named(self.method)) and (self.weights_table or self.weights_output):
            raise OptionError(f"{KM} and {ICE} have no weights to write. Add {IPCW} or {TMLE} to --method.")
