"""Names for people: --labels, --time-unit and --title. They change what is read, and never the result's keys."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from dr_engine.conventions.disclosure import WITHHELD
from dr_engine.conventions.errors import listing
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.option_fields import label
from dr_engine.conventions.spelling import setting
from dr_engine.conventions.wording import label_parts
from dr_engine.options import AnalysisOptions
from dr_engine.results.figures import Curves, Figure, Forest, Line, Panels, Surface
from dr_engine.results.findings import Findings
from dr_engine.sql.cohort.cohort import Cohort, ExitType
from dr_engine.sql.cohort.exit_types import names_code
from dr_engine.sql.cohort.mistakes import IMPLIED

_DURATIONS = (
    "median",
    "quantile",
    "rmst",
    "rmst_difference",
    "time_lost",
    "time_lost_difference",
    "mean_residual_life",
)
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?"
_MOST_COMPETING = 3  # that are named
_LONGEST_LIFE = 150  # in years


@dataclass
class Names:
    """`entries` are (column or "", value or column, name). `used` collects those that named something."""

    options: AnalysisOptions
    findings: Findings
    entries: list[tuple[str, str, str]]
    subgroups: dict[str, str]  # name: code
    used: set[tuple[str, str, str]] = field(default_factory=set)

    @classmethod
    def of(cls, options: AnalysisOptions, findings: Findings, cohort: Cohort | None) -> "Names":
        subgroups = dict(zip(cohort.subgroups, cohort.subgroup_codes, strict=True)) if cohort else {}
        aggregates = replace(findings, weights=None, members=None, entrants=None, figures={}, events={})
        no_tables: dict[str, Any] = dict.fromkeys(options.tables)  # a result may be pickled, and sent out
        return cls(
            replace(options, **no_tables), aggregates, [label_parts(entry) for entry in options.labels], subgroups
        )

    def _given(self, column: str, name: str, code: str | None = None) -> str | None:
        for entry in reversed(self.entries):
            if entry[0].casefold() == column.casefold() and names_code(entry[1], name if code is None else code, name):
                self.used.add(entry)
                return entry[2]
        return None

    def column(self, name: str) -> str:
        return self._given("", name) or name

    def level(self, column: str, name: str, code: str | None = None) -> str:
        return self._given(column, name, code) or name

    def _standing_alone(self, column: str, name: str, given: str | None) -> str:
        """A bare number says nothing, so it comes with its column."""
        return given or (f"{self.column(column)} = {name}" if column and not re.search(r"[^\W\d]", name) else name)

    def group(self, text: str) -> str:
        """Also of a contrast. A value whose column is not given is a group's before it is a status."""
        comparison = self.findings.comparison
        if len(pair := comparison.pair(text)) == 2:
            return " vs ".join(map(self.group, pair))
        if not text or text not in comparison.groups:
            return text
        code = comparison.codes[comparison.groups.index(text)]
        given = self._given(comparison.column, text, code) or self._given("", text, code)
        if "=" in text and not given:  # a combination of several columns
            parts = [part.partition("=") for part in text.split(", ")]
            return ", ".join(self._given(column, value) or column + sign + value for column, sign, value in parts)
        return self._standing_alone(comparison.column, text, given)

    def treatment(self, level: str) -> str:
        """A level of the treatment, which in `emulate` need not be a group."""
        return self.level(self.findings.comparison.treatment or self.findings.comparison.column, level)

    def subgroup(self, name: str) -> str:
        by = self.options.by or ""
        return name and self._standing_alone(by, name, self._given(by, name, self.subgroups.get(name)))

    def exit_type(self, exit_type: ExitType) -> str | None:
        name, code = exit_type.name or exit_type.code, exit_type.code
        given = self._given(self.options.status, name, code) or self._given("status", name, code)
        if not given and code not in self.findings.comparison.codes:
            given = self._given("", name, code)
        return given or exit_type.name

    def status(self, codes: Sequence[str]) -> str:
        """Such as "death", "status 2", or "death or transplant"."""
        exit_types, words = self.findings.exit_types, []
        is_flag = {each.code for each in exit_types} <= {"0", "1"} and self.options.status.casefold() != "status"
        for code in codes:
            exit_type = next((each for each in exit_types if names_code(code, each.code, each.name)), None)
            name = self.exit_type(exit_type) if exit_type else None
            name = "the event" if name == IMPLIED else name
            if not name and is_flag and code == "1":
                name = self.column(self.options.status)
            words.append(name or (code if re.search(r"[^\W\d]", code) else f"status {code}"))
        return " or ".join(words)

    @property
    def event(self) -> str:
        codes = [each.code for each in self.findings.exit_types if each.role == "event"]
        return self.status(codes or self.options.cause or ["1"])

    @property
    def outcome(self) -> str:
        """What a risk is of. If events compete it is not the event's alone: "death before switching"."""
        competing = [each.code for each in self.findings.exit_types if each.role == "competing"]
        if not competing or self.findings.censors_competing:
            return self.event
        unnamed = len(competing) > _MOST_COMPETING or any(WITHHELD in code for code in competing)
        return f"{self.event} before {'a competing event' if unnamed else self.status(competing)}"

    def term(self, text: str) -> str:
        """A model's term, such as age or sex[f]:age."""
        if self._given("", text):
            return self.column(text)
        if time_band := re.fullmatch(rf"(.+), (to|after|({_NUMBER}) to) ({_NUMBER})", text):  # of --changing
            start = f"{self.time(time_band[3])} to" if time_band[3] else time_band[2]
            return f"{self.term(time_band[1])}, {start} {self.time(time_band[4])}"
        parts = []
        for part in re.split(r":(?![^\[(]*[\])])", text):
            match = re.fullmatch(r"(?:C\((.+?)\)|([^\[\]]+))\[(.+)\]( \(reference\))?", part)
            column, level = (match[1] or match[2], match[3]) if match else (part, "")
            if match and (self._given("", column) or self._given(column, level)):
                parts.append(f"{self.column(column)}: {self.level(column, level)}{match[4] or ''}")
            else:
                parts.append(part if match else self._given("", part) or self._within(part))
        return text if ":".join(parts) == text else " × ".join(parts)

    def _within(self, text: str) -> str:
        """The columns in a term such as log(bili)."""
        return re.sub(r"(?<=\()[^\W\d][\w.]*(?=[,)])", lambda match: self.column(match[0]), text)

    def time(self, time: float | str) -> str:
        """Such as "5 years", or "time 1825"."""
        return self.times([float(time)])

    def times(self, times: Sequence[float]) -> str:
        unit, length = self.options.time_scale
        shown = [f"{time / length:.7g}" if length == 1 else label(round(time / length, 2)) for time in times]
        joined = f"{listing(shown[:-1])} and {shown[-1]}" if len(shown) > 1 else "".join(shown)
        return f"{joined} {unit.removesuffix('s') if joined == '1' else unit}" if unit else f"time {joined}"

    @property
    def time_heading(self) -> str:
        return (self.options.time_scale[0] or "time").capitalize()

    @property
    def compared(self) -> str:
        """Such as ", drug against placebo"; nothing without groups."""
        comparison = self.findings.comparison
        if len(comparison.groups) == 2:
            other, reference = comparison.groups[1 - comparison.reference], comparison.groups[comparison.reference]
            return f", {self.group(other)} against {self.group(reference)}"
        return f", by {self.column(comparison.column)}" if comparison.column else ""

    def filled(self, text: str) -> str:
        options = self.options
        words = {
            "event": lambda: self.event,
            "outcome": lambda: self.outcome,
            "competing": lambda: self.status([e.code for e in self.findings.exit_types if e.role == "competing"]),
            "column": lambda: self.column(self.findings.comparison.column),
            "compared": lambda: self.compared,
            "population": lambda: self.filled(self.findings.population),
            "times": lambda: self.times(getattr(options, "at", ()) or [getattr(options, "horizon", 0)]),
            "informative": lambda: self.status(getattr(options, "informative", ())),
            "terms": lambda: listing(map(self.term, self.findings.terms), 8),
        }

        def word(match: re.Match[str]) -> str:
            if named := re.fullmatch("(column|group|subgroup|time|term|treatment)_((?:[0-9a-f]{2})*)", match[1]):
                return getattr(self, named[1])(bytes.fromhex(named[2]).decode("utf-8", "replace"))
            return words[match[1]]() if match[1] in words else match[0]

        return re.sub(r"\{(\w+)\}", word, text)

    def table(self, table: pd.DataFrame) -> pd.DataFrame:
        """The estimates under people's names, and in their unit of time."""
        length, table = self.options.time_scale[1], self.labelled(table)
        if length != 1:
            table["time"] = (table.time / length).round(2)
            table.loc[table.quantity.isin(_DURATIONS), ["estimate", "std_error", "lower", "upper"]] /= length
            table.loc[table.quantity == "rate", ["estimate", "std_error", "lower", "upper"]] *= length
        return table

    def labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        """Any table with such columns."""
        table = table.copy()
        naming = {"group": self.group, "state": self.group, "subgroup": self.subgroup, "term": self._term_or_cause}
        for name in naming.keys() & set(table):
            named = {each: naming[name](each) for each in table[name].unique()}
            table[name] = table[name].map(named).astype(str)  # pandas 2 makes numbers of an empty column
        return table

    def _term_or_cause(self, text: str) -> str:
        if self.findings.headline == "aalen-johansen" and any(text == each.code for each in self.findings.exit_types):
            return self.status([text]).removeprefix("status ")
        return text and self.term(text)

    def warn(self, journal: Journal) -> None:
        """Once everything has been named."""
        if unused := [entry for entry in self.entries if entry not in self.used]:
            typed = (f"{column}:{value}" if column else value for column, value, _ in unused)
            journal.warn(f"--labels is not used for {listing(typed)}: the output shows no such column or value.")
        unit, length = self.options.time_scale
        latest = self.findings.for_people.time.max() / length
        if (unit or "").casefold() in ("year", "years") and latest > _LONGEST_LIFE:
            remedy = setting(time_unit="years=365.25")
            journal.warn(f"--time-unit makes the times over 150 years. If they are days, give {remedy}.")


