"""A result as people read it. The terminal, the report and the notebook view are all drawn from this."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from dr_engine.conventions.disclosure import WITHHELD
from dr_engine.conventions.spelling import FLAGS, Spelling
from dr_engine.results.answer import answer_of, title_of
from dr_engine.results.disclosure.protected_tables import COUNT_COLUMNS
from dr_engine.results.findings import Findings
from dr_engine.results.headline import Headline, competing_table, headline_table, methods_table
from dr_engine.results.measure_tables import causal_table, follow_up_sections, measure_sections
from dr_engine.results.names import Names
from dr_engine.results.readable import Section, as_section, heading, sections, shown_count
from dr_engine.results.table_one_layout import table_one_sections

_READ_AS = {"event": "the event", "censored": "censored", "competing": "a competing event"}
_BRIEF_FACTS = (
    "Groups",
    "Treatment",
    "Added by --adapt",
    "Imputations",
    "Weights",
    "Clusters",
    "Curves start at",
    "Time grid",
    "Times",
    "Disclosure control",
)
# Besides the curves, the headline method's estimates that belong to the answer.
_OF_REGRESSION = ("hazard_ratio", "spline_hazard_ratio", "term_test", "change_test", "risk")
_OF_CURVES = ("median", "quantile", "logrank", "gray", "risk_band", "risk_difference_band")
_OF_SELECTION = ("attrition", "eligibility")
_MOST_ROWS, _MOST_TIMES = 24, 6


@dataclass(frozen=True)
class Presentation:
    analysis: str
    findings: Findings
    names: Names
    serious: tuple[str, ...]
    advice: tuple[str, ...]
    notes: tuple[str, ...]
    command: str
    engine: str
    spelling: Spelling = FLAGS

    @cached_property
    def main_estimates(self) -> Headline:
        return Headline(self.findings, self.names.options)

    @property
    def small(self) -> str:
        """What stands for a count that is withheld."""
        if self.findings.counts_withheld:
            return f"{WITHHELD}]"
        return f"<{self.names.options.min_cell}" if self.names.options.min_cell else ""

    @property
    def details_option(self) -> str:
        return self.spelling.respelled("--details")

    @property
    def title(self) -> str:
        return title_of(self.main_estimates, self.names, self.analysis)

    @property
    def question(self) -> str:
        return self.names.filled(self.findings.question)

    @property
    def answer(self) -> str:
        return answer_of(self.main_estimates, self.names, self.analysis, len(self.serious))

    @property
    def caveat(self) -> str:
        """Unless a note has it already."""
        caveat = self.findings.caveat
        return "" if any(caveat in note for note in self.notes) else caveat

    @property
    def cohort(self) -> list[tuple[str, str]]:
        """How the data was read."""
        rows = [(self.spelling.respelled(stage), shown_count(count, self.small)) for stage, count in self.findings.flow]
        for exit_type in self.findings.exit_types:
            name = self.names.exit_type(exit_type)
            read = f"{shown_count(exit_type.count, self.small)} read as {_READ_AS[exit_type.role]}"
            rows.append((f"Status {exit_type.code}" + (f" ({name})" if name else ""), read))
        return rows

    @property
    def facts(self) -> list[tuple[str, str]]:
        options, facts = self.names.options, list(self.findings.facts)
        unit, length = options.time_scale
        if length != 1:
            facts.append(("Times", f"shown in {unit}, each {length:.6g} of the data's units, which warnings use"))
        if options.min_cell:
            rule = f"counts in multiples of {options.min_cell}; curves only at times that many events apart"
            facts.append(("Disclosure control", f"{rule}; estimates rounded, so that no one event shows"))
        respelled = self.spelling.respelled
        return [(respelled(name), self.names.filled(respelled(value))) for name, value in facts]

    @property
    def protocol(self) -> list[tuple[str, str]]:
        return [(self.names.filled(name), self.names.filled(value)) for name, value in self.findings.protocol]

    @property
    def brief_cohort(self) -> list[tuple[str, str]]:
        """The same in a few lines, with the facts that say what is compared."""
        stages, cohort = len(self.findings.flow), self.cohort
        flow = "; ".join(f"{stage[:1].lower()}{stage[1:]} {count}" for stage, count in cohort[:stages])
        status = "; ".join(f"{name.removeprefix('Status ')}: {read}" for name, read in cohort[stages:])
        is_narrowed = bool(getattr(self.names.options, "eligible", None))
        strategies = [
            pair
            for pair in self.protocol
            if pair[0].startswith("Strategy ") or (is_narrowed and pair[0] == "Eligibility")
        ]
        brief = set(map(self.spelling.respelled, _BRIEF_FACTS))
        return [("Cohort", flow), ("Status", status), *strategies, *(fact for fact in self.facts if fact[0] in brief)]

    def headline(self, *, brief: bool = False) -> list[Section]:
        """The main table first. A `brief` one is cut short for the terminal."""
        headline, names, level = self.main_estimates, self.names, self.names.options.level
        wanted = _OF_REGRESSION if headline.is_regression else _OF_CURVES
        rows = headline.table[headline.table.quantity.isin(wanted)] if headline.is_regression else headline.rows
        tests = headline.rows[headline.rows.quantity.str.startswith("heterogeneity")]
        if not headline.is_regression:
            rows = rows[rows.quantity.isin(wanted) & (rows.time.isna() | (rows.time == headline.time))]
            tests = tests[(tests.time == headline.time) & (tests.term == headline.term)]
        tables = [s for part in (rows, tests) for s in sections(names.table(part), level, names.time_heading)]
        if not headline.is_regression and len(headline.levels):
            main = headline_table(headline, names, level, _MOST_ROWS if brief else None)
            main = replace(main, footnote=self.spelling.respelled(main.footnote))
            competing = competing_table(headline, names, level, _MOST_ROWS if brief else None)
            causal = None if self.serious else causal_table(headline, names)
            tables = [main, *filter(None, [competing, causal]), *tables, *measure_sections(headline, names)]
        return [self._cut_short(section) for section in tables] if brief else tables

    def methods(self, *, brief: bool = False) -> list[Section]:
        table = None if self.main_estimates.is_regression else methods_table(self.main_estimates, self.names)
        return [] if table is None else [self._cut_short(table) if brief else table]

    @property
    def follow_up(self) -> list[Section]:
        return follow_up_sections(self.findings.diagnostics, self.names, self.small)

    @property
    def table_one(self) -> list[Section]:
        table = self.findings.diagnostics.get("description")
        return [] if table is None or table.empty else table_one_sections(table, self.names, self.small)

    @property
    def estimates(self) -> list[Section]:
        names = self.names
        return sections(names.table(self.findings.for_people), names.options.level, names.time_heading, self.small)

    @property
    def selection(self) -> list[Section]:
        """How many are left after each criterion."""
        return self._tables(_OF_SELECTION)

    @property
    def diagnostics(self) -> list[Section]:
        elsewhere = (
            "covariance",
            "description",
            "follow_up",
            "reasons_for_leaving",
            *_OF_SELECTION,
        )  # the first is for programs
        return self._tables([name for name in self.findings.diagnostics if name not in elsewhere])

    def _tables(self, names: Sequence[str]) -> list[Section]:
        return [
            as_section(
                heading(name),
                self.names.labelled(table),
                _MOST_TIMES,
                dict.fromkeys(COUNT_COLUMNS.get(name, ()), self.small),
            )
            for name, table in self.findings.diagnostics.items()
            if name in names and len(table)
        ]

    def _cut_short(self, section: Section) -> Section:
        if len(section.rows) <= _MOST_ROWS:
            return section
        footnote = f"{self.details_option} has the other {len(section.rows) - _MOST_ROWS:,} rows. {section.footnote}"
        return replace(section, rows=section.rows[:_MOST_ROWS], footnote=footnote.strip())
