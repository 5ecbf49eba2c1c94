"""Running a file: its cohort once, if an analysis needs it, and then each analysis in turn."""

from collections.abc import Callable
from dataclasses import replace

from dr_engine.analysis_file import AnalysisFile, Job
from dr_engine.cohorts.analyses import THE_VISITS
from dr_engine.cohorts.making import Made, make_cohort
from dr_engine.conventions import shell
from dr_engine.conventions.errors import OptionError
from dr_engine.results.result import Result
from dr_engine.runner import Origin, analyse

TellSql = Callable[[str], None] | None


def cohort_of(file: AnalysisFile, tell_sql: TellSql = None) -> Made:
    if not file.study:
        raise OptionError(f"{file.path.name} says nothing of a cohort. A study file has [tables] and [cohort].")
    return make_cohort(file.study, file.options, tell_sql)


def needs_cohort(file: AnalysisFile) -> bool:
    return any(job.data is None for job in file.jobs)


def run_job(file: AnalysisFile, job: Job, made: Made | None, tell_sql: TellSql = None) -> Result:
    if job.data is not None:
        return analyse(job.analysis, job.data, job.options, tell_sql)
    assert made
    options = replace(job.options, memory_limit=None, temp_dir=file.options.temp_dir if made.is_in_duckdb else None)
    if options.visits is THE_VISITS:
        options = replace(options, visits=made.visits)
    command = ["dr-engine", "run", str(file.path), *(["--min-cell", str(options.min_cell)] if options.min_cell else [])]
    return analyse(
        job.analysis, made.subjects, options, tell_sql, Origin(made.journal, made.attrition, shell.joined(command))
    )