# The figures under people's names, and in their unit of time.


def worded(findings: Findings, names: Names) -> Findings:
    figures = {name: _figure(figure, names) for name, figure in findings.figures.items()}
    if names.options.title and (main := findings.main_figure):
        figures[main] = replace(figures[main], title=names.options.title)
    return replace(findings, figures=figures)


def _figure(figure: Figure, names: Names) -> Figure:
    title = names.filled(figure.title)
    if isinstance(figure, Forest):
        return replace(figure, title=title, names=list(map(names.term, figure.names)))
    if isinstance(figure, Surface):
        return replace(figure, title=title, x_label=names.filled(figure.x_label), y_label=names.filled(figure.y_label))
    if isinstance(figure, Curves):
        return _curves(figure, title, names)
    return Panels(title, [_curves(panel, names.filled(panel.title), names) for panel in figure.panels])


def _curves(figure: Curves, title: str, names: Names) -> Curves:
    length = names.options.time_scale[1] if figure.timed else 1.0

    def series(name: str) -> str:
        if name.startswith("Status "):
            return names.status([name.removeprefix("Status ")])
        return names.group(name)

    def line(drawn: Line) -> Line:
        marks = None if drawn.marks is None else drawn.marks / length
        bars = None if drawn.bars is None else (drawn.bars[0] / length, *drawn.bars[1:])
        drawn = replace(drawn, series=series(drawn.series), variant=names.filled(drawn.variant))
        return replace(drawn, x=drawn.x / length, marks=marks, bars=bars)

    column = names.findings.comparison.column
    return replace(
        figure,
        title=title,
        x_label=figure.x_label if figure.timed else names.column(figure.x_label),
        y_label=names.filled(figure.y_label),
        lines=list(map(line, figure.lines)),
        at_risk={names.group(name): (times / length, numbers) for name, (times, numbers) in figure.at_risk.items()},
        x_names=figure.x_names and [names.level(column, name) for name in figure.x_names],
    )
