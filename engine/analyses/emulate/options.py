"""The options of `emulate`."""

from dataclasses import dataclass

from dr_engine.conventions import limits
from dr_engine.conventions.errors import OptionError
from dr_engine.conventions.option_fields import (
    choice,
    columns_as_text,
    criteria,
    flag,
    label,
    option,
    several,
    text,
    whole,
)
from dr_engine.discrete_time.methods import ICE, IPCW, KM, TMLE, Needs, named, names_of, needing
from dr_engine.discrete_time.options import PeriodOptions
from dr_engine.options import MODELS, QUESTION, TIMES, UNCERTAINTY, PopulationOptions, methods_option


@dataclass(frozen=True, kw_only=True)
class EmulateOptions(PeriodOptions, PopulationOptions):
    at: tuple[float, ...] = option((), TIMES, QUESTION, "TIMES", "Period ends to report. Default: all to --horizon.")
    treatment: str | None = option(None, text, QUESTION, "COLUMN", "Treatment, which may change over time.")
    untreated: str | None = option(
        None, label, QUESTION, "LEVEL", "The level before follow-up begins. Default: the first in sort order."
    )
    strategy: tuple[str, ...] = option(
        (),
        several(text, split=False),
        QUESTION,
        "'NAME: CONDITION'",
        "What must hold in every period. Repeatable. Default: always each level.",
        repeat=True,
    )
    compare: tuple[str, ...] = option(
        (),
        several(label),
        QUESTION,
        "LEVELS",
        "Make the default strategies for these levels alone, the reference first.",
    )
    itt: bool = option(False, flag, QUESTION, "", "Set the treatment in the first period only.")
    grace: int | None = option(
        None, whole(1, limits.PERIODS), QUESTION, "N", "Let the treatment start in any of the first N periods."
    )
    grace_start: str = option(
        "natural",
        choice("natural", "observed"),
        QUESTION,
        "natural|observed",
        "Start when people do, and else at the end of --grace; or with the timing of those who start in it.",
    )
    eligible: str | tuple[str, ...] | None = option(
        None,
        criteria,
        QUESTION,
        "'[NAME:] CONDITION'",
        "Who enters the trial, by their values at its start. Repeatable, and counted in order.",
        repeat=True,
    )
    trials: int | None = option(
        None,
        whole(1, limits.PERIODS),
        QUESTION,
        "N",
        "Start a trial in each of the first N periods, among the untreated.",
    )
    washout: int | None = option(
        None,
        whole(0, limits.PERIODS),
        QUESTION,
        "N",
        "Let people enter a trial after N untreated periods. Default: only if never treated.",
    )
    observed_before: int | None = option(
        None,
        whole(0, limits.PERIODS),
        QUESTION,
        "N",
        "Let people enter a trial only with N periods of follow-up behind them.",
    )
    pool_trials: bool = option(
        False, flag, QUESTION, "", "Assume that calendar time matters only through the covariates."
    )
    group: str | None = option(
        None, columns_as_text, QUESTION, "COLUMNS", "Run the strategies within each group, such as an assigned arm."
    )
    reference: str | None = option(
        None, label, QUESTION, "NAME", "Strategy or group to compare with. Default: the first."
    )
    method: tuple[str, ...] = methods_option(
        *names_of([KM, IPCW, ICE, TMLE]), default=names_of([KM, IPCW, TMLE]), about=f"all but {ICE}"
    )
    treatment_model: str | None = option(None, text, MODELS, "FORMULA", "Terms of the chance of treatment.")
    bands: bool = option(False, flag, UNCERTAINTY, "", "Add bands that hold at all horizons at once.")

    def check(self) -> None:
        super().check()
        self.require("treatment")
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
        if not needing(Needs.WEIGHTS, named(self.method)) and (self.weights_table or self.weights_output):
            raise OptionError(f"{KM} and {ICE} have no weights to write. Add {IPCW} or {TMLE} to --method.")
