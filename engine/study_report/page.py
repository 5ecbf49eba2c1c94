"""A report as numbered sections of text, tables and figures. The HTML page and --tables are both written from it."""

import re
from base64 import b64encode
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import ClassVar, Literal

import pandas as pd

from dr_engine.conventions.errors import without_subjects
from dr_engine.results.readable import Section
from dr_engine.results.report import template

Kind = Literal["paragraph", "answer", "serious", "heading", "code", "warnings", "notes"]


@dataclass(frozen=True)
class Text:
    kind: Kind
    lines: list[str]


@dataclass(frozen=True)
class Table:
    """One of `prose` has sentences in its cells."""

    kind: ClassVar[str] = "table"
    number: str
    section: Section
    prose: bool

    @property
    def title(self) -> str:
        return self.section.title

    @property
    def captioned(self) -> Section:
        return replace(self.section, title=f"Table {self.number}. {self.title}")


@dataclass(frozen=True)
class Picture:
    """`numbers` are all that it draws."""

    kind: ClassVar[str] = "figure"
    number: str
    title: str
    svg: bytes
    numbers: pd.DataFrame
    legend: str

    @property
    def encoded(self) -> str:
        return b64encode(self.svg).decode()


@dataclass
class Part:
    """A section, whose tables and figures are numbered after it."""

    number: str
    title: str
    blocks: list[Text | Table | Picture] = field(default_factory=list)

    @property
    def name(self) -> str:
        return f"{'Section' if self.number.isdigit() else 'Appendix'} {self.number}"

    def say(self, *lines: str, kind: Kind = "paragraph") -> None:
        # A report travels further than its data may, so it names no example subject.
        if said := [without_subjects(line) for line in lines if line]:
            self.blocks.append(Text(kind, said))

    def tables(self, sections: Iterable[Section], *, prose: bool = False) -> list[str]:
        """Returns what to call each."""
        numbers = []
        for section in sections:
            numbers.append(self._next(Table))
            self.blocks.append(Table(numbers[-1], section, prose))
        return [f"Table {number}" for number in numbers]

    def figure(self, title: str, svg: bytes, numbers: pd.DataFrame, legend: str = "") -> list[str]:
        number = self._next(Picture)
        self.blocks.append(Picture(number, title, svg, numbers, legend))
        return [f"Figure {number}"]

    def _next(self, kind: type) -> str:
        return f"{self.number}.{1 + sum(isinstance(each, kind) for each in self.blocks)}"


@dataclass(frozen=True)
class Page:
    title: str
    source: str
    parts: list[Part]

    @property
    def exhibits(self) -> Iterator[Table | Picture]:
        return (each for part in self.parts for each in part.blocks if not isinstance(each, Text))

    def html(self) -> str:
        return template("study_report/page.html").render(page=self)


def file_stem(exhibit: Table | Picture) -> str:
    """Of letters and digits alone, whatever the labels in its title."""
    words = re.findall("[a-z0-9]+", exhibit.title.lower().partition("(")[0])[:6]
    part, _, place = exhibit.number.partition(".")
    return "-".join([exhibit.kind, part, place.zfill(2), *(word[:20] for word in words)])
