"""What the terminal shows: results on stdout; warnings and errors on stderr."""

import os
import sys
from typing import TYPE_CHECKING, TextIO

import typer

from dr_engine.conventions.credentials import redacted
from dr_engine.conventions.errors import DrEngineError, ResourceError, printable
from dr_engine.options import AnalysisOptions
from dr_engine.studies.commands import example_command

if TYPE_CHECKING:
    import pandas as pd

    from dr_engine.results.result import Result


def require_somewhere(options: AnalysisOptions) -> None:
    """A scheduler may start a job with stdout closed."""
    if sys.__stdout__ is None and not (options.output or options.output_table or options.report):
        raise ResourceError("Standard output is closed, so the result would be lost. Give --output.")


def show_sql(queries: str) -> None:
    if queries:
        typer.echo("\n".join(map(printable, queries.split("\n"))) + "\n", err=True)


def show(result: "Result", options: AnalysisOptions) -> None:
    from dr_engine.results import destinations, text
    from dr_engine.results.result import presentation_of

    kind, shown = destinations.output_format(options), presentation_of(result)
    with_answer = kind == "table" and not options.output
    if with_answer:
        _print(text.result_text(shown, details=options.details, advice=False))
    else:
        typer.echo(text.header_text(shown, details=True) + text.messages_text("Note", result.notes), err=True, nl=False)
        if not options.output:
            _print(destinations.result_as(result, kind))
    if not (with_answer and _one_stream()):  # or they would be read twice
        for warning in shown.serious:
            typer.echo(f"{text.SERIOUS_WARNING}: {printable(warning)}", err=True)
    for warning in shown.advice:
        typer.echo(f"Warning: {printable(warning)}", err=True)
    for written in (*destinations.files_to_write(options).values(), *destinations.tables_of(options).values()):
        typer.echo(f"Wrote {printable(written)}", err=True)


def _one_stream() -> bool:
    try:
        return os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    except (OSError, ValueError):
        return False


def show_study(study: str, folder: str, kind: str, truth: "pd.DataFrame") -> None:
    from dr_engine.results import readable, text

    table = text.section_text(readable.as_section("True values", truth))
    _print(f"{table}\nAnalyse it with:\n  {example_command(study, folder, kind)}\n")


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


def _print(text: str) -> None:
    try:
        # UTF-8 whatever the locale: a label must not be lost to a legacy console.
        sys.stdout.buffer.write(text.encode("utf-8", "backslashreplace"))
        sys.stdout.buffer.flush()
    except OSError as fault:
        _discard(sys.stdout)
        if not isinstance(fault, BrokenPipeError):
            raise ResourceError(f"Cannot write the result: {fault.strerror}. Free space, or use --output.") from None
