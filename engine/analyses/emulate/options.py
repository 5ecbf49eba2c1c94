"""The options of `emulate`."""

from dataclasses import dataclass

from dr_engine.conventions import limits
from dr_engine.conventions.errors import OptionError
from dr_engine.conventions.option_fields import flag, label, option, several, text, whole
from dr_engine.discrete_time.methods import ICE, IPCW, KM, TMLE, Needs, named, names_of, needing
from dr_engine.discrete_time.options import PeriodOptions
from dr_engine.options import MODELS, QUESTION, TIMES, UNCERTAINTY, methods_option


@dataclass(frozen=True, kw_only=True)
class EmulateOptions(PeriodOptions):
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
    eligible: str | None = option(
        None, text, QUESTION, "CONDITION", "Who enters the trial, by their values at its start."
    )
    trials: int | None = option(
        None,
        whole(1, limits.PERIODS),
        QUESTION,
        "N",
        "Start a trial in each of the first N periods, among the untreated.",
    )
    reference: str | None = option(None, label, QUESTION, "NAME", "Strategy to compare with. Default: the first.")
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
        if not needing(Needs.WEIGHTS, named(self.method)) and (self.weights_table or self.weights_output):
            raise OptionError(f"{KM} and {ICE} have no weights to write. Add {IPCW} or {TMLE} to --method.")
