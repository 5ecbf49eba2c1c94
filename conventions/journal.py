"""What a run has to say besides its estimates: notes, warnings and progress."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field

from dr_engine.conventions.remarks import ADVICE, NOTE, SERIOUS, Remark, Severity
from dr_engine.conventions.schedule import Plan, Schedule

logger = logging.getLogger("dr_engine")


@dataclass
class Journal:
    """Collects messages for the result, and passes them to `logging` as they arise.

    The `serious` warnings are among the `warnings` too.
    """

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    serious: list[str] = field(default_factory=list)
    prefix: str = ""  # says which subgroup a message is about
    reword: Callable[[str], str] = str  # for the words of a study file
    of_a_study: bool = False  # whose analyses all get its visits, unasked
    schedule: Schedule = field(default_factory=Schedule)

    def note(self, message: str) -> None:
        message = self.prefix + self.reword(message)
        if message not in self.notes:
            self.notes.append(message)
            logger.info("%s", message)

    def warn(self, message: str, severity: Severity = ADVICE) -> None:
        message = self.prefix + self.reword(message)
        if message not in self.warnings:
            self.warnings.append(message)
            if severity is SERIOUS:
                self.serious.append(message)
            logger.warning("%s", message, extra={"serious": severity is SERIOUS})

    def say(self, remark: Remark) -> None:
        if remark.severity is NOTE:
            self.note(remark.text)
        else:
            self.warn(remark.text, remark.severity)

    def plan(self, steps: Plan) -> None:
        self.schedule.plan = steps
        self._announce()

    def begin(self, step: str) -> None:
        if self.schedule.begin(step):
            self._announce()

    def _announce(self) -> None:
        logger.debug("%s", str(self.schedule), extra={"schedule": self.schedule})

    def progress(self, task: str, done: int = 0, total: int | None = None) -> None:
        if total:
            self.schedule.count(task, done, total)
        logger.debug("%s", task, extra={"progress": (task, done, total)})
