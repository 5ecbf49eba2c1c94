"""The functions that run a TOML file, and the one that writes simulated data."""

import os
from typing import TYPE_CHECKING, Literal

import dr_engine
from dr_engine.callers import KEYWORDS
from dr_engine.cohorts.options import CohortOptions, RunOptions
from dr_engine.conventions.spelling import speaking
from dr_engine.studies.commands import StudyName

if TYPE_CHECKING:
    import pandas as pd

    from dr_engine.cohorts.making import CohortTables


def run(
    file: str | os.PathLike[str],
    *,
    report: str | os.PathLike[str] | None = None,
    tables: str | os.PathLike[str] | None = None,
    min_cell: int | None = None,
    memory_limit: str | None = None,
    threads: int | None = None,
    temp_dir: str | os.PathLike[str] | None = None,
) -> dict[str, "dr_engine.Result"]:
    """Run the analyses and variants of a TOML file.

    A study file's cohort is made once, for the analyses that have no data of their own. With a `report` or `tables`, or
    if the file has variants or negative controls, an analysis that fails does not stop the others. The error is then
    raised at the end, and its `results` has the results that were found.

    Parameters
    ----------
    file : str or path
        An analysis file or a study file.
    report : str or path, optional
        Write one report of all the analyses and variants to this HTML file.
    tables : str or path, optional
        Write the report's tables to this folder as CSV, and its figures as SVG with their numbers.
    min_cell, memory_limit, threads, temp_dir : optional
        These are as in the analyses, and take the place of the file's own.

    Returns
    -------
    dict of Result
        The results, by the names of the analyses.

    Examples
    --------
    >>> import dr_engine
    >>> truth = dr_engine.simulate("registry", output="registry")
    >>> results = dr_engine.run("registry/analysis.toml")
    >>> list(results)
    ['ate', 'curve']
    """
    from dr_engine.analysis_file import read_analysis_file
    from dr_engine.run_file import Run

    given = {"min_cell": min_cell, "memory_limit": memory_limit, "threads": threads, "temp_dir": temp_dir}
    with speaking(KEYWORDS):
        running = Run(read_analysis_file(file, RunOptions.read(given | {"report": report, "tables": tables})))
        if running.needs_cohorts:
            running.make_cohorts()
        for job in running.order:
            running.analyse(job)
        running.write_report()
    if failure := running.finished.failure:
        raise failure
    return running.finished.results


def cohort(
    file: str | os.PathLike[str],
    *,
    output: str | os.PathLike[str] | None = None,
    format: Literal["parquet", "csv"] | None = None,
    output_schema: str | None = None,
    if_exists: Literal["refuse", "replace"] = "refuse",
    min_cell: int | None = None,
    memory_limit: str | None = None,
    threads: int | None = None,
    temp_dir: str | os.PathLike[str] | None = None,
) -> "CohortTables":
    """Make a study file's cohort from a registry's own tables.

    Parameters
    ----------
    file : str or path
        A study file.
    output : str or path, optional
        Write the subjects, the visits and the attrition to this folder.
    format : {'parquet', 'csv'}, optional
        The format of those files. The default is Parquet.
    output_schema : str, optional
        Write the cohort's tables to this schema of the database.
    if_exists : {'refuse', 'replace'}, default 'refuse'
        What to do if that schema holds an earlier cohort.
    min_cell, memory_limit, threads, temp_dir : optional
        These are as in the analyses, and take the place of the file's own.

    Returns
    -------
    CohortTables
        It has `subjects`, `visits` and `attrition` as lazy Ibis tables, by name or as attributes; and `serious`,
        `warnings` and `notes`, as a `Result` does. The tables last until you call its `close()`, or until nothing
        refers to them any more.

    Examples
    --------
    >>> import dr_engine
    >>> truth = dr_engine.simulate("claims", output="claims", subjects=2000)
    >>> made = dr_engine.cohort("claims/analysis.toml")
    >>> made.attrition.execute().head(1)
         step  people
    0  people    2000
    >>> made.close()
    """
    from dr_engine.analysis_file import read_analysis_file
    from dr_engine.run_file import cohort_of

    given = {"output": output, "format": format, "output_schema": output_schema, "if_exists": if_exists}
    machine = {"min_cell": min_cell, "memory_limit": memory_limit, "threads": threads, "temp_dir": temp_dir}
    with speaking(KEYWORDS):
        return cohort_of(read_analysis_file(file, CohortOptions.read(given | machine))).tables


def simulate(
    study: StudyName,
    *,
    output: str | os.PathLike[str],
    subjects: int = 5_000,
    seed: int = 1,
    format: Literal["csv", "parquet"] = "csv",
) -> "pd.DataFrame":
    """Write a simulated study's data, with its true values and an analysis file for `run`.

    Parameters
    ----------
    study : str
        The study's name, such as 'crossover', 'therapy', 'registry' or 'claims'.
    output : str or path, required
        The folder for the files.
    subjects : int, default 5000
        The size of the cohort.
    seed : int, default 1
        The seed of every random number.
    format : {'csv', 'parquet'}, default 'csv'
        The format of the data.

    Returns
    -------
    pandas.DataFrame
        The true values, which are also written to truth.csv.

    Examples
    --------
    >>> import dr_engine
    >>> dr_engine.simulate("truncated", output="truncated", subjects=200).head(1)[["quantity", "value"]]
          quantity  value
    0  coefficient    0.5
    """
    from dr_engine.studies.simulate import write_study

    with speaking(KEYWORDS):
        return write_study(study, output, subjects, seed, format)
