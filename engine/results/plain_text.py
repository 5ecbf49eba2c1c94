"""A result as plain aligned text."""

import textwrap

from rich.cells import cell_len

from dr_engine.conventions.errors import printable
from dr_engine.results.presentation import Presentation
from dr_engine.results.readable import Section

_WIDTH = 100
SERIOUS_WARNING = "Warning (serious)"


def header_text(result: Presentation, *, details: bool) -> str:
    """The question, and how the data was read."""
    pairs = [*result.protocol, *result.cohort, *result.facts] if details else result.brief_cohort
    indent = min(28, max(len(name) for name, _ in pairs)) + 2
    title = result.names.options.title
    lines = [*_wrapped(title or ""), *_wrapped(result.question), ""]
    for name, value in pairs:
        lead = f"{printable(name)}  ".ljust(indent)
        lines += textwrap.wrap(printable(value), _WIDTH, initial_indent=lead, subsequent_indent=" " * indent)
    return "\n".join(lines) + "\n"


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(printable(text), _WIDTH, break_on_hyphens=False)


def messages_text(kind: str, messages: tuple[str, ...]) -> str:
    wrapper = textwrap.TextWrapper(_WIDTH, subsequent_indent="  ", break_on_hyphens=False, break_long_words=False)
    return "".join(wrapper.fill(f"{kind}: {printable(each)}") + "\n" for each in messages)


def result_text(result: Presentation, *, details: bool, advice: bool = True) -> str:
    tables = [*result.headline(brief=not details), *result.methods(brief=not details), *result.table_one]
    tables += result.follow_up if details or getattr(result.names.options, "rates", False) else []
    tables += [*result.selection, *result.estimates, *result.diagnostics] if details else []
    answer = "".join(line + "\n" for line in _wrapped(result.answer))
    answer += messages_text(SERIOUS_WARNING, result.serious)
    remarks = messages_text("Note", (*filter(None, [result.caveat]), *result.notes))
    remarks += (
        "" if details else f"{result.details_option} adds the other estimates, the models and their diagnostics.\n"
    )
    remarks += messages_text("Warning", result.advice) if advice else ""
    return "\n".join(filter(None, [header_text(result, details=details), answer, *map(section_text, tables), remarks]))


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
