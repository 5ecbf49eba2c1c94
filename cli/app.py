"""The `dr-engine` command. An analysis's flags are generated from its options."""

import sys
from collections.abc import Callable
from typing import Annotated, get_args

import typer

import dr_engine
from dr_engine.analyses.catalogue import ANALYSES
from dr_engine.cli import file_commands, process, terminal
from dr_engine.cli.flags import GroupedCommand, with_flags
from dr_engine.cli.process import Interruption
from dr_engine.cli.progress import progress
from dr_engine.conventions.errors import DrEngineError
from dr_engine.options import AnalysisOptions
from dr_engine.studies.commands import StudyName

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


def _analysis_command(analysis: str) -> Callable[..., None]:
    def command(data: str, options: AnalysisOptions) -> None:
        terminal.require_somewhere(options)
        with terminal.showing_sql(options.show_sql) as tell_sql, progress():
            from dr_engine.run_analysis import analyse

            result = analyse(analysis, data, options, tell_sql)
        terminal.show(result, options)

    argument = Annotated[str, typer.Argument(metavar="DATA", help=_DATA)]
    return with_flags(command, ANALYSES[analysis].options, {"data": argument})


def simulate(
    study: Annotated[str, typer.Argument(metavar="STUDY", help=f"One of {', '.join(get_args(StudyName))}.")],
    output: Annotated[str, typer.Option(metavar="FOLDER", help="The folder for the files.")],
    subjects: Annotated[int, typer.Option(metavar="N", help="The size of the cohort.")] = 5_000,
    seed: Annotated[int, typer.Option(metavar="N", help="The seed of every random number.")] = 1,
    format: Annotated[str, typer.Option(metavar="csv|parquet", help="The format of the data.")] = "csv",
) -> None:
    """Write a simulation study's data, with its true values."""
    with progress():
        from dr_engine.studies.simulate import write_study

        truth = write_study(study, output, subjects, seed, format)
    terminal.show_study(study, output, format, truth)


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
    for name, function in {"simulate": simulate, "run": file_commands.RUN, "cohort": file_commands.COHORT}.items():
        app.command(name, cls=GroupedCommand)(function)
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
