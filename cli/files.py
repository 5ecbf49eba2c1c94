"""The commands that take a TOML file: `run` and `cohort`."""

from contextlib import ExitStack
from typing import Annotated

import typer

from dr_engine.cli import terminal
from dr_engine.cli.flags import with_flags
from dr_engine.cli.progress import progress
from dr_engine.cohorts.options import CohortOptions, RunOptions
from dr_engine.conventions.errors import OptionError, printable


def _run(file: str, options: RunOptions) -> None:
    """Run the analyses of a TOML file, in order. A study file's cohort is made first."""
    from dr_engine.analysis_file import read_analysis_file
    from dr_engine.results.combined import combined_csv, combined_json
    from dr_engine.running import cohort_of, needs_cohort, run_job

    read, made, results = read_analysis_file(file, options), None, {}
    combine = {"csv": combined_csv, "json": combined_json}.get(options.format or "")
    for job in read.jobs:
        terminal.require_somewhere(job.options)
    with ExitStack() as stack:
        if needs_cohort(read):
            with terminal.showing_sql(read.options.show_sql) as tell_sql, progress():
                made = cohort_of(read, tell_sql)
            stack.callback(made.tables.close)
            terminal.show_attrition(
                made.attrition,
                read.options.min_cell,
                aside=bool(combine) or any(job.options.format for job in read.jobs),
            )
        for job in read.jobs:
            typer.echo(f"== {printable(job.name)} ==", err=True)
            with terminal.showing_sql(job.options.show_sql) as tell_sql, progress():
                results[job.name] = run_job(read, job, made, tell_sql)
            terminal.show(results[job.name], job.options, aside=bool(combine))
    if combine:
        terminal.write(combine(results))


def _cohort(files: list[str], describe_tables: bool, options: CohortOptions) -> None:
    """Make a cohort from a registry's own tables, as a study file says."""
    if describe_tables:
        from dr_engine.cohorts.outline import outline

        options.refuse_all_but("describe_tables", "min_cell", "memory_limit", "threads", "temp_dir")
        with progress():
            text = outline(files, options)
        terminal.write(text)
        return
    if len(files) > 1:
        raise OptionError("`cohort` takes one study file. To start one from your tables, add --describe-tables.")
    from dr_engine.analysis_file import read_analysis_file
    from dr_engine.cohorts.writing import files_to_write, tables_to_write
    from dr_engine.running import cohort_of

    read = read_analysis_file(files[0], options)
    with terminal.showing_sql(read.options.show_sql) as tell_sql, progress():
        made = cohort_of(read, tell_sql)
    made.tables.close()
    terminal.show_attrition(
        made.attrition, read.options.min_cell, as_csv=options.format == "csv" and not options.output
    )
    terminal.show_messages(made.tables.notes, made.tables.serious, made.tables.warnings[len(made.tables.serious) :])
    terminal.show_written([*files_to_write(options).values(), *tables_to_write(options).values()])


RUN = with_flags(
    _run, RunOptions, {"file": Annotated[str, typer.Argument(metavar="FILE", help="A TOML file of analyses.")]}
)
COHORT = with_flags(
    _cohort,
    CohortOptions,
    {
        "files": Annotated[
            list[str], typer.Argument(metavar="FILE", help="A study file; or with --describe-tables, the tables.")
        ],
        "describe_tables": Annotated[
            bool, typer.Option("--describe-tables", help="Print a study file to start from, for these tables.")
        ],
    },
)
