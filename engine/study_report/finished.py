"""A file that has been run: all that its report is drawn from."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

from dr_engine.analysis_file import AnalysisFile
from dr_engine.cohorts.making import Made
from dr_engine.conventions.disclosure import WITHHELD
from dr_engine.conventions.errors import DrEngineError
from dr_engine.results.presentation import Presentation
from dr_engine.results.result import Result, presentation_of
from dr_engine.sql.sources.row_counts import RowCounts

Outcome = Result | DrEngineError


@dataclass(frozen=True)
class Finished:
    """`outcomes` are by name, in the file's order. The `cohort` is the main analysis's, if a study made it.

    `quoted` are the values from the data that any message has had.
    """

    file: AnalysisFile
    outcomes: Mapping[str, Outcome]
    cohort: Made | None
    rows: RowCounts
    command: str
    quoted: Collection[str]

    @property
    def results(self) -> dict[str, Result]:
        return {name: each for name, each in self.outcomes.items() if isinstance(each, Result)}

    @property
    def failures(self) -> dict[str, DrEngineError]:
        return {name: each for name, each in self.outcomes.items() if isinstance(each, DrEngineError)}

    def why_failed(self, name: str) -> str:
        """For a page that may leave the registry. An error can quote any cell, even an id."""
        reason = str(self.failures[name])
        for value in sorted(filter(None, self.quoted), key=len, reverse=True):
            reason = re.sub(rf"(?<!\w){re.escape(value)}(?!\w)", f"{WITHHELD}]", reason)
        return reason

    @cached_property
    def shown(self) -> dict[str, Presentation]:
        return {name: presentation_of(each) for name, each in self.results.items()}

    @property
    def main(self) -> Presentation | None:
        return self.shown.get(self.file.main.name)

    @property
    def failure(self) -> DrEngineError | None:
        """One error for all, of the first's kind. It holds the other results."""
        if not (failures := self.failures):
            return None
        each = " ".join(f"{name!r}: {fault}" for name, fault in failures.items())
        fault = type(next(iter(failures.values())))(f"{len(failures)} of {len(self.outcomes)} analyses failed. {each}")
        fault.results = self.results
        return fault
