"""The commands that take a TOML file: `run` and `cohort`."""

from contextlib import closing
from typing import TYPE_CHECKING, Annotated

import typer

from dr_engine.cli import terminal
from dr_engine.cli.flags import with_flags
from dr_engine.cli.progress import progress
from dr_engine.cohorts.options import CohortOptions, RunOptions
from dr_engine.conventions.errors import DrEngineError, OptionError, printable

if TYPE_CHECKING:
    from dr_engine.run_file import Run


def _run(file: str, options: RunOptions) -> None:
    """Run the analyses and variants of a TOML file. A study file's cohort is made first."""
    from dr_engine.analysis_file import read_analysis_file
    from dr_engine.run_file import Run

    read, combined = read_analysis_file(file, options), options.format in ("csv", "json")
    for job in [] if read.report_places else read.jobs:
        terminal.require_somewhere(job.options)
    for_programs = combined or any(job.options.format for job in read.jobs)
    with closing(Run(read)) as run:
        if run.needs_cohorts:
            with terminal.showing_sql(read.options.show_sql) as tell_sql, progress():
                made = run.make_cohorts(tell_sql)
            if made:
                terminal.show_attrition(made.attrition, read.options.min_cell, aside=for_programs)
        for number, job in enumerate(run.order, 1):
            place = f"Analysis {number} of {len(run.order)}" if read.is_one_study else ""
            typer.echo(f"{place}: {printable(job.name)}" if place else f"== {printable(job.name)} ==", err=True)
            with terminal.showing_sql(job.options.show_sql) as tell_sql, progress(place):
                run.analyse(job, tell_sql)
            for settled, outcome in run.newly_settled():
                if read.is_one_study:
                    terminal.show_heading(settled.name, aside=for_programs)
                if isinstance(outcome, DrEngineError):
                    terminal.show_error(outcome)
                else:
                    terminal.show(outcome, settled.options, aside=combined)
    _finish(run, options, for_programs=for_programs)


def _finish(run: "Run", options: RunOptions, *, for_programs: bool) -> None:
    from dr_engine.results.destinations import combined_csv, combined_json
    from dr_engine.study_report.comparison import summary_table

    finished = run.finished
    if options.format == "json":
        terminal.write(combined_json(finished.results, finished.failures))
    elif options.format == "csv" and finished.results:
        terminal.write(combined_csv(finished.results))
    if run.file.is_one_study and len(finished.outcomes) > 1:
        terminal.show_table(summary_table(finished), aside=for_programs)
    terminal.show_written(run.write_report())
    if failure := finished.failure:
        raise failure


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
    from dr_engine.cohorts.cohort_output import files_to_write, tables_to_write
    from dr_engine.run_file import cohort_of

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
