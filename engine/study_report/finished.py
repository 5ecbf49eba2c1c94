"""A file that has been run: all that its report is drawn from."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from dr_engine.analysis_file import AnalysisFile
from dr_engine.conventions.errors import DrEngineError
from dr_engine.results.presentation import Presentation
from dr_engine.results.result import Result, presentation_of
from dr_engine.sql.registry.tallies import Tally
from dr_engine.sql.sources.row_counts import RowCounts

Outcome = Result | DrEngineError


@dataclass(frozen=True)
class Finished:
    """`outcomes` are by name, in the file's order. The `tallies` are of the main analysis's records."""

    file: AnalysisFile
    outcomes: Mapping[str, Outcome]
    tallies: Mapping[str, Tally]
    rows: RowCounts
    command: str

    @property
    def results(self) -> dict[str, Result]:
        return {name: each for name, each in self.outcomes.items() if isinstance(each, Result)}

    @property
    def failures(self) -> dict[str, DrEngineError]:
        return {name: each for name, each in self.outcomes.items() if isinstance(each, DrEngineError)}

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
