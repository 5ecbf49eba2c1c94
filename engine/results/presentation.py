"""A result as people read it. The terminal, the report and the notebook view are all drawn from this."""

from dataclasses import dataclass

from dr_engine.results.findings import Findings
from dr_engine.results.readable import Section, as_section, heading, sections

_READ_AS = {"event": "the event", "censored": "censored", "competing": "a competing event"}


@dataclass(frozen=True)
class Presentation:
    analysis: str
    findings: Findings
    level: float
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    command: str
    engine: str

    @property
    def cohort(self) -> list[tuple[str, str]]:
        """How the data was read."""
        flow = [(stage, f"{count:,}") for stage, count in self.findings.flow]
        return flow + [(f"Status {e.label}", f"{e.count:,} read as {_READ_AS[e.role]}") for e in self.findings.endings]

    @property
    def estimates(self) -> list[Section]:
        findings = self.findings
        return sections((findings.shown or findings.rows).frame(), self.level, findings.caveat)

    @property
    def diagnostics(self) -> list[Section]:
        # A sample of a table of coefficients would mislead; a sample of periods or times does not.
        return [
            as_section(heading(name), table, 12 if {"period", "time"} & set(table) else None)
            for name, table in self.findings.diagnostics.items()
            if len(table) and name != "covariance"  # which is for programs
        ]
