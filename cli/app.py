"""The `dr-engine` command. An analysis's flags are generated from its options."""

import inspect
import sys
from collections.abc import Callable
from dataclasses import fields
from typing import Annotated, Any

import typer

import dr_engine
from dr_engine.analyses.catalogue import ANALYSES
from dr_engine.cli import process, terminal
from dr_engine.cli.help import GroupedCommand
from dr_engine.cli.interruption import Interruption
from dr_engine.cli.progress import progress
from dr_engine.conventions.errors import DrEngineError, OptionError
from dr_engine.conventions.option_fields import flag_name, label
from dr_engine.options import AnalysisOptions

_DATA = "A file, a folder or glob of Parquet or CSV files, or a database file or URL with --table."


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"dr-engine {dr_engine.__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


def _analyse(analysis: str, data: str, options: AnalysisOptions) -> None:
    terminal.require_somewhere(options)
    queries: list[str] = []
    try:
        with progress():
            from dr_engine.runner import analyse

            result = analyse(analysis, data, options, queries.append if options.show_sql else None)
    finally:
        terminal.show_sql("".join(queries))
    terminal.show(result, options)


def _analysis_command(analysis: str) -> Callable[..., None]:
    declared = fields(ANALYSES[analysis].options)

    def command(**given: Any) -> None:
        data = given.pop("data")
        for each in declared:
            values = given[each.name]
            if isinstance(values, list) and not each.metadata["repeat"]:
                if len(set(values)) > 1:
                    raise OptionError(f"{flag_name(each.name)} is given twice. Give it once; lists take commas.")
                given[each.name] = values[0] if values else None
        _analyse(analysis, data, ANALYSES[analysis].options.read(given))

    keyword = inspect.Parameter.KEYWORD_ONLY
    argument = Annotated[str, typer.Argument(metavar="DATA", help=_DATA)]
    parameters = [inspect.Parameter("data", keyword, annotation=argument)]
    for each in declared:
        about, is_flag = each.metadata["about"], each.default is False
        if each.default is not None and not is_flag and not isinstance(each.default, tuple):
            about += f" Default: {label(each.default)}."
        flag = typer.Option(
            flag_name(each.name), help=about, metavar=each.metadata["metavar"], rich_help_panel=each.metadata["panel"]
        )
        # Values arrive as text for the options to read, so that a mistake gets one message everywhere.
        kind: Any = Annotated[bool, flag] if is_flag else Annotated[list[str] | None, flag]
        parameters.append(inspect.Parameter(each.name, keyword, default=False if is_flag else None, annotation=kind))
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return command


def simulate(
    study: Annotated[
        str,
        typer.Argument(
            metavar="STUDY",
            help="trial, trial-30, trial-20, trial-10, harsh, harsh-competing, prevention, registry, waitlist, "
            "waitlist-mixed, truncated, therapy, crossover, delayed, bystanders, referral or inert.",
        ),
    ],
    output: Annotated[str, typer.Option(metavar="FOLDER", help="Folder for the files.")],
    subjects: Annotated[int, typer.Option(metavar="N", help="Size of the cohort.")] = 5_000,
    seed: Annotated[int, typer.Option(metavar="N", help="Seed of every random number.")] = 1,
    format: Annotated[str, typer.Option(metavar="csv|parquet", help="Format of the data.")] = "csv",
) -> None:
    """Write a simulation study's data, with its true values."""
    with progress():
        truth = dr_engine.simulate(study, output=output, subjects=subjects, seed=seed, format=format)
    terminal.show_study(study, output, format, truth)


def run(file: Annotated[str, typer.Argument(metavar="FILE", help="A TOML file of analyses.")]) -> None:
    """Run the analyses of a TOML file, in order."""
    from dr_engine.analysis_file import read_analysis_file

    for job in read_analysis_file(file):
        typer.echo(f"== {job.name} ==", err=True)
        _analyse(job.analysis, job.data, job.options)


def application(command: str | None = None) -> typer.Typer:
    """If `command` is an analysis, the others are left out: their hundreds of flags take time to build."""
    app = typer.Typer(
        help="Survival and causal estimates that stay right when censoring is informative.",
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,  # a dump of local variables could show a password
        rich_markup_mode=None,
        callback=_root,
    )
    for name in [command] if command in ANALYSES else ANALYSES:
        about = (getattr(dr_engine, name).__doc__ or "").partition("\n")[0]
        app.command(name, cls=GroupedCommand, help=about)(_analysis_command(name))
    for function in (simulate, run):
        app.command(cls=GroupedCommand)(function)
    return app


def __getattr__(name: str) -> typer.Typer:
    """`app` has every command, so it is built only for a program that imports it."""
    if name == "app":
        return application()
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def main() -> None:
    process.tune()
    with Interruption() as interruption:
        try:
            sys.exit(application(*sys.argv[1:2])(process.arguments(), standalone_mode=False))
        except BaseException as fault:
            # Libraries wrap an interruption in errors of their own, so the signal is what counts.
            if interruption.number:
                terminal.show_interruption()
                sys.exit(128 + interruption.number)
            if hasattr(fault, "format_message"):  # Typer's complaint, which can quote a URL with its password
                terminal.show_usage_error(fault.format_message())
                sys.exit(2)
            if not isinstance(fault, DrEngineError):
                raise
            terminal.show_error(fault)
            sys.exit(fault.exit_status)
