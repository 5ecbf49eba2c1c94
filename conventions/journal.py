"""What a run has to say besides its estimates: notes, warnings and progress."""

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from dr_engine.conventions.remarks import ADVICE, NOTE, SERIOUS, Remark, Severity
from dr_engine.conventions.schedule import Plan, Schedule
from dr_engine.conventions.spelling import spelling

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
    _quiet: bool = False
    _lead: str = ""
    _forewarned: list[str] = field(default_factory=list)

    @contextmanager
    def quiet(self) -> Iterator[None]:
        """For trying out models that may not be the run's. What holds for those that are will be said again."""
        before, self._quiet = self._quiet, True
        try:
            yield
        finally:
            self._quiet = before

    @contextmanager
    def repeating(self, lead: str) -> Iterator[None]:
        """For the same work on like data. What differs only in its numbers is not said again; news has a `lead`."""
        self._lead = lead
        try:
            yield
        finally:
            self._lead = ""

    def _if_new(self, message: str, said: list[str]) -> str:
        message = spelling().respelled(self.reword(message))
        whole = self.prefix + self._lead + message
        if self._quiet or whole in said:
            return ""
        alike = {_without_numbers(whole), _without_numbers(self.prefix + message)}
        return "" if self._lead and not alike.isdisjoint(map(_without_numbers, said)) else whole

    def note(self, message: str) -> None:
        if message := self._if_new(message, self.notes):
            self.notes.append(message)
            logger.info("%s", message)

    def warn(self, message: str, severity: Severity = ADVICE) -> None:
        if message := self._if_new(message, self.serious if self._lead and severity is SERIOUS else self.warnings):
            self.warnings.append(message)
            if severity is SERIOUS:
                self.serious.append(message)
            logger.warning("%s", message, extra={"serious": severity is SERIOUS})

    def say(self, remark: Remark) -> None:
        if remark.severity is NOTE:
            self.note(remark.text)
        else:
            self.warn(remark.text, remark.severity)

    def forewarn(self, message: str) -> None:
        """That the run will be slow, for a reason that can be avoided. It is for now, and no part of the result."""
        if not self._quiet and message not in self._forewarned:
            self._forewarned.append(message)
            logger.info("%s", spelling().respelled(message), extra={"forewarning": True})

    def plan(self, steps: Plan) -> None:
        self.schedule.plan = steps
        self._announce()

    def begin(self, step: str) -> None:
        if not self._quiet and self.schedule.begin(step):
            self._announce()

    def _announce(self) -> None:
        logger.debug("%s", str(self.schedule), extra={"schedule": self.schedule})

    def progress(self, task: str, done: int = 0, total: int | None = None) -> None:
        if total:
            self.schedule.count(task, done, total)
        logger.debug("%s", task, extra={"progress": (task, done, total)})


def _without_numbers(message: str) -> str:
    return re.sub(r"-?[0-9]+([.,][0-9]+)*", "0", message)
