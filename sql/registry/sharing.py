"""Several studies that read their tables together, as a study and its variants do."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from dr_engine.conventions.journal import Journal
from dr_engine.conventions.remarks import ADVICE, Severity
from dr_engine.sql.registry.definition import Study
from dr_engine.sql.registry.tallies import Tally


@dataclass(frozen=True, eq=False)
class Reader:
    """A study, and what is said in making its cohort. If it has `tallies`, they are filled in, by record."""

    study: Study
    journal: Journal = field(default_factory=Journal)
    tallies: dict[str, Tally] | None = None


@dataclass
class Relay(Journal):
    """The journal of the shared reading. It passes each message on, so that a study hears only what concerns it."""

    readers: Sequence[Reader] = ()
    concerns: Callable[[Reader, str], bool] = lambda reader, message: True

    @contextmanager
    def to(self, readers: Sequence[Reader], concerns: Callable[[Reader, str], bool] | None = None) -> Iterator[None]:
        before = self.readers, self.concerns
        self.readers, self.concerns = readers, concerns or self.concerns
        try:
            yield
        finally:
            self.readers, self.concerns = before

    def _journals(self, message: str) -> list[Journal]:
        return [reader.journal for reader in self.readers if self.concerns(reader, message)]

    def note(self, message: str) -> None:
        for journal in self._journals(message):
            journal.note(self.reword(message))

    def warn(self, message: str, severity: Severity = ADVICE) -> None:
        for journal in self._journals(message):
            journal.warn(self.reword(message), severity)
