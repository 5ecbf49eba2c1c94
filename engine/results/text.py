"""A result as plain aligned text."""

import textwrap

from rich.cells import cell_len

from dr_engine.conventions.errors import printable
from dr_engine.results.presentation import Presentation
from dr_engine.results.readable import Section

_WIDTH = 100


def header_text(result: Presentation) -> str:
    """How the data was read."""
    facts = [
        (name, printable(value)) for name, value in (*result.findings.protocol, *result.cohort, *result.findings.facts)
    ]
    indent = min(28, max(len(name) for name, _ in facts)) + 2
    lines = [*textwrap.wrap(printable(result.findings.question), _WIDTH), ""]
    for name, value in facts:
        lead = f"{printable(name)}  ".ljust(indent)
        lines += textwrap.wrap(value, _WIDTH, initial_indent=lead, subsequent_indent=" " * indent)
    return "\n".join(lines) + "\n"


def messages_text(kind: str, messages: tuple[str, ...]) -> str:
    wrapped = (textwrap.fill(f"{kind}: {printable(each)}", _WIDTH, subsequent_indent="  ") for each in messages)
    return "".join(each + "\n" for each in wrapped)


def result_text(result: Presentation, *, warnings: bool = True) -> str:
    parts = [header_text(result), *map(section_text, result.estimates + result.diagnostics)]
    parts += [messages_text("Note", result.notes), messages_text("Warning", result.warnings) if warnings else ""]
    return "\n".join(part for part in parts if part)


def section_text(section: Section) -> str:
    widths = [max(map(cell_len, column)) for column in zip(section.header, *section.rows, strict=True)]

    def line(cells: list[str]) -> str:
        padded = [
            cell + " " * (width - cell_len(cell)) if i < section.labels else " " * (width - cell_len(cell)) + cell
            for i, (cell, width) in enumerate(zip(cells, widths, strict=True))
        ]
        return ("  " + "  ".join(padded)).rstrip()

    lines = [printable(section.title), line(section.header), line(["-" * width for width in widths])]
    footnote = textwrap.wrap(printable(section.footnote), _WIDTH, initial_indent="  ", subsequent_indent="  ")
    return "\n".join([*lines, *map(line, section.rows), *footnote]) + "\n"
