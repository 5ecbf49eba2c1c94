"""What the terminal shows: results on stdout; warnings and errors on stderr."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, TextIO

import typer

from dr_engine.conventions.credentials import redacted
from dr_engine.conventions.errors import DrEngineError, ResourceError, printable
from dr_engine.options import AnalysisOptions
from dr_engine.studies.commands import example_command

if TYPE_CHECKING:
    import pandas as pd

    from dr_engine.results.readable import Section
    from dr_engine.results.result import Result


def require_somewhere(options: AnalysisOptions) -> None:
    """A scheduler may start a job with stdout closed."""
    if sys.__stdout__ is None and not (options.output or options.output_table or options.report):
        raise ResourceError("Standard output is closed, so the result would be lost. Give --output.")


@contextmanager
def showing_sql(wanted: bool) -> Iterator[Callable[[str], None] | None]:
    """Gives what a run tells its queries to. They are shown afterwards, however it ends."""
    queries: list[str] = []
    try:
        yield queries.append if wanted else None
    finally:
        for each in filter(None, queries):
            typer.echo("\n".join(map(printable, each.split("\n"))) + "\n", err=True)


def show(result: "Result", options: AnalysisOptions, *, aside: bool = False) -> None:
    """If it is `aside`, stdout is kept for something else."""
    from dr_engine.results import destinations, plain_text
    from dr_engine.results.result import presentation_of

    kind, shown = destinations.output_format(options), presentation_of(result)
    with_answer = kind == "table" and not (options.output or aside)
    if with_answer:
        write(plain_text.result_text(shown, details=options.details, advice=False))
    else:
        typer.echo(
            plain_text.header_text(shown, details=True) + plain_text.messages_text("Note", result.notes),
            err=True,
            nl=False,
        )
        if not (options.output or aside):
            write(destinations.result_as(result, kind))
    show_messages((), () if with_answer and _one_stream() else shown.serious, shown.advice)  # none is read twice
    show_written([*destinations.files_to_write(options).values(), *destinations.tables_of(options).values()])


def show_heading(name: str, *, aside: bool) -> None:
    _show(f"\n== {printable(name)} ==\n", aside=aside)


def show_table(section: "Section", *, aside: bool) -> None:
    from dr_engine.results.plain_text import section_text

    _show("\n" + section_text(section), aside=aside)


def _show(text: str, *, aside: bool) -> None:
    if aside:
        typer.echo(text, err=True, nl=False)
    else:
        write(text)


def show_messages(notes: Sequence[str], serious: Sequence[str], advice: Sequence[str]) -> None:
    from dr_engine.results import plain_text

    typer.echo(plain_text.messages_text("Note", tuple(notes)), err=True, nl=False)
    for warning in serious:
        typer.echo(f"{plain_text.SERIOUS_WARNING}: {printable(warning)}", err=True)
    for warning in advice:
        typer.echo(f"Warning: {printable(warning)}", err=True)


def show_written(places: Sequence[object]) -> None:
    for place in places:
        typer.echo(f"Wrote {printable(place)}", err=True)


def show_attrition(
    attrition: "pd.DataFrame", min_cell: int | None, *, aside: bool = False, as_csv: bool = False
) -> None:
    from dr_engine.cohorts.making import attrition_text
    from dr_engine.results.spreadsheets import as_text

    if as_csv:
        write(attrition.assign(step=attrition.step.map(as_text)).to_csv(index=False, lineterminator="\n"))
    else:
        _show(attrition_text(attrition, min_cell) + "\n", aside=aside)


def _one_stream() -> bool:
    try:
        return os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    except (OSError, ValueError):
        return False


def show_study(study: str, folder: str, kind: str, truth: "pd.DataFrame") -> None:
    from dr_engine.results import plain_text, readable

    table = plain_text.section_text(readable.as_section("True values", truth))
    write(f"{table}\nAnalyse it with:\n  {example_command(study, folder, kind)}\n")


def show_error(fault: DrEngineError) -> None:
    typer.echo(f"Error: {printable(fault)}", err=True)


def show_interruption() -> None:
    try:
        typer.echo("Interrupted. Scratch data is removed, and earlier outputs are intact.", err=True)
    except OSError:  # the terminal has hung up
        _discard(sys.stderr)


def _discard(stream: TextIO) -> None:
    """Or Python's own flush, at exit, fails again."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def show_usage_error(message: str) -> None:
    for word in sys.argv[1:]:
        message = message.replace(word, redacted(word))
    typer.echo(message if message.startswith("Usage:") else f"Error: {printable(message)} See --help.", err=True)


def write(text: str) -> None:
    try:
        # UTF-8 whatever the locale: a label must not be lost to a legacy console.
        sys.stdout.buffer.write(text.encode("utf-8", "backslashreplace"))
        sys.stdout.buffer.flush()
    except OSError as fault:
        _discard(sys.stdout)
        if not isinstance(fault, BrokenPipeError):
            raise ResourceError(f"Cannot write the result: {fault.strerror}. Free space, or use --output.") from None
